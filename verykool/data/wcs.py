"""What a FITS header says of the pixel scale and the sky, and headers for our own maps."""

import math
import re
import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from verykool.core.diagnostics import Diagnostic
from verykool.errors import InputError

_ARCSEC = {"deg": 3600.0, "arcmin": 60.0, "arcsec": 1.0, "mas": 1e-3, "rad": 206264.80625}
_SPELLINGS = {"": "deg", "degree": "deg", "ma": "mas", "radian": "rad", "arcsecond": "arcsec"}
_STEP_CARDS = re.compile(r"CDELT[12]|(CD|PC)[12]_[12]|PC00[12]00[12]")
_NUMBER_CARDS = re.compile(
    _STEP_CARDS.pattern + r"|(CRVAL|CRPIX|CROTA)[12]|PV[12]_\d+|[AB]P?_\d_\d|L(ON|AT)POLE|EQUINOX"
)
_OTHER_CARDS = re.compile(r"(CTYPE|CUNIT)[12]|[AB]P?_ORDER|RADEC?SYS|EPOCH")
_SIP_CARDS = re.compile(r"[AB]P?_(ORDER|\d_\d)")
_SCALE_CARDS = ("PIXSCALE", "PIXSCAL1", "PIXELSCL")
_WIDEST_PIXEL = 60.0  # arcsec; writers without a WCS leave steps of one degree
_LEAST_TURN = 0.5  # degrees; the tiles of a survey are turned by less, and no angle is as sure


@dataclass(frozen=True)
class Sky:
    """The ICRS tangent plane: `matrix` takes (x, y) steps to (east, north), with determinant ±1."""

    ra: float = 0.0
    dec: float = 0.0
    reference: tuple[float, float] = (0.0, 0.0)  # (x, y) in arcsec of that ra and dec
    matrix: tuple[float, float, float, float] = (-1.0, 0.0, 0.0, 1.0)
    stated: bool = field(default=False, compare=False)  # by a header, even if at (0, 0)

    @property
    def known(self) -> bool:
        """False for the stand-in of an image whose header gives no place."""
        return self != Sky(reference=self.reference) or self.stated

    def header(self, x: np.ndarray, y: np.ndarray) -> dict[str, Any]:
        """A WCS for a map whose columns lie at `x` and rows at `y`."""
        dx, dy = (float(a[1] - a[0]) for a in (x, y))
        cd = np.reshape(self.matrix, (2, 2)) * [dx, dy] / 3600
        return {
            "CTYPE1": "RA---TAN",
            "CTYPE2": "DEC--TAN",
            "CUNIT1": "deg",
            "CUNIT2": "deg",
            "CRVAL1": self.ra,
            "CRVAL2": self.dec,
            "CRPIX1": 1 + float(self.reference[0] - x[0]) / dx,
            "CRPIX2": 1 + float(self.reference[1] - y[0]) / dy,
            **{f"CD{i + 1}_{j + 1}": float(cd[i, j]) for i in range(2) for j in range(2)},
        }


def number(header: dict[str, Any], key: str, default: float = 0.0) -> float:
    """A card's value, even in quotes; `default` if it is absent or no finite number."""
    try:
        value = float(header.get(key, default))
    except (TypeError, ValueError):
        return default
    return value if math.isfinite(value) else default


def wcs_cards(header: dict[str, Any]) -> dict[str, Any]:
    """The cards that place the first two axes, tidied. Empty if they give no pixel step."""
    cards = {k: v for k, v in header.items() if _OTHER_CARDS.fullmatch(k) and v is not None}
    numbers = {k: number(header, k, math.nan) for k in header if _NUMBER_CARDS.fullmatch(k)}
    cards |= {key: value for key, value in numbers.items() if math.isfinite(value)}
    cards = {key: value for key, value in cards.items() if not _left_over(key, header)}
    if not any(_STEP_CARDS.fullmatch(key) and value for key, value in cards.items()):
        return {}
    for key in ("CUNIT1", "CUNIT2"):
        unit = str(cards.get(key, cards.get("CUNIT1", ""))).strip().lower().rstrip("s")
        cards[key] = _SPELLINGS.get(unit, unit)
    return cards if {cards["CUNIT1"], cards["CUNIT2"]} <= _ARCSEC.keys() else {}


def _resampled(header: dict[str, Any]) -> bool:
    """Whether drizzle, JWST's resample step or SWarp has removed the distortion."""
    steps = (str(header.get(key)).strip().upper() for key in ("DRIZCORR", "S_RESAMP", "SOFTNAME"))
    return "NDRIZIM" in header or bool({"COMPLETE", "SWARP"} & set(steps))


