"""From a spec's `data.visibilities` to an observation."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np

from verykool.config.data import Mask, VisibilityData
from verykool.config.values import File
from verykool.core.diagnostics import Diagnostic
from verykool.data.fits import read_image
from verykool.data.masks import Marker, build_mask
from verykool.data.observation import Observation, mask_from
from verykool.data.regions import is_region_file
from verykool.data.uv.chunks import Visibilities
from verykool.data.uv.clean import clean
from verykool.data.uv.emission import lens_disc
from verykool.data.uv.gridding import SkyFrame, fitting_pixel, grid
from verykool.data.uv.measurement_set import open_measurement_set
from verykool.data.uv.repeats import Distinct
from verykool.data.uv.table import open_visibility_table
from verykool.data.uv.uvfits import open_uvfits
from verykool.data.wcs import Sky
from verykool.data.zero_point import JANSKY
from verykool.errors import InputError

_FIELD = 24.0  # arcsec across, in which a lens is looked for
_WIDEST = 1201  # pixels across a frame
_BORDER = 1.4  # the frame's side over the mask's, so that light which it misses can be seen
WEIGHT_TOLERANCE = 0.05


def open_visibilities(data: VisibilityData) -> Visibilities:
    """The format is told by the content, not the name."""
    path = data.visibilities
    if path.is_dir():
        return open_measurement_set(data)
    if not path.is_file():
        raise InputError(
            f"data.visibilities: {path}: no such file. Paths are relative to the file naming them."
        )
    return open_uvfits(data) if _is_uvfits(path) else open_visibility_table(data)


def _is_uvfits(path: Path) -> bool:
    """Or any other FITS file but a table, whose first header announces no data."""
    with path.open("rb") as stream:
        start = stream.read(240)
    return start.startswith(b"SIMPLE  =") and start[160:190].split() != [b"NAXIS", b"=", b"0"]


class Measurements:
    """The visibilities that `data` selects, each counted once, with their primary beam."""

    def __init__(self, data: VisibilityData) -> None:
        self._file = file = open_visibilities(data)
        self.phase_centre, self.distinct = file.phase_centre, Distinct(file.chunks)
        self.primary_beam = file.primary_beam() if data.primary_beam is None else data.primary_beam

    @property
    def diagnostics(self) -> list[Diagnostic]:
        if not (copies := self.distinct.copies):
            return self._file.diagnostics
        message = (
            "data.visibilities: visibilities that only repeat another, or are its conjugate, were "
            f"left out: {copies:,}."
        )
        return [*self._file.diagnostics, Diagnostic("visibilities_repeated", message)]


def observe_visibilities(data: VisibilityData, diagnostics: list[Diagnostic]) -> Observation:
    given, file = data.mask, Measurements(data)
    if not (given.file or given.annulus):
        data = with_mask(data, whole_field(data, file))
    seen = whole_field(data, file)
    mask = build_mask(data.mask, seen.mask.shape, seen.pixel_scale, _marker(seen.mask.shape))
    if not mask.any():
        raise InputError("data.mask selects no pixel. Non-zero means fitted; radii are in arcsec.")
    diagnostics += file.diagnostics + _check_weights(data, seen)
    return replace(seen, mask=mask)


def with_mask(data: VisibilityData, seen: Observation) -> VisibilityData:
    """With a disc about the lens as its mask, and the pixels of `seen`."""
    disc = lens_disc(seen)
    mask = data.mask.model_copy(update={"annulus": (0.0, disc.radius), "centre": disc.centre})
    return data.model_copy(update={"mask": mask, "pixel_scale": seen.pixel_scale})


def whole_field(data: VisibilityData, file: Measurements) -> Observation:
    """The frame that `data` asks for, with every pixel in the mask."""
    pixel = data.pixel_scale or file.distinct.reduce(fitting_pixel)
    sky = SkyFrame(_shape(data, pixel), pixel, data.centre, data.subpixels, file.primary_beam)
    gridded = file.distinct.reduce(lambda chunks: grid(chunks, sky, data.noise.factor))
    if not gridded.power > 0:
        raise InputError("data.visibilities: all are zero. Is it the column of calibrated data?")
    cleaned = clean(gridded)
    # Its noise is as smooth as the beam. With this σ, a sum over pixels has the right error.
    sigma = np.full(sky.shape, gridded.sigma * np.sqrt(cleaned.beam.values.max()))
    reference = 0.0 - data.centre[0], 0.0 - data.centre[1]
    return Observation(
        image=cleaned.image,
        sigma=sigma,
        mask=np.ones(sky.shape, bool),
        psf=cleaned.beam,
        pixel_scale=pixel,
        sky=Sky(*(file.phase_centre or (0.0, 0.0)), reference, stated=bool(file.phase_centre)),
        sky_scatter=cleaned.scatter,
        zero_point=JANSKY,
        visibilities=gridded,
    )


def _shape(data: VisibilityData, pixel: float) -> tuple[int, int]:
    given = data.mask
    if data.size:
        shape = (max(round(data.size / pixel), 3),) * 2
    elif given.file:
        rows, columns = _map(_file(given), "data.mask").shape
        shape = rows, columns
    elif given.annulus:
        reach = _BORDER * given.annulus[1] + max(map(abs, given.centre))
        shape = (2 * math.ceil(reach / pixel) + 1,) * 2
    else:
        shape = (min(2 * math.ceil(_FIELD / 2 / pixel) + 1, _WIDEST),) * 2
    if max(shape) > _WIDEST:
        raise InputError(
            f"data: the frame would be {max(shape):,} pixels across, and the limit is {_WIDEST:,}. "
            "Put data.centre on the lens, lower data.size, or raise data.pixel_scale."
        )
    return shape


def _file(mask: Mask) -> File:
    return File.model_validate({"file": mask.file, "hdu": mask.hdu})


def _map(file: File, key: str) -> np.ndarray:
    if is_region_file(file.file):
        raise InputError(f"{key}: with visibilities, give a FITS map, annulus or exclude_circles.")
    return mask_from(read_image(file.file, file.hdu, key, "mask").values)


def _marker(shape: tuple[int, ...]) -> Marker:
    def marked(file: File, key: str) -> np.ndarray:
        if (values := _map(file, key)).shape != shape:
            raise InputError(
                f"{key} has shape {values.shape} but the frame has {shape}. Set data.size and "
                "data.pixel_scale to those of the map."
            )
        return values

    return marked


def _check_weights(data: VisibilityData, seen: Observation) -> list[Diagnostic]:
    scale, scatter = data.noise.scale, seen.sky_scatter
    if scatter is None or (scale and scale.prior_given):
        return []
    ratio = scatter / ((scale and scale.value) or 1)
    if abs(ratio - 1) < max(WEIGHT_TOLERANCE, 2 / math.sqrt(seen.count)):
        return []
    message = (
        f"The visibilities scatter by {ratio:.3g} times what their weights say. Every evidence and "
        f"error bar depends on that: set data.noise.factor: {ratio * data.noise.factor:.3g}."
    )
    return [Diagnostic("weights_off", message, doubt=not 0.8 < ratio < 1.2)]
