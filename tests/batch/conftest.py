import pytest

from tests.batch.helpers import table_of
from tests.helpers import verykool


@pytest.fixture(scope="session")
def undisturbed(small, tmp_path_factory):
    """A table of five lenses, one with a missing file, and the folder of their batch."""
    table = table_of(small, tmp_path_factory.mktemp("batch"))
    output = table.with_name("undisturbed")
    verykool("batch", table, "-o", output, "--jobs", 1, "--no-report", "--set=free=XX", status=1)
    return table, output
