"""Tables of visibilities: their headings and units, and rows that repeat others."""

import numpy as np
import pytest
from astropy.table import Table

from verykool import InputError
from verykool.config.data import VisibilityData
from verykool.data.observe import observe
from verykool.data.uv import repeats
from verykool.data.uv.chunks import Chunk
from verykool.data.uv.observe import open_visibilities

RNG = np.random.default_rng(0)
U, V, W = RNG.normal(0, 2e5, (3, 200))
SIGMA = RNG.uniform(1e-3, 2e-3, 200)
RE, IM = RNG.normal([[0.01], [0]], SIGMA)
WEIGHT, METRES, Z = SIGMA**-2, 299792458 / 230e9, RE + 1j * IM
PLAIN = [U, V, RE, IM, WEIGHT]


def saved(tmp_path, top, columns):
    np.savetxt(path := tmp_path / "uv.txt", np.transpose(columns), header=top, comments="")
    return path


def read(path):
    file = open_visibilities(VisibilityData(visibilities=path))
    (c,) = (chunk.usable() for chunk in file.chunks())
    return [c.u, c.v, c.values.real, c.values.imag, c.weight], [d.code for d in file.diagnostics]


@pytest.mark.parametrize(
    ("top", "columns"),
    [
        ("u v imag real sigma", [U, V, IM, RE, SIGMA]),
        ("# u v Re(V) Im(V) err", [U, V, RE, IM, SIGMA]),
        ("u v re im w", PLAIN),
        ("w im re v u", PLAIN[::-1]),
        ("time UU VV WW vis_re vis_im variance", [W, U, V, W, RE, IM, SIGMA**2]),
        ("u v re im re_err im_err wt", [U, V, RE, IM, SIGMA, SIGMA, WEIGHT]),
        ("u v real imag 1/sigma^2", PLAIN),
        ("u [kλ] v [kλ] re (mJy) im (mJy) σ", [U / 1e3, V / 1e3, RE * 1e3, IM * 1e3, SIGMA * 1e3]),
        ("u_Mlambda,v_Mlambda,re,im,sigma_uJy", [U / 1e6, V / 1e6, RE, IM, SIGMA * 1e6]),
        (
            "u v re im weight\nklambda klambda Jy Jy 1/mJy^2",
            [U / 1e3, V / 1e3, RE, IM, WEIGHT / 1e6],
        ),
        ("u v amp phase(deg) weight", [U, V, abs(Z), np.angle(Z, deg=True), WEIGHT]),
        ("u[m] v[m] freq[GHz] re im wt", [U * METRES, V * METRES, 230 + 0 * U, RE, IM, WEIGHT]),
        (
            f"# wavelength[m] = {METRES}\n# Columns\tu[m]\tv[m]\tRe(V)[Jy]\tIm(V)[Jy]\tweight",
            [U * METRES, V * METRES, RE, IM, WEIGHT],
        ),
        ("# u, v (wavelengths), real, imaginary (Jy) and weight (1/σ²)", PLAIN),
        ("# 50 mJy of arcs. u and v are in wavelengths, and weight = 1/sigma^2", PLAIN),
        ("u v real part imaginary part weight", PLAIN),
        ("u(lambda) v(lambda) real(Jy) imag(Jy) weight(1/sigma^2)", PLAIN),
    ],
)
def test_columns_are_read_by_their_headings_and_units(tmp_path, top, columns):
    found, codes = read(saved(tmp_path, top, columns))
    np.testing.assert_allclose(found, PLAIN, rtol=1e-9)
    assert not codes


@pytest.mark.parametrize("suffix", ["ecsv", "fits"])
def test_astropy_tables_with_units_and_flags(tmp_path, suffix):
    table = Table({"sigma": SIGMA * 1e3, "u": U, "v": V, "re": RE * 1e6, "im": IM * 1e6})
    table["sigma"].unit, table["re"].unit, table["im"].unit = "mJy", "uJy", "uJy"
    table["flag"], table["source"] = np.arange(200) < 50, "the lens"
    table.write(path := tmp_path / f"uv.{suffix}")
    np.testing.assert_allclose(read(path)[0], np.array(PLAIN)[:, 50:], rtol=1e-9)


