"""`--profile`, from the flag or the table's column to the catalogue and the page."""

import re

import pytest
from astropy.table import Table

from tests.helpers import verykool
from verykool import InputError
from verykool.config.load import load_spec
from verykool.starter.write import write_spec


def test_the_column_wins_and_the_slope_is_shown(small, tmp_path):
    files = ",".join(str(small / f"{name}.fits") for name in ("image", "sigma", "psf"))
    (table := tmp_path / "lenses.csv").write_text(
        f"name,image,sigma,psf,profile\nfree,{files},\nown,{files},SIE\nslip,{files},powerlaw\n"
    )
    flags = "--profile=power_law", "--jobs=1", "--no-report", "--set=free=XX"
    verykool("batch", table, "-o", tmp_path, *flags, status=1)

    free, own = (load_spec(tmp_path / name / "run.yaml") for name in ("free", "own"))
    assert (free.lens["galaxy"].type, own.lens["galaxy"].type) == ("power_law", "sie")
    assert free.entries().keys() - own.entries().keys() == {"galaxy.slope"}
    rows = Table.read(tmp_path / "catalogue.ecsv")
    assert rows["galaxy.slope"].tolist() == [2, None, None]
    assert rows["theta_E"][0] == pytest.approx(rows["theta_E"][1], rel=1e-3)
    assert "power_law" in rows["reason"][2]
    page = (tmp_path / "index.html").read_text()
    assert "<button>slope</button>" in page and len(re.findall(">2.00<", page)) == 1


def test_a_profile_that_cannot_apply_is_refused(small, tmp_path):
    said = verykool("batch", small, "-o", tmp_path, "--profile=power_law", status=2).err
    assert "--profile is for a table" in said
    with pytest.raises(InputError, match="power_law"):
        write_spec(*[None] * 5, tmp_path / "run.yaml", False, print, profile="powerlaw")
