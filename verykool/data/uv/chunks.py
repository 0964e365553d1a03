"""What every reader of visibilities gives.

All three formats have V = ∫ I exp(+2πi(ul + vm + w(n − 1))) dl dm, with l east and m north.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from verykool.config.data import VisibilityData
from verykool.core.diagnostics import Diagnostic
from verykool.errors import InputError

CHUNK = 400_000  # visibilities in memory at once
LIGHT_SPEED = 299_792_458.0


@dataclass(frozen=True)
class Chunk:
    """Stokes I in Jy, at baselines in wavelengths. `weight` is 1/σ² of each part; 0 if flagged."""

    u: np.ndarray
    v: np.ndarray
    w: np.ndarray
    values: np.ndarray
    weight: np.ndarray

    def usable(self) -> "Chunk":
        flat = Chunk(*(column.ravel() for column in vars(self).values()))
        kept = flat.weight > 0
        for column in vars(flat).values():
            kept &= np.isfinite(column)
        return flat if kept.all() else flat.where(kept)

    def where(self, kept: np.ndarray) -> "Chunk":
        return Chunk(*(column[kept] for column in vars(self).values()))


@dataclass(frozen=True)
class Visibilities:
    """A file that can be read through any number of times.

    Attributes:
        phase_centre: ICRS RA and Dec in degrees, if the file says.
        primary_beam: Finds its FWHM in arcsec, or 0 if the file does not say.
        diagnostics: What reading the file has shown so far.
    """

    chunks: Callable[[], Iterator[Chunk]]
    phase_centre: tuple[float, float] | None = None
    primary_beam: Callable[[], float] = lambda: 0.0
    diagnostics: list[Diagnostic] = field(default_factory=list)


def hands(names: Sequence[str], where: str) -> list[int]:
    """Which of these correlations make Stokes I."""
    for wanted in (("I",), ("RR", "LL"), ("XX", "YY")):
        if found := [k for k, name in enumerate(names) if name in wanted]:
            return found
    raise InputError(
        f"{where} holds no correlation that gives Stokes I. Export I, RR and LL, or XX and YY."
    )


def stokes_i(
    uvw: np.ndarray, frequencies: np.ndarray, values: np.ndarray, weights: np.ndarray
) -> Chunk:
    """The mean of the hands that are not flagged, for arrays of (rows, channels, hands).

    It is not weighted, so that a source's polarization cancels. `uvw` is in light seconds.
    """
    good = np.isfinite(values) & np.isfinite(weights) & (weights > 0)
    count = good.sum(axis=-1)
    mean = np.where(good, values, 0).astype(complex).sum(axis=-1) / np.maximum(count, 1)
    variance = np.divide(1.0, weights, out=np.zeros(good.shape), where=good).sum(axis=-1)
    weight = np.divide(count**2, variance, out=np.zeros(count.shape), where=count > 0)
    u, v, w = uvw.T[:, :, None] * frequencies
    return Chunk(u, v, w, mean, weight)


def chosen_channels(data: VisibilityData, count: int) -> slice:
    first, last = data.channels or (0, count - 1)
    if last >= count:
        raise InputError(f"data.channels: a window has only the channels 0 to {count - 1}.")
    return slice(first, last + 1)


def chosen_windows(data: VisibilityData, present: Sequence[int]) -> list[int]:
    if missing := set(data.windows or ()) - set(present):
        listed = ", ".join(map(str, present))
        raise InputError(f"data.windows: there is no window {min(missing)}. Choose among {listed}.")
    return sorted(set(data.windows or present))


def chosen_field(data: VisibilityData, names: dict[int, str]) -> int:
    """Calibrators often share a file with the target, so nothing is guessed."""
    if data.field is None and len(names) == 1:
        return next(iter(names))
    if data.field is None or data.field not in names:
        listed = ", ".join(f"{number} ({name})" for number, name in names.items())
        raise InputError(
            f"data.field: {data.visibilities} holds the fields {listed}. Give the lens's number "
            "(--field for init)."
        )
    return data.field


def refuse_choices(data: VisibilityData, kind: str, *keys: str) -> None:
    for key in keys:
        if getattr(data, key) is not None:
            raise InputError(f"data.{key}: {kind} has no such choice. Leave it out.")
