import subprocess
import sys

import numpy as np

from tests.helpers import ROOT, flags
from verykool import Result
from verykool.mock.truth import read_truth


def script(name, *arguments):
    command = [sys.executable, ROOT / "scripts" / name, *arguments]
    return subprocess.run(command, capture_output=True, text=True, timeout=300)


def test_a_batch_carries_on_past_failures_and_skips_what_is_done(own):
    (folder := own / "specs").mkdir()
    held = "extends: ../run.yaml\nfree: XX\nsource: {grid: {n: 3, thin: 1}}\n"
    for name, more in (("a", "fre: X"), ("b", "data: {psf: absent.fits}"), ("c", "")):
        (folder / f"{name}.yaml").write_text(held + more)
    for last in ("done", "skipped"):
        done = script("batch.py", folder)
        rows = [line.split()[:2] for line in done.stdout.splitlines()[3:6]]
        assert rows == [["a.yaml", "failed"], ["b.yaml", "failed"], ["c.yaml", last]]
        assert done.returncode == 1 and "Did you mean 'free'" in done.stdout


def test_the_study_runs_on_the_authors_data(shared, tmp_path):
    done = script(
        "paper_study.py", "--data", shared / "paper", "-o", tmp_path, "--only", "both_xxx"
    )
    assert done.returncode == 0, done.stderr
    result = Result.load(tmp_path / "both_xxx.h5")
    # The offset that the reference values give for the pixels outside the mask.
    printed = float(done.stdout.split("| XXX | ")[1].split()[0])
    assert ("| both_xxx † |" in done.stdout) == (not result.reliable)
    assert abs(printed - result.evidence["log_z"] - 12099.64) < 0.1
    assert result.spec.dpsi.mirror_y and np.isclose(result.parameters["galaxy.x0"], 0.021875)


def test_the_calibration_counts_what_its_fits_found(tmp_path):
    quick = flags("source.grid.vertices=150", "data.subpixels=1")
    done = script("calibrate.py", "-o", tmp_path, "--smooth=1", "--jobs=1", "--only=smooth", *quick)
    assert done.returncode == 0 and "0 fits failed" in done.stdout, done.stderr
    (path,) = tmp_path.glob("smooth/fits/*/run.h5")
    result = Result.load(path)
    b, weights = result.posterior.samples[:, 0], result.posterior.weights
    truth = read_truth(tmp_path / "smooth" / "mocks" / path.parent.name, result)
    error = weights @ b - truth.parameters["galaxy.b"]
    printed = float(done.stdout.split("| `galaxy.b` |")[1].split("|")[3].strip(" σ"))
    assert abs(printed - abs(error) / np.sqrt(np.cov(b, aweights=weights, ddof=0))) < 0.006
