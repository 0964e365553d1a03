from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.batch.helpers import misbehave
from verykool.batch.lens import Lens, Limits
from verykool.batch.supervisor import supervise


@pytest.fixture
def attempt(tmp_path):
    def attempt(name, **limits):
        lens = Lens(name, tmp_path / "run.yaml", tmp_path / f"{name}.h5")
        return supervise(misbehave, lens, Limits(**limits))

    return attempt


@pytest.mark.parametrize(
    ("name", "limits", "reason"),
    [
        ("crash", {}, "SIGSEGV"),
        ("raise", {}, "KeyError: 'a bug'"),
        ("hang", {"seconds": 1}, "time limit of 1 s"),
        ("greedy", {"memory": 0.3e9}, "out of memory"),
    ],
)
def test_a_lens_fails_alone_with_its_reason(attempt, tmp_path, name, limits, reason):
    outcome = attempt(name, **limits)
    assert outcome.status == "failed" and reason in outcome.reason
    assert reason in (tmp_path / f"{name}.log").read_text()
    assert attempt("sound").status == "done"


def test_one_death_is_forgiven(attempt):
    assert attempt("crash once").status == "done"


def test_lenses_share_a_process_so_that_imports_are_paid_once(attempt):
    assert attempt("first").values["pid"] == attempt("second").values["pid"]


@pytest.mark.parametrize("size", ["large", "small"])
def test_only_small_lenses_run_side_by_side(attempt, size):
    with ThreadPoolExecutor(2) as threads:
        both = list(threads.map(lambda k: attempt(f"{size} {k}", memory=1e9).values, range(2)))
    overlap = max(each["began"] for each in both) < min(each["ended"] for each in both)
    assert overlap == (size == "small")
