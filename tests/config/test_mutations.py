"""Damaged specs and FITS files end in a result or in exit 2, never in a traceback."""

import os
import random
import shutil
import tempfile
from pathlib import Path

import numpy as np
import pytest
import yaml
from astropy.io import fits
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.helpers import verykool, write_fits, write_spec
from verykool import Result

EXAMPLES = settings(max_examples=int(os.environ.get("VERYKOOL_MUTATIONS", 60)))
ODD = [
    None,
    True,
    0,
    -1,
    1,
    3,
    0.5,
    1e-300,
    1e300,
    10**40,
    float("nan"),
    float("inf"),
    "",
    "x",
    "/",
]
ODD += [
    "galaxy.b",
    "mask.fits",
    "sky",
    [],
    [1],
    [2, 1],
    [0, 1e308],
    [[1]],
    {},
    {"type": "sis"},
    {"value": 0},
]
SEEDED = st.integers(0, 10**9).map(random.Random)
FILES = st.sampled_from(["image.fits", "sigma.fits", "psf.fits", "mask.fits"])
EXTRAS = {
    "light": {"stars": {"type": "sersic", "r_eff": 1, "n": 2, "q": 0.9, "theta": 0}},
    "dpsi": {
        "shape": [5, 6],
        "extent": [-2, 2, -2, 2],
        "iterate": 1,
        "aperture": 0.3,
        "regularization": {"type": "matern", "nu": 1, "lambda": 1e4, "length": 1},
    },
    "positions": {"images": [[1, 0], [-1, 0]], "tolerance": 1},
    "redshifts": {"lens": 0.3, "source": 1},
}
pytestmark = pytest.mark.usefixtures("rough_photometry")


def ends_well(small, damage):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(shutil.copytree(small, Path(name, "mock")))
        spec = yaml.safe_load((folder / "run.yaml").read_text())
        spec["source"]["grid"] = {"n": 3, "thin": 2}
        spec["data"] |= {"subpixels": 1, "pixel_scale": 0.09}
        spec["data"]["noise"] |= {"scale": 1, "correlation": [[1]]}
        write_spec(folder / "run.yaml", spec | EXTRAS)
        damage(folder)
        outcome = verykool("run", folder / "run.yaml", "--free", "XXX", status=None)
        assert outcome.status in (0, 2), outcome.err
        assert outcome.status or np.isfinite(Result.load(folder / "run.h5").terms["total"])


def places(node):
    keys = node if isinstance(node, dict) else range(len(node)) if isinstance(node, list) else ()
    return [place for key in keys for place in [(node, key), *places(node[key])]]


@EXAMPLES
@given(SEEDED)
def test_changed_values(small, rng):
    def damage(folder):
        spec = yaml.safe_load((folder / "run.yaml").read_text())
        node, key = rng.choice(places(spec))
        node[key] = rng.choice(ODD)
        write_spec(folder / "run.yaml", spec)

    ends_well(small, damage)


@EXAMPLES
@given(FILES | st.just("run.yaml"), SEEDED)
def test_changed_bytes(small, name, rng):
    def damage(folder):
        content = bytearray((folder / name).read_bytes())
        for _ in range(rng.randint(1, 3)):
            at = rng.randrange(min(len(content), rng.choice([500, 1600, 10**6])))
            content[at] = rng.choice([rng.randrange(256), *b"09-.:[{&*!' \t\n"])
        (folder / name).write_bytes(content[: rng.choice([None, None, None, at])])

    ends_well(small, damage)


@EXAMPLES
@given(FILES, SEEDED)
def test_changed_pixels(small, name, rng):
    def damage(folder):
        values = fits.getdata(folder / name).astype(float)
        chosen = np.random.default_rng(rng.randrange(99)).random(values.shape) < rng.choice(
            [0.01, 0.5, 0.99, 1]
        )
        values[chosen] = rng.choice([0, -1, np.nan, np.inf, 1e300, 1e-300, 1e30])
        write_fits(folder / name, values[: rng.choice([None, None, None, 1])])

    ends_well(small, damage)
