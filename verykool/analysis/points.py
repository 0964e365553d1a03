"""What a fit says of a point source: each image's flux, magnification and delay."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from verykool.analysis.scales import SampledScales
from verykool.blocks.point import FLUX
from verykool.core import linalg
from verykool.inversion.evidence import Inversion
from verykool.inversion.setup import BandPoint, Point
from verykool.lens.cosmology import days_per_arcsec2
from verykool.lens.images import kinds_of
from verykool.lens.tracing import Tracer
from verykool.model import Model
from verykool.model.band import Band
from verykool.results.result import Result
from verykool.terms.images import OWNER, PointImages, places_of

# From rows of measures at a few samples, and those at the MAP, to a row for every sample.
Follow = Callable[[np.ndarray, np.ndarray], np.ndarray]
DISTANCE = "lens.time_delay_distance"


def point_fluxes(
    band: Band,
    inversion: Inversion,
    points: list[BandPoint],
    follow: Follow,
    rng: np.random.Generator,
) -> dict[str, np.ndarray]:
    """Under the band's name, a column for each image. `points` are the MAP and a few samples."""
    best, *others = points
    if not best.points:
        return {}
    places = inversion.sources.size + inversion.dataset.point_places(best.blocks)
    moved = [inversion.followed(best, other)[1][places] for other in others]
    drawn = follow(np.reshape(moved, (len(others), len(places))), inversion.unknowns(best)[places])
    factor = inversion.smooth(best).factor
    root = linalg.solve_lower(factor, np.eye(len(factor))[:, places])
    drawn = drawn + rng.multivariate_normal(np.zeros(len(places)), root.T @ root, len(drawn))
    return {band.spec.name: FLUX * inversion.dataset.light_width * drawn}


def _measures(point: Point) -> np.ndarray:
    """Each image's det A, then its Fermat potential, and then the source's x and y."""
    term, p = next((term, p) for term, p in point.terms if isinstance(term, PointImages))
    (x, y), source = places_of(term.names, p), term.source(point.tracer, p)
    times = point.tracer.arrival_time(x, y, source)
    return np.hstack([point.tracer.determinant(x, y), times - times.mean(), source])


def of_point_source(
    model: Model,
    best: Point,
    others: Sequence[Point],
    scales: SampledScales,
    fluxes: dict[str, np.ndarray],
    follow: Follow,
) -> dict[str, np.ndarray]:
    """Samples of its properties, which include any δψ. Ratios and delays count from the first
    row of `delays`, or else from the image that arrives first.
    """
    if (given := model.spec.point_source) is None:
        return {}
    names, at_best, sheet = list(given.images), _measures(best), scales.sheet[1:, None]
    moved = np.reshape([*map(_measures, others)], (len(others), len(at_best)))
    determinants, times, source = np.split(follow(moved, at_best), [len(names), -2], axis=1)
    first = names.index(given.timed[0]) if given.delays else int(times.mean(axis=0).argmin())
    each = {
        "magnification": 1 / (sheet**2 * determinants),
        "model_flux_ratio": np.abs(determinants[:, [first]] / determinants),
        "fermat_potential": sheet * (times - times[:, [first]]),
    }
    found = {f"{OWNER}.{axis}": own for axis, own in zip("xy", (sheet * source).T, strict=True)}
    if scales.known:
        distance = scales.of(lambda redshifts: redshifts.delay_distance)[1:]
        each["delay"] = days_per_arcsec2(1.0) * distance[:, None] * each["fermat_potential"]
        found |= {DISTANCE: distance} if given.delays else {}
    columns = {("", key): values for key, values in each.items()}
    for band in model.bands:
        flux, zero_point = fluxes[band.spec.name], band.observation.zero_point
        columns[band.spec.prefix, "flux"] = flux
        columns[band.spec.prefix, "flux_ratio"] = flux / flux[:, [first]]
        if zero_point is not None and (flux > 0).all():
            columns[band.spec.prefix, "magnitude"] = zero_point - 2.5 * np.log10(flux)
    for (prefix, key), values in columns.items():
        found |= {f"{prefix}{OWNER}.{n}.{key}": own for n, own in zip(names, values.T, strict=True)}
    return found


def describe(result: Result) -> dict[str, Any] | None:
    """What a summary needs beside the parameters and properties: the data, and the assumptions."""
    spec = result.spec
    if (given := spec.point_source) is None:
        return None
    tracer, names, free = Tracer(result.lens), list(given.images), spec.priors()
    x, y = places_of(names, result.parameters)
    images: dict[str, Any] = {
        name: {"kind": kind, "measured_delay": None, "measured_delay_error": None}
        for name, kind in zip(names, kinds_of(tracer, x, y), strict=True)
    }
    errors = [0.0, *np.sqrt(given.covariance.diagonal()).tolist()]
    for name, row, error in zip(given.timed, given.delays or [], errors, strict=False):
        images[name] |= {"measured_delay": row.delay, "measured_delay_error": error}
    sheets = [n for n, part in spec.lens.items() if part.type == "convergence_sheet"]
    return {
        "images": images,
        "astrometric_error": given.astrometric_error,
        "host": bool(spec.source_names),
        "assumptions": {
            "profile": spec.lens[list(spec.lens)[tracer.main]].type,
            "kappa_ext": _stated(result, f"{OWNER}.kappa_ext"),
            "mass_sheet": _stated(result, f"{OWNER}.mass_sheet"),
            "free_sheet": any(f"{name}.kappa" in free for name in sheets),
            "kinematics": spec.kinematics is not None,
            "dpsi": spec.dpsi is not None,
            "omega_m": _stated(result, "cosmology.omega_m")
            or (spec.redshifts and spec.redshifts.cosmology.omega_m),
        },
    }


def _stated(result: Result, name: str) -> dict[str, Any] | float | None:
    """A parameter's prior as the spec gives it, or its fixed value."""
    if name not in result.spec.priors():
        return result.parameters.get(name)
    given = result.spec.entries()[name].given
    return {key: list(ends) for key, ends in given if isinstance(ends, tuple)}
