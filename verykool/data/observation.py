"""An image with its noise, mask and PSF, checked and ready to fit."""

import hashlib
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import ndimage

from verykool.core import limits
from verykool.core.diagnostics import Diagnostic, Remark
from verykool.data import frame
from verykool.data.gridded import Gridded
from verykool.data.psf import Psf
from verykool.data.wcs import Sky
from verykool.errors import InputError

POWERS = {"sigma": 1.0, "variance": 0.5, "weight": -0.5}  # that make σ of each kind of noise map
_LIT = 3.0  # σ above which a pixel shows light
_SOME_LIGHT = 0.1  # of the lit pixels, or of their (S/N)². Losing less widens errors by about 5%
_MUCH_LIGHT = 0.3  # a warning, and not a remark: it may be a whole image, and widens errors by 20%
_MUCH_AREA = 0.25  # of the mask: enough to hide a whole image of the source


@dataclass(frozen=True)
class Observation:
    """Unusable pixels have image 0 and sigma ∞, and lie outside the mask.

    With `visibilities`, those are what is fitted, and the mask is where the sky may be bright. The
    image is then a cleaned one, which only guides searches and choices.
    """

    image: np.ndarray
    sigma: np.ndarray
    mask: np.ndarray
    psf: Psf
    pixel_scale: float
    correlation: np.ndarray | None = None
    sky: Sky = field(default_factory=Sky)
    sky_scatter: float | None = None  # of image / σ on blank sky, if there is enough to measure
    file_checksums: dict[str, str] = field(default_factory=dict)
    zero_point: float | None = None  # the AB magnitude of a flux of one, if it is known
    visibilities: Gridded | None = None

    @property
    def count(self) -> int:
        """The number of real data."""
        return 2 * self.visibilities.count if self.visibilities else int(self.mask.sum())

    @property
    def any_frame(self) -> bool:
        """Whether the frame's shape is only a choice of ours, and says nothing of its place."""
        return self.visibilities is not None

    @property
    def as_image(self) -> "Observation":
        """To be fitted as an image, whatever it came from."""
        return replace(self, visibilities=None)

    @property
    def coordinates(self) -> tuple[np.ndarray, np.ndarray]:
        return frame.coordinates(self.image.shape, self.pixel_scale)

    def fingerprints(self) -> dict[str, str]:
        """Checksums of what an evidence is conditional on. Only fitted pixels count."""
        if self.visibilities:
            whole = self.visibilities.checksum
            return {"mask": checksum(self.mask), "data": whole, "noise": whole}
        return {
            "mask": checksum(self.mask),
            "data": checksum(self.image[self.mask]),
            "noise": checksum(self.sigma[self.mask], self.correlation),
        }


def checksum(*arrays: np.ndarray | None) -> str:
    digest = hashlib.sha256()
    for array in arrays:
        if array is not None:
            digest.update(f"{array.shape}".encode() + np.ascontiguousarray(array).tobytes())
    return digest.hexdigest()


def sigma_from(kind: str, values: np.ndarray) -> np.ndarray:
    """σ from a map of sigma, variance or weight. Pixels with no usable noise get ∞."""
    usable = np.isfinite(values) & (values > 0)
    sigma = np.where(usable, np.where(usable, values, 1.0) ** POWERS[kind], np.inf)
    if usable.any():
        # Pipelines blank a pixel with σ = 10⁸ whatever the unit; photon noise never spans 10⁴.
        quiet = np.quantile(sigma[usable], 0.05)
        sigma[(sigma > 1e4 * quiet) | (np.isclose(sigma, 1e8) & (sigma > 30 * quiet))] = np.inf
    return sigma


def mask_from(values: np.ndarray) -> np.ndarray:
    return np.isfinite(values) & (values != 0)


def check_mask(
    mask: np.ndarray, image: np.ndarray, sigma: np.ndarray, diagnostics: list[Diagnostic]
) -> None:
    """Note a mask file that seems to be 1 where it should be 0."""
    border = np.concatenate([mask[0], mask[-1], mask[:, 0], mask[:, -1]])
    if mask.all() or border.mean() < 0.5:
        return
    bright = np.isfinite(image) & (image > 4 * sigma)
    if bright.any() and bright[~mask].mean() > 2 * bright[mask].mean() and (~mask).mean() > 0.05:
        diagnostics.append(
            Diagnostic(
                "mask_inverted",
                "data.mask looks inverted: it fits the frame's border and leaves out the brighter "
                "pixels. Non-zero means fitted. For the opposite, write mask: {exclude: FILE}.",
            )
        )


