"""Signs that the lens does not explain a point source's images."""

import numpy as np
from scipy.spatial.distance import pdist

from verykool.config.data import Data
from verykool.core import verdicts
from verykool.core.diagnostics import Diagnostic, in_band
from verykool.data.points import fwhm_of, near_points, offsets_from
from verykool.inversion.setup import Point
from verykool.lens.images import images_of, kinds_of
from verykool.lens.tracing import Tracer
from verykool.model.points import POINT_ERROR
from verykool.parameters import Values
from verykool.results.result import Result
from verykool.terms.images import OWNER, PointImages, places_of

_NEAR = 2.5  # FWHM about each image
_GALAXY_FAULTS = 0.05  # of the lens light, under which a central image can hide


def judge_points(result: Result, best: Point) -> list[Diagnostic]:
    """`best` is the MAP, with any δψ."""
    found: list[Diagnostic] = []
    for term, p in ((term, p) for term, p in best.terms if isinstance(term, PointImages)):
        found += _astray(term, best.tracer, p) + _late(term, best.tracer, p)
        found += _extra(result, term, best.tracer, p) + _pulled(result, term, p)
        for name, view in result.views.items():
            with in_band(name, found):
                found += _misfit(view, places_of(term.names, p))
    return found


def _astray(term: PointImages, tracer: Tracer, p: Values) -> list[Diagnostic]:
    apart = np.hypot(*term.residuals(tracer, p)[: 2 * len(term.names)].reshape(-1, 2).T)
    if not apart.max() > verdicts.POINT_APART:
        return []
    message = (
        f"The lens misses image {term.names[apart.argmax()]} by {apart.max() * term.error:.3f}″, "
        f"or {apart.max():.0f}σ. Check that it is an image of the quasar. Then free the lens, or "
        "add a neighbour's mass or δψ, or raise point_source.astrometric_error."
    )
    return [Diagnostic("image_astray", message, doubt=True)]


def _late(term: PointImages, tracer: Tracer, p: Values) -> list[Diagnostic]:
    if (delays := term.delays) is None:
        return []
    x, y = places_of(term.names, p)
    model = delays.days(p) * delays.of(tracer.arrival_time(x, y, term.source(tracer, p)))
    errors, found = np.sqrt(delays.covariance.diagonal()), []
    for k in np.flatnonzero(np.abs(model - delays.measured) > verdicts.POINT_APART * errors):
        reversed_ = model[k] * delays.measured[k] < 0
        cure = "No H0 can reverse their order. " * bool(reversed_)
        message = (
            f"point_source.delays, row {k + 2}: image {term.names[delays.later[k]]} was measured "
            f"at {delays.measured[k]:+g} ± {errors[k]:g} days after {term.names[delays.first]}, "
            f"but the lens gives {model[k]:+.1f}. {cure}Check the row's sign and its image."
        )
        found.append(Diagnostic("delay_unmet", message, doubt=True))
    return found


def _pulled(result: Result, term: PointImages, p: Values) -> list[Diagnostic]:
    """Such a lens can double its caustic and the source's offset, and barely move an image."""
    if not ("cosmology.H0" in result.spec.priors() and result.spec.source_names):
        return []
    fermat = [result.properties[f"{OWNER}.{name}.fermat_potential"].median for name in term.names]
    radius = pdist(places_of(term.names, p).T).max() / 2
    if np.ptp(fermat) >= verdicts.LEAST_FERMAT * radius**2:
        return []
    message = (
        "The source lies so nearly behind the lens that the host's prior, and not the data, sets "
        "the scale of the delays. In such mocks H0 came out 20% too high on average, and up to "
        "60%. Do not quote H0 from this lens."
    )
    return [Diagnostic("h0_from_host_prior", message, doubt=True)]


def _extra(result: Result, term: PointImages, tracer: Tracer, p: Values) -> list[Diagnostic]:
    """The images of the smooth lens, as δψ is known only on the arcs."""
    tracer, listed = tracer.smooth, places_of(term.names, p).T
    predicted = images_of(tracer, term.source(tracer, p))
    for place in listed[: len(predicted)]:
        predicted = np.delete(predicted, np.hypot(*(predicted - place).T).argmin(), axis=0)
    (x, y), found = predicted.T, []
    if not len(x):
        return []
    own = np.abs(tracer.determinant(listed[:, 0], listed[:, 1]))
    gains, kinds = 1 / np.abs(tracer.determinant(x, y)), kinds_of(tracer, x, y)
    for place, gain, kind in zip(predicted, gains, kinds, strict=True):
        each = (_shows(view, place, gain * own, term) for view in result.views.values())
        if (share := gain * own.max()) > verdicts.EXTRA_SHARE and max(each) > verdicts.EXTRA_IMAGE:
            message = (
                f"The lens predicts a further image, a {kind} at ({place[0]:.2f}, {place[1]:.2f})″ "
                f"that is {share:.2g} times as bright as the faintest listed one. If the data "
                "show it, add it to point_source.images. If not, the lens is wrong."
            )
            found.append(Diagnostic("image_missing", message, doubt=True))
    return found


def _shows(view: Result, place: np.ndarray, ratios: np.ndarray, term: PointImages) -> float:
    """In σ, an image whose flux the lens puts at these `ratios` to those of the listed ones."""
    fluxes = [view.properties[f"{OWNER}.{name}.flux"].median for name in term.names]
    x, y = view.registration.inverse(place[:1], place[1:])
    observation, light = view.observation, 0.0 if view.light is None else view.light
    errors = np.hypot(view.noise, _GALAXY_FAULTS * light)
    usable = np.isfinite(errors)
    shape = observation.psf.of_point(offsets_from(observation, (x[0], y[0]), usable))
    return float(np.median(fluxes * ratios) * np.linalg.norm(shape / errors[usable]))


def _misfit(view: Result, places: np.ndarray) -> list[Diagnostic]:
    observation, data = view.observation, view.spec.each_band[0].data
    own = list(zip(*view.registration.inverse(places[0], places[1]), strict=True))
    reach = _NEAR * fwhm_of(observation) + getattr(view.spec.point_source, "masked_radius", 0.0)
    near = observation.mask & near_points(observation, own, reach)
    if (
        not (chi2 := float(np.mean((view.residuals / view.noise)[near] ** 2)))
        > verdicts.POINT_MISFIT
    ):
        return []
    assert isinstance(data, Data)
    error = POINT_ERROR if data.psf.point_error is None else data.psf.point_error
    message = (
        f"χ²/N is {chi2:.1f} about the point images, so the PSF's errors there weigh too much in "
        f"the fit. Set data.psf.errors: true, and raise data.psf.point_error from {error:g}. If "
        "the cores are saturated, set point_source.masked_radius."
    )
    return [Diagnostic("point_residuals", message, doubt=True)]
