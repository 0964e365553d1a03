"""The Jeans equation, against lenstronomy's Galkin and analytic cases."""

import numpy as np
import pytest
from lenstronomy.Cosmo.lens_cosmo import LensCosmo
from lenstronomy.GalKin.galkin import Galkin

from verykool.lens.composite import Stellar
from verykool.lens.cosmology import PLANCK, dispersion, scales_at
from verykool.lens.dynamics import RADII, Aperture, Orbits, jeans_weights, power_law_dispersions
from verykool.lens.light import LIGHT_PROFILES, Mge
from verykool.lens.mass import MASS_PROFILES

SCALES = scales_at(0.3, 1.5)
ROWS = ((30.0, 0.05, 1.0), (10.0, 0.15, 1.0), (3.0, 0.4, 1.0), (0.7, 1.0, 1.0), (0.1, 2.5, 1.0))
STARS = Mge(ROWS).expansion({})
ROUND = {"q": 1.0, "theta": 0.0, "x0": 0.0, "y0": 0.0}
MULTI = {
    "amp": np.array([2 * np.pi * a * s**2 for a, s, _ in ROWS]),
    "sigma": np.array([s for _, s, _ in ROWS]),
}
LENSES = {
    "power law": (
        [(MASS_PROFILES["power_law"], {"b": 1.2, "slope": 2.15, **ROUND})],
        {"SPP": {"theta_E": 1.2, "gamma": 2.15}},
    ),
    "composite": (
        [
            (Stellar(Mge(ROWS)), {"mass_to_light": 0.4, **ROUND}),
            (MASS_PROFILES["elliptical_nfw"], {"kappa_s": 0.08, "r_s": 10.0, **ROUND}),
        ],
        {
            "MULTI_GAUSSIAN": {"amp": 0.4 * MULTI["amp"], "sigma": MULTI["sigma"]},
            "NFW": {"Rs": 10.0, "alpha_Rs": 3.2 * (1 + np.log(0.5))},
        },
    ),
}


def predicted(lens, stars, aperture, orbits):
    mean = sum(profile.centred_mean(RADII, p) for profile, p in lens)
    return np.sqrt(jeans_weights(stars, aperture, orbits, SCALES) @ mean)


def galkin(masses, aperture, orbits):
    """It draws stars at random, which leaves it an error of about 0.3%."""
    cosmos, constant = LensCosmo(0.3, 1.5, PLANCK.model()), orbits.radius is None
    model = {
        "mass_profile_list": list(masses),
        "light_profile_list": ["MULTI_GAUSSIAN"],
        "anisotropy_model": "const" if constant else "OM",
    }
    if isinstance(aperture.size, tuple):
        shape = {"aperture_type": "slit", "length": aperture.size[0], "width": aperture.size[1]}
    else:
        shape = {"aperture_type": "shell", "r_in": 0.0, "r_out": aperture.size / 2}
    seeing = {"psf_type": "GAUSSIAN", "fwhm": aperture.seeing}
    distances = {"d_d": cosmos.dd, "d_s": cosmos.ds, "d_ds": cosmos.dds}
    numerics = {"interpol_grid_num": 1000, "log_integration": True, "max_integrate": 100}
    solver = Galkin(model, shape, seeing, distances, numerics | {"min_integrate": 1e-4})
    anisotropy = {"beta": orbits.anisotropy} if constant else {"r_ani": orbits.radius}
    np.random.seed(1)
    return solver.dispersion(list(masses.values()), [MULTI], anisotropy, sampling_number=3000)


@pytest.mark.parametrize("orbits", [Orbits(0.3), Orbits(radius=0.8)])
@pytest.mark.parametrize("aperture", [Aperture(3.0, 1.4), Aperture((1.0, 0.5), 0.6)])
@pytest.mark.parametrize("name", LENSES)
def test_against_galkin(name, aperture, orbits):
    ours, theirs = LENSES[name]
    expected = galkin(theirs, aperture, orbits)
    assert predicted(ours, STARS, aperture, orbits) == pytest.approx(expected, rel=0.015)


@pytest.mark.parametrize("orbits", [Orbits(), Orbits(-1.0), Orbits(0.6), Orbits(radius=1.0)])
def test_all_the_stars_of_an_isothermal_sphere_obey_the_virial_theorem(orbits):
    """Whatever their orbits, σ² is a third of the circular speed squared. A sheet adds nothing."""
    stars = LIGHT_PROFILES["sersic"].expansion({"r_eff": 1.0, "n": 3.0, "q": 0.7})
    lens = [
        (MASS_PROFILES["sis"], {"b": 1.3}),
        (MASS_PROFILES["convergence_sheet"], {"kappa": 0.3}),
    ]
    expected = (2 / 3) ** 0.5 * dispersion(np.array(1.3), SCALES)
    assert predicted(lens, stars, Aperture(400.0, 1.0), orbits) == pytest.approx(expected, rel=1e-3)


def test_power_laws_in_bulk():
    weights = jeans_weights(STARS, Aperture(3.0, 1.4), Orbits(), SCALES)
    table = power_law_dispersions(weights, 1.2, np.array([1.8, 2.0, 2.15]))
    one = predicted(LENSES["power law"][0], STARS, Aperture(3.0, 1.4), Orbits())
    assert table[2] == pytest.approx(one)
