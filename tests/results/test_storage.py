import json
import shutil
from dataclasses import replace

import h5py
import numpy as np
import pytest
import yaml

from tests.helpers import ROOT, verykool
from verykool import Diagnostic, InputError, Result
from verykool.config.load import load_spec

FORMAT_1 = ROOT / "tests" / "results" / "format_1.h5"

# Where a Result keeps each place in the file. Any other is a field of the part that holds it.
FIELDS = {
    "config": "config",
    "warnings": "warnings",
    "free": "free",
    "verykool_version": "version",
    "data": "data",
    "data/sky": "sky",
    "posterior": "posterior",
    "evidence": "evidence",
    "map/parameters": "parameters",
    "map/terms": "terms",
    "map/model": "model",
    "map/residuals": "residuals",
    "map/light": "light",
    "map/light_amplitudes": "amplitudes",
    "map/source": "source",
    "map/dpsi": "dpsi",
    "provenance/versions": "versions",
    "provenance/checksums": "checksums",
}


def contents(path):
    """Every dataset and attribute, by its place, read with h5py alone."""
    with h5py.File(path) as file:
        found = dict(file.attrs)

        def visit(name, node):
            found.update({f"{name}/{key}": value for key, value in node.attrs.items()})
            if isinstance(node, h5py.Dataset):
                found[name] = (node.asstr() if node.dtype == object else node)[()]

        file.visititems(visit)
    return found


def test_everything_in_a_format_1_file_is_in_the_result():
    result, stored = Result.load(FORMAT_1), contents(FORMAT_1)
    assert (stored.pop("format_version"), stored.pop("status")) == (1, "complete")
    assert {"map/dpsi/merit", "map/light", "posterior/samples"} <= set(stored)
    for place, value in stored.items():
        if place in FIELDS:
            found = getattr(result, FIELDS[place])
        else:
            group, name = place.rsplit("/", 1)
            part = getattr(result, FIELDS[group])
            found = part[name] if isinstance(part, dict) else getattr(part, name)
        assert np.shape(found) == np.shape(value), place
        np.testing.assert_array_equal(found, value, err_msg=place)
    assert [d.message for d in result.diagnostics] == list(stored["warnings"])
    assert result.reliable == stored["evidence/reliable"]


def test_saving_keeps_every_place_of_format_1(tmp_path):
    Result.load(FORMAT_1).save(tmp_path / "again.h5")
    old, new = contents(FORMAT_1), contents(tmp_path / "again.h5")
    assert old.pop("format_version") < new["format_version"]
    np.testing.assert_equal({place: new[place] for place in old}, old)


@pytest.mark.parametrize("doubt", [None, False, True])
def test_diagnostics_come_back_as_they_were_saved(tmp_path, doubt):
    found = [] if doubt is None else [Diagnostic("a", "δψ <b>"), Diagnostic("b", "", doubt)]
    replace(Result.load(FORMAT_1), diagnostics=found).save(tmp_path / "r.h5")
    assert Result.load(tmp_path / "r.h5").diagnostics == found
    assert list(contents(tmp_path / "r.h5")["diagnostics/code"]) == [d.code for d in found]


def test_reliable_and_the_warnings_follow_a_change_of_the_diagnostics(tmp_path):
    result = Result.load(FORMAT_1)
    for doubt in (True, False, True):
        before, result = result, replace(result, diagnostics=[Diagnostic("a", f"{doubt}", doubt)])
        result.save(tmp_path / "r.h5", overwrite=True)
        stored = contents(tmp_path / "r.h5")
        assert result.reliable == result.evidence["reliable"] == (not doubt)
        assert stored["evidence/reliable"] == (not doubt)
        assert result.warnings == list(stored["warnings"]) == [f"{doubt}"]
    assert before.reliable


def test_save_replaces_a_file_only_when_asked(tmp_path):
    result, path = Result.load(FORMAT_1), tmp_path / "r.h5"
    path.write_text("precious")
    with pytest.raises(InputError, match="overwrite"):
        result.save(path)
    assert path.read_text() == "precious"
    result.save(str(path), overwrite=True)
    assert Result.load(path).terms == result.terms and list(tmp_path.iterdir()) == [path]


def test_a_result_whose_spec_breaks_todays_rules_opens_and_reports(tmp_path):
    path = shutil.copy(FORMAT_1, tmp_path / "old.h5")
    with h5py.File(path, "r+") as file:
        spec = yaml.safe_load(file["config"][()])
        spec["retired"] = spec["source"]["grid"]["retired"] = True
        spec["sampler"] |= {"type": "retired", "effective_samples": 1}
        spec["lens"]["galaxy"]["b"]["uniform"] = [-1, 2]
        spec["source"]["regularization"]["nugget"] = -0.1
        spec["dpsi"]["aperture"] = -1
        spec["data"]["subpixels"] = 0
        del file["config"]
        file["config"] = text = yaml.safe_dump(spec, sort_keys=False)
    (tmp_path / "old.yaml").write_text(text)
    with pytest.raises(InputError):
        load_spec(tmp_path / "old.yaml")
    result = Result.load(path)
    assert result.spec.sampler.type == "retired" and result.spec.source.grid.n == 3
    summary = json.loads(verykool("report", path, "--json").out)
    assert summary["log_z"] == result.evidence["log_z"] and "±" in summary["answer"][0]
    assert (tmp_path / "old_report" / "corner.png").exists()


def test_a_program_may_still_give_warnings_of_its_own():
    result = Result.load(FORMAT_1)
    noted = replace(result, warnings=[*result.warnings, "Mine."])
    assert noted.warnings == [*result.warnings, "Mine."] and noted.reliable == result.reliable
    doubted = replace(result, warnings=["Bad."], diagnostics=[], evidence={"reliable": False})
    assert doubted.diagnostics == [Diagnostic("uncoded", "Bad.", True)] and not doubted.reliable
