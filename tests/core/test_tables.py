"""The reader that every table goes through."""

import gzip
import tracemalloc

import numpy as np
import pytest

from verykool import InputError
from verykool.core.tables.read import open_table
from verykool.core.tables.text import TextTable

NAMES = "x", "y", "delay"
VALUES = [[1234.5, -0.25, 1200], [-7, 1e-5, 3.125]]


def opened(tmp_path, content):
    (path := tmp_path / "t").write_bytes(content.encode() if isinstance(content, str) else content)
    return open_table(path, NAMES.__contains__)


def numbers(table, step=100):
    names = [heading.name for heading in table.headings] or NAMES
    return np.hstack([*table.numbers([names.index(name) for name in NAMES], step)]).T.tolist()


@pytest.mark.parametrize("step", [1, 100])
@pytest.mark.parametrize(
    "content",
    [
        "1234.5 -0.25\t1200\n-7   1D-5 3.125 # last",
        "1234,5;-0,25;1200\n-7;1e-5;3,125\n",
        "# x and y are in arcsec\n1234.5, -0.25, 1200\n-7, 1e-5, 3.125\n",
        "# Columns: delay, y, x\n# a remark\n1200 -0.25 1234.5\n3.125 1e-5 -7\n",
        "X\tY\tDelay\n1234.5\t\t-0.25 1200\n-7 1e-5 3.125\n",
        'sep=;\r\n"x";"y";"delay";\r\n"1234,5";"-0,25";"1200";\r\n;;;\r\n-7;1,0E-05;3,125;\r\n',
        "x;y;delay\n1.234,5;-0,25;1.200\n-7;0,00001;3,125\n",
        "x\ty\tdelay\r1\u202f234,5\t−0,25\t1\xa0200\r−７\t0,00001\t3,125".encode("utf-16"),
        'x,y,delay\n"1,234.5",-0.25,"1,200"\n-7,1e-5,3.125\n'.encode("utf-16-le"),
        'x,y,delay\n"1234,5","-0,25",1200\n-7,1e-5,"3,125"\n',
        "Délais, 2024\n\n,x,y,delay,é\n0,1234.5,-0.25,1200,a b\n1,-7,1e-5,3.125,\n".encode(
            "cp1252"
        ),
        "```csv\nx,y,delay\n1234.5,-0.25,1200\nx,y,delay\n-7,1e-5,3.125\n```\n",
        gzip.compress(b"x y delay\n1234.5 -0.25 1200\n-7 1e-5 3.125\n", mtime=0),
    ],
)
def test_one_table_saved_in_many_ways(tmp_path, content, step):
    assert numbers(opened(tmp_path, content), step) == VALUES


@pytest.mark.parametrize(
    "top",
    [
        "x [mas]  y (mas)  delay[d]",
        "x/mas,y / mas,delay in d",
        "x y delay\nmas mas d\n--- --- ---",
        "# x y delay\n# [mas] [mas] [d]",
    ],
)
def test_units_stand_in_the_headings_or_below_them(tmp_path, top):
    table = opened(tmp_path, f"{top}\n1 2 3\n")
    assert [heading.unit for heading in table.headings] == ["mas", "mas", "d"]
    assert numbers(table) == [[1, 2, 3]]


@pytest.mark.parametrize(
    ("row", "said"),
    [
        ("1,234.5,2,3", "line 302: the row has 4 cells"),
        ("1,2", "line 302: the row has 2 cells"),
        ("#DIV/0!,2,3", "line 302, column 1: '#DIV/0!'"),
        ("1,(2),3", r"line 302, column 2: '\(2\)'"),
        ('1,2,"1,234"', "may mark decimals or thousands"),
        ("y,x,delay", "line 302, column 1: 'y'"),
    ],
)
def test_a_bad_row_is_named_however_late(tmp_path, row, said):
    with pytest.raises(InputError, match=said):
        numbers(opened(tmp_path, "x,y,delay\n" + "1.5,2,3\n" * 300 + row))


def test_a_point_among_decimal_commas_is_not_guessed(tmp_path):
    with pytest.raises(InputError, match=r"1\.234 may mark decimals or thousands"):
        numbers(opened(tmp_path, "x;y;delay\n0,5;2;3\n1.234;2;3\n"))


@pytest.mark.parametrize("row", ["1.5 2 3\n", '"1,5";2;3;\n', "1.5,2,3,a # b\n"])
def test_plain_rows_are_read_by_numpy_a_few_at_a_time(tmp_path, monkeypatch, row):
    monkeypatch.delattr(TextTable, "_by_cell")
    table = opened(tmp_path, "x,y,delay,name\n" * ("a" in row) + row * 50_000)
    tracemalloc.start()
    total = sum(part.sum() for part in table.numbers([0, 1, 2], 500))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert total == 6.5 * 50_000 and peak < 8 * 3 * 50_000 / 2
