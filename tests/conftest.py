import fcntl
import os
import shutil
from pathlib import Path
from unittest import mock

import pytest
from hypothesis import HealthCheck, settings
from threadpoolctl import threadpool_limits

from tests.helpers import ONE_STEP, QUICK, flags, make_mock, verykool
from verykool.analysis import photometry, source_light

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def require(condition, reason):
    """Skip on a laptop that lacks something; CI must have it all."""
    if not condition:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


def pytest_collection_modifyitems(items):
    """The longest tests go first, so that no worker is left waiting for one at the end."""
    items.sort(key=lambda item: item.path.name not in ("test_tutorials.py", "test_scripts.py"))


@pytest.fixture(scope="session")
def made_once(tmp_path_factory):
    """Gives a folder that `make` has filled. Parallel workers share it, so as to fit only once."""
    root = tmp_path_factory.getbasetemp()
    root = root.parent if "PYTEST_XDIST_WORKER" in os.environ else root

    def made_once(name, make):
        folder, done = root / name, root / f"{name}.done"
        with (root / f"{name}.lock").open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            if not done.exists():
                shutil.rmtree(folder, ignore_errors=True)
                folder.mkdir()
                make(folder)
                done.touch()
        return folder

    return made_once


@pytest.fixture(scope="session")
def shared():
    default = Path(__file__).parents[2] / "shared" / "data"
    folder = Path(os.environ.get("VERYKOOL_TEST_DATA", default)).absolute()
    require((folder / "paper").is_dir(), f"no test data in {folder}: set VERYKOOL_TEST_DATA")
    return folder


@pytest.fixture(autouse=True, scope="session")
def one_thread():
    import scipy.linalg  # noqa: F401  (only libraries already loaded can be limited)

    with threadpool_limits(1):
        yield


@pytest.fixture
def rough_photometry():
    """For tests that read no property of the source. Every step runs, on few draws and points."""
    with (
        mock.patch.object(source_light, "_DRAWS", 8),
        mock.patch.multiple(photometry, _ACROSS=30, _POINTS=200, _RAYS=40),
    ):
        yield


@pytest.fixture(scope="session")
def small(tmp_path_factory):
    """A smooth mock's folder, to read only."""
    return make_mock(tmp_path_factory.mktemp("small"))


@pytest.fixture
def own(small, tmp_path):
    """A copy of it to change."""
    return shutil.copytree(small, tmp_path / "mock")


HELD = ["lens.galaxy={q: 0.8, x0: 0, y0: 0}", "lens.shear={gamma: 0.03, phi: -40}"]


@pytest.fixture(scope="session")
def joint(made_once):
    """A perturbed mock's folder, with run.h5: a joint fit of b, θ, the source and a power law.

    Its δψ is weak, and dust fits about as well. So its spec leaves the other explanations out.
    """

    def make(folder):
        spec = make_mock(folder, "dpsi=true", "redshifts={lens: 0.2, source: 1}") / "run.yaml"
        spec.write_text(spec.read_text().replace("\ndpsi:\n", "\ndpsi:\n  explain: false\n"))
        verykool("run", spec, "--jobs", 1, *flags(*QUICK, *HELD, "dpsi.shape=[12,14]"))

    return made_once("joint", make)


@pytest.fixture(scope="session")
def one_step(joint, made_once):
    """The file of a fit to that mock by the paper's single linear step, under a Matérn prior."""
    settings = flags(*QUICK, *HELD, *ONE_STEP, "dpsi.shape=[12,14]")

    def make(folder):
        verykool("run", joint / "run.yaml", "-o", folder / "run.h5", "--jobs", 1, *settings)

    return made_once("one_step", make) / "run.h5"


@pytest.fixture(scope="session")
def multinest():
    from verykool.sampling import multinest_library

    require(multinest_library.find(False), "no MultiNest library: see docs/reference/samplers.md")


@pytest.fixture(params=["laplace", "importance", "nautilus", "multinest"])
def sampler(request):
    if request.param == "multinest":
        request.getfixturevalue("multinest")
    return request.param
