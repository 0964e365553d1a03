"""Write format_2_*.h5, a small result of each kind. Release ce3b8fe wrote the files that are here.

PYTHONPATH=RELEASE python write_format_2.py OUTPUT_FOLDER [KIND ...]
"""

import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import yaml

import verykool
from verykool.cli import commands
from verykool.scan import scan

IMAGE = {
    "shape": [22, 24],
    "pixel_scale": 0.15,
    "oversampling": 4,
    "psf": {"type": "gaussian", "fwhm": 0.2, "size": 3},
    "mask": {"margin": 1},
    "noise": {"peak_snr": 30},
}
ARRAY = {"antennas": 12, "longest": 4e5, "integrations": 8, "primary_beam": 18}
SOURCE = {"type": "gaussian", "x0": -0.05, "y0": 0.05, "sigma": 0.16, "q": 0.7, "theta": -70}
STARS = {"type": "sersic", "r_eff": 0.5, "n": 2, "q": 0.8, "theta": 20, "amplitude": 0.2}
HALO = {"type": "pseudo_jaffe", "b": 0.12, "r_t": 0.3, "x0": -0.75, "y0": 0.8}
COMMON = {"source": {"disc": SOURCE}, "redshifts": {"lens": 0.2, "source": 1}}
RED = {"data": IMAGE | {"shape": [20, 20], "pixel_scale": 0.18}, "light": {"stars": STARS}}

HELD = ["lens.galaxy={q: 0.8, x0: 0, y0: 0}", "lens.shear={gamma: 0.03, phi: -40}"]
QUICK = ["sampler.effective_samples=20", "sampler.starts=1"]
GRID = "source.grid.vertices=100"
UNWEIGHTED = "source.regularization.adapt=false"
LIGHT = "light.stars={r_eff: 0.5, n: 2, q: 0.8, x0: 0, y0: 0}"

# Each kind's mock, and the changes to the spec that `mock` writes for it.
KINDS = {
    "smooth": ({"data": IMAGE, "light": {"stars": STARS}}, [*HELD, GRID, LIGHT]),
    "joint": (
        {"data": IMAGE, "dpsi": {"log_amplitude": -7, "beta": -5.5}},
        [*HELD, GRID, "dpsi.shape=[7,8]"],
    ),
    "bands": (
        {"bands": {"blue": {"data": IMAGE}, "red": RED | {"rotation": 25, "offset": [0.02, 0]}}},
        [
            *HELD,
            *(f"bands.{band}.{GRID}" for band in ("blue", "red")),
            f"bands.red.{LIGHT}",
            f"bands.blue.{UNWEIGHTED}",
            "free=FX",
        ],
    ),
    "visibilities": (
        {"data": {"shape": [24, 24], "pixel_scale": 0.15, "visibilities": ARRAY}},
        [*HELD, GRID, UNWEIGHTED],
    ),
    "scan": ({"data": IMAGE, "subhalos": {"clump": HALO}}, [*HELD, "dpsi=null"]),
}


def thinned(posterior):
    """A joint fit keeps thousands of samples, which would be most of its file."""
    kept = slice(None, None, max(len(posterior.weights) // 60, 1))
    columns = {name: getattr(posterior, name)[kept] for name in ("samples", "log_likelihood")}
    return replace(
        posterior, **columns, weights=(weights := posterior.weights[kept]) / sum(weights)
    )


def fitted(kind, folder):
    mock, settings = KINDS[kind]
    (folder / "given.yaml").write_text(yaml.safe_dump(COMMON | mock, sort_keys=False))
    commands.main(["mock", f"{folder}/given.yaml", "-o", f"{folder}/mock"], standalone_mode=False)
    result = verykool.fit(verykool.Model.from_yaml(folder / "mock/run.yaml", settings + QUICK))
    result = scan(result) if kind == "scan" else result
    result = replace(result, posterior=thinned(result.posterior))
    return replace(result, config=result.config.replace(str(folder), "/absent"))


if __name__ == "__main__":
    for kind in sys.argv[2:] or KINDS:
        with tempfile.TemporaryDirectory() as folder:
            fitted(kind, Path(folder)).save(f"{sys.argv[1]}/format_2_{kind}.h5", overwrite=True)