def test_what_is_assumed_or_left_out_is_said(tmp_path):
    path = saved(tmp_path, "u v a b c", PLAIN)
    path.write_text(path.read_text() + "1e5 n/a 1 1 1\n")
    found, codes = read(path)
    assert np.array_equal(found, PLAIN) and codes == ["headings_unknown", "rows_incomplete"]
    for top, columns in (("# u v a b c", PLAIN), ("u v re im wt stokes", [*PLAIN, 0 * U])):
        assert read(saved(tmp_path, top, columns))[1] == ["headings_unknown"]


@pytest.mark.parametrize(
    ("top", "said"),
    [
        ("u v w re im", "column for weight or sigma"),
        ("u v im re foo", "column for weight or sigma"),
        ("u v re im 1/sigma", "column for weight or sigma"),
        ("# u v a b sigmaV", "column for real"),
        ("u v amp phase weight", "'phase' has no unit"),
        ("u[m] v[m] re im weight", "but no frequency"),
        ("u v re[K] im[K] weight", "is in 'k'"),
        ("u v re im weight[1/Jy]", "is in '1/jy"),
        ("u v re im sigma weight", "give different weights"),
        ("u v re im weight real", "both give real"),
        ("# The columns are u, v, real, imaginary and sigma.", "not headings"),
        ("# 1: u in klambda\n# 2: v\n# 3: real\n# 4: imag\n# 5: weight", "not headings"),
    ],
)
def test_an_ambiguous_table_is_refused(tmp_path, top, said):
    columns = PLAIN + [WEIGHT] * (len(top.lstrip("#").split()) == 6)
    with pytest.raises(InputError, match=said):
        read(saved(tmp_path, top, columns))


def test_conjugates_and_repeated_rows_count_once(tmp_path):
    def seen(*parts):
        path = saved(tmp_path, "", np.hstack(parts))
        data = VisibilityData(visibilities=path, pixel_scale=0.1, mask={"annulus": [0, 1]})
        return observe(data, said := []).visibilities, [d.message for d in said]

    once, said = seen(PLAIN)
    assert not said
    twice, said = seen(PLAIN, [-U, -V, RE, -IM, WEIGHT], np.float32(PLAIN)[:, :7])
    assert (twice.checksum, twice.weight) == (once.checksum, once.weight)
    assert len(said) == 1 and "left out: 207" in said[0]
    again = seen(PLAIN, [U, V, *RNG.normal([[0.01], [0]], SIGMA), WEIGHT])[0]
    assert again.count == 400  # the same baselines, measured anew


@pytest.mark.parametrize("copies", [0, 3000])
def test_copies_are_found_among_more_than_fit_in_memory(monkeypatch, copies):
    monkeypatch.setattr(repeats, "SAMPLE", 64)
    monkeypatch.setattr(repeats, "ROOM", 256)
    rng, passes = np.random.default_rng(1), []
    order = rng.permutation(np.r_[np.arange(1000), rng.integers(0, 1000, copies)])
    sign = rng.choice([-1, 1], len(order))

    def chunks():
        passes.append(1)
        for k, s in zip(np.array_split(order, 23), np.array_split(sign, 23), strict=True):
            yield Chunk(s * (k % 2), s * k, 0 * k, k + 1j * s, np.ones(len(k)))

    distinct = repeats.Distinct(chunks)
    kept = distinct.reduce(lambda each: np.concatenate([c.values.real for c in each]))
    assert kept.tolist() == list(dict.fromkeys(order)) and distinct.copies == copies
    assert copies or len(passes) == 1
