"""What `init` writes for stars and a halo, a dispersion and a neighbour."""

import numpy as np
import pytest
from astropy.io import fits

from tests.helpers import flags, verykool, write_fits
from tests.starter.test_init import started
from verykool.lens.gaussians import Gaussians
from verykool.lens.light import LIGHT_PROFILES
from verykool.lens.tracing import Tracer
from verykool.starter.wings import with_wings

PLACE = -0.6, 2.0
PAIR = [
    "data={shape: [90, 90], pixel_scale: 0.07, oversampling: 3, psf: {fwhm: 0.12}}",
    "source.second=null",
    "light.stars={type: sersic, r_eff: 0.8, n: 4, q: 0.8, theta: 45, amplitude: 0.3}",
    "light.other={type: sersic, r_eff: 0.3, n: 4, q: 0.9, theta: 0, amplitude: 0.3}",
    "light.other={{x0: {}, y0: {}}}".format(*PLACE),
    "lens.beside={{type: sis, b: 0.25, x0: {}, y0: {}}}".format(*PLACE),
]
MEASURED = ["--redshifts", 0.2, 0.8, "--velocity-dispersion", 230, 12]


@pytest.fixture(scope="module")
def pair(tmp_path_factory):
    verykool("mock", "-o", folder := tmp_path_factory.mktemp("pair"), *flags(*PAIR))
    return [folder / f"{name}.fits" for name in ("image", "sigma", "psf")]


def check_neighbour(model):
    mass, values = model.spec.lens["neighbour"], model.values()
    assert mass.type == "sis" and "neighbour_light" in model.spec.light
    assert (values["neighbour.x0"], values["neighbour.y0"]) == pytest.approx(PLACE, abs=0.02)
    share = (0.3 / 0.8) ** 2 * 0.9 / 0.8
    assert model.priors["neighbour.b"].mean == pytest.approx(1.05 * share**0.5, rel=0.3)


def test_a_composite_with_a_dispersion_and_a_neighbour(pair, tmp_path):
    options = ["--profile", "composite", *MEASURED, "--aperture", 2, "--seeing", 0.9]
    model = started(*pair, tmp_path / "run.yaml", *options)
    check_neighbour(model)
    assert [part.type for part in model.spec.lens.values()][:2] == ["stellar", "elliptical_nfw"]
    given = model.spec.kinematics
    assert (given.velocity_dispersion, given.error, given.aperture, given.seeing) == (
        230,
        12,
        2,
        0.9,
    )
    tracer = Tracer(model.spec.deflectors.at(model.values()))
    assert tracer.einstein_radius == pytest.approx(1.07, rel=0.05)
    assert model.spec.max_einstein_radius == pytest.approx(1.4 * 1.07, rel=0.05)
    stars = Gaussians(tuple(model.spec.light["stars"].gaussians))
    assert stars.half_light_radius == pytest.approx(0.8 * 0.8**0.5, rel=0.2)


def test_a_blanked_neighbour_keeps_its_mass_and_stays_out_of_the_fit(pair, tmp_path):
    x, y = 0.07 * (np.indices((90, 90))[::-1] - 44.5)
    blank = np.hypot(x - PLACE[0], y - PLACE[1]) < 0.6
    sigma = write_fits(tmp_path / "s.fits", np.where(blank, 1e8, fits.getdata(pair[1])))
    model = started(pair[0], sigma, pair[2], tmp_path / "run.yaml")
    check_neighbour(model)
    assert not model.observation.mask[blank].any()


@pytest.mark.parametrize("pedestal", [0.0, 0.05])
def test_wings_restore_a_cut_galaxy(pedestal):
    whole = LIGHT_PROFILES["sersic"].expansion({"r_eff": 2.0, "n": 4.0, "q": 0.7})
    rows = [row for row in whole.rows if 0.01 < row[1] < 9] + [(pedestal, 30.0, 1.0)]
    cut = Gaussians(tuple(row for row in rows if row[0] > 0))
    assert abs(cut.flux / whole.flux - 1) > 0.05
    restored = Gaussians(with_wings(cut.rows, 4.0, 0.01))
    assert restored.flux == pytest.approx(whole.flux, rel=0.025)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (MEASURED[3:], "Add --redshifts"),
        (["--seeing", 1], "--seeing goes only with --velocity-dispersion"),
        ([*MEASURED, "--aperture", -1], "aperture: must be a fibre's diameter"),
        (MEASURED, "needs the light of the stars"),
        (["--profile", "composite"], "needs the lens galaxy's light"),
    ],
)
def test_what_is_missing_is_named(small, tmp_path, options, message):
    files = [word for n in ("image", "sigma", "psf") for word in (f"--{n}", small / f"{n}.fits")]
    outcome = verykool("init", *files, *options, "-o", tmp_path / "run.yaml", status=2)
    assert message in outcome.err and not (tmp_path / "run.yaml").exists()