def drop_unusable(
    image: np.ndarray,
    sigma: np.ndarray,
    mask: np.ndarray,
    diagnostics: list[Diagnostic],
    flagged: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Take out of the mask flagged pixels, and those with no finite value and noise."""
    if not mask.any():
        raise InputError("data.mask selects no pixel. Non-zero means fitted; radii are in arcsec.")
    usable = np.isfinite(image) & np.isfinite(sigma)
    if not (mask & usable).any():
        raise InputError("data.mask: none of its pixels has a finite value and a usable noise.")
    if lost := int((mask & ~usable).sum()):
        start = (
            f"{lost} of the mask's {mask.sum()} pixels are left out of the fit: their value is "
            "NaN or infinite, or their noise is blanked, zero or negative."
        )
        end = "See where they lie with `verykool check`."
        if lost > _MUCH_AREA * mask.sum():
            message = f"{start} So large a part may hide an image of the source. {end}"
            diagnostics.append(Diagnostic("pixels_unusable", message))
        elif (share := _hidden(image, sigma, mask, usable)) > _SOME_LIGHT:
            kind = Diagnostic if share > _MUCH_LIGHT else Remark
            message = f"{start} They may hide {share:.0%} of the light of the arcs. {end}"
            diagnostics.append(kind("pixels_unusable", message))
    if flagged is not None and (lost := int((mask & usable & flagged).sum())):
        if lost == (mask & usable).sum():
            raise InputError(
                "data.flags: every pixel of the mask is flagged as bad. Set data.flags.bits to the "
                "sum of the bits that are bad, or data.flags: false."
            )
        diagnostics.append(
            Diagnostic(
                "pixels_flagged",
                f"{lost} of the mask's {mask.sum()} pixels are left out of the fit: the data's "
                "quality flags (DQ or MASK) mark them as bad. data.flags.bits sets which are.",
            )
        )
    if flagged is not None:
        usable &= ~flagged
    mask = mask & usable
    return np.where(usable, image, 0.0), np.where(usable, sigma, np.inf), mask


def _hidden(image: np.ndarray, sigma: np.ndarray, mask: np.ndarray, usable: np.ndarray) -> float:
    """The share of the arcs that the mask's unusable pixels may hide.

    A lost pixel biases nothing, and neighbours are often blanked on purpose. An arc may cross a
    hole, so the brightest light at its rim is carried inwards.
    """
    box = frame.bounding_box(mask)
    mask, usable = mask[box], usable[box]
    lost = ~usable[mask]
    ratio = np.full(mask.shape, -1.0)
    with np.errstate(over="ignore"):
        arcs = image[box] - _galaxy(image[box], mask & usable)
        ratio[usable] = (arcs[usable] / sigma[box][usable]).clip(0, 1e100)
    while (ratio[mask] < 0).any():
        ratio = np.where(ratio < 0, ndimage.maximum_filter(ratio, 3), ratio)
    ratio = ratio[mask]
    if not (lit := ratio > _LIT).any():
        return 0.0
    return float(max(lost[lit].mean(), np.average(lost[lit], weights=ratio[lit] ** 2)))


def _galaxy(image: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Roughly, the light that falls outwards from the middle. A ring rises, so it is left out."""
    rings = np.hypot(*frame.coordinates(image.shape, 1.0)).astype(int)
    seen = np.unique(rings[known])
    profile = np.minimum.accumulate(ndimage.median(image[known], rings[known], seen))
    return np.interp(rings, seen, profile.clip(0))


def check_fittable(observation: Observation) -> None:
    image, sigma, mask = observation.image, observation.sigma, observation.mask
    if mask.sum() > limits.FITTED_PIXELS:
        raise InputError(
            f"data.mask fits {mask.sum():,} pixels and the limit is {limits.FITTED_PIXELS:,}. "
            "Mask the arcs more tightly, or bin the image."
        )
    with np.errstate(over="ignore"):
        brightest = np.abs(image[mask] / sigma[mask]).max()
    if brightest > 1e7:
        raise InputError(
            f"data.noise: a fitted pixel is {brightest:.1e} times its σ, beyond what double "
            "precision can fit. Are the image and the noise in the same unit?"
        )
