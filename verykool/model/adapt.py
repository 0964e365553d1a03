"""Make what a band holds from call to call: the weights of its source's prior, and of its PSF."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from verykool.config.sources import SourceGrid
from verykool.core import verdicts
from verykool.data.observation import Observation
from verykool.errors import InputError
from verykool.inversion.dataset import Dataset
from verykool.inversion.evidence import Inversion
from verykool.inversion.psf_errors import DENSER, FreeLens, hold_errors, keep_errors
from verykool.inversion.psf_wings import hold_wings
from verykool.inversion.setup import BandPoint
from verykool.model.band import Band
from verykool.parameters import Values
from verykool.regularization.confined import envelope, trimmed
from verykool.regularization.weights import (
    MAP_FIELDS,
    EachWeights,
    Weights,
    gathered,
    held_psf,
    mapped,
    maps_of,
)

ROUNDS = 2  # a third moves the lens by a small part of its error
FURTHER_ROUNDS = 2  # at most, while a PSF still changes
_PSF_CHANGED = 0.03  # of its flux
PLACE = "map/source_weights"  # in a result file
_MARKERS = 200
_LONGEST = 0.1  # of the mask's radius


def held_from(
    band: Band, inversion: Inversion, point: BandPoint, lens: FreeLens | None, keep_psf: bool
) -> Weights | None:
    """What the band does not have yet, from the solution at `point`. The PSF is fitted first."""
    held = held_psf(band.sources.weights)
    if band.needs_psf:
        if fits_psf_errors(band, inversion):
            bright = band.signal > verdicts.BRIGHT_ARCS or band.has_points
            odds = verdicts.PSF_ODDS_IF_BRIGHT if bright else verdicts.PSF_ODDS
            if keep_psf:
                inversion = keep_errors(inversion, point, odds)
            else:
                inversion = hold_errors(inversion, point, odds, lens, _denser(band, inversion))
        else:
            inversion = hold_wings(inversion, point)
        held = held_psf(inversion.sources.weights)
    known = enumerate(maps_of(band.sources.weights, len(band.unmapped)))
    maps = [_next_map(inversion, point, k) if band.unmapped[k] else own for k, own in known]
    return gathered(maps, held)


def _next_map(inversion: Inversion, point: BandPoint, which: int) -> Weights:
    made = weights_from(inversion, point, which)
    if len(point.sources) == 1:
        return made
    if not maps_of(inversion.sources.weights, which + 1)[which]:
        return envelope(made)
    peak = inversion.source_values(point)[inversion.sources.parts[which]].max()
    noise = inversion.dataset.typical_noise * point.noise_scale
    return trimmed(made, noise / max(float(peak), noise))


def _denser(band: Band, inversion: Inversion) -> Callable[[], Inversion] | None:
    """What makes the same inversion on more vertices, if the grid is one that counts them."""
    grids, weights = [each.grid for each in band.spec.sources.values()], inversion.sources.weights
    if not any(grid.type == "adaptive" and grid.vertices for grid in grids):
        return None

    def more(grid: SourceGrid, size: int) -> SourceGrid:
        return grid.model_copy(update={"vertices": grid.vertices and round(DENSER * grid.vertices)})

    return lambda: Inversion(band.dataset, band.with_weights(weights).with_grids(more).sources)


def fits_psf_errors(band: Band, inversion: Inversion) -> bool:
    """Not before the source's prior has its weights: the PSF would make up for their absence.

    Point images show the PSF whatever that prior is.
    """
    plain = band.needs_map and not (mapped(inversion.sources.weights) or band.has_points)
    return band.psf_errors and band.needs_psf and not plain


def psf_changed(before: EachWeights, after: EachWeights) -> bool:
    """Whether a band's PSF has been corrected by so much that its weights and wings are stale."""
    for old, new in zip(map(held_psf, before), map(held_psf, after), strict=True):
        if new and np.abs(new.correction - (old.correction if old else 0)).sum() > 2 * _PSF_CHANGED:
            return True
    return False


