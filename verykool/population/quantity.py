"""A named quantity in one lens: its samples, and the prior that the fit gave it.

A population takes the place of that prior. For a derived quantity x it takes the place of the
prior π of one sampled parameter θ, such as b for θE. With the other parameters held, the fit's
prior on x is then π(θ) / |∂x/∂θ|.
"""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement

import numpy as np
from scipy import special

from verykool.errors import suggest
from verykool.parameters import Domain
from verykool.population.member import Lacks, Member
from verykool.population.posterior import LEVELS
from verykool.results.parts import Estimate, Posterior, unit_of
from verykool.sampling.priors import Prior

_LOGARITHM = re.compile(r"log(?:10)?\((.+)\)")
_SPEC_KEYS = dict.fromkeys(("redshift", "redshifts"), "redshifts.lens")
_SPEC_KEYS["velocity_dispersion"] = "kinematics.velocity_dispersion"
_STANDS_FOR = {"theta_E": ".b", "slope": ".slope"}  # the parameter whose place a quantity takes
_CURVED = 4  # parameters, in which a derived quantity is fitted as a cubic
_EXPLAINED = 0.9  # of its variance, below which it is no function of the sampled parameters
_SAME = 0.995  # the squared correlation of two names for one quantity
_CONSTANT = 1e-6  # the relative range of a quantity that varies only by rounding
_FROM_INTERVALS = 500  # samples, which stand for a quantity that has only an `Estimate`


@dataclass(frozen=True)
class Quantity:
    """`log_prior` is at each of the `values`, up to a constant.

    Attributes:
        replaces: The sampled parameter whose prior that is. Empty if the prior is taken as flat.
        in_posterior: Whether the values go with the rows of the fit's posterior.
    """

    values: np.ndarray
    weights: np.ndarray
    log_prior: np.ndarray
    domain: Domain
    replaces: str = ""
    in_posterior: bool = False


def read_quantity(member: Member, name: str, exact: bool = False, taken: str = "") -> Quantity:
    """With `exact` it may be a number without an error. The prior of `taken` is another's."""
    if inner := _LOGARITHM.fullmatch(name):
        return _logarithm(read_quantity(member, inner[1], exact, taken), inner[1])
    posterior, one = member.posterior, np.ones(1)
    if exact and math.isfinite(value := member.listed.columns.get(name.lower(), math.nan)):
        return Quantity(value * one, one, 0 * one, Domain())
    if posterior and name in posterior.names:
        found = _from_posterior(member, posterior, name, taken)
        if exact or np.ptp(found.values) > _CONSTANT * np.abs(found.values).max():
            return found
    estimate = member.properties.get(name)
    if estimate and estimate.high_68 - estimate.low_68 > _CONSTANT * abs(estimate.median):
        return _from_intervals(estimate, name)
    held = estimate.median if estimate else member.parameters.get(name, _in_spec(member, name))
    if held is not None and exact:
        return Quantity(held * one, one, 0 * one, Domain())
    if held is not None:
        raise Lacks(f"holds {name} at {held:g}, so it does not measure it. Free it, and fit again.")
    raise Lacks(_missing(member, name, exact))


def _missing(member: Member, name: str, exact: bool) -> str:
    if exact and name.lower() in member.listed.columns:
        return f"has no number under '{name}' in its row of the table. Fill it in."
    if _SPEC_KEYS.get(name, name).startswith("redshifts."):
        return "has no redshifts. Fit it again with them, or give them in a --table."
    known = [*(member.posterior.names if member.posterior else []), *member.properties]
    known += [*member.listed.columns, "redshifts.lens", "redshifts.source"] if exact else []
    cure = "Fit it again with this verykool, and a model that has it. " * name.startswith("lens.")
    cure += "Fit it again with --profile power_law. " * (name == "galaxy.slope")
    return f"has no {name}. {cure}{suggest(name, dict.fromkeys(known))}."


def _in_spec(member: Member, name: str) -> float | None:
    section, _, key = _SPEC_KEYS.get(name, name).partition(".")
    found = getattr(getattr(member.spec, section, None), key, None)
    return float(found) if isinstance(found, int | float) else None


def _logarithm(plain: Quantity, name: str) -> Quantity:
    if not plain.values.min() > 0 or plain.domain.period:
        raise Lacks(f"has values of {name} that have no logarithm. Leave out log10.")
    logs = np.log10(plain.values)
    # A prior that is taken as flat stays so, since nothing says in which variable it is.
    log_prior = plain.log_prior + np.log(plain.values) * bool(plain.replaces)
    domain = Domain(high=math.log10(plain.domain.high), unit="dex")
    return replace(plain, values=logs, log_prior=log_prior, domain=domain)


