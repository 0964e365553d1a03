"""Choose pixels, field and mask for visibilities, and find the lens in their clean image."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from verykool.config import suggested
from verykool.config.data import Cutout, VisibilityData, WeightScale
from verykool.config.load import validate
from verykool.core.diagnostics import Diagnostic
from verykool.data.exposure import sky_place
from verykool.data.observation import Observation
from verykool.data.uv.emission import Disc, beam_width, islands, lens_disc
from verykool.data.uv.observe import WEIGHT_TOLERANCE, Measurements, whole_field
from verykool.errors import InputError
from verykool.starter.hints import Hints, check_radius, read_places
from verykool.starter.inputs import relative
from verykool.starter.places import Place
from verykool.starter.render import Draft, Findings, mask_choices
from verykool.starter.survey import Survey, survey

_NEAR = 100  # pixels from the phase centre, within which the frame stays centred on it
_FIELD = 2.0  # the frame's reach from the lens, over that of its light
_SOLID = 2500  # pixels: a larger mask leaves out the dark middle of the ring


def from_visibilities(
    data: VisibilityData,
    folder: Path,
    place: dict[str, Any],
    remarks: list[str],
    diagnostics: list[Diagnostic],
) -> Findings:
    """`place` holds the options centre, size, radius and images, from the phase centre."""
    file = Measurements(data)
    pointed = _pointed(place["centre"], file.phase_centre)
    wide = whole_field(data.model_copy(update={"centre": pointed, "size": place["size"]}), file)
    pixel, disc = wide.pixel_scale, lens_disc(wide)
    lens = np.add(pointed, disc.centre)
    middle = np.round(lens, 1) + 0.0 if np.abs(lens).max() > _NEAR * pixel else np.zeros(2)
    disc = replace(disc, centre=tuple((lens - middle).tolist()))
    reach = max(_FIELD * disc.radius, 12 * pixel) + max(map(abs, disc.centre))
    size = place["size"] or suggested.rounded((2 * math.ceil(reach / pixel) + 1) * pixel, 6)
    factor = data.noise.factor * _level(wide, data, remarks)
    frame = {"pixel_scale": pixel, "centre": tuple(middle.tolist()), "size": size}
    seen = whole_field(data.model_copy(update=frame | {"noise": WeightScale(factor=factor)}), file)

    check_radius(place["radius"], seen)
    marks = [(x - middle[0], y - middle[1]) for x, y in read_places(place["images"])]
    hints = Hints(disc.centre, place["radius"], marks, disc.radius)
    found = _masked(survey(seen.as_image, diagnostics, hints), seen, disc)
    width = file.primary_beam
    # The spec will state the beam, so what was found about the dishes would not be said again.
    diagnostics += [each for each in file.diagnostics if each.code.startswith("dish")]
    choices = mask_choices(found, pixel) | {
        "visibilities": relative(data.visibilities, folder),
        "selection": data.model_dump(include={"field"}, exclude_none=True),
        "pixel_scale": pixel,
        "middle": middle.tolist(),
        "size": size,
        "primary_beam": suggested.rounded(width),
        "factor": factor != 1 and suggested.rounded(factor, 3),
    }
    beam = f"{width:.3g}″" if width else "none, as the file does not say (--primary-beam)"
    remarks += [
        f"visibilities: {seen.count // 2:,}, with a beam of {beam_width(seen):.2g}″",
        f"pixel scale: {pixel:g}″",
        f"frame: {size:g}″ about ({middle[0]:g}, {middle[1]:g})″ from the phase centre",
        f"primary beam: {beam}",
    ]
    return Findings([Draft("visibilities", found, pixel, choices)], found, marks)


def _pointed(centre: str | None, phase_centre: tuple[float, float] | None) -> Place:
    place = validate(Cutout, {"centre": centre, "size": 1}, "init").centre
    if not isinstance(place, str):
        return place
    if phase_centre is None:
        raise InputError("--centre: a table has no place on the sky. Give x and y in arcsec.")
    from astropy.coordinates import SkyCoord

    offsets = SkyCoord(*phase_centre, unit="deg").spherical_offsets_to(sky_place(place, "--centre"))
    east, north = (float(angle.arcsec) for angle in offsets)
    if math.hypot(east, north) > 3600:
        raise InputError(f"--centre: {place} is over a degree from the phase centre. Check it.")
    return -east, north


def _level(seen: Observation, data: VisibilityData, remarks: list[str]) -> float:
    """The factor on σ that the scatter of the data calls for."""
    scatter = seen.sky_scatter
    if scatter is None or "factor" in data.noise.model_fields_set:
        return 1.0
    remarks.append(f"weights: the data scatter by {scatter:.3g} times what they say")
    return scatter if abs(scatter - 1) > max(WEIGHT_TOLERANCE / 2, seen.count**-0.5 * 2) else 1.0


def _masked(found: Survey, seen: Observation, disc: Disc) -> Survey:
    """No light can be left out of a fit to visibilities, so the mask holds all that shows."""
    (x, y), beam = seen.coordinates, beam_width(seen)
    lit = (islands(seen) > 0) & (np.hypot(x - disc.centre[0], y - disc.centre[1]) < disc.radius)
    radii = np.hypot(x - found.centre[0], y - found.centre[1])[lit]
    # Faint wings lie below the noise in every beam, but not in their sum.
    margin = max(beam / 2, 0.25 * found.lens.radius)
    outer = max(radii.max(initial=0) + margin, found.outline.annulus[1])
    inner = max(min(radii.min(initial=outer) - margin, 2 * found.lens.radius - outer), 0.0)
    inner = inner if math.pi * (outer / seen.pixel_scale) ** 2 > _SOLID else 0.0
    outline = replace(found.outline, annulus=(float(inner), float(outer)), neighbours=[])
    return replace(found, outline=outline)
