"""What a FITS header says of the pixel scale and the sky, and headers for our own maps."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from verykool.core.diagnostics import Diagnostic
from verykool.errors import InputError

_ARCSEC = {"deg": 3600.0, "arcmin": 60.0, "arcsec": 1.0, "mas": 1e-3, "rad": 206264.80625}


@dataclass(frozen=True)
class Sky:
    """The tangent plane: `matrix` takes (x, y) steps to (east, north), and has determinant ±1."""

    ra: float = 0.0
    dec: float = 0.0
    reference: tuple[float, float] = (0.0, 0.0)  # (x, y) in arcsec of that ra and dec
    matrix: tuple[float, float, float, float] = (-1.0, 0.0, 0.0, 1.0)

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


def _number(header: dict[str, Any], key: str, default: float = 0.0) -> float:
    try:
        value = float(header.get(key, default))
    except (TypeError, ValueError):
        return default
    return value if math.isfinite(value) else default


def _matrix(header: dict[str, Any]) -> np.ndarray | None:
    """Arcsec per pixel step, from CD, or from CDELT with PC or CROTA2."""
    pairs = [(i, j) for i in (1, 2) for j in (1, 2)]
    matrix = np.reshape([_number(header, f"CD{i}_{j}") for i, j in pairs], (2, 2))
    if not matrix.any():
        steps = np.array([_number(header, f"CDELT{i}", 1.0) for i in (1, 2)])
        if any(f"PC{i}_{j}" in header for i, j in pairs):
            pc = [_number(header, f"PC{i}_{j}", float(i == j)) for i, j in pairs]
            matrix = steps[:, None] * np.reshape(pc, (2, 2))
        else:
            angle = math.radians(_number(header, "CROTA2"))
            cos, sin = math.cos(angle), math.sin(angle)
            matrix = np.array([[cos, -sin], [sin, cos]]) * steps
    unit = str(header.get("CUNIT1", "")).strip().lower().rstrip("s") or "deg"
    unit = {"degree": "deg", "ma": "mas"}.get(unit, unit)
    matrix = matrix * _ARCSEC.get(unit, 0.0)
    # Writers without a WCS leave steps of one degree.
    return matrix if 0 < abs(np.linalg.det(matrix)) < 60**2 else None


def read_wcs(
    header: dict[str, Any],
    shape: tuple[int, ...],
    given: float | None,
    diagnostics: list[Diagnostic],
) -> tuple[float, Sky]:
    """The pixel scale, which is `given` if there is one, and the place on the sky."""
    matrix = _matrix(header)
    stated = next((s for k in ("PIXSCALE", "PIXSCAL1") if (s := _number(header, k)) > 0), None)
    if matrix is not None:
        from_wcs = math.sqrt(abs(np.linalg.det(matrix)))
        if stated and given is None and abs(stated / from_wcs - 1) > 1e-3:
            diagnostics.append(
                Diagnostic(
                    "pixel_scale_conflict",
                    f"data.image: its WCS gives {from_wcs:.6g}″ a pixel and PIXSCALE "
                    f"{stated:.6g}″. The WCS is used. Set data.pixel_scale to choose.",
                )
            )
        stated = from_wcs
        _check_orientation(matrix / stated, "CTYPE1" in header or matrix[0, 0] < 0, diagnostics)
    scale = given or stated
    if scale is None:
        raise InputError(
            "data.pixel_scale: the image's header has no CD, CDELT or PIXSCALE. "
            "Give the arcsec per pixel."
        )
    if stated and abs(scale / stated - 1) > 1e-3:
        diagnostics.append(
            Diagnostic(
                "pixel_scale_conflict",
                f"data.pixel_scale is {scale:.6g}″ but the image's header says {stated:.6g}″. "
                "The spec's value is used.",
            )
        )
    if matrix is None or stated is None or not str(header.get("CTYPE1", "")).startswith("RA"):
        return scale, Sky()
    x, y = (
        (_number(header, f"CRPIX{i}") - (n + 1) / 2) * scale
        for i, n in ((1, shape[1]), (2, shape[0]))
    )
    a, b, c, d = (float(entry) for entry in (matrix / stated).ravel())
    return scale, Sky(_number(header, "CRVAL1"), _number(header, "CRVAL2"), (x, y), (a, b, c, d))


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
                "anticlockwise from the array's +y axis, so they are not east of north.",
            )
        )
    if abs(turn) > 0.1:
        diagnostics.append(
            Diagnostic(
                "wcs_rotated",
                f"data.image: the WCS is rotated: +y points {turn:.2f}° east of north. Angles are "
                "counted from +y, so they are not east of north.",
            )
        )
