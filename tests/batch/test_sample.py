import numpy as np
import pytest
from astropy.table import MaskedColumn, Table

from tests.helpers import verykool
from verykool import InputError
from verykool.batch.sample import Column, folder_name, from_table
from verykool.cli.batch import columns, start

COLUMNS = {
    "image": Column("--image", is_file=True, repeats=True, required=True),
    "sigma": Column("--sigma", is_file=True),
    "pixel_scale": Column("--pixel-scale"),
    "redshifts": Column("--redshifts", words=2),
    "dpsi": Column("--dpsi", words=0),
}


def read(path, defaults=None):
    return {e.name: e.start for e in from_table(path, COLUMNS, start, defaults or {})}


@pytest.mark.parametrize(
    "content",
    [
        "name,image,pixel_scale\n007,a.fits,0.05\né,b.fits,\n".encode(),
        "Name, Image ,Pixel scale,,\r\n007, a.fits,0.05,,\r\n,,,,\r\né,b.fits".encode("utf-8-sig"),
        "sep=;\r\nname;image;pixel-scale\r\n007;a.fits;0,05\r\né;b.fits;\r\n".encode("cp1252"),
        'name\timage\tpixel_scale\r"007"\ta.fits\t0.05\ré\tb.fits\t\r'.encode("utf-16"),
    ],
)
def test_csv_as_spreadsheets_save_it(tmp_path, content):
    (path := tmp_path / "t.csv").write_bytes(content)
    assert {name: start.arguments for name, start in read(path).items()} == {
        "007": (f"--image={tmp_path}/a.fits", "--pixel-scale=0.05"),
        "é": (f"--image={tmp_path}/b.fits",),
    }


@pytest.mark.parametrize("suffix", ["ecsv", "fits"])
def test_astropy_tables_with_gaps_vectors_and_bands(tmp_path, suffix):
    table = Table({"NAME": ["007", "b"], "image_1": ["v.fits[SCI]"] * 2, "image_2": ["/i", ""]})
    table["sigma"] = MaskedColumn([0.1, 0], mask=[False, True])
    table["redshifts"], table["dpsi"] = np.array([[0.2, 1.0]] * 2), [True, False]
    table.write(path := tmp_path / f"t.{suffix}")
    found = read(path, {"dpsi": "yes"})
    image, redshifts = f"--image={tmp_path}/v.fits[SCI]", ("--redshifts", "0.2", "1.0")
    assert found["007"].arguments == ("--dpsi", image, "--image=/i", *redshifts, "--sigma=0.1")
    assert found["b"].arguments == (image, *redshifts)
    assert found["b"].files == (tmp_path / "v.fits",)


@pytest.mark.parametrize("cell", ["1e-3", "none", "moffat:0.7:2.5"])
def test_what_is_not_a_path_is_left_alone(tmp_path, cell):
    (path := tmp_path / "t.csv").write_text(f"name,image\na,{cell}")
    assert read(path)["a"].arguments == (f"--image={cell}",)


def test_units_are_converted_or_refused(tmp_path):
    table = Table({"name": ["a"], "image": ["/a"], "pixel_scale": [50]})
    table["pixel_scale"].unit = "mas / pix"
    table.write(tmp_path / "t.ecsv")
    (tmp_path / "t.csv").write_text("name,image,Pixel scale (mas)\na,/a,50")
    (tmp_path / "u.csv").write_text("name;image;pixel_scale\n;;mas\na;/a;50,0")
    for name in ("t.ecsv", "t.csv", "u.csv"):
        assert read(tmp_path / name)["a"].arguments == ("--image=/a", "--pixel-scale=0.05")
    (tmp_path / "t.csv").write_text("name,image,pixel_scale [kpc]\na,/a,50")
    with pytest.raises(InputError, match="pixel_scale is in kpc"):
        read(tmp_path / "t.csv")


