"""Sample the lens and δψ's prior again, with the evidence made linear about the iterated δψ."""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from verykool.core.diagnostics import Diagnostic
from verykool.model import Model
from verykool.parameters import Values
from verykool.sampling.problem import Level, Problem, Samples

_MATTERS = 10.0  # what δψ adds to log P


class Resampling:
    """`problem` has the parameters that move. The others stay at `best`."""

    def __init__(self, model: Model, best: Values, dpsi: np.ndarray) -> None:
        self._model, self._best, self._inversion = model, best, model.anchored(best, dpsi)
        priors = {name: model.priors[name] for name in model.spec.resampled}
        start = np.array([prior.to_unit(np.array(best[name])) for name, prior in priors.items()])
        self.problem = Problem(priors, self._likelihood, start=start)

    def _likelihood(self, values: np.ndarray, level: Level) -> float:
        moved = dict(zip(self.problem.priors, values.tolist(), strict=True))
        return self._inversion.log_evidence(self._model.point({**self._best, **moved}))

    def merged(self, first: Samples, second: Samples) -> Samples:
        """The evidence stays the first's, and so do the parameters that did not move."""
        names, rng = list(self._model.priors), np.random.default_rng(self._model.spec.sampler.seed)
        unit = rng.choice(first.unit, len(second.unit), p=first.weights / first.weights.sum())
        if shared := [name for name in self.problem.priors if name.startswith("dpsi.")]:
            # Samples that lie alike in δψ's prior are paired, which keeps its correlations.
            before = _standard(unit[:, [names.index(name) for name in shared]], None)
            after = _standard(second.unit[:, -len(shared) :], second.weights)
            unit = unit[KDTree(before).query(after)[1]]
        unit[:, [name in self.problem.priors for name in names]] = second.unit
        return replace(
            second,
            unit=unit,
            log_z=first.log_z,
            log_z_error=first.log_z_error,
            doubts=first.doubts + second.doubts,
        )


def _standard(values: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
    offsets = values - np.average(values, 0, weights)
    return offsets / (np.sqrt(np.average(offsets**2, 0, weights)) + 1e-12)


def linear_warnings(model: Model, best: Values) -> list[Diagnostic]:
    if model.perturbation is None or not model.lens_is_free or model.spec.resampled:
        return []
    point, inversion = model.point(best), model.inversion
    if inversion.log_evidence(point) - inversion.log_evidence(point, joint=False) < _MATTERS:
        return []
    return [
        Diagnostic(
            "linear_step",
            "δψ matters here, and one linear step in it can make the errors of the lens several "
            "times too small. Set dpsi.iterate.resample: true before you quote them.",
            doubt=True,
        )
    ]
