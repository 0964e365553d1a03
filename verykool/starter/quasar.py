"""`init --quasar`: find the images in the best band, and fit them quickly in each."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from verykool.core import verdicts
from verykool.core.diagnostics import Diagnostic
from verykool.data.observation import Observation
from verykool.data.points import fwhm_of
from verykool.data.psf import Psf
from verykool.data.psf_file import read_psf
from verykool.data.registration import Registration
from verykool.errors import InputError
from verykool.starter.hints import Hints
from verykool.starter.inputs import Inputs
from verykool.starter.places import Place
from verykool.starter.quasar_fit import NAMES, QuickFit, quick_fit
from verykool.starter.quasar_lens import POINT, PointLens, arrival_times, choose_lens, lens_for
from verykool.starter.quasar_peaks import Peaks, saturated
from verykool.starter.survey import NoLens, Survey, cut_out

_VIEW = 4.5  # arcsec from the lens, within which images are sought
_ZOOMS = 1.0, 0.5, 1.4  # factors on the PSF's width
_PLAIN = 10.0  # of a choice's cost, which another width must save
_WCS = 0.5  # arcsec by which two bands' headers may disagree


@dataclass(frozen=True)
class Quasar:
    """In the first band's frame, with the images in order of arrival.

    Attributes:
        times: The Fermat potential of each image under the starting model, in arcsec².
        errors: Each band's `point_error`.
        offsets: What to add to each further band's places, and the error of that.
        core: The radius of saturated cores, or zero.
        origin: The middle of the first image's file, from which the user counts places.
        strangers: Stars and small galaxies among the images.
    """

    images: dict[str, Place]
    times: dict[str, float]
    host: bool
    errors: dict[str, float]
    offsets: dict[str, tuple[float, float, float]]
    core: float
    origin: Place
    strangers: list[Place]


class _View:
    """The part of one band about the lens, with the whole PSF and without saturated pixels."""

    def __init__(self, inputs: Inputs, hints: Hints) -> None:
        marks = np.reshape(hints.images, (-1, 2))
        at = hints.centre or (tuple(marks.mean(axis=0).tolist()) if len(marks) else (0.0, 0.0))
        reach = max(_VIEW, 2.5 * (hints.radius or 0), 2 * np.abs(marks - at).max(initial=0))
        view, self.middle = cut_out(inputs.observation, at, reach)
        if view.mask.sum() < 200:
            raise InputError("--image has too few usable pixels where the lens should be.")
        whole = read_psf(inputs.data.psf, inputs.exposure, [])
        view = replace(view, psf=replace(whole, core=min(view.psf.core or 99, whole.size)))
        self.full = saturated(view)
        self.seen: Observation = replace(view, mask=view.mask & ~self.full)
        self.hints, self.zoom = hints, 1.0

    def inside(self, places: list[Place]) -> list[Place]:
        return [(x - self.middle[0], y - self.middle[1]) for x, y in places]

    def outside(self, places: list[Place]) -> list[Place]:
        return [(x + self.middle[0], y + self.middle[1]) for x, y in places]

    def search(self) -> tuple[PointLens | None, Peaks]:
        """If the PSF shows no plain lens, a narrower and a wider one are tried. See `zoom`."""
        marks, tried = self.inside(self.hints.images), []
        for zoom in _ZOOMS:
            peaks = Peaks(replace(self.seen, psf=_zoomed(self.seen.psf, zoom)), marks)
            lens = choose_lens(peaks, len(marks), self.hints.radius)
            if lens and zoom != 1 and max(peak.sharpness for peak in lens.images) < POINT:
                lens = None
            tried.append((lens.cost + _PLAIN * (zoom != 1) if lens else np.inf, zoom, lens, peaks))
            if tried[-1][0] < 2 * _PLAIN:
                break
        _, self.zoom, lens, peaks = min(tried, key=lambda each: each[0])
        return lens, peaks

    def core(self, places: list[Place]) -> float:
        """The radius about these places that holds their saturated pixels."""
        x, y = (axis[self.full] for axis in self.seen.coordinates)
        gaps = np.min([np.hypot(x - a, y - b) for a, b in places], axis=0)
        gaps = gaps[gaps < 4 * fwhm_of(self.seen)]
        return float(gaps.max() + self.seen.pixel_scale / 2) if len(gaps) else 0.0


def _zoomed(psf: Psf, zoom: float) -> Psf:
    if zoom == 1:
        return psf
    places = (
        at + (np.arange(n) - at) / zoom for n, at in zip(psf.values.shape, psf.origin, strict=True)
    )
    return replace(psf, values=psf.interpolated(*places)).normalized()


def survey_quasar(
    bands: Mapping[str, Inputs],
    frames: Mapping[str, Registration],
    hints: Mapping[str, Hints],
    diagnostics: list[Diagnostic],
) -> tuple[dict[str, Survey], Quasar]:
    """Each band's survey is in its own frame."""
    first = next(iter(bands))
    if len(hints[first].images) > len(NAMES):
        raise InputError("--images: a quasar has two or four images. Give at most four places.")
    views = {name: _View(inputs, hints[name]) for name, inputs in bands.items()}
    with np.errstate(all="ignore"):
        searched = {name: view.search() for name, view in views.items()}
        lenses = {name: lens for name, (lens, _) in searched.items() if lens}
        best = min(lenses, key=lambda n: lenses[n].cost - 3 * len(lenses[n].images), default=None)
        if best is None or (
            lenses[best].misfit > verdicts.NO_POINT_LENS and not hints[best].images
        ):
            raise _no_images(views[first], searched[first][1])
        diagnostics += _doubts(lenses[best], views[best])
        known = [*lenses[best].places, *filter(None, [lenses[best].galaxy])]
        shared = _through(frames[best], views[best].outside(known))
        fits = {}
        for name, view in views.items():
            lens, peaks = lenses[best], searched[name][1]
            if name != best:
                places = view.inside(_through(frames[name].inverse, shared))
                lens = _follow(places, len(lens.images), peaks, name)
            others = [
                peak
                for peak in peaks.found
                if all(math.dist(peak.place, at) > peaks.fwhm for at in lens.places)
            ]
            fits[name] = quick_fit(view.seen, lens, others)
    surveys = {name: _in_frame(fit.survey, views[name].middle) for name, fit in fits.items()}
    return surveys, _gathered(fits, views, frames, bands[first].exposure.position((0.0, 0.0), ""))


