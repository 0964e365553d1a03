"""From `init`'s options to an observation, and back to the words of a spec's `data` section."""

import os
import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from verykool.config import suggested
from verykool.config.data import Cutout, Data, Flags
from verykool.config.load import validate
from verykool.config.values import File, unquoted
from verykool.core.diagnostics import Diagnostic
from verykool.data import frame, sky
from verykool.data.exposure import Exposure
from verykool.data.observation import Observation
from verykool.data.observe import read_observation
from verykool.data.wavelength import header_wavelength
from verykool.data.zero_point import header_zero_point
from verykool.starter.psf import for_search, psf_choices

_CUT, _RADII = 15.0, 4.5  # across a cut: arcsec, or Einstein radii if the user gives a wide ring
_FEWEST_PIXELS = 64  # across a cut
_WHOLE_WITH_CENTRE = 512  # pixels across an image that is left uncut when the lens is pointed out
_WHOLE = 1024  # and when it has to be looked for
_WRONG_NOISE = 3.0  # a map this many times off the sky is refused, not rescaled
_ODD_NOISE = 1.5  # and one this far off is rescaled with a warning
_PROFILE = re.compile(r"(?i)(gaussian|moffat):([^:]*)(?::([^:]*))?")


@dataclass(frozen=True)
class Inputs:
    """The data as `init` read them.

    Attributes:
        data: The options, with the cut-out if one was made.
        observation: Its mask is every usable pixel that is not excluded, and its σ is scaled.
        sigma: As the map has it.
        centre: Where in the frame the user says that the lens is.
    """

    data: Data
    exposure: Exposure
    observation: Observation
    sigma: np.ndarray
    centre: tuple[float, float] | None


def data_section(
    image: Path,
    noise: dict[str, Any],
    psf: Path,
    oversampling: int | None,
    pixel_scale: float | None,
    exclude: Path | None,
    flags: Path | None,
    zero_point: float | None = None,
    psf_kind: str | None = None,
) -> Data:
    """`noise` holds --sigma, --variance or --weight, and the scale. Nothing is read yet."""
    kernel: dict[str, Any] = {"file": psf, "oversampling": oversampling, "kind": psf_kind}
    if not os.path.exists(psf) and (profile := _PROFILE.fullmatch(Path(psf).name)):
        kernel = dict(zip(("type", "fwhm", "beta"), profile.groups(), strict=True))
    elif not os.path.exists(psf) and isinstance(fwhm := unquoted(Path(psf).name), float):
        kernel = {"fwhm": fwhm}
    given = {"image": image, "noise": noise, "psf": kernel, "mask": {"exclude": exclude}}
    given |= {"flags": False if flags and Path(flags).name == "none" else flags}
    return validate(Data, given | {"pixel_scale": pixel_scale, "zero_point": zero_point}, "init")


def read_inputs(
    data: Data,
    centre: str | None,
    size: float | None,
    remarks: list[str],
    diagnostics: list[Diagnostic],
    radius: float | None = None,
) -> Inputs:
    """Only a cut-out is read from a large image. Most findings come with the finished spec."""
    whole = Exposure(data, [])
    place = validate(Cutout, {"centre": centre, "size": 1}, "init").centre
    if centre is not None:
        whole.position(place, "--centre")  # so that the flag is blamed, and not a key of the spec
    if size is None and max(whole.shape) > (_WHOLE if centre is None else _WHOLE_WITH_CENTRE):
        across = max(_CUT, _RADII * min(radius or 0, _CUT))
        pixels = _WHOLE if centre is None else max(across / whole.pixel_scale, _FEWEST_PIXELS)
        size = suggested.rounded(pixels * whole.pixel_scale, 3)
    if size is not None:
        cutout = validate(Cutout, {"centre": place, "size": size}, "init")
        data = data.model_copy(update={"cutout": cutout})
    if data.pixel_scale is None:
        # The spec will state it. Under a distorted WCS that moves the cut-out, so it is set now.
        noted: list[Diagnostic] = []
        scale = suggested.rounded(Exposure(data, noted).pixel_scale, 10)
        data = data.model_copy(update={"pixel_scale": scale})
        diagnostics += [each for each in noted if each.code == "pixel_scale_conflict"]
        remarks.append(f"pixel scale: {scale:.6g}″, from the image's header")
    exposure = Exposure(data, [])
    observation = read_observation(data, [], exposure)
    observation, sigma = replace(observation, psf=for_search(observation.psf)), observation.sigma
    if data.noise.scale and data.noise.scale.value:
        observation = replace(observation, sigma=sigma * data.noise.scale.value)
    else:
        observation = _with_checked_noise(observation, exposure.noise_kind)
    at = None if centre is None else exposure.position(place, "--centre")
    return Inputs(data, exposure, observation, sigma, at)


