"""Rings too wide for the search, which is made for galaxies, are sought in a shrunken image."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from verykool.core.diagnostics import Diagnostic, Remark
from verykool.data.binning import binned
from verykool.data.observation import Observation
from verykool.lens.light import Mge
from verykool.starter.hints import Hints
from verykool.starter.places import Place
from verykool.starter.survey import NoLens, Survey, follow, survey

_WIDE = 2.9, 90  # arcsec and pixels: beyond either, the search does not see all of a ring
_USUAL = 1.5, 50  # the same, to which such a ring is shrunk
_WIDEST = 15.0  # arcsec: a cluster's, which one ellipsoid does not fit
_ANGLES, _ARC = 120, 7  # steps round the centre, and those that an arc spans at least
_STEP = 1.025  # the factor between radii
_BESIDE = 6  # of those steps, from an arc to the sky on each side
_CLEAR = 4.0  # σ of the smoothed image, all along an arc
_EVEN = 0.25  # of the brightest place nearby. The outskirts of a round galaxy are fainter
_APART = 1.25  # the factor by which two radii are different rings


def survey_any_ring(
    observation: Observation, diagnostics: list[Diagnostic], hints: Hints
) -> Survey:
    """As `survey`, which is used alone unless the brightest arcs are wide."""
    centre = hints.centre or (tuple(np.mean(hints.images, 0).tolist()) if hints.images else (0, 0))
    told = hints.radius or max(
        (float(np.hypot(*np.subtract(m, centre))) for m in hints.images), default=0
    )
    if hints.second and max(told, hints.second) >= _limit(observation):
        told = max(told, hints.second)
    radius = told or _brightest_arcs(observation, centre)
    if radius < _limit(observation):
        return survey(observation, diagnostics, hints)
    noted: list[Diagnostic] = []
    small, zoom, bins = _shrunken(observation, radius)
    try:
        wide = _scaled(survey(small, noted, _scaled_hints(hints, 1 / zoom), zoom), zoom, 1 / bins)
    except NoLens:
        if told:
            raise
    else:
        if told or (wide.clear and wide.lens.radius * _APART > _limit(observation)):
            diagnostics += noted
            return wide
    found = survey(observation, diagnostics, hints)
    if found.clear and not found.further and radius > _APART * found.outline.annulus[1]:
        message = (
            f"The brightest arcs lie {radius:.1f}″ from the centre, but the lens that was found "
            f"has an Einstein radius of {found.lens.radius:.2f}″. If those arcs are lensed, give "
            "--radius or --images, or --second-radius for a second source."
        )
        diagnostics.append(Remark("arcs_beyond", message))
    return found


def follow_any_ring(observation: Observation, known: Survey, hints: Hints) -> Survey:
    """As `follow`."""
    radius = max(known.lens.radius, known.second.radius if known.second else 0.0)
    if radius < _limit(observation):
        return follow(observation, known, hints)
    small, zoom, bins = _shrunken(observation, radius)
    found = follow(small, _scaled(known, 1 / zoom, bins), _scaled_hints(hints, 1 / zoom))
    return _scaled(found, zoom, 1 / bins)


def _limit(observation: Observation) -> float:
    return min(_WIDE[0], _WIDE[1] * observation.pixel_scale)


def _brightest_arcs(observation: Observation, centre: Place) -> float:
    """The radius with the most light in ridges that run round the centre. Zero if there is none."""
    pixel, shape = observation.pixel_scale, np.array(observation.mask.shape)
    middle = (shape - 1) / 2 + np.array(centre[::-1]) / pixel
    farthest = min(_WIDEST / pixel, *middle, *(shape - 1 - middle))
    if farthest * pixel < _limit(observation):
        return 0.0
    reach = int(farthest * _STEP**_BESIDE)
    box = tuple(slice(max(int(at) - reach, 0), int(at) + reach + 1) for at in middle)
    middle -= [cut.start for cut in box]
    width = max(1.5, 0.02 * _limit(observation) / pixel)
    smooth = ndimage.gaussian_filter(observation.image[box], width)
    noise = np.where(observation.mask, observation.sigma, np.inf)[box] / (3.5 * width)
    radii = 6 * _STEP ** np.arange(np.log(reach / 6) / np.log(_STEP))
    z = np.outer(radii, np.exp(2j * np.pi * np.arange(_ANGLES) / _ANGLES))
    light, error = (
        ndimage.map_coordinates(
            image, [middle[0] + z.imag, middle[1] + z.real], order=0, mode="nearest"
        )
        for image in (smooth, noise)
    )
    inner, here, outer = slice(-2 * _BESIDE), slice(_BESIDE, -_BESIDE), slice(2 * _BESIDE, None)
    ridge = (light[here] - np.maximum(light[inner], light[outer])) / error[here]
    # An arc need not be concentric, so it may wander by a few steps.
    ridge = ndimage.maximum_filter1d(ridge, 3, axis=0)
    arcs = ndimage.grey_opening(ridge, (1, _ARC), mode="wrap")
    even = arcs > _EVEN * ndimage.maximum_filter(
        ridge, (2 * _BESIDE + 1, 2 * _ARC + 1), mode="wrap"
    )
    scores = np.where(even & (arcs > _CLEAR), arcs, 0).sum(axis=1) * np.sqrt(radii[here])
    return float(radii[here][scores.argmax()] * pixel) if scores.any() else 0.0


def _shrunken(observation: Observation, radius: float) -> tuple[Observation, float, int]:
    """With a ring of this radius at a usual size; the factor on its lengths, and the binning."""
    bins = 1
    while radius > 1.4 * _USUAL[1] * observation.pixel_scale:
        observation, bins = binned(observation), 2 * bins
    zoom = max(radius / _USUAL[0], 1.0)
    return replace(observation, pixel_scale=observation.pixel_scale / zoom), zoom, bins


def _scaled_hints(hints: Hints, factor: float) -> Hints:
    return replace(
        hints,
        centre=hints.centre and (hints.centre[0] * factor, hints.centre[1] * factor),
        radius=hints.radius and hints.radius * factor,
        second=hints.second and hints.second * factor,
        images=[(x * factor, y * factor) for x, y in hints.images],
        second_images=[(x * factor, y * factor) for x, y in hints.second_images],
    )


def _scaled(found: Survey, factor: float, signal: float) -> Survey:
    """With every length times `factor`, and the arcs' signal-to-noise ratio times `signal`."""

    def lengths(values: dict[str, float]) -> dict[str, float]:
        return values | {
            k: values[k] * factor
            for k in values.keys() & {"b", "x0", "y0", "inner", "outer", "reach"}
        }

    galaxy, shape = found.galaxy, found.outline
    if galaxy:
        rows = tuple((a, round(sigma * factor, 5), q) for a, sigma, q in galaxy.profile.gaussians)
        galaxy = replace(galaxy, profile=Mge(rows), values=lengths(galaxy.values))
    shape = replace(
        shape,
        annulus=(shape.annulus[0] * factor, shape.annulus[1] * factor),
        neighbours=[(x * factor, y * factor, r * factor) for x, y, r in shape.neighbours],
        signal=shape.signal * signal,
    )
    return replace(
        found,
        galaxy=galaxy,
        lens=replace(found.lens, mass=lengths(found.lens.mass)),
        centre=(found.centre[0] * factor, found.centre[1] * factor),
        centre_error=found.centre_error * factor,
        outline=shape,
        rival=found.rival and found.rival * factor,
        second=found.second
        and found.second.moved(lambda at: (at[0] * factor, at[1] * factor), factor),
        further=found.further and found.further * factor,
    )