def _through(frame: Registration, places: list[Place]) -> list[Place]:
    return [(x, y) for x, y in np.transpose(frame(*np.transpose(places))).tolist()]


def _follow(places: list[Place], count: int, own: Peaks, band: str) -> PointLens:
    """Another band shows `count` images at these places, and then any galaxy.

    The headers may disagree a little.
    """
    wanted, found = np.array(places), np.reshape([p.place for p in own.found], (-1, 2))
    shifts = [s for s in (found[:, None] - wanted).reshape(-1, 2) if math.hypot(*s) < _WCS]

    def matched(shift: np.ndarray) -> float:
        gaps = np.linalg.norm(found[:, None] - wanted - shift, axis=2).min(axis=0)
        return float(np.exp(-((gaps / own.fwhm) ** 2)).sum())

    shift = max(shifts, key=matched, default=np.zeros(2))
    moved = [(x, y) for x, y in (wanted + shift).tolist()]
    images = Peaks(own.view, moved, most=0).found[:count]
    galaxy = moved[count] if len(moved) > count else None
    lens = lens_for(images, galaxy, own.fwhm) if matched(shift) > 1.3 else None
    if lens is None:
        raise InputError(
            f"{band}: the quasar's images are not where the other bands have them. Check this "
            "image's WCS, or leave it out."
        )
    return lens


def _gathered(
    fits: dict[str, QuickFit],
    views: dict[str, _View],
    frames: Mapping[str, Registration],
    origin: Place,
) -> Quasar:
    first, *rest = fits
    lens, own = fits[first].survey.lens, fits[first].places
    times = arrival_times(lens.mass, lens.shear, own)
    places, offsets = np.array(views[first].outside(own)), {}
    for name in rest:
        theirs = np.array(_through(frames[name], views[name].outside(fits[name].places)))
        # The bands need not agree on the order of arrival, but their middles are one place.
        dx, dy = (places.mean(axis=0) - theirs.mean(axis=0)).tolist()
        offsets[name] = dx, dy, views[name].seen.pixel_scale / 2
    order = dict(zip(NAMES, np.argsort(times).tolist(), strict=False))
    return Quasar(
        images={name: (float(places[k, 0]), float(places[k, 1])) for name, k in order.items()},
        times={name: float(times[k]) for name, k in order.items()},
        host=any(fit.host > verdicts.HOST_SEEN for fit in fits.values()),
        errors={name: fit.point_error for name, fit in fits.items()},
        offsets=offsets,
        core=max(views[name].core(fit.places) for name, fit in fits.items()),
        origin=origin,
        strangers=views[first].outside(fits[first].strangers),
    )


