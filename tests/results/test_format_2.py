"""A file of each kind that release ce3b8fe wrote opens whole, and every command takes it."""

import json

import numpy as np
import pytest
from astropy.io import fits
from matplotlib.figure import Figure

from tests.helpers import ROOT, verykool
from tests.results.test_storage import FIELDS, contents
from verykool import Model, Result
from verykool.lens.light import Peaked, Sersic

# What only this kind has: a place in its file, and a figure of its report.
KINDS = {
    "smooth": ("map/light_amplitudes", "fit"),
    "joint": ("map/dpsi/draws", "dpsi"),
    "bands": ("bands/red/map/source_weights/value", "fit_red"),
    "visibilities": ("data/visibilities/cells", "visibilities"),
    "scan": ("scan/candidates/0/rivals/light", "sensitivity"),
}
PARTS = FIELDS | {
    "data/registration": "registration",
    "data/visibilities": "visibilities",
    "map/visibilities": "maps",
    "map/source_weights": "weights",
}

pytestmark = pytest.mark.parametrize("kind", KINDS)


def stored(kind):
    return ROOT / "tests" / "results" / f"format_2_{kind}.h5"


def reached(part, place):
    """What a result, or a part of one, holds for this place in its file."""
    if not place:
        return part
    named = [key for key in PARTS if f"{place}/".startswith(f"{key}/")]
    if named and hasattr(part, "residuals"):  # a result or a band
        key = max(named, key=len)
        return reached(getattr(part, PARTS[key]), place[len(key) + 1 :])
    name, _, rest = place.partition("/")
    if isinstance(part, list):
        return (
            reached(part[int(name)], rest) if name.isdigit() else [getattr(d, name) for d in part]
        )
    return reached(part[name] if isinstance(part, dict) else getattr(part, name), rest)


def test_everything_in_the_file_is_in_the_result(kind):
    result, held = Result.load(stored(kind)), contents(stored(kind))
    assert (held.pop("format_version"), held.pop("status")) == (2, "complete")
    assert KINDS[kind][0] in held
    for place, value in held.items():
        found = reached(result, place)
        assert np.shape(found) == np.shape(value), place
        np.testing.assert_array_equal(found, value, err_msg=place)


def test_everything_survives_saving_and_loading_and_saving_again(kind, tmp_path):
    Result.load(stored(kind)).save(tmp_path / "once.h5")
    Result.load(tmp_path / "once.h5").save(tmp_path / "twice.h5")
    old, new = contents(stored(kind)), contents(tmp_path / "twice.h5")
    assert old.pop("format_version") <= new["format_version"]
    np.testing.assert_equal({place: new[place] for place in old}, old)


def test_the_result_gives_back_its_model(kind, monkeypatch):
    monkeypatch.setattr(Sersic, "finely", Peaked.finely)  # the release lost some of a cusp's flux
    result = Result.load(stored(kind))
    model = Model(result.spec, result.observations)
    solution = model.solve(best := {name: result.parameters[name] for name in model.priors})
    # A joint fit's total is that of its iterated δψ, and a model takes one linear step. The
    # release's own model gave this for it.
    total = 614.2830260789589 if kind == "joint" else result.terms["total"]
    assert model.log_evidence(best) == pytest.approx(total, abs=1e-6)
    if kind != "joint":
        source = result.source.value
        np.testing.assert_allclose(solution.source, source, atol=1e-6 * source.max())


def test_it_reports(kind, tmp_path, monkeypatch):
    save = Figure.savefig

    def png_alone(figure, target, **options):
        """Each figure is drawn once, not twice, which halves this test's time."""
        if options["format"] == "png":
            save(figure, target, **options | {"dpi": 30})

    monkeypatch.setattr(Figure, "savefig", png_alone)
    summary = json.loads(verykool("report", stored(kind), "--json", "-o", tmp_path).out)
    held = contents(stored(kind))
    assert (summary["log_z"], summary["reliable"]) == (held["evidence/log_z"], True)
    assert bool(summary["dpsi"]) == (kind == "joint") and bool(summary["scan"]) == (kind == "scan")
    assert (tmp_path / f"{KINDS[kind][1]}.png").read_bytes().startswith(b"\x89PNG")
    assert f"{held['evidence/log_z']:.2f}"[-5:] in (tmp_path / "report.html").read_text()


def test_it_exports(kind, tmp_path):
    for form in ("fits", "coolest", "getdist"):
        verykool("export", stored(kind), "--format", form, "-o", tmp_path / form)
    held = contents(stored(kind))
    name, place = {
        "joint": ("dpsi", "map/dpsi/value"),
        "bands": ("red_model", "bands/red/map/model"),
        "visibilities": ("sky", "map/visibilities/sky"),
        "scan": ("scan_evidence", "scan/evidence"),
    }.get(kind, ("light", "map/light"))
    image = fits.getdata(tmp_path / "fits" / f"{name}.fits")
    np.testing.assert_allclose(np.nan_to_num(image), np.nan_to_num(held[place]), 1e-6)
    chain = np.loadtxt(tmp_path / "getdist" / "chain.txt")
    np.testing.assert_allclose(chain[:, 2], held["posterior/samples"][:, 0], 1e-6)
    described = json.loads((tmp_path / "coolest" / "coolest.json").read_text())
    assert described["lensing_entities"]
