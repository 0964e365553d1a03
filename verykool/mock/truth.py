"""What a mock's folder says was really there."""

import math
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from scipy.interpolate import RectBivariateSpline

from verykool.analysis import perturbations, power_law
from verykool.analysis.fields import without_plane
from verykool.config.load import validate
from verykool.config.reader import read_file
from verykool.config.spec import mass_profile
from verykool.config.values import numbers_of
from verykool.data import frame
from verykool.data.fits import read_image
from verykool.data.wcs import read_wcs
from verykool.errors import InputError
from verykool.lens.tracing import Lens
from verykool.mock.spec import MockSpec, masses
from verykool.results.parts import DpsiMap, nearest
from verykool.results.result import Result

_ON_ARCS = 4.0  # σ


@dataclass(frozen=True)
class Truth:
    """`dpsi` and `noiseless` are shaped like the image, and `source` lies on `source_axes`."""

    parameters: dict[str, float] = field(default_factory=dict)
    lens: Lens = ()
    dpsi: np.ndarray | None = None
    noiseless: np.ndarray | None = None
    source: np.ndarray | None = None
    source_axes: tuple[np.ndarray, np.ndarray] = (np.zeros(0), np.zeros(0))

    def at_nodes(self, result: Result, dpsi: DpsiMap) -> np.ndarray:
        """The true δψ on a result's grid."""
        if self.dpsi is None:
            return np.zeros(dpsi.value.shape)
        rows, columns = (frame.axis(size, result.data.pixel_scale) for size in self.dpsi.shape)
        return RectBivariateSpline(rows, columns, self.dpsi)(dpsi.y, dpsi.x)

    def correlation(self, result: Result, dpsi: DpsiMap, past_lens: bool = False) -> float | None:
        """Of the fitted δψ with the true one, on the arcs, each less its plane there.

        With `past_lens`, each also loses what a change in the smooth lens could stand for.
        """
        data = result.data
        arcs = data.mask & (result.lensed > _ON_ARCS * data.sigma)
        if self.dpsi is None or arcs.sum() < (30 if past_lens else 10):
            return None
        x, y = (axis[arcs] for axis in frame.coordinates(arcs.shape, data.pixel_scale))
        fitted = dpsi.grid.extrapolating_weights(x, y) @ dpsi.value.ravel()
        both = np.column_stack([fitted, self.dpsi[arcs]])
        both = without_plane(both, np.column_stack([x, y]), np.ones(len(x), bool))
        if past_lens:
            modes = perturbations.lens_modes(x, y, result.lens)
            both -= modes @ np.linalg.lstsq(modes, both)[0]
        return float(np.corrcoef(both.T)[0, 1]) if both.std(axis=0).all() else None

    def spectrum(self, k: np.ndarray) -> np.ndarray | None:
        """S(k), if the true δψ was drawn from a power law."""
        known = power_law.LOG_POWER in self.parameters
        return power_law.spectrum(k, self.parameters) if known else None

    def at_scales(self, scales: list[dict[str, Any]]) -> list[dict[str, float]] | None:
        """The true values for the `scales` of a summary's spectrum."""
        k = np.array([1 / scale["wavelength"] for scale in scales])
        if (power := self.spectrum(k)) is None:
            return None
        pairs = zip(power.tolist(), power_law.kappa_variance(k, power).tolist(), strict=True)
        return [{"power": s, "kappa_variance": variance} for s, variance in pairs]

    def beside(self, result: Result, fitted: dict[str, dict[str, Any]]) -> dict[str, Any]:
        """The truth for a summary whose parameters are `fitted`. Angles take the nearest turn."""
        periods = {name: e.domain.period or 0 for name, e in result.spec.entries().items()}
        summary: dict[str, Any] = {
            "parameters": {
                name: float(nearest(value, fitted[name]["map"], periods.get(name, 0)))
                for name, value in self.parameters.items()
                if name in fitted
            }
        }
        if result.dpsi and self.dpsi is not None:
            true = perturbations.masked_spectrum(result.dpsi, self.at_nodes(result, result.dpsi))
            log_amplitude, beta = true.power_law().tolist()
            summary["power_spectrum"] = {"log10_A": log_amplitude, "beta": beta}
            summary["dpsi_correlation"] = self.correlation(result, result.dpsi)
            summary["dpsi_correlation_past_lens"] = self.correlation(result, result.dpsi, True)
        return summary


def read_truth(folder: Path, result: Result) -> Truth:
    """`result` must be a fit to the mock in `folder`."""
    path = folder / "truth.yaml"
    if not os.path.isfile(path):
        raise InputError(f"--truth: {folder} has no truth.yaml. Give a folder that `mock` wrote.")
    tree = read_file(path)
    spec, listed = validate(MockSpec, tree.get("mock", {}), str(path)), str(tree.get("files"))

    def image(name: str) -> np.ndarray:
        return read_image(folder / name, None, "--truth").values

    data, fitted = image("image.fits"), result.data
    if data.shape != fitted.mask.shape or not np.allclose(
        data[fitted.mask], fitted.image[fitted.mask], atol=0
    ):
        raise InputError(f"--truth: the result is not a fit to the image in {folder}.")
    source = read_image(folder / "source.fits", None, "--truth")
    pixel, sky = read_wcs(source.header, source.values.shape, None, [])
    rows, columns = (frame.axis(size, pixel) for size in source.values.shape)
    return Truth(
        parameters=true_parameters(spec),
        lens=masses(spec.lens.values(), spec.redshifts),
        dpsi=image("dpsi.fits") if "dpsi.fits" in listed else None,
        noiseless=image("noiseless.fits"),
        source=source.values,
        source_axes=(columns - sky.reference[0], rows - sky.reference[1]),
    )


def true_parameters(spec: MockSpec) -> dict[str, float]:
    truth: dict[str, float] = {}
    for name, component in (spec.lens | spec.light).items():
        values = numbers_of(component)
        if name in spec.lens:
            values |= mass_profile(component, spec.redshifts).derived(values)
        truth |= {f"{name}.{short}": value for short, value in values.items()}
    if spec.dpsi and not spec.dpsi.file and not spec.subhalos:
        area = math.prod(spec.data.shape) * spec.data.pixel_scale**2
        truth |= dict(zip(("dpsi.log_power", "dpsi.slope"), spec.dpsi.spectrum(area), strict=True))
    return truth
