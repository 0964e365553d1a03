"""One image of a lens or several: find it in the best, and follow it into the others."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from verykool.config.data import Data
from verykool.config.spec import WCS_ERROR
from verykool.core.diagnostics import Diagnostic, in_band
from verykool.data.exposure import Exposure
from verykool.data.registration import Registration, register
from verykool.errors import InputError
from verykool.starter.hints import Hints, read_hints
from verykool.starter.inputs import Inputs, file_choices, noise_choices, read_inputs
from verykool.starter.neighbours import NAMES, find_neighbours, follow_neighbours, unmasked
from verykool.starter.places import Place
from verykool.starter.quasar import noting_points, survey_quasar
from verykool.starter.render import Draft, Findings, mask_choices
from verykool.starter.second import MASS, SECOND
from verykool.starter.survey import NoLens, Survey, promise
from verykool.starter.trials import Trial
from verykool.starter.wide import follow_any_ring, survey_any_ring

_FILTER_CARDS = "FILTER", "FILTER1", "FILTER2", "BAND"
_TAKEN = {
    "galaxy",
    "shear",
    "data",
    "stars",
    "halo",
    "lens",
    "kinematics",
    *NAMES,
    SECOND,
    MASS,
}  # names that a band cannot have


def from_images(
    sections: Sequence[Data],
    folder: Path,
    place: dict[str, Any],
    remarks: list[str],
    diagnostics: list[Diagnostic],
    quasar: bool = False,
) -> Findings:
    """`place` holds the options centre, size, radius and images, which are for the first image."""
    names = _names(sections) if len(sections) > 1 else [""]
    said: dict[str, list[str]] = {name: [] for name in names}
    bands: dict[str, Inputs] = {}
    for name, data in zip(names, sections, strict=True):
        with in_band(name, diagnostics):
            where = _where(data, bands[names[0]], place) if bands else place
            cut = where["centre"], where["size"]
            bands[name] = read_inputs(data, *cut, said[name], diagnostics, place["radius"])
    frames = dict(
        zip(names, register({n: b.observation for n, b in bands.items()}, []), strict=True)
    )
    second = place.get("second"), place.get("second_images")
    hints = read_hints(bands[names[0]], place["radius"], place["images"], *second)
    own_hints = {name: _hints_in(frame.inverse, hints) for name, frame in frames.items()}
    points = None
    if quasar:
        found, points = survey_quasar(bands, frames, own_hints, diagnostics)
        best, shared = "", found[names[0]]
    else:
        with noting_points(bands[names[0]], hints, diagnostics):
            best, lens = _best(bands, own_hints, diagnostics)
        shared = _carried(lens, frames[best])
        found = {
            name: lens
            if name == best
            else follow_any_ring(
                bands[name].observation, _carried(shared, frames[name].inverse), own_hints[name]
            )
            for name in names
        }
    for name, each in found.items():
        if each.clear and each.galaxy and each.galaxy.refit:
            found[name] = replace(each, galaxy=each.galaxy.refit(each.galaxy))
    first, drafts = found[names[0]], list[Draft]()
    beside = find_neighbours(bands[names[0]], first, points.strangers if points else ())
    for name, inputs in bands.items():
        pixel = inputs.observation.pixel_scale
        places = [_beside(each.light.centre, first, found[name], frames[name]) for each in beside]
        lit = follow_neighbours(inputs, found[name], places) if drafts else [*beside]
        found[name] = unmasked(found[name], lit)
        choices = mask_choices(found[name], pixel)
        error = points.errors[name] if points else None
        choices |= file_choices(inputs, found[name].outline.signal, folder, said[name], error)
        with in_band(name, diagnostics):
            choices |= noise_choices(inputs, choices, said[name], diagnostics)
        offset = _offset(found[name], frames[name], first, pixel) if drafts else {}
        offset = _priors(*points.offsets[name]) if points and drafts else offset
        drafts.append(Draft("image", found[name], pixel, choices, name, offset, lit))
        remarks += [f"{name} {line}".strip() for line in said[name]]
    if best:
        remarks.append(f"lens: found in {best}, and placed in the frame of {names[0]}")
    shift = first.centre[0] - shared.centre[0], first.centre[1] - shared.centre[1]
    shared = _carried(shared, Registration(shift=shift))
    return Findings(
        drafts, replace(shared, galaxy=first.galaxy), [] if points else hints.images, quasar=points
    )


def _names(sections: Sequence[Data]) -> list[str]:
    """The first of these that tells them apart: filters, planes' names, files, folders."""
    planes = [Exposure(data, []).image for data in sections]

    def filter_in(header: dict[str, Any]) -> str:
        cards = (str(header.get(key) or "").strip() for key in _FILTER_CARDS)
        return next((card for card in cards if card and not card.startswith("CLEAR")), "")

    for labels in (
        [filter_in(plane.header) for plane in planes],
        [plane.band for plane in planes],
        [plane.path.name.partition(".")[0] for plane in planes],
        [plane.path.absolute().parent.name for plane in planes],
    ):
        names = [re.sub(r"[^A-Za-z0-9_+-]", "_", label)[:40] for label in labels]
        if all(names) and len({name.lower() for name in names} - _TAKEN) == len(names):
            return names
    return [f"band{k + 1}" for k in range(len(planes))]


