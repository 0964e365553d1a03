import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings
from threadpoolctl import threadpool_limits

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
