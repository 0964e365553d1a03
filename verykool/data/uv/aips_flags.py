"""The AIPS FG table of a UVFITS file: flags that are listed, but not applied to the weights."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

_SLACK = 2e-7  # of a time in days, which the table holds in single precision


@dataclass(frozen=True)
class Rows:
    """Whose each row of data is. Antennas and subarrays count from 1."""

    first: np.ndarray
    second: np.ndarray
    subarray: np.ndarray


class FlagTable:
    """In each column, zero or less stands for all.

    Args:
        table: The table's rows.
        source: The chosen source's number, or None if the file has one source.
        setup: The number of the file's frequency set-up, or None if its rows do not say.
        stokes: The code of each correlation along the STOKES axis.
    """

    def __init__(
        self, table: Any, source: int | None, setup: int | None, stokes: Sequence[int]
    ) -> None:
        ours = np.ones(len(table), bool)
        for name, number in (("SOURCE", source), ("FREQ ID", setup)):
            if number is not None:
                ours &= (table[name] <= 0) | (table[name] == number)
        self._subarrays, self._antennas, self._windows, self._channels = (
            np.array(table[name][ours], int) for name in ("SUBARRAY", "ANTS", "IFS", "CHANS")
        )
        times = np.array(table["TIME RANGE"][ours], float)
        always = ~times.any(axis=1) | ((times[:, 0] <= 0) & (times[:, 1] >= 999))
        times += _SLACK * np.maximum(np.abs(times), 1) * [-1, 1]
        self._times = np.where(always[:, None], [-np.inf, np.inf], times)
        self.needs_times = not always.all()
        # The four bits are I, Q, U, V; or RR, LL, RL, LR; or XX, YY, XY, YX.
        bits = np.array(table["PFLAGS"][ours], bool)
        self._hands = bits[:, (np.abs(stokes) - 1) % 4]

    def apply(self, weights: np.ndarray, rows: Rows, days: np.ndarray) -> None:
        """Zeroes what is flagged in an array of (rows, IFs, channels, correlations)."""
        order = np.argsort(days, kind="stable")
        starts = np.searchsorted(days[order], self._times[:, 0], "left")
        stops = np.searchsorted(days[order], self._times[:, 1], "right")
        for k in np.flatnonzero(stops > starts):
            hit = order[starts[k] : stops[k]]
            if self._subarrays[k] > 0:
                hit = hit[rows.subarray[hit] == self._subarrays[k]]
            low, high = sorted(self._antennas[k])
            first, second = rows.first[hit], rows.second[hit]
            if low > 0:
                hit = hit[(np.minimum(first, second) == low) & (np.maximum(first, second) == high)]
            elif high > 0:
                hit = hit[(first == high) | (second == high)]
            for hand in np.flatnonzero(self._hands[k]):
                weights[hit, _span(self._windows[k]), _span(self._channels[k]), hand] = 0


def _span(ends: np.ndarray) -> slice:
    return slice(max(ends[0] - 1, 0), ends[1] if ends[1] > 0 else None)
