"""Find the lens in an image: look, make hypotheses, fit each, and outline the best."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from verykool.core import verdicts
from verykool.core.diagnostics import Diagnostic
from verykool.data.observation import Observation
from verykool.errors import InputError
from verykool.starter.arcs import PLAY, VIEW_PIXELS, Arcs, Circle
from verykool.starter.blobs import blob_matches
from verykool.starter.edges import cut_by_frame
from verykool.starter.galaxy import Galaxy
from verykool.starter.hints import Hints
from verykool.starter.matching import Match
from verykool.starter.outline import Outline, outline, round_object
from verykool.starter.places import Place, likely_places
from verykool.starter.second import Second, may_be_image, seen_in, widened, with_second
from verykool.starter.second_marks import from_marks
from verykool.starter.second_ring import further_ring
from verykool.starter.second_trials import separate
from verykool.starter.trials import Trial, Trials

_VIEW = 6.0  # arcsec from the middle of the frame
_LARGEST = 3.5  # arcsec: the Einstein radius of a group, which one ellipsoid would not fit
_HINT = 1.15  # the factor to either side of the user's radius that is searched
_HYPOTHESES = 5
_BESIDE_BEST = 0.03  # of the clearest counter-images' significance, which a rival's must reach
_AS_CLEAR = 0.6  # of the same: on faint arcs, noise alone makes such a difference
_WITHOUT = 1.3  # how many times better the match must be without an object, to leave it out
_MOST_LIGHT = 0.3  # a lens that matches this share of the light around it ends the search
_DIFFERENT = 0.1  # the share by which a rival's Einstein radius differs
_CENTRED = 0.1  # Einstein radii from the middle


class NoLens(InputError):
    """The image shows neither multiple images nor a galaxy that might make them."""

    code = "no_ring"


@dataclass(frozen=True)
class Survey:
    """Places are in the frame. Without `clear` multiple images the lens and mask are guesses."""

    galaxy: Galaxy | None
    lens: Trial
    centre: Place
    centre_error: float
    outline: Outline
    clear: bool
    rival: float | None  # the Einstein radius of a hypothesis that fits about as well
    second: Second | None = None
    further: float | None = None  # the Einstein radius of a second source that is left out


@dataclass(frozen=True)
class _Look:
    """The hypotheses about one place, which is at `middle` in the frame."""

    arcs: Arcs
    middle: Place
    matches: list[Match]
    significance: float

    @property
    def settled(self) -> bool:
        shown = self.arcs.centre is not None or self.matches[0].share > _MOST_LIGHT
        return self.significance > verdicts.COUNTER_IMAGE and shown


def survey(
    observation: Observation, diagnostics: list[Diagnostic], hints: Hints, unit: float = 1.0
) -> Survey:
    """The lens at the hinted place. With none, that at the middle, or else the best elsewhere.

    Messages give lengths times `unit`, which is not one if the observation has been shrunk.
    """
    at = hints.centre or (tuple(np.mean(hints.images, axis=0).tolist()) if hints.images else None)
    looks = [first := _look(observation, at or (0.0, 0.0), hints)]
    # A galaxy at the middle is the one that the user means, whether or not it is a lens.
    if at is None and not (first and (first.arcs.galaxy or first.settled)):
        for place in likely_places(observation):
            if math.hypot(*place) > PLAY / 2:
                looks.append(other := _look(observation, place, hints))
                if other and other.settled:
                    break
    if not any(looks):
        raise InputError("--image has too few usable pixels where the lens should be.")
    best = max((look for look in looks if look), key=lambda look: look.matches[0].score)
    if best.significance <= verdicts.COUNTER_IMAGE:
        if not (first and (first.arcs.centre or hints.radius or hints.images or hints.reach)):
            raise NoLens(
                "No clear multiple images were found in --image, nor a galaxy "
                f"{'at --centre' if at else 'at its middle'}, so no spec is written (no_ring). "
                "Point to the lens with --centre, and give --radius or --images if it is faint."
            )
        best = first
    with np.errstate(all="ignore"):
        found = _decided(best, hints)
    diagnostics += _findings(found, at is None, unit)
    if not (hints.radius or hints.images):
        diagnostics += cut_by_frame(
            observation, best.arcs, best.middle, found.outline, found.centre
        )
    return found


def promise(observation: Observation, hints: Hints) -> float:
    """How much light there is for a lens to explain, as a signal-to-noise ratio."""
    arcs = Arcs(_view(observation, hints.centre or (0.0, 0.0))[0])
    near = np.hypot(arcs.x, arcs.y) < _LARGEST
    return float(
        np.linalg.norm(
            (arcs.significance[near & arcs.mask] - verdicts.COUNTER_IMAGE).clip(
                0, 10 * verdicts.COUNTER_IMAGE
            )
        )
    )


def follow(observation: Observation, known: Survey, hints: Hints) -> Survey:
    """A lens that another band has shown, with this band's own galaxy and outline."""
    view, (dx, dy) = _view(observation, known.centre)
    if view.mask.sum() < 200:
        raise InputError("An --image has too few usable pixels where the lens is. Leave it out.")
    others = [(x - dx, y - dy, r) for x, y, r in known.outline.neighbours]
    arcs, marks = Arcs(view), _marks(hints, (dx, dy))
    # The headers may disagree, so the galaxy's light says where the lens is.
    x, y = arcs.centre or (known.centre[0] - dx, known.centre[1] - dy)
    others = [(a + x + dx - known.centre[0], b + y + dy - known.centre[1], r) for a, b, r in others]
    mass = known.lens.mass
    mass = mass | {"x0": mass["x0"] - known.centre[0] + x, "y0": mass["y0"] - known.centre[1] + y}
    second = known.second and known.second.shifted(x - known.centre[0], y - known.centre[1])
    hidden = others + (second.arcs if second else [])
    with np.errstate(all="ignore"):
        trial = Trials(arcs, [mass], marks, hidden).fit(mass, known.lens.shear)
        arcs.subtract(with_second(arcs, trial, second))
        shape = outline(arcs, trial, trial.seen, marks, second.reach if second else 0.0)
    if (
        trial.seen.significance > verdicts.COUNTER_IMAGE
        and abs(trial.radius / known.lens.radius - 1) < _DIFFERENT
    ):
        x, y = x + trial.mass["x0"] - mass["x0"], y + trial.mass["y0"] - mass["y0"]
    else:
        shape = replace(shape, annulus=known.outline.annulus)
    shape = widened(arcs, shape, second and seen_in(arcs, second), (x, y))
    others += [c for c in shape.neighbours if all(math.dist(c[:2], o[:2]) > o[2] for o in others)]
    galaxy = arcs.galaxy and replace(arcs.galaxy, values=_moved(arcs.galaxy.values, dx, dy))
    return replace(
        known,
        galaxy=galaxy,
        centre=galaxy.centre if galaxy else (x + dx, y + dy),
        outline=replace(shape, neighbours=[(a + dx, b + dy, r) for a, b, r in others]),
        second=second and seen_in(arcs, second).shifted(dx, dy),
    )


