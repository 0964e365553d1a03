"""Mass that is spread out: a random δψ, against which a halo is judged compact."""

import math
from dataclasses import replace

import numpy as np
from scipy import special

from verykool.grids.waves import Waves
from verykool.inversion.compression import Compressed
from verykool.inversion.linearization import Linearization
from verykool.lens.tracing import trace
from verykool.model.explain import Standing
from verykool.sampling.problem import Quadratic

# δψ has the paper's slope, and any power that a joint fit allows.
_SLOPE, _LOG_POWERS = -5.5, np.linspace(-11, -4, 29)
_FLAT_BELOW, _HIGHEST = 0.3, 6.0  # cycles per θE; that slope leaves little past the second


def spread_gain(linear: Linearization, pulls: np.ndarray, data: np.ndarray, radius: float) -> float:
    """δψ's log Bayes factor. `pulls` is `Linearization.transposed` of the filters of `data`."""
    x, y = linear.x, linear.y
    waves = Waves((x.min(), x.max(), y.min(), y.max()), _HIGHEST / radius)
    rms = np.sqrt(waves.areas * np.maximum(waves.k, _FLAT_BELOW / radius) ** _SLOPE)
    templates = rms[:, None] * waves.gradient_transposed(pulls, x, y)
    power, axes = np.linalg.eigh(templates.T @ templates)
    signal = np.outer(power.clip(0), 10**_LOG_POWERS)
    gains = 0.5 * ((data @ axes) ** 2 @ (signal / (1 + signal)) - np.log1p(signal).sum(axis=0))
    return float(special.logsumexp(gains) - math.log(len(gains)))


def merit_in_place_of(halo: str, standing: Standing, whole: Compressed, radius: float) -> float:
    """`Standing.merit`, had the model a random δψ and not this halo.

    A linear problem about the smooth fit understates a strong perturbation, as it has blurred the
    source. So the halo is taken out of the problem about its own fit, where the source is sharp.
    """
    target, linear = standing.target, standing.linear.freed
    names = list(target.model.priors)
    host = np.flatnonzero([not names[k].startswith(f"{halo}.") for k in target.lens])

    def own(quadratic: Quadratic) -> Quadratic:
        return Quadratic(quadratic.matrix[np.ix_(host, host)], quadratic.slope[host])

    rest = replace(whole, lens=whole.lens[:, host], terms=own(whole.terms), prior=own(whole.prior))
    rest = rest.without_lens()
    masses = linear.point.tracer.masses
    profile, p = masses[list(target.model.spec.lens).index(halo)]
    crossing = trace(masses, linear.x, linear.y, depth=0.0)
    deflection = np.array(profile.deflection(*crossing, p))[..., None]
    data = rest.data - linear.images(deflection)[:, 0] @ rest.filters
    removal = 0.5 * float(rest.data @ rest.data - data @ data)
    gain = spread_gain(linear, linear.transposed(rest.filters), data, radius)
    return standing.merit_of(linear, host) + removal + gain
