"""The PSF as `init` uses it in its search, and the settings that it writes for the fit."""

from dataclasses import replace
from typing import Any

from verykool.config import suggested
from verykool.config.data import PsfFile, PsfProfile
from verykool.data.exposure import Exposure
from verykool.data.psf import WHOLE_CORE, Psf
from verykool.data.psf_file import read_psf, stored_psf

_SEARCH_FLUX = 0.9  # the galaxy's model has the freedom to take up the rest
_WIDEST_SEARCH = 51  # pixels
_WIDEST = 301  # and the most that a spec allows
_SEARCH_WINGS = 0.03  # see `Psf.core_leaving`


def for_search(whole: Psf) -> Psf:
    """Enough of the PSF to fit the galaxy's light, with a narrow core for the coarse lens fits."""
    size = min(max(whole.size_holding(_SEARCH_FLUX), WHOLE_CORE), _WIDEST_SEARCH)
    psf = whole.cropped(size).normalized()
    return replace(psf, core=min(psf.core_leaving(_SEARCH_WINGS), WHOLE_CORE))


def psf_choices(
    given: PsfFile | PsfProfile,
    name: Any,
    exposure: Exposure,
    signal: float,
    remarks: list[str],
    points: bool = False,
) -> dict[str, Any]:
    """The spec's `data.psf`, for arcs of this peak signal-to-noise ratio. `name` is its file's.

    The wings of `points` are bright, so with them the PSF is not cropped.
    """
    whole = read_psf(given, exposure, [])
    size = max(whole.size_holding(1 - suggested.psf_flux_lost(signal)), 11)
    size = min(whole.size, _WIDEST if points else size)
    kept = whole.cropped(size)
    core = min(kept.core_leaving(suggested.psf_wings(signal)), size, WHOLE_CORE)
    use = {"size": size, "core": core, "errors": True}
    extent = f"on {size} pixels that hold {kept.values.sum():.1%} of its flux"
    if isinstance(given, PsfProfile):
        remarks.append(f"PSF: a {given.type} profile of {given.fwhm:g}″, on {size} pixels")
        return given.model_dump(exclude_none=True) | use
    maker = stored_psf(given, exposure).maker
    why = "as given" if given.kind else f"going by {maker.name}" if maker else "assumed"
    kind = f"{whole.oversampling} times oversampled and {whole.kind} ({why})"
    if whole.oversampling == 1 and whole.effective:
        kind = "effective, as it is on the image's pixels"
    remarks.append(f"PSF: {name}, {kind}, {extent}. Its errors are fitted")
    stated = given.model_dump(include={"oversampling", "kind"}, exclude_none=True)
    return {"file": name} | stated | use