def _moved(p: dict[str, float], dx: float, dy: float) -> dict[str, float]:
    return p | {"x0": p["x0"] + dx, "y0": p["y0"] + dy}


def _findings(found: Survey, sought: bool, unit: float) -> list[Diagnostic]:
    findings, radius = [], found.lens.radius
    if not found.clear:
        message = (
            "No clear multiple images were found around the galaxy, so the ring's radius is a "
            "guess. If the lens is another one, give --centre. If you can see its images, give "
            "--images or --radius."
        )
        return [Diagnostic("no_ring", message, doubt=True)]
    if found.rival:
        message = (
            f"An Einstein radius of {found.rival * unit:.2f}″ fits about as well as the chosen "
            f"{radius * unit:.2f}″. Look at the image, and give --images or --radius to settle it."
        )
        findings.append(Diagnostic("rival_lens", message, doubt=True))
    if found.further:
        message = (
            f"Light that the source cannot explain has counter-images about a ring of "
            f"{found.further * unit:.2f}″. That may be a second source: to fit it, give "
            f"--second-radius {found.further * unit:.2f}."
        )
        findings.append(Diagnostic("arcs_beyond", message))
    if found.second and not found.second.arcs:
        message = (
            "No second source with counter-images was found near --second-radius, so its beta and "
            "region are guesses. Look at the image, then correct the radius or give "
            "--second-images."
        )
        findings.append(Diagnostic("no_second_ring", message, doubt=True))
    if sought and math.hypot(*found.centre) > max(1.5, radius):
        x, y = (along * unit for along in found.centre)
        message = (
            f"The lens was found at ({x:.2f}, {y:.2f})″, away from the frame's middle. If you "
            "meant another, give --centre."
        )
        findings.append(Diagnostic("lens_off_centre", message))
    return findings


