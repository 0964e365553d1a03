"""What is too big is refused, under a cap of 2 GB and 10 s of processor time."""

import resource
import subprocess
import sys

import numpy as np
import pytest
from astropy.io import fits

from tests.helpers import COMMAND, flags, verykool, write_fits
from verykool.core import limits

BOMB = "a0: &a0 [1, 1]\n" + "".join(
    f"a{k + 1}: &a{k + 1} [*a{k}, *a{k}, *a{k}]\n" for k in range(25)
)


def refusal(*arguments):
    def cap():
        if sys.platform == "linux":
            resource.setrlimit(resource.RLIMIT_AS, (2 * 10**9,) * 2)
        resource.setrlimit(resource.RLIMIT_CPU, (10, 10))

    command = [*COMMAND, *map(str, arguments)]
    done = subprocess.run(command, preexec_fn=cap, capture_output=True, text=True, timeout=100)
    assert done.returncode == 2, done.stderr
    return done.stderr


@pytest.mark.parametrize(
    "text",
    [BOMB, "a: " + "[" * 10**5, "#" * 2**21, "a: &a [*a]"],
    ids=["aliases", "nesting", "size", "itself"],
)
def test_specs(tmp_path, text):
    (tmp_path / "big.yaml").write_text(text)
    assert "limit" in refusal("run", tmp_path / "big.yaml")


@pytest.mark.parametrize(("side", "expected"), [(20_000, "pixels"), (40_000, "GB")])
def test_huge_images(own, side, expected):
    header = fits.PrimaryHDU(np.zeros((1, 1), "f4")).header
    header["NAXIS1"] = header["NAXIS2"] = side
    with (own / "image.fits").open("wb") as stream:
        stream.write(header.tostring().encode())
        stream.truncate(2880 + 4 * side**2)  # sparse, so it fills no disk
    said = refusal("run", own / "run.yaml")
    assert expected in said and "cut-out" in said


def test_too_many_fitted_pixels(own):
    write_fits(own / "image.fits", np.ones((1500, 1500), "f4"), PIXSCALE=0.09)
    assert "mask" in refusal(
        "run", own / "run.yaml", *flags("data.mask=null", "data.noise.sigma=1")
    )


@pytest.mark.parametrize(
    ("side", "expected"), [(1000, "limit of 30,000"), (110, "GB is available")]
)
def test_too_many_unknowns(own, side, expected):
    said = refusal(
        "run", own / "run.yaml", "--set", f"source.grid={{type: regular, shape: [{side}, {side}]}}"
    )
    assert expected in said and "source.grid.shape" in said


def test_too_many_rays_for_a_mock(tmp_path):
    assert "oversampling" in refusal("mock", "-o", tmp_path, "--set", "data.shape=[9000,9000]")


def test_too_many_jobs_for_the_memory(own, monkeypatch):
    monkeypatch.setattr(limits, "machine_memory", lambda: 2e9)
    said = verykool("run", own / "run.yaml", "--jobs", 64, status=2).err
    assert 1 < int(said.split("Use --jobs ")[1].strip(".\n")) < 7  # each needs over 0.3 GB
