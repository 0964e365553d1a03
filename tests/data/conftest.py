import pytest

from tests.data.archive import IMAGE, gaussian, tangent
from tests.helpers import write_fits


@pytest.fixture
def here(tmp_path, monkeypatch):
    """The working folder, with a plain image.fits and psf.fits."""
    monkeypatch.chdir(tmp_path)
    write_fits("image.fits", IMAGE, **tangent())
    write_fits("psf.fits", gaussian(11))
    return tmp_path