def _view(observation: Observation, at: Place) -> tuple[Observation, Place]:
    return cut_out(observation, at, min(_VIEW, 2 * VIEW_PIXELS * observation.pixel_scale))


def cut_out(observation: Observation, at: Place, reach: float) -> tuple[Observation, Place]:
    """The pixels within about `reach` arcsec of this place, and exactly where their middle is."""
    pixel, shape = observation.pixel_scale, np.array(observation.mask.shape)
    steps = np.rint(np.array(at[::-1]) / pixel).astype(int)
    half = max(reach / pixel, 20)
    cuts = np.maximum((shape / 2 - half).astype(int), 0)
    # Beyond the frame's edge the view is filled with unusable pixels.
    rows, columns = (np.arange(c, n - c) + s for c, n, s in zip(cuts, shape, steps, strict=True))
    inside = np.outer((rows >= 0) & (rows < shape[0]), (columns >= 0) & (columns < shape[1]))
    box = np.ix_(rows.clip(0, shape[0] - 1), columns.clip(0, shape[1] - 1))
    fills = {"image": 0.0, "sigma": np.inf, "mask": False}
    maps: Any = {k: np.where(inside, getattr(observation, k)[box], v) for k, v in fills.items()}
    return replace(observation, **maps), (float(steps[1] * pixel), float(steps[0] * pixel))


def _marks(hints: Hints, middle: Place) -> list[Place]:
    return [(x - middle[0], y - middle[1]) for x, y in hints.images]


def _look(observation: Observation, at: Place, hints: Hints) -> _Look | None:
    """None if too few pixels there are usable."""
    view, middle = _view(observation, at)
    if view.mask.sum() < 200 or min(view.mask.shape) < 16:
        return None
    arcs = Arcs(view, dark=bool(hints.reach))
    centre, marks = arcs.centre or (0.0, 0.0), _marks(hints, middle)
    widest = min(_LARGEST, 0.85 * min(arcs.x.max(), arcs.y.max()))
    radii = max(0.25, 4 * arcs.pixel), max(widest, 0.3, 5 * arcs.pixel)
    if radius := hints.radius or (marks and np.mean([math.dist(m, centre) for m in marks])):
        radii = float(radius / _HINT), float(radius * _HINT)
    matches = arcs.matcher().matches(centre, arcs.play, radii)
    # A companion on the ring hides the true lens. If it were an image, the match would need it.
    second = [(x - middle[0], y - middle[1]) for x, y in hints.second_images]
    companion = _brightest(arcs, marks + second)
    if companion and not (
        hints.second and may_be_image(math.dist(companion[:2], centre), hints.second)
    ):
        others = arcs.matcher([companion]).matches(centre, arcs.play, radii)
        if others[0].score > _WITHOUT * max(matches[0].score, verdicts.COUNTER_IMAGE**2):
            arcs, matches = Arcs(view, [companion]), others
    matches = matches[: 2 * _HYPOTHESES]
    if hints.reach:
        matches = blob_matches(view, hints.reach, radii) + matches
    seen = [arcs.counter_images(match.mass, match.shear).significance for match in matches]
    likely = [
        match
        for match, sigma in zip(matches, seen, strict=True)
        if sigma > verdicts.COUNTER_IMAGE / 2
    ]
    return _Look(arcs, middle, likely[:_HYPOTHESES] or matches[:1], max(seen))


def _brightest(arcs: Arcs, marks: list[Place]) -> Circle | None:
    """The brightest object beside a galaxy, if it is round and the user has not marked it."""
    if not (arcs.galaxy and arcs.centre):
        return None
    distance = np.hypot(arcs.x - arcs.centre[0], arcs.y - arcs.centre[1])
    top = np.unravel_index((arcs.smooth * (distance > 8 * arcs.pixel)).argmax(), distance.shape)
    if (circle := round_object(arcs, int(top[0]), int(top[1]))) is None:
        return None
    circle = *circle[:2], min(circle[2], float(distance[top]) / 2)
    return circle if all(math.dist(circle[:2], mark) > circle[2] for mark in marks) else None