def _from_intervals(estimate: Estimate, name: str) -> Quantity:
    """Samples with these quantiles, and Gaussian tails."""
    scores, ends = np.sort(special.ndtri(LEVELS)), np.sort([estimate.median, *estimate[2:]])
    wanted = special.ndtri((np.arange(_FROM_INTERVALS) + 0.5) / _FROM_INTERVALS)
    piece = (np.searchsorted(scores, wanted) - 1).clip(0, len(scores) - 2)
    values = ends[piece] + (np.diff(ends) / np.diff(scores))[piece] * (wanted - scores[piece])
    even = np.full(len(values), 1 / len(values))
    return Quantity(values, even, 0 * even, Domain(unit=unit_of(name)))


def _from_posterior(member: Member, posterior: Posterior, name: str, taken: str) -> Quantity:
    column, weights = posterior.names.index(name), posterior.weights / posterior.weights.sum()
    priors, samples = member.spec.priors(), posterior.samples
    values = posterior.unwrapped()[:, column] if posterior.periods[column] else samples[:, column]
    if not np.isfinite(values).all():
        raise Lacks(f"has samples of {name} that are not numbers. Check its fit.")
    constraints = _constraints(member, posterior, values)
    if name in priors:
        log_prior, domain = priors[name].log_density(values), member.spec.entries()[name].domain
        return Quantity(values, weights, log_prior + constraints, domain, name, True)
    domain = Domain(unit="arcsec" if name.endswith(".theta_E") else unit_of(name))
    domain = Domain(0, 1) if name.endswith("_fraction") else domain
    sampled = {n: prior for n, prior in priors.items() if n in posterior.names}
    replaces, log_prior = _induced(posterior, name, sampled, taken)
    return Quantity(values, weights, log_prior + constraints, domain, replaces, True)


def _constraints(member: Member, posterior: Posterior, values: np.ndarray) -> np.ndarray:
    """The log of any prior that `constraints` puts on this quantity, under whichever name."""
    total = np.zeros(len(values))
    for name, given in (member.spec.constraints or {}).items():
        if name in posterior.names and (prior := given.prior(Domain())):
            column = posterior.samples[:, posterior.names.index(name)]
            (xx, xy), (_, yy) = np.cov(values, column, aweights=posterior.weights)
            total += prior.log_density(column) if xy**2 > _SAME * xx * yy else 0.0
    return total


def _induced(
    posterior: Posterior, name: str, priors: Mapping[str, Prior], taken: str
) -> tuple[str, np.ndarray]:
    """The parameter whose place a derived quantity takes, and the log of the prior that it gives.

    The derivative is that of a polynomial through the samples, so any derived column will do.
    """
    names, weights = list(priors), posterior.weights / posterior.weights.sum()
    flat, root = ("", np.zeros(len(weights))), np.sqrt(weights)[:, None]
    table = posterior.unwrapped()[:, [posterior.names.index(n) for n in [*names, name]]]
    table -= weights @ table
    widths = np.sqrt(weights @ table**2) + 1e-300
    z, target = table[:, :-1] / widths[:-1], table[:, -1] / widths[-1]

    def fit(design: np.ndarray) -> np.ndarray:
        gram = (design := root * design).T @ design + 1e-10 * np.eye(design.shape[1])
        return np.linalg.solve(gram, design.T @ (root[:, 0] * target))

    linear = np.abs(fit(z))
    spreads = [
        np.ptp(p.from_unit(np.array([0.16, 0.84]))) * (not p.period) for p in priors.values()
    ]
    control = linear / widths[:-1] * spreads * [n != taken for n in names] * (linear > 0.05)
    usual = [n.endswith(_STANDS_FOR.get(name.rpartition(".")[2], " ")) for n in names]
    if not control.any():
        return flat
    own = int((control * usual if (control * usual).any() else control).argmax())
    others = [int(k) for k in np.argsort(-linear) if k != own][: _CURVED - 1]
    curved = [own, *(k for k in others if linear[k] > 0.05)]
    terms: list[tuple[int, ...]] = [(), *((k,) for k in range(len(names)))]
    for degree in (2, 3):
        more = list(combinations_with_replacement(curved, degree))
        terms += more if 1 / (weights @ weights) > 5 * len(terms + more) else []
    design = np.column_stack([z[:, term].prod(axis=1) for term in terms])
    coefficients = fit(design)
    if weights @ (target - design @ coefficients) ** 2 > 1 - _EXPLAINED:
        return flat
    near = z.clip(-4, 4)  # a polynomial is no guide beyond the samples that fix it
    derivative = sum(
        coefficient * term.count(own) * near[:, term[1:]].prod(axis=1)
        for term, coefficient in zip(terms, coefficients, strict=True)
        if own in term  # where it comes first
    )
    ratio = derivative / (weights @ derivative)
    if weights @ (ratio < 0.2) > 0.01:
        return flat
    replaced = posterior.samples[:, posterior.names.index(names[own])]
    return names[own], priors[names[own]].log_density(replaced) - np.log(ratio.clip(0.2))
