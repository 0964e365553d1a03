"""Telling MPI's ranks from other processes that SLURM has started."""

import sys
from unittest import mock

import pytest

from verykool import InputError
from verykool.sampling import mpi

SRUN = {"SLURM_STEP_NUM_TASKS": "4"}


def world(environment, ranks):
    """`ranks` is how many mpi4py sees, or None if it is not installed."""
    mpi4py = ranks and mock.Mock(**{"MPI.COMM_WORLD.size": ranks})
    with (
        mock.patch.dict("os.environ", environment, clear=True),
        mock.patch.dict(sys.modules, {"mpi4py": mpi4py}),
    ):
        return mpi.world.__wrapped__()


@pytest.mark.parametrize("ranks", [None, 1])
@pytest.mark.parametrize("more", [{}, {"PMIX_RANK": "0"}])
def test_a_task_of_slurms_that_is_no_rank_runs_alone(more, ranks):
    assert world(SRUN | more, ranks) is None


@pytest.mark.parametrize("more", [{}, {"PMIX_RANK": "0", "SLURM_PTY_PORT": "1"}])
def test_mpi_is_not_started_where_it_would_abort_or_hang(more):
    assert world(SRUN | more, 4) is None


def test_ranks_that_srun_starts_are_joined():
    assert world(SRUN | {"PMIX_RANK": "0"}, 4) is not None


@pytest.mark.parametrize("ranks", [None, 1])
def test_mpirun_without_a_working_mpi4py_is_refused(ranks):
    with pytest.raises(InputError, match="mpi4py"):
        world({"OMPI_COMM_WORLD_SIZE": "4"}, ranks)
