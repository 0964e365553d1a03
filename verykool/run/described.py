"""The fitted foregrounds of a joint fit or a scan, as a result keeps them."""

import math

import numpy as np

from verykool.foreground.choose import KINDS
from verykool.inversion.linearization import Linearization
from verykool.lens.foreground import Foreground, LightPatch, Patch, Scene
from verykool.model.explain import Standing
from verykool.results.explanations import Explanations, FittedPatch


def described(
    gains: dict[str, float], others: Standing, whole: Linearization | None
) -> Explanations:
    """`others` has no mass. `whole` has it, if any was kept."""
    none = Foreground((), scene := others.linear.scene)
    without, beside = others.target.foreground or none, (whole and whole.point.foreground) or none
    maps = {}
    for k, band in enumerate(others.target.model.bands):
        theirs, ours = others.linear.bands[k], (whole or others.linear).bands[k]
        plain, lensed = theirs.picture(), ours.picture()
        own = {kind: theirs.picture(without.light(k, kind)) - plain for kind in KINDS}
        own |= {"mass": lensed - plain, "beside_mass": ours.picture(beside.light(k)) - lensed}
        maps[band.spec.name] = own
    patches = (
        [_fitted(part, each.scene) for part in each.parts if isinstance(part, Patch)]
        for each in (without, beside)
    )
    return Explanations(gains, next(patches), next(patches), maps, scene.extinction_law)


def _fitted(patch: Patch, scene: Scene) -> FittedPatch:
    squares, axes = np.linalg.eigh(patch.covariance(patch.z[2:5], scene))
    (short, long), amounts = np.sqrt(squares).tolist(), []
    for k, rays in enumerate(scene.bands):
        pixels = 2 * math.pi * short * long / rays.pixel**2 if isinstance(patch, LightPatch) else 1
        amounts.append(patch.height(scene, k) * pixels)
    angle = math.degrees(math.atan2(axes[1, 1], axes[0, 1])) % 180
    shape = math.sqrt(short * long), short / long, angle
    return FittedPatch(patch.kind, patch.x, patch.y, *shape, tuple(amounts))