def weights_from(inversion: Inversion, point: BandPoint, which: int = 0) -> Weights:
    """Those that follow one source's solution at `point`."""
    dataset, geometry = inversion.dataset, inversion.geometry(point).planes[which]
    short = replace(point, sources=[shortened(p, dataset, _LONGEST) for p in point.sources])
    source, seen = (
        inversion.source_values(short)[inversion.sources.parts[which]],
        dataset.rays_in_mask,
    )
    if (region := inversion.sources.each[which].region) is not None:
        seen = seen[region[seen]]
    # The markers sample the arcs in proportion to their light, squared to keep off the noise.
    light = ((geometry.weights @ source)[seen].clip(0) ** 2 + 1e-300).cumsum()
    chosen = seen[np.searchsorted(light, light[-1] * (np.arange(_MARKERS) + 0.5) / _MARKERS)]
    markers = np.column_stack([dataset.x[chosen], dataset.y[chosen]])
    rays = geometry.rays.T
    return Weights.following(geometry.grid, source, rays[seen], markers, rays[chosen])


def halfway(own: Weights, other: Weights, inversion: Inversion, point: BandPoint) -> Weights:
    """The mean of each source's two maps, on the grid of that which was made at `point`."""

    def mean(which: int, one: Weights, two: Weights) -> Weights:
        nodes = np.reshape(np.meshgrid(one.x, one.y), (2, -1)).T
        marks = (each.markers.T for each in (one, two))
        landed = [np.stack(inversion.trace(point, x, y, 0.0, which), axis=1) for x, y in marks]
        value = (one.at(nodes, landed[0]) + two.at(nodes, landed[1])).reshape(one.value.shape) / 2
        return Weights(value, one.x, one.y, one.markers, landed[0])

    pairs = zip(*(maps_of(each, len(point.sources)) for each in (own, other)), strict=True)
    return gathered([a and b and mean(k, a, b) for k, (a, b) in enumerate(pairs)], None) or own


def shortened(p: Values, dataset: Dataset, longest: float) -> Values:
    """The prior with the same power on small scales, and a length of `longest` mask radii at most.

    A long kernel lets the source trade a broad pedestal with the sky and the lens light, and
    weights that followed the pedestal would keep it.
    """
    length = longest * np.sqrt(dataset.x.var() + dataset.y.var())
    if not (ratio := p.get("length", 0.0) / length) > 1:
        return p
    return {
        **p,
        "length": length,
        "lambda": p["lambda"] * ratio ** (2 * p.get("nu", 0.5)),
    }


def read_weights(path: Path, observation: Observation, band: str = "", which: int = 0) -> Weights:
    """Those in the result at `path`, which must be a fit to the same image, or this band of one."""
    import h5py  # slow to import, and `init` does not need it

    where = f"source.regularization.adapt: {path}"
    try:
        with path.open("rb") as stream, h5py.File(stream, "r") as whole:
            file = whole.get(f"bands/{band}", whole) if band else whole
            place = f"{PLACE}/further/{which - 1}" if which else PLACE
            if place not in file or not file[place]["value"].size:
                raise InputError(f"{where} has no weights. Give a result fitted with adapt: true.")
            weights = Weights(*(file[place][name][()] for name in MAP_FIELDS))
            image, mask = file["data/image"][()], file["data/mask"][()]
            scale = file["data"].attrs["pixel_scale"]
    except (OSError, KeyError):
        raise InputError(
            f"{where} is missing, or is not a result. Give true, false, or a result's .h5 file."
        ) from None
    same = mask.shape == observation.mask.shape and np.isclose(scale, observation.pixel_scale)
    both = same and mask & observation.mask
    if not (same and np.any(both) and np.allclose(image[both], observation.image[both], atol=0)):
        raise InputError(f"{where} is a fit to another image. Use adapt: true for new weights.")
    return weights