def _in_frame(found: Survey, middle: Place) -> Survey:
    dx, dy = middle

    def moved(p: dict[str, float]) -> dict[str, float]:
        return p | {"x0": p["x0"] + dx, "y0": p["y0"] + dy}

    circles = [(x + dx, y + dy, size) for x, y, size in found.outline.neighbours]
    return replace(
        found,
        galaxy=found.galaxy and replace(found.galaxy, values=moved(found.galaxy.values)),
        lens=replace(found.lens, mass=moved(found.lens.mass)),
        centre=(found.centre[0] + dx, found.centre[1] + dy),
        outline=replace(found.outline, neighbours=circles),
    )


def _listed(places: list[Place]) -> str:
    return ", ".join(f"({x:.2f}, {y:.2f})" for x, y in places)


def _no_images(view: _View, peaks: Peaks) -> NoLens:
    points = view.outside([peak.place for peak in peaks.found if peak.sharpness > POINT])
    seen = f"There are points at {_listed(points)}″" if points else "No points were found"
    return NoLens(
        "--quasar: --image shows no two or four points that lie as a lens would put them, so no "
        f"spec is written (no_ring). {seen}. Point to the lens with --centre, or to every image "
        "with --images. If the source is a galaxy, leave out --quasar and --delays."
    )


def _doubts(lens: PointLens, view: _View) -> list[Diagnostic]:
    where, found = _listed(view.outside(lens.places)), []
    if lens.cost > verdicts.ODD_POINT_LENS:
        message = (
            f"The points at {where}″ were taken for the images, but one galaxy with shear explains "
            "them poorly, or leaves a bright point over. Look at the image, and give --images."
        )
        found.append(Diagnostic("odd_images", message, doubt=True))
    if len(lens.images) == 2 and not lens.galaxy:
        message = (
            f"No galaxy shows between the points at {where}″, so the lens's place is a guess from "
            "their fluxes. Check that they are a lensed pair, and set the prior on its centre."
        )
        found.append(Diagnostic("unseen_lens", message, doubt=True))
    if view.zoom < 1:
        message = (
            f"The images at {where}″ are much narrower than the PSF. Check the PSF. If it is "
            "sampled more finely than the image, give --psf-oversampling."
        )
        found.append(Diagnostic("psf_too_wide", message, doubt=True))
    elif view.zoom > 1 or max(peak.sharpness for peak in lens.images) < POINT:
        message = (
            f"The images at {where}″ are wider than the PSF. Check the PSF. If the source is a "
            "galaxy, leave out --quasar."
        )
        found.append(Diagnostic("images_resolved", message, doubt=True))
    return found


def point_like(inputs: Inputs, hints: Hints) -> list[Diagnostic]:
    """For `init` without --quasar: a doubt, if bright points lie as a lens would put them."""
    try:
        view = _View(inputs, replace(hints, images=[]))
    except InputError:  # the search for arcs will say what is wrong
        return []
    with np.errstate(all="ignore"):
        peaks = Peaks(view.seen, most=6)
        points = [
            peak
            for peak in peaks.found
            if peak.sharpness > verdicts.PLAIN_POINT and peak.significance > verdicts.BRIGHT_POINT
        ]
        lens = choose_lens(peaks, radius=hints.radius) if len(points) > 1 else None
    if not lens or lens.misfit > verdicts.ODD_POINT_LENS:
        return []
    if sum(peak in points for peak in lens.images) < 2:
        return []
    message = (
        f"The images at {_listed(view.outside(lens.places))}″ look like points, as a lensed "
        "quasar's do. A pixelated source cannot fit points: run `init` again with --quasar."
    )
    return [Diagnostic("point_images", message, doubt=True)]


@contextmanager
def noting_points(inputs: Inputs, hints: Hints, diagnostics: list[Diagnostic]) -> Iterator[None]:
    """Around a search for arcs. If that finds no lens, its error says what `point_like` does."""
    diagnostics += (noted := point_like(inputs, hints))
    try:
        yield
    except NoLens as error:
        raise NoLens(" ".join([str(error), *(each.message for each in noted)])) from None
