import json

import pytest

from tests.helpers import flags, make_mock, verykool
from verykool import Result

HALO = {"mass": 2e9, "host_radius": 1.0, "x0": -0.75, "y0": 0.8}
SETTINGS = ["dpsi=null", "source.grid={n: 1, vertices: 180}", "sampler.starts=1"]
SETTINGS += ["lens.galaxy={x0: 0, y0: 0}", "sampler.effective_samples=100"]
BRIGHT = "data.noise.peak_snr=50"


def fitted(folder, *settings):
    make_mock(folder, BRIGHT, *settings)
    verykool("run", folder / "run.yaml", "--jobs", 1, *flags(*SETTINGS, "lens.boxy=null"))
    return folder


@pytest.fixture(scope="session")
def clean(made_once):
    """The fit of a smooth mock, with no redshifts."""
    return Result.load(made_once("clean", fitted) / "run.h5")


@pytest.fixture(scope="session")
def clumpy(made_once):
    """The folder of a mock with HALO, its smooth fit, and that fit's scan; and what was printed."""
    halo = json.dumps({"type": "tidal_halo", **HALO})
    settings = f"subhalos.clump={halo}", "redshifts={lens: 0.2, source: 0.6}"

    def make(folder):
        for data in fitted(folder, *settings).glob("*.fits"):  # a scan needs only the result
            data.rename(data.with_suffix(".away"))
        (folder / "printed").write_text(verykool("scan", folder / "run.h5", "--json").out)

    folder = made_once("clumpy", make)
    return folder, json.loads((folder / "printed").read_text())