def _with_checked_noise(observation: Observation, kind: str) -> Observation:
    """Noise that the map understates would pass for arcs, so the search takes the sky's."""
    middle = np.zeros(observation.mask.shape, bool)
    middle[*np.array(middle.shape) // 2] = True
    sigma = np.where(observation.mask, observation.sigma, np.inf)
    measured = sky.measure_sky(observation.image, sigma, middle)
    sky.refuse_wrong_noise(observation.image, sigma, measured, kind, _WRONG_NOISE)
    if measured and measured.smooth_scatter > _ODD_NOISE:
        return replace(observation, sigma=observation.sigma * measured.smooth_scatter)
    return observation


def relative(path: Path, folder: Path) -> str:
    """Relative where the spec and its data could be moved together."""
    way = os.path.relpath(path.parent.resolve() / path.name, folder.resolve())
    return str(path.absolute()) if way.startswith("../../") else os.path.join(".", way)


def file_choices(
    inputs: Inputs,
    signal: float,
    folder: Path,
    remarks: list[str],
    point_error: float | None = None,
) -> dict[str, Any]:
    """The template's values for the files and the frame. `signal` is the arcs' peak S/N."""
    data, exposure = inputs.data, inputs.exposure

    def name(given: Any, key: str) -> Any:
        if not isinstance(given, File):
            return given
        plane = exposure.planes.get(key)
        return relative(given.file, folder) + (f"[{exposure.selector(plane)}]" if plane else "")

    kind = data.noise.kind
    wavelength, stated_by = header_wavelength(exposure.image)
    choices = {
        "image": name(data.image, "data.image"),
        "noise_kind": exposure.noise_kind,
        "noise": name(getattr(data.noise, kind), f"data.noise.{kind}"),
        "exclude": name(data.mask.exclude, "data.mask.exclude"),
        "flags": _flags(data.flags, folder),
        "pixel_scale": suggested.rounded(exposure.pixel_scale, 10),
        "zero_point": data.zero_point,
        "wavelength": wavelength,
        "cutout": data.cutout and data.cutout.model_dump(mode="json"),
    }
    remarks.append(f"image: {choices['image']}")
    remarks.append(f"noise: {choices['noise']}, read as {exposure.noise_kind}")
    remarks.append(f"zero point: {_zero_point(inputs)}")
    if wavelength:
        remarks.append(f"wavelength: {wavelength:g} microns, from {stated_by}")
    if data.cutout:
        rows, columns = exposure.box
        remarks.append(
            f"cut-out: {data.cutout.size:g}″, columns {columns.start + 1}–{columns.stop} and rows "
            f"{rows.start + 1}–{rows.stop}. Positions are from its middle"
        )
    psf = psf_choices(
        data.psf, name(data.psf, "data.psf"), exposure, signal, remarks, bool(point_error)
    )
    psf |= {"point_error": suggested.rounded(point_error, 2)} if point_error else {}
    return choices | {"psf": psf}


def _zero_point(inputs: Inputs) -> str:
    stated, cards = header_zero_point(inputs.exposure.image.header, inputs.exposure.pixel_scale, [])
    if (given := inputs.data.zero_point) is not None:
        return f"{given:g} AB, as given" + (
            f", in place of {stated:.3f} by {cards}" if cards else ""
        )
    if stated is None:
        return "none, so the source gets no magnitude. --zero-point gives one"
    return f"{stated:.3f}, from the header's {cards}, taken as AB"


def _flags(given: Flags | None, folder: Path) -> Any:
    if given is None or given.file is None:
        return given and False
    return relative(given.file, folder) + (f"[{given.hdu}]" if given.hdu is not None else "")


def noise_choices(
    inputs: Inputs, mask: dict[str, Any], remarks: list[str], diagnostics: list[Diagnostic]
) -> dict[str, Any]:
    """The noise's scale, from the sky outside this mask: the same that `run` will judge it by."""
    observation, sigma = inputs.observation, inputs.sigma
    shape, pixel = observation.mask.shape, observation.pixel_scale
    within = frame.annulus(shape, pixel, mask["annulus"], mask["centre"])
    for x, y, radius in mask["neighbours"]:
        within &= ~frame.annulus(shape, pixel, (0, radius), (x, y))
    if blank := int(np.isinf(sigma[within]).sum()):
        remarks.append(f"blank or flagged pixels: {blank:,} within the mask, which are left out")
    if inputs.data.noise.scale:
        return {"scale": inputs.data.noise.scale.value, "sky": None}
    fitted = observation.mask & within
    measured = sky.measure_sky(observation.image, sigma, fitted)
    if measured is None:
        remarks.append("noise scale: 1, unchecked, as too little blank sky lies outside the mask")
        return {"scale": None, "sky": None}
    level = measured.smooth_scatter
    # Well within what `run` lets by, so that a small change to the mask brings no warning.
    scale = suggested.rounded(level, 3) if abs(level - 1) > 0.75 * measured.tolerance else None
    # A map may have a floor. Then the sky's factor would make the errors on the arcs too small.
    disc = frame.annulus(shape, pixel, (0, mask["annulus"][1]), mask["centre"])
    lit = sigma[disc & observation.mask]
    kept = level < 1 / _ODD_NOISE and lit.max() > _ODD_NOISE * lit.min()
    scale = None if kept else scale
    found = f"Blank sky is {level:.2f} times as noisy as the map"
    if measured.correlated:
        found += (
            f" on the scale of the arcs. Its pixels correlate at {measured.neighbour:.2f} and "
            f"scatter by {measured.scatter:.2f} σ, so a good fit has χ²/N near "
            f"{min(measured.scatter / (scale or 1), 1) ** 2:.2f}"
        )
    if kept:
        found += ". The map is not lowered, since it may be right where the image is bright"
    remarks.append(f"noise scale: {scale or 1:g}. {found}")
    if scale and not 1 / _ODD_NOISE < level < _ODD_NOISE:
        diagnostics.append(
            Diagnostic(
                "noise_rescaled",
                f"The sky is {level:.2f} times as noisy as the noise map, so data.noise.scale is "
                "set to that. Check the map: bright pixels may need another factor than the sky.",
            )
        )
    shown = replace(measured, scatter=round(measured.scatter, 2))
    return {"scale": scale, "sky": shown}