def _left_over(key: str, header: dict[str, Any]) -> bool:
    """Whether a card describes a distortion that CTYPE does not ask for. astropy would apply it."""
    projection = str(header.get("CTYPE1", "")).strip().upper()
    if _SIP_CARDS.fullmatch(key):
        return not projection.endswith("-SIP")
    # SCAMP does write its polynomial under a plain TAN, so only resampling rules that one out.
    return key.startswith("PV") and projection.endswith("-TAN") and _resampled(header)


class Placement:
    """A header's WCS as astropy reads it. Pixels are (column, row), counted from zero.

    Attributes:
        wcs: The astropy WCS, or None if the header has none that can be used.
        celestial: Whether it gives places on the sky, and not only a scale.
        doubtful_sip: Whether SIP cards were passed over, with no sign that they are out of date.
        fault: Why there is no WCS, for messages.
    """

    def __init__(self, header: dict[str, Any]) -> None:
        self.wcs: Any = None
        self.celestial, self.fault = False, "has no CD, CDELT or PIXSCALE"
        self.cards = wcs_cards(header)
        passed_over = "A_ORDER" in header and _left_over("A_ORDER", header)
        self.doubtful_sip = passed_over and not _resampled(header)
        self.stated = next((s for k in _SCALE_CARDS if (s := number(header, k)) > 0), None)
        if not self.cards:
            return
        from astropy.io import fits
        from astropy.wcs import WCS

        # Unnamed axes give a scale and a rotation, but astropy reads CROTA2 only on the sky's.
        cards, named = self.cards, bool(str(self.cards.get("CTYPE1", "")).strip())
        if not named:
            cards = cards | {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 0, "CRVAL2": 0}
        elif str(cards["CTYPE1"]).startswith("RA--"):
            cards = {"CTYPE2": "DEC-" + cards["CTYPE1"][4:]} | cards
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # its remarks on cards that it has mended
                wcs = WCS(fits.Header(cards), naxis=2)
                steps = wcs.pixel_scale_matrix * [[_ARCSEC[str(u)]] for u in wcs.wcs.cunit]
        except (ValueError, KeyError, MemoryError) as error:  # the last is wcslib's, for bad SIP
            reason = str(error).strip().rpartition("\n")[2]
            self.fault = f"has a WCS that astropy cannot read ({reason})"
            return
        self._steps, size = steps, math.sqrt(abs(np.linalg.det(steps)))
        if 0 < size < _WIDEST_PIXEL:
            self.wcs = wcs
            self.celestial = named and wcs.wcs.lngtyp in ("RA", "GLON", "ELON")
        else:
            self.fault = (
                f"gives pixels of {size:.6g}″, which is not believed: CD and CDELT are in degrees "
                f"unless CUNIT says otherwise, and {size / 3600:.6g}″ may have been meant"
            )

    @property
    def plain(self) -> bool:
        """Whether it is an undistorted ICRS tangent plane, as `Sky` is."""
        return (
            self.celestial
            and list(self.wcs.wcs.ctype) == ["RA---TAN", "DEC--TAN"]
            and self.wcs.wcs.radesys == "ICRS"
            and self.wcs.wcs.lonpole == 180
            and not (self.wcs.has_distortion or self.wcs.wcs.get_pv())
        )

    @property
    def nominal(self) -> bool:
        """Whether it is at (0, 0), where simulations and our own maps put an unknown place."""
        return not self.wcs.wcs.crval.any()

    def to_sky(self, columns: Any, rows: Any) -> Any:
        """An ICRS SkyCoord."""
        from astropy.coordinates import SkyCoord

        if self.wcs.wcs.lngtyp != "ELON":
            return self.wcs.pixel_to_world(columns, rows).icrs
        # astropy has no frame for ecliptic axes, and would take them for RA and Dec.
        world = self.wcs.all_pix2world(columns, rows, 0)
        angles = world[self.wcs.wcs.lng], world[self.wcs.wcs.lat]
        return SkyCoord(*angles, unit="deg", frame="barycentricmeanecliptic").icrs

    def to_pixel(self, place: Any) -> np.ndarray:
        """Of a SkyCoord. NaN where the projection does not reach."""
        from astropy.wcs import NoConvergence

        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                if self.wcs.wcs.lngtyp != "ELON":
                    return np.array(self.wcs.world_to_pixel(place))
                ecliptic = place.barycentricmeanecliptic
                world = [ecliptic.lon.deg, ecliptic.lat.deg][:: 1 - 2 * self.wcs.wcs.lng]
                return np.array(self.wcs.all_world2pix(*world, 0))
        except NoConvergence:
            return np.full((2, *place.shape), np.nan)

    def steps(self, at: tuple[float, float]) -> np.ndarray | None:
        """Arcsec east and north for a step of one column and of one row, at this pixel."""
        if self.wcs is None or self.plain or not self.celestial:
            return None if self.wcs is None else self._steps
        return self.local_steps(at)

    def local_steps(self, at: tuple[float, float]) -> np.ndarray:
        """The same, measured on the sky, with the distortion and the north of that very pixel."""
        places = self.to_sky(at[0] + np.array([0, 1, 0, -1, 0]), at[1] + np.array([0, 0, 1, 0, -1]))
        offsets = np.array([a.arcsec for a in places[0].spherical_offsets_to(places[1:])])
        if not np.isfinite(offsets).all():
            raise InputError("data.image: its WCS puts this pixel off the sky. Correct the header.")
        return (offsets[:, :2] - offsets[:, 2:]) / 2

    def scale(self, at: tuple[float, float]) -> float | None:
        """Arcsec per pixel there."""
        steps = self.steps(at)
        return self.stated if steps is None else math.sqrt(abs(np.linalg.det(steps)))


