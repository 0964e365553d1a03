"""Angles on the sky, in degrees east of north. A spec's are anticlockwise from the image's +y."""

import numpy as np

from verykool.data.wcs import Sky
from verykool.results.parts import nearest
from verykool.results.result import Result


def east_of_north(angle: np.ndarray, sky: Sky) -> np.ndarray:
    turn = np.radians(angle)
    east, north = np.tensordot(np.reshape(sky.matrix, (2, 2)), [-np.sin(turn), np.cos(turn)], 1)
    return np.degrees(np.arctan2(east, north))


def position_angles(result: Result) -> dict[str, np.ndarray]:
    """`NAME.position_angle` for each sample, of every mass and light whose image has a WCS.

    The MAP's lies from 0° up to the angle's period, and the samples are in one piece about it.
    """
    skies = dict.fromkeys(result.spec.lens, result.sky)
    for band in result.spec.each_band:
        skies |= {band.prefix + name: result.views[band.name].sky for name in band.light}
    posterior, found = result.posterior, {}
    drawn = dict(zip(posterior.names, posterior.samples.T, strict=True)) if posterior else {}
    for name, entry in result.spec.entries().items():
        owner, _, short = name.rpartition(".")
        sky, period = skies.get(owner), entry.domain.period
        if short not in ("theta", "phi") or not (sky and sky.known and period):
            continue
        best = np.array(result.parameters[name])
        angles = east_of_north(drawn.get(entry.given.same_as or name, best), sky)
        middle = float(east_of_north(best, sky)) % period
        found[f"{owner}.position_angle"] = nearest(angles, middle, period)
    return found