@pytest.mark.parametrize(
    "content",
    [
        'name,visibilities,centre,redshifts,field\na,/v,"1,2","0.25,1.5",2.0\n',
        'name,visibilities,centre,redshifts,field,Notes\na,/v,"1,2","0,25 1,5",2,"odd, but"\n',
        "Our sample\n\nname;visibilities;centre;redshifts;field\na;/v;1,2;0,25 1,5;2\n",
        '# name visibilities centre redshifts field\na  /v  1,2  "0.25 1.5"  2\n',
    ],
)
def test_a_comma_may_part_two_values_or_mark_decimals(tmp_path, content):
    (path := tmp_path / "t.csv").write_text(content)
    (entry,) = from_table(path, columns(), start, {})
    expected = "--centre=1,2 --field=2 --redshifts 0.25 1.5 --visibilities=/v"
    assert entry.start.arguments == tuple(expected.split())


@pytest.mark.parametrize("last", ["Total,,0.04", ",,0.04", "Total,1,", ",Sum,0.04", "# b, ,"])
def test_a_row_that_names_no_data_is_skipped_aloud(tmp_path, last):
    (path := tmp_path / "t.csv").write_text(f"name,image,sigma\nTotal,t.fits,0.04\n{last}\n")
    said = []
    assert [e.place for e in from_table(path, COLUMNS, start, {}, said.append)] == ["line 2"]
    assert len(said) == 1 and "line 3: skipped" in said[0]


def test_batch_says_what_it_skipped(tmp_path):
    (path := tmp_path / "t.csv").write_text("name,image,sigma,psf\nTotal,,0.02,\n")
    said = verykool("batch", path, "-o", tmp_path / "out", status=2).err
    assert "line 2: skipped 'Total'" in said and "has no lenses" in said


def test_the_columns_are_the_options_of_init():
    found = columns()
    assert all(found[name].is_file for name in ("image", "sigma", "psf", "exclude"))
    assert not found["pixel_scale"].is_file and not {"output", "overwrite"} & set(found)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("name,image,sigma,psf\nA,a,1,p\nb,a,1,p\na,a,1,p", "'A' (line 2) and 'a' (line 4)"),
        ("name,image,sigma,psf,pixel_scal\na,a,1,p,1", "Did you mean 'pixel_scale'"),
        ("name,image,sigma,psf,mask\na,a,1,p,m.fits", "no column is called 'mask'"),
        ("name,image,sigma,psf\n,a,1,p", "line 2: a lens has no name"),
        ('name,image,sigma,psf\n"a\nb",a,1,p', "not one line"),
        ("name,image,sigma,psf\na,a,0,1,p", "line 2: a cell has no heading"),
        ('name,image,sigma,psf\n"a,a,1,p\nb,a,1,p', "Cannot read"),
        ("image,sigma,psf\na,1,p", "no column 'name'"),
        ("name,image,sigma,psf\n", "has no lenses"),
        ("", "no column 'name'"),
        ("PK\x03\x04", "Save it as CSV"),
        ("# %ECSV 1.0\nnonsense", "Cannot read a table"),
    ],
)
def test_a_bad_table_is_refused_before_any_work(tmp_path, content, message):
    (path := tmp_path / "t.csv").write_text(content)
    assert message in verykool("batch", path, "-o", tmp_path / "out", status=2).err
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("cores: 2", "must name the queue"),
        ("type: slrum", "Did you mean 'slurm'"),
        ("jobqueue: {slurm: {walltime: 4:00:00}}", "walltime in quotes"),
        ("{type: pbs, jobs: 0}", "jobs must be a whole number"),
        ("{type: sge, memory: 1 GB}", "cores"),
        ("{type: slurm, cores: 1, memory: 1 GB, qeue: long}", "qeue"),
    ],
)
def test_a_bad_cluster_file_is_refused(tmp_path, content, message):
    (tmp_path / "t.csv").write_text("name,image,sigma,psf\na,a,1,p")
    (file := tmp_path / "cluster.yaml").write_text(content)
    arguments = tmp_path / "t.csv", "-o", tmp_path / "out", "--cluster", file
    assert message in verykool("batch", *arguments, status=2).err


def test_no_name_leads_out_of_the_folder(tmp_path):
    hostile = [
        "..",
        ".",
        "../a",
        "/etc",
        "a/b",
        "a\\b",
        ".lock",
        "Index.html",
        "é" * 300,
        "é" * 301,
    ]
    for name in hostile:
        (folder := tmp_path / folder_name(name)).mkdir()
        assert folder.resolve().parent == tmp_path and folder.name.lower() != "index.html"
    assert folder_name("SDSS J0946+1006") == "SDSS J0946+1006"
