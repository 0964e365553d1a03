"""Which spectral windows of a measurement set only repeat others."""

from dataclasses import dataclass

import numpy as np

from verykool.errors import InputError


@dataclass(frozen=True)
class Window:
    """`hertz` and `widths` are of its channels, and `times` are its first and last."""

    name: str
    hertz: np.ndarray
    widths: np.ndarray
    times: tuple[float, float]

    def averages(self, full: "Window") -> bool:
        """ALMA stores each window twice: as FULL_RES, and as CH_AVG with its channels averaged."""
        if "CH_AVG" in full.name or "FULL_RES" in self.name:
            return False
        half = np.abs(full.widths) / 2
        within = (full.hertz - half).min() <= self.hertz.mean() <= (full.hertz + half).max()
        if "CH_AVG" in self.name:
            return bool(within) or full.name == self.name.replace("CH_AVG", "FULL_RES")
        # Older sets have no such names. One channel inside a band, at the same time, is its mean.
        together = self.times[0] <= full.times[1] and full.times[0] <= self.times[1]
        return bool(within and together and len(self.hertz) == 1 < len(full.hertz))


def repeated_windows(windows: dict[int, Window], were_chosen: bool) -> list[int]:
    pairs = [(k, j) for k in windows for j in windows if windows[k].averages(windows[j])]
    if pairs and were_chosen:
        mean, full = pairs[0]
        raise InputError(
            f"data.windows: window {mean} is the average of window {full}'s channels, so the same "
            "data would count twice. Leave one out."
        )
    return sorted({mean for mean, _ in pairs})