def read_wcs(
    header: dict[str, Any],
    shape: tuple[int, ...],
    given: float | None,
    diagnostics: list[Diagnostic],
) -> tuple[float, Sky]:
    """The pixel scale, which is `given` if there is one, and the place on the sky."""
    return locate(Placement(header), ((shape[1] - 1) / 2, (shape[0] - 1) / 2), given, diagnostics)


def pixel_scale(placement: Placement, at: tuple[float, float], given: float | None) -> float:
    if scale := given or placement.scale(at):
        return scale
    raise InputError(
        f"data.pixel_scale: the image's header {placement.fault}. Give the arcsec per pixel "
        "(--pixel-scale for init)."
    )


def locate(
    placement: Placement,
    middle: tuple[float, float],
    given: float | None,
    diagnostics: list[Diagnostic],
) -> tuple[float, Sky]:
    """As `read_wcs`, for a frame whose middle is at this pixel."""
    scale, steps = pixel_scale(placement, middle, given), placement.steps(middle)
    own, stated = placement.scale(middle) or scale, placement.stated
    if abs(scale / own - 1) > 1e-3:
        diagnostics.append(
            Diagnostic(
                "pixel_scale_conflict",
                f"data.pixel_scale is {scale:.6g}″ but the image's header says {own:.6g}″. "
                "The spec's value is used.",
            )
        )
    elif stated and given is None and abs(stated / own - 1) > 1e-3:
        diagnostics.append(
            Diagnostic(
                "pixel_scale_conflict",
                f"data.image: its WCS gives {own:.6g}″ a pixel and PIXSCALE {stated:.6g}″. The WCS "
                "is used. Set data.pixel_scale to choose.",
            )
        )
    if steps is None:
        return scale, Sky()
    if placement.doubtful_sip:
        diagnostics.append(
            Diagnostic(
                "sip_ignored",
                "data.image: its header has SIP distortion cards, but its CTYPE does not end in "
                "-SIP, so they are not applied. That is right for a resampled image. If this one "
                "is still distorted, add -SIP to CTYPE1 and CTYPE2.",
            )
        )
    _check_orientation(steps, "CTYPE1" in placement.cards or steps[0, 0] < 0, diagnostics)
    if not placement.celestial:
        return scale, Sky()
    if placement.plain and math.isclose(scale, own, rel_tol=1e-8):
        ra, dec = placement.wcs.wcs.crval
        x, y = (placement.wcs.wcs.crpix - 1 - middle) * scale
    else:  # any other WCS is a tangent plane over the few arcsec of a lens
        place, steps = placement.to_sky(*middle), placement.local_steps(middle)
        ra, dec, x, y = place.ra.deg, place.dec.deg, 0, 0
    a, b, c, d = (float(entry) for entry in (steps / own).ravel())
    return scale, Sky(float(ra), float(dec), (float(x), float(y)), (a, b, c, d), True)


def _check_orientation(matrix: np.ndarray, celestial: bool, diagnostics: list[Diagnostic]) -> None:
    longest, shortest = np.linalg.svd(matrix, compute_uv=False)
    if longest / shortest > 1.01:
        diagnostics.append(
            Diagnostic(
                "pixels_not_square",
                f"data.image: the WCS has pixels {longest / shortest:.3f} times as long as wide, "
                "but they are fitted as squares. Resample the image.",
            )
        )
    turn = math.degrees(math.atan2(matrix[0, 1], matrix[1, 1]))
    if celestial and np.linalg.det(matrix) > 0:
        diagnostics.append(
            Diagnostic(
                "wcs_mirrored",
                "data.image: the WCS is mirrored (east is clockwise from north). Angles are "
                "anticlockwise from the array's +y axis. Each `position_angle` is east of north.",
            )
        )
    if abs(turn) > _LEAST_TURN:
        diagnostics.append(
            Diagnostic(
                "wcs_rotated",
                f"data.image: the WCS is rotated: +y points {turn:.2f}° east of north. Angles are "
                "counted from +y. Each `position_angle` is east of north.",
            )
        )