def _centred(arcs: Arcs, best: Trial) -> Match | None:
    """A lens at the view's middle, where cut-outs usually have it, if `best` lies elsewhere.

    With no galaxy to hold its centre, a flat lens in a strong shear can match from well aside.
    """
    play = _CENTRED * best.radius
    if arcs.centre or math.hypot(best.mass["x0"], best.mass["y0"]) < play:
        return None
    return arcs.matcher().matches((0.0, 0.0), play, (best.radius / _HINT, best.radius * _HINT))[0]


def _with_counter_images(fits: list[Trial]) -> list[Trial]:
    """On very bright arcs a coarse fit favours no lens at all, so the bar rises with them."""
    clearest = max(fit.seen.significance for fit in fits)
    least = max(min(verdicts.COUNTER_IMAGE, _AS_CLEAR * clearest), _BESIDE_BEST * clearest)
    return [fit for fit in fits if fit.seen.significance > least] or fits


def _with_other(fits: list[Trial], other: Trial) -> list[Trial]:
    """It comes first if it is clearly the best. If not, it may still be a rival."""
    return [other, *fits] if other.merit > fits[0].merit + verdicts.RIVAL_RADIUS else [*fits, other]


def _decided(look: _Look, hints: Hints) -> Survey:
    arcs, marks, (dx, dy) = look.arcs, _marks(hints, look.middle), look.middle
    trials = Trials(arcs, [match.mass for match in look.matches], marks)
    tried = [trials.fit(m.mass, m.shear) for m in look.matches]
    fits = _with_counter_images(sorted(tried, key=lambda fit: -fit.merit))
    # A cross is fitted nearly as well with its images' parities swapped, by a lens turned by 90°.
    mass, shear = fits[0].mass, fits[0].shear
    turned = trials.fit(mass | {"theta": mass["theta"] + 90}, shear | {"gamma": 0.0})
    fits = _with_other(fits, turned)
    # The best match may have lost to another radius only because its centre was wrong.
    lost = abs(tried[0].radius / fits[0].radius - 1) > _DIFFERENT
    for centred in filter(None, [_centred(arcs, fit) for fit in [fits[0]] + [tried[0]] * lost]):
        fits = _with_other(fits, trials.fit(centred.mass, centred.shear))
    fits = _with_counter_images(fits)
    best = fits[0]
    rivals = [
        other.radius
        for other in fits
        if abs(other.radius / best.radius - 1) > _DIFFERENT
        and other.merit > best.merit - verdicts.RIVAL_RADIUS
    ]
    second = None
    if further := [(x - dx, y - dy) for x, y in hints.second_images]:
        best, second = from_marks(arcs, marks, further)
    elif hints.second:
        best, second = separate(arcs, fits, hints.second, marks, bool(hints.radius or marks))
    # With the arcs known the galaxy is fitted better, and with neighbours gone so is the lens.
    arcs.subtract(best.arcs)
    if second and second.arcs:
        rivals = []  # they were fits of one source to the light of two
    else:
        others = outline(arcs, best, best.seen, marks).neighbours
        best = Trials(arcs, [best.mass], marks, others).fit(best.mass, best.shear)
    shape = outline(arcs, best, best.seen, marks, second.reach if second else 0.0)
    shape = widened(arcs, shape, second, (best.mass["x0"], best.mass["y0"]))
    clear = fits[0].seen.significance > verdicts.COUNTER_IMAGE and not shape.symmetric
    galaxy = arcs.galaxy and replace(arcs.galaxy, values=_moved(arcs.galaxy.values, dx, dy))
    lens = replace(best, mass=_moved(best.mass, dx, dy))
    return Survey(
        galaxy=galaxy,
        lens=lens,
        centre=galaxy.centre if galaxy else (lens.mass["x0"], lens.mass["y0"]),
        centre_error=arcs.centre_error(best.radius),
        outline=replace(shape, neighbours=[(x + dx, y + dy, r) for x, y, r in shape.neighbours]),
        clear=clear,
        rival=rivals[0] if rivals and not (hints.radius or marks) else None,
        second=second and second.shifted(dx, dy),
        further=further_ring(arcs, best) if clear and not (second or hints.reach) else None,
    )
