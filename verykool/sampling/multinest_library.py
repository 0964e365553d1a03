"""Find the MultiNest library, and import pymultinest around it."""

import contextlib
import ctypes
import ctypes.util
import importlib.util
import io
import os
import sys
from functools import cache
from pathlib import Path
from typing import Any
from unittest import mock

from verykool.errors import InputError

HOW_TO_GET_IT = (
    "Get it with `conda install -c conda-forge multinest`, or, with gfortran and LAPACK's headers "
    'installed, with `pip install ".[multinest]"` in the verykool folder. Set VERYKOOL_MULTINEST '
    "to the folder of a build of your own. sampler.type: nautilus needs nothing more."
)


def _candidates(mpi: bool) -> list[str]:
    ending = "_mpi" if mpi else ""
    names = [f"lib{n}{ending}.{kind}" for n in ("multinest", "nest3") for kind in ("so", "dylib")]
    if chosen := os.environ.get("VERYKOOL_MULTINEST"):
        folder = Path(chosen).expanduser()
        return [str((folder.parent if folder.is_file() else folder) / name) for name in names]
    prefixes = [sys.prefix, os.environ.get("CONDA_PREFIX"), "~/.local", "~/MultiNest", "/usr/local"]
    folders = [Path(os.path.expanduser(prefix), "lib") for prefix in prefixes if prefix]
    if (cosmosis := importlib.util.find_spec("cosmosis")) and cosmosis.origin:
        folders.append(Path(cosmosis.origin).parent / "samplers" / "multinest" / "multinest_src")
    return [*names[:2], *(str(folder / name) for folder in folders for name in names)]


@cache
def find(mpi: bool) -> ctypes.CDLL | None:
    for candidate in _candidates(mpi):
        with contextlib.suppress(OSError):
            if hasattr(library := ctypes.CDLL(candidate), "run"):
                return library
    return None


@cache
def load(mpi: bool) -> Any:
    """pymultinest's `run`, bound to the library."""
    library = find(mpi)
    if library is None:
        which = "MultiNest's MPI build (set MPIFC=mpif90 for pip)" if mpi else "MultiNest"
        raise InputError(f"sampler.type: cannot find the library of {which}. {HOW_TO_GET_IT}")
    # On import, pymultinest loads a library by bare name, exits if it fails, and starts MPI.
    hide_mpi = "mpi4py" not in sys.modules
    if hide_mpi:
        sys.modules["mpi4py"] = None  # type: ignore[assignment]
    try:
        with (
            mock.patch.object(ctypes, "cdll", mock.Mock(LoadLibrary=lambda name: library)),
            contextlib.redirect_stdout(io.StringIO()),
        ):
            return importlib.import_module("pymultinest.run").run
    finally:
        if hide_mpi:
            del sys.modules["mpi4py"]
