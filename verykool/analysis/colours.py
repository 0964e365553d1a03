"""A source's colours: its fluxes in one aperture, which holds the light of every band.

Every band is measured under the same samples of the lens, so the lens's errors cancel as far as
they truly do. So do faint wings that every band loses: what is left of them is judged by how the
colours change under a longer kernel. No PSF is matched, since each source is deconvolved.
"""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from itertools import combinations
from typing import Any

import numpy as np

from verykool.analysis.photometry import united
from verykool.analysis.source_light import (
    Measured,
    Solved,
    SourceLight,
    is_detected,
    scatter,
    with_pedestal,
)
from verykool.errors import NumericalError

# Points that fill the aperture under one lens, and the area of each in arcsec².
Filling = tuple[np.ndarray, float] | None


def colours(
    source: str, fluxes: Mapping[str, Any], zero_points: Mapping[str, float | None]
) -> dict[str, Any]:
    """For each pair of bands. Without both zero points, there is only the ratio of the fluxes."""
    found = {}
    for one, other in combinations(fluxes, 2):
        ratio, first, second = fluxes[one] / fluxes[other], zero_points[one], zero_points[other]
        if first is None or second is None:
            found[f"{source}.flux_ratio_{one}_{other}"] = ratio
        else:
            found[f"{source}.colour_{one}_{other}"] = first - second - 2.5 * np.log10(ratio)
    return found


def common_fluxes(
    lights: Mapping[str, SourceLight],
    follow: Callable[[np.ndarray, np.ndarray], np.ndarray],
    weights: np.ndarray,
    rng: np.random.Generator,
) -> dict[str, np.ndarray]:
    """Samples of the flux of each band that has any, up to a factor that they all share."""
    fillings = _fillings(lights) if len(lights) > 1 else []
    found = {}
    for name, light in lights.items() if fillings else ():
        own = _log_flux(light, light.solved, fillings)
        if own and (longer := _log_flux(light, light.doubled(rng), fillings)):
            found[name] = own, longer
    if len(found) < 2:
        return {}
    short, doubled = map(_together, zip(*found.values(), strict=True))
    at_best, deviations, moved = with_pedestal(short, doubled, rng)
    # `follow` scatters each column alone, so what the bands share is taken out first.
    logs = follow(moved - moved.mean(axis=1, keepdims=True), at_best - at_best.mean())
    deviations = deviations - deviations.mean(axis=1, keepdims=True)
    return dict(zip(found, np.exp(logs + scatter(deviations, weights, rng)).T, strict=True))


def _together(bands: Sequence[Measured]) -> Measured:
    """With a column for each band."""
    at_best, deviations, moved = zip(*bands, strict=True)
    fewest = min(map(len, moved))
    return np.hstack(at_best), np.hstack(deviations), np.hstack([m[:fewest] for m in moved])


def _fillings(lights: Mapping[str, SourceLight]) -> list[Filling]:
    """Under the MAP's lens, and then each of the others. Empty if no band shows the source."""
    seen = [(light, light.aperture) for light in lights.values() if light.aperture]
    if not seen:
        return []
    points, area = united([aperture for _, aperture in seen])
    for light in lights.values():  # beyond its grid, a band has no flux to compare
        points = points[light.solved.grid.weights(*points.T).sum(axis=1) > 0.5]
    guide, aperture = seen[0]
    fillings: list[Filling] = [None] * len(guide.points)
    for k, point in enumerate(guide.points):
        with suppress(NumericalError):
            moved, stretch = aperture.carried(points, aperture.traced(guide.inversion, point))
            fillings[k] = moved, stretch * area
    return fillings if len(points) else []


def _log_flux(light: SourceLight, solved: Solved, fillings: list[Filling]) -> Measured | None:
    def summed(filling: Filling, source: Any) -> np.ndarray:
        if filling is None or source is None:
            return np.full(1, np.nan)
        (points, area), (grid, values) = filling, source
        pixel = light.inversion.dataset.observation.pixel_scale
        return area / pixel**2 * grid.weights(*points.T).sum(axis=0) @ values

    drawn = summed(fillings[0], (solved.grid, solved.draws))
    if not is_detected(drawn):
        return None
    moved = np.array([*map(summed, fillings[1:], solved.followed)]).reshape(-1, 1)
    logs = np.log(drawn.clip(1e-3 * drawn[0]))[:, None]
    return logs[0], logs - logs[0], np.log(np.where(moved > 0, moved, np.nan))
