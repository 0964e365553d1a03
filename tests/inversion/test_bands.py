"""Several data sets under one lens, and visibilities, against dense calculations."""

import numpy as np
import pytest
from scipy import stats

from tests import dense
from tests.helpers import write_fits
from tests.inversion.cases import model_of, problem
from verykool import InputError
from verykool.inversion.linearization import Linearization

ARCSEC = np.pi / 648_000


def wcs(shape, pixel, degrees=0.0, east=0.0, north=0.0):
    """+y is this many degrees east of north, and the middle is this many arcsec from (40°, 60°)."""
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    steps = np.array([-cos, sin, sin, cos]) * pixel / 3600
    cards = dict(zip(["CD1_1", "CD1_2", "CD2_1", "CD2_2"], steps, strict=True))
    cards |= {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN"}
    cards |= {"CRPIX1": (shape[1] + 1) / 2, "CRPIX2": (shape[0] + 1) / 2}
    return cards | {"CRVAL1": 40 + 2 * east / 3600, "CRVAL2": 60 + north / 3600}


def two_bands(folder, turn=25.0, east=0.13, north=-0.08, placed=True):
    bands, parts = {}, []
    for name, seed, pixel, where in (("a", 3, 0.2, ()), ("b", 4, 0.17, (turn, east, north))):
        (folder / name).mkdir()
        spec, (data, lens, grid, prior, _) = problem(seed, folder / name)
        cards = wcs(data["mask"].shape, pixel, *where) if placed else {}
        write_fits(folder / name / "image.fits", data["image"], **cards)
        spec["data"]["pixel_scale"] = data["pixel"] = pixel
        bands[name] = {"data": spec["data"], "source": spec["source"]}
        parts.append((data, grid, prior))
    return {"bands": bands, "lens": spec["lens"]}, lens, parts


def systems(lens, parts, offset):
    def bend(x, y):
        """Takes a ray of band b to where it would land from the same place in band a."""
        moved = (x + 1j * y) * np.exp(1j * np.radians(25)) + complex(-0.13, -0.08) + offset
        return dense.rays(x, y, lens) - dense.rays(moved.real, moved.imag, lens)

    (data, *rest), (other, *others) = parts
    return [(data, lens, *rest), {}], [(other, lens, *others), {"bend": bend}]


def test_the_evidence_of_bands_is_the_sum_of_the_dense_ones(tmp_path):
    spec, lens, parts = two_bands(tmp_path)
    model = model_of(spec, tmp_path)
    for offset in (0j, 0.03 - 0.05j):
        each = [dense.evidence(*given, **more)[0] for given, more in systems(lens, parts, offset)]
        values = {"b.offset.x": offset.real, "b.offset.y": offset.imag}
        expected = {name: each[0][name] + each[1][name] for name in each[0]}
        assert model.log_evidence(values) == pytest.approx(expected["total"], abs=1e-3)
        assert model.solve(values).terms == pytest.approx(expected, abs=1e-3)


def test_the_curvature_of_bands_is_the_sum_of_their_own(tmp_path):
    spec, *_ = two_bands(tmp_path, 0, 0, 0)

    def curvature(model):
        linear = Linearization(model.inversions, model.point())
        others = [model.point({name: 0.7}) for name in ("galaxy.b", "galaxy.q")]
        found = linear.curvature(linear.changes(others, linear.shifts(others)))
        return np.vstack([found.matrix, found.slope])

    alone = [model_of(band | {"lens": spec["lens"]}, tmp_path) for band in spec["bands"].values()]
    np.testing.assert_allclose(
        curvature(model_of(spec, tmp_path)), sum(map(curvature, alone)), 1e-5
    )


@pytest.mark.parametrize(
    ("options", "said"),
    [({"east": 30.0}, "bands.b does not overlap a"), ({"placed": False}, "Give each header a WCS")],
)
def test_bands_that_cannot_be_placed_together_are_refused(tmp_path, options, said):
    with pytest.raises(InputError, match=said):
        model_of(two_bands(tmp_path, **options)[0], tmp_path)


@pytest.mark.parametrize(
    ("seed", "count", "centre", "beam"),
    [(1, 300, (0, 0), 0), (2, 25, (0.7, -2), 6), (5, 300, (3, 1), 9)],
)
def test_the_evidence_of_visibilities_is_that_of_a_direct_fourier_sum(
    tmp_path, seed, count, centre, beam
):
    spec, (data, lens, grid, prior, _) = problem(seed, tmp_path)
    system = dense.System(data | {"psf": np.ones((1, 1))}, lens, grid, prior)
    rng, mask = np.random.default_rng(seed), data["mask"]
    u, v = rng.uniform(-1.5, 1.5, (2, count)) / ARCSEC
    east, north = -(system.x[mask] + centre[0]), system.y[mask] + centre[1]
    fourier = np.exp(2j * np.pi * ARCSEC * (np.outer(u, east) + np.outer(v, north)))
    fourier *= np.exp(-4 * np.log(2) * (east**2 + north**2) / beam**2) if beam else 1
    operator = np.vstack([fourier.real, fourier.imag]) @ system.operator
    sigma = np.tile(rng.uniform(0.5, 2, count), 2)
    values = operator @ system.r + 1.3 * sigma * rng.normal(size=2 * count)
    table = [u, v, *values.reshape(2, -1), sigma[:count] ** -2]
    np.savetxt(tmp_path / "uv.txt", np.transpose(table))
    spec["data"] = {"visibilities": "uv.txt", "pixel_scale": 0.2, "mask": "mask.fits"}
    spec["data"] |= {"centre": list(centre), "primary_beam": beam, "subpixels": 1}
    spec["data"]["noise"] = {"factor": 2, "scale": 0.65}
    covariance = np.diag((1.3 * sigma) ** 2) + operator @ np.linalg.solve(system.prior, operator.T)
    expected = stats.multivariate_normal.logpdf(values, cov=covariance)
    model = model_of(spec, tmp_path)
    assert model.log_evidence() == pytest.approx(expected, abs=1e-4)
    solution = model.solve()
    chi2 = (((values - operator @ solution.source) / (1.3 * sigma)) ** 2).sum()
    assert solution.terms["chi2"] == pytest.approx(-chi2 / 2, abs=1e-4)
