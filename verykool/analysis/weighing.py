"""The `lens.` quantities of a result: the whole lens's ring and masses, for every sample."""

import math
from collections.abc import Iterator

import numpy as np

from verykool.config.masses import MainGalaxy
from verykool.core import verdicts
from verykool.core.diagnostics import Diagnostic
from verykool.lens.dynamics import Orbits, power_law_dispersions
from verykool.lens.galaxy import Galaxy, mass_within
from verykool.lens.light import reach_of
from verykool.results.parts import Estimate
from verykool.results.result import Result

Weighed = dict[str, tuple[float, np.ndarray]]  # each name's value at the MAP, and its samples

DISPERSION = "lens.velocity_dispersion"
_SLOPES = np.linspace(1.1, 2.9, 361)  # over which the dynamical slope's prior is flat
_LEAST_UNEXPLAINED = 0.15  # of the dispersion's variance; less is lost in the samples' noise


def galaxies(result: Result, rows: np.ndarray | slice = slice(None)) -> Iterator[Galaxy]:
    """The main galaxy at the MAP, and then at these rows of the posterior."""
    main, posterior = MainGalaxy(result.spec.deflectors, result.parameters), result.posterior
    yield main.at(result.parameters)
    if posterior is None:
        return
    entries = result.spec.entries()
    places = {name: k for k, name in enumerate(posterior.names)}
    leaders = {name: entry.given.same_as or name for name, entry in entries.items()}
    moving = {name: places[leader] for name, leader in leaders.items() if leader in places}
    held = {name: result.parameters[name] for name in entries}
    for row in posterior.samples[rows][:, list(moving.values())].tolist():
        yield main.at(held | dict(zip(moving, row, strict=True)))


def sole_component(result: Result) -> str | None:
    """The name of the main lens, if the galaxy has no other mass and it has an Einstein radius."""
    galaxy = next(galaxies(result))
    name = list(result.spec.lens)[galaxy.tracer.main]
    alone = sum(mass_within([part], 1.0) > 1e-9 for part in galaxy.own) == 1  # a multipole has none
    return name if alone and f"{name}.theta_E" in result.parameters else None


def weigh(result: Result, wings: np.ndarray, rng: np.random.Generator) -> Weighed:
    """`wings` has, for each sample, a factor on the galaxy's light beyond what was fitted."""
    every = galaxies(result)
    best = next(every)
    reach = min((reach_of(p) for _, p in best.stellar), default=math.inf)
    at_best = {name: float(compute()) for name, compute in best.quantities().items()}
    kinematics, rows, curves = result.spec.kinematics, [], []
    drawn = every if result.posterior else [best] * len(wings)  # the wings still vary
    for galaxy, factor in zip(drawn, wings.tolist(), strict=True):
        rows.append([compute() for compute in galaxy.quantities(reach, factor).values()])
        if kinematics:
            curves.append(_power_laws(galaxy))
    found = {n: (at_best[n], column) for n, column in zip(at_best, np.transpose(rows), strict=True)}
    if kinematics:
        misfits = (np.array([_power_laws(best), *curves]) - kinematics.velocity_dispersion) ** 2
        misfits /= kinematics.error**2
        # The largest of log L plus Gumbel noise is a draw from L.
        draws = _SLOPES[(rng.gumbel(size=misfits[1:].shape) - misfits[1:] / 2).argmax(axis=1)]
        draws += (rng.random(len(draws)) - 0.5) * (_SLOPES[1] - _SLOPES[0])
        if np.isfinite(misfits).all():
            found["lens.dynamical_slope"] = float(_SLOPES[misfits[0].argmin()]), draws
    return {n: pair for n, pair in found.items() if np.isfinite(np.append(*pair)).all()}


def _power_laws(galaxy: Galaxy) -> np.ndarray:
    """The dispersion of an isotropic sphere with the same Einstein radius, for each slope."""
    return power_law_dispersions(galaxy.dispersion_weights(Orbits()), galaxy.ring[0], _SLOPES)


def tension(measured: float, error: float, fitted: Estimate) -> float:
    """How many σ the measured dispersion lies above what the rest of the data predict.

    The fit has already moved towards it. Taking that pull out again is exact for Gaussians.
    """
    unexplained = max(error**2 - fitted.error**2, _LEAST_UNEXPLAINED * error**2)
    return (measured - fitted.median) / math.sqrt(unexplained)


def judge_dispersion(result: Result) -> list[Diagnostic]:
    given, fitted = result.spec.kinematics, result.properties.get(DISPERSION)
    if given is None or fitted is None:
        return []
    apart = abs(tension(given.velocity_dispersion, given.error, fitted))
    if apart <= verdicts.DISPERSION_APART:
        return []
    message = (
        f"The lens cannot reach the measured dispersion of {given.velocity_dispersion:g} ± "
        f"{given.error:g} km/s: it gives {fitted.median:.0f} km/s, and the arcs and priors differ "
        f"from it by {apart:.1f}σ. Check the redshifts, the aperture and the error, or free the "
        "slope, the anisotropy or a mass sheet."
    )
    return [Diagnostic("dispersion_unreached", message, doubt=True)]
