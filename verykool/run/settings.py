"""Does the lens depend on the sub-pixels and the source's grid? For bright arcs it can."""

from dataclasses import replace

import numpy as np

from verykool.config.spec import BandSpec
from verykool.core import verdicts
from verykool.core.diagnostics import Diagnostic
from verykool.errors import InputError, NumericalError
from verykool.model import Model
from verykool.model.band import Band
from verykool.model.target import Target
from verykool.parameters import Values

_MORE = 1.4  # times as many vertices
_MOST = 3200  # vertices, past which the check would cost more than the fit


def depends_on_settings(target: Target, best: Values) -> list[Diagnostic]:
    """By one Gauss–Newton step from the `best` lens under finer settings, less that under these."""
    model = target.model
    bright = [band.signal > verdicts.BRIGHT_ARCS for band in model.bands]
    if not (model.lens_is_free and any(bright)) or model.spec.dpsi:
        return []
    bands = [
        _finer(band) if flag else band.spec for band, flag in zip(model.bands, bright, strict=True)
    ]
    placed, u = [dataset.registration for dataset in model.datasets], target.located(best)
    try:
        step, errors = _step(target, u)
        target.inversions.forget()
        finer = Model(
            model.spec.with_bands(bands), model.observations, model.weights, placed=placed
        )
        moves = (_step(Target.of(finer, target.guard), u)[0] - step) / errors
    except (InputError, NumericalError):  # the finer model is too large for this machine
        return []
    names = [list(model.priors)[k] for k in target.lens]
    if not (rms := float(np.sqrt(np.mean(moves**2)))) > verdicts.SETTINGS_SHIFT:
        return []
    worst = int(np.abs(moves).argmax())
    message = (
        f"With more sub-pixels and a finer source grid, the lens moves by {rms:.1f}σ rms, and "
        f"{names[worst]} by about {abs(moves[worst]):.1f}σ. Its errors leave that out. Raise "
        "data.subpixels and source.grid.vertices, or lower source.grid.n, and fit again."
    )
    return [Diagnostic("depends_on_settings", message, doubt=True)]


def _finer(band: Band) -> BandSpec:
    sources = {}
    for (name, given), own in zip(band.spec.sources.items(), band.sources.each, strict=True):
        grid, wanted = given.grid, max(min(round(_MORE * own.size), _MOST), own.size)
        change: dict[str, object] = {"n": max(grid.n - 1, 1), "vertices": wanted}
        if grid.type == "regular":
            change = {"shape": [round(n * (wanted / own.size) ** 0.5) for n in grid.shape]}
        sources[name] = given.model_copy(update={"grid": grid.model_copy(update=change)})
    data = band.spec.data.model_copy(update={"subpixels": band.spec.data.subpixels + 1})
    return replace(band.spec, data=data, sources=sources)


def _step(target: Target, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """To the maximum over the lens, in the chart; and the errors there."""
    linear = target.linearized(u, 0)
    posterior = linear.curvature(linear.lens) + linear.terms + linear.prior
    covariance = np.linalg.inv(posterior.matrix)
    return covariance @ posterior.slope, np.sqrt(covariance.diagonal())
