"""Ordinary YAML gives the clean spec, and mistakes are named with their line."""

import shutil

import pytest

from tests.helpers import verykool
from verykool import Model, Result
from verykool.config.load import load_spec

SPEC = """\
data:
  image: image.fits
  noise: {sigma: sigma.fits}
  psf: psf.fits
  mask: mask.fits
lens:
  galaxy:
    type: sie
    b: {value: 0.9, uniform: [0.8, 1.0]}
    q: 0.8
    theta: -135
source:
  regularization: {type: identity, lambda: 0.0001}
free: XX
"""


def saved(folder, text, encoding="utf-8", name="spec.yaml"):
    (folder / name).write_bytes(text.encode(encoding))
    return folder / name


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (SPEC.replace("0.0001", "1e-4"), "utf-8"),
        (SPEC, "utf-8-sig"),
        (SPEC, "utf-16"),
        (SPEC, "utf-16-be"),
        (SPEC.replace("\n", "\r\n"), "utf-8"),
        (f"```yaml\n{SPEC}```\n", "utf-8"),
        (SPEC.replace("    q: 0.8", "\xa0 \xa0 q:\xa00.8"), "utf-8"),
        (
            SPEC.replace("lens:", "Lens:").replace("type: sie", "TYPE: SIE").replace("XX", "xx"),
            "utf-8",
        ),
        (SPEC.replace("q: 0.8", "<<: {q: 0.8, theta: 7}"), "utf-8"),
    ],
)
def test_ordinary_forms(tmp_path, text, encoding):
    assert load_spec(saved(tmp_path, text, encoding)) == load_spec(saved(tmp_path, SPEC))


def test_home_spaces_accents_and_long_paths(small, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    folder = shutil.copytree(small, tmp_path / "mes données (1)")
    spec = saved(folder, SPEC.replace("image.fits", "~/mes données (1)/image.fits"))
    output = tmp_path.joinpath(*["d" * 200] * 5, "r" * 250 + ".h5")
    verykool("run", "~/mes données (1)/spec.yaml", "-o", output)
    assert Result.load(output).terms["total"] == pytest.approx(Model.from_yaml(spec).log_evidence())


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("    q: 0.8", "\tq: 0.8", ["line 10", "tab"]),
        ("{value: 0.9, uniform: [", "{value: 0.9, uniform:\xa0[", ["line 9", "no-break space"]),
        (SPEC, "# nothing yet\n", ["is empty"]),
        ("q: 0.8", "q: 0,8", ["line 10", "decimal comma"]),
        ("value: 0.9,", "value: 0,9,", ["line 9", "decimal comma"]),
        ("[0.8, 1.0]", "[0,8, 1,0]", ["line 9", "decimal comma"]),
        ("theta: -135", "q: 0.7", ["line 11", "duplicate key 'q'", "line 10"]),
        ("theta:", "thetta:", ["line 11", "lens.galaxy.thetta", "Did you mean 'theta'"]),
        ("type: sie", "type: siee", ["line 8", "Did you mean 'sie'"]),
        ("[0.8, 1.0]", "[1.0, 0.8]", ["line 9", "lens.galaxy.b", "Write [0.8, 1]"]),
        ("q: 0.8", "q: 1.8", ["line 10", "at most 1"]),
        ("psf.fits", "absent.fits", ["data.psf", "absent.fits", "no such file"]),
        ("free: XX", "free: XY", ["line 14", "free"]),
        ("{value: 0.9, ", "{", ["line 9", "needs a value"]),
        ("free: XX", "extends: spec.yaml", ["line 14", "cycle"]),
        ("-135", "!!python/object/apply:os.mkdir [ran]", ["line 11", "not allowed"]),
    ],
)
def test_mistakes_are_named(own, monkeypatch, old, new, expected):
    monkeypatch.chdir(own)
    said = verykool("run", saved(own, SPEC.replace(old, new)), status=2).err
    assert all(part in said for part in expected), said
    assert not (own / "ran").exists() and not list(own.glob("spec.h5*"))


def test_extends_keeps_each_files_paths_and_replaces_alternatives(tmp_path):
    saved(tmp_path, SPEC)
    (tmp_path / "below").mkdir()
    text = "extends: ../spec.yaml\ndata: {noise: {weight: w.fits}}\n"
    text += "lens: {galaxy: {b: {normal: [1, 0.1]}}}"
    spec = load_spec(saved(tmp_path / "below", text), ["data.psf.size=3", "lens.galaxy.q=0.5"])
    assert spec.data.psf.file.resolve() == tmp_path / "psf.fits" and spec.data.psf.size == 3
    assert spec.data.noise.weight.file == tmp_path / "below" / "w.fits"
    b, q = (spec.entries()[name].given for name in ("galaxy.b", "galaxy.q"))
    assert (b.value, b.normal, b.uniform, q.value) == (0.9, (1, 0.1), None, 0.5)


def test_a_parameter_may_follow_another(own):
    linked = "lens.four={type: multipole, m: 4, a: 0.01, phi: 0, x0: galaxy.x0}"
    assert (
        Model.from_yaml(own / "run.yaml", [linked]).values({"galaxy.x0": 0.02})["four.x0"] == 0.02
    )
