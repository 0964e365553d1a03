"""What was written for the last release keeps working, and the API's page is complete."""

import dataclasses
import inspect
import json
import re
import subprocess
import sys

import h5py
import pytest

import verykool
from tests.helpers import ROOT, write_fits
from verykool.config.load import load_spec
from verykool.run import run

# What program.py prints under release 80d5654.
RELEASE = {
    "log_evidence": 669.2855670698191,
    "chi2": -685.987165810411,
    "log_z": 666.0784349923663,
    "theta_E": 1.0076281323608427,
    "mean_b": 0.9015409360691757,
    "source": 3.161785020258374,
}


def test_a_program_written_for_the_release_gives_the_same_numbers(tmp_path):
    with h5py.File(ROOT / "tests" / "results" / "format_1.h5") as file:
        for name in ("image", "sigma", "psf", "mask"):
            write_fits(tmp_path / f"{name}.fits", 1.0 * file["data"][name][()])
    program = ROOT / "tests" / "release" / "program.py"
    printed = subprocess.check_output([sys.executable, program, tmp_path, tmp_path])
    assert json.loads(printed) == pytest.approx(RELEASE, abs=1e-6)


def test_every_public_name_and_argument_is_on_the_api_page():
    page = (ROOT / "docs" / "reference" / "api.md").read_text()
    model, result = verykool.Model, verykool.Result
    names = {*verykool.__all__, *(field.name for field in dataclasses.fields(result))}
    assert names - set(re.findall(r"\w+", page)) == set()
    methods = [model.from_yaml, model.log_evidence, model.solve, result.load, result.save]
    for function in [model, verykool.Diagnostic, verykool.fit, run, load_spec, *methods]:
        written = re.search(rf"`[\w.]*\b{function.__name__}\((.*?)\)`", page[page.index("\n## ") :])
        arguments = [name for name in inspect.signature(function).parameters if name != "self"]
        assert [word.split("=")[0] for word in written[1].split(", ")] == arguments