def _where(data: Data, first: Inputs, place: dict[str, Any]) -> dict[str, Any]:
    """The centre and size that cut from this image the sky that was cut from the first."""
    ours, theirs = Exposure(data, []), first.exposure
    size = first.data.cutout and first.data.cutout.size
    if not (ours.placement.celestial and theirs.placement.celestial):
        return place
    x, y = first.centre or (0.0, 0.0)
    column, row = (
        at + step / theirs.pixel_scale for at, step in zip(theirs.middle, (x, y), strict=True)
    )
    centre = theirs.placement.to_sky(column, row).to_string("hmsdms", precision=5)
    try:
        ours.position(centre, "")
    except InputError:
        raise InputError(
            f"{data.image.file} does not overlap the first image on the sky: it does not reach "
            f"{centre}. Check that both show this lens, and their WCS."
        ) from None
    return {"centre": centre, "size": size}


def _at(frame: Registration, place: Any) -> Place:
    x, y = frame(place[0], place[1])
    return float(x), float(y)


def _beside(place: Place, first: Survey, own: Survey, frame: Registration) -> Place:
    """Where a place in the first band lies in another, measured from the lens in each."""
    step = _at(Registration(frame.matrix).inverse, np.subtract(place, first.centre))
    return own.centre[0] + step[0], own.centre[1] + step[1]


def _hints_in(frame: Registration, hints: Hints) -> Hints:
    centre = hints.centre and _at(frame, hints.centre)
    if centre is None and not hints.images and math.hypot(*frame.shift) > 0.5:
        centre = frame.shift  # the first image's middle is where the lens is sought
    first, second = ([_at(frame, at) for at in own] for own in (hints.images, hints.second_images))
    return replace(hints, centre=centre, images=first, second_images=second)


def _best(
    bands: dict[str, Inputs], hints: dict[str, Hints], diagnostics: list[Diagnostic]
) -> tuple[str, Survey]:
    """The first band to show clear multiple images, of those with the brightest arcs."""
    order = list(bands)
    if len(order) > 1:
        order.sort(key=lambda name: -promise(bands[name].observation, hints[name]))
    tried = []
    for name in order:
        noted: list[Diagnostic] = []
        try:
            tried.append(
                (name, survey_any_ring(bands[name].observation, noted, hints[name]), noted)
            )
        except NoLens:
            if name == order[-1] and not tried:
                raise
        if tried and tried[-1][1].clear:
            break
    name, found, noted = max(tried, key=lambda each: each[1].clear)
    diagnostics += noted
    return name, found


def _carried(found: Survey, frame: Registration) -> Survey:
    """The lens and its outline in another frame. The galaxy's light stays behind."""

    def turned(degrees: float) -> float:
        x, y = _at(Registration(frame.matrix), (-math.sin(a := math.radians(degrees)), math.cos(a)))
        return math.degrees(math.atan2(-x, y))

    if frame == Registration():
        return replace(found, galaxy=None)
    mass, shear = found.lens.mass, found.lens.shear
    x0, y0 = _at(frame, (mass["x0"], mass["y0"]))
    lens: Trial = replace(
        found.lens,
        mass=mass | {"x0": x0, "y0": y0, "theta": turned(mass["theta"])},
        shear=shear | {"phi": turned(shear["phi"])},
    )
    others = [(*_at(frame, circle), circle[2]) for circle in found.outline.neighbours]
    outline = replace(found.outline, neighbours=others)
    found = replace(found, second=found.second and found.second.moved(lambda at: _at(frame, at)))
    return replace(found, galaxy=None, lens=lens, centre=_at(frame, found.centre), outline=outline)


def _offset(found: Survey, frame: Registration, first: Survey, pixel: float) -> dict[str, Any]:
    """The galaxy, where both show it, is in one place. Its light gives that to half a pixel."""
    error = max(pixel / 2, 0.02) if found.galaxy and first.galaxy else WCS_ERROR
    x, y = _at(frame, found.centre)
    return _priors(first.centre[0] - x, first.centre[1] - y, error)


def _priors(dx: float, dy: float, error: float) -> dict[str, Any]:
    return {
        axis: {"value": (at := round(step, 3) + 0.0), "normal": [at, round(error, 3)]}
        for axis, step in zip("xy", (dx, dy), strict=True)
    }
