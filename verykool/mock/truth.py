"""What a mock's folder says was really there."""

import hashlib
import math
import os
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy.interpolate import RectBivariateSpline

from verykool.analysis import perturbations, power_law
from verykool.analysis.fields import without_plane
from verykool.config.load import validate
from verykool.config.masses import MainGalaxy
from verykool.config.reader import read_file
from verykool.config.values import Component, numbers_of
from verykool.data import frame
from verykool.data.fits import Image, read_image
from verykool.data.registration import Registration
from verykool.data.wcs import read_wcs
from verykool.errors import InputError
from verykool.lens.galaxy import Galaxy
from verykool.lens.gaussians import Gaussians
from verykool.lens.tracing import Lens, seen_by
from verykool.mock.spec import MockBand, MockSpec
from verykool.parameters import RING, owned_by
from verykool.results.parts import DpsiMap, nearest
from verykool.results.result import Result

_ON_ARCS = 4.0  # σ


@dataclass(frozen=True)
class Truth:
    """`dpsi` and `noiseless` are shaped like the image, and `source` lies on `source_axes`.

    Those are of the first band. `pixel_scale` is that of `dpsi`, if the fit chose its own pixels.
    """

    parameters: dict[str, float] = field(default_factory=dict)
    lens: Lens = ()
    dpsi: np.ndarray | None = None
    noiseless: np.ndarray | None = None
    source: np.ndarray | None = None
    source_axes: tuple[np.ndarray, np.ndarray] = (np.zeros(0), np.zeros(0))
    pixel_scale: float | None = None
    properties: dict[str, float] = field(default_factory=dict)
    bands: dict[str, "Truth"] = field(default_factory=dict)
    galaxy: Galaxy | None = None
    sources: dict[str, "Truth"] = field(default_factory=dict)  # with several, as each sees the lens

    def _spline(self, result: Result) -> RectBivariateSpline:
        assert self.dpsi is not None
        pixel = self.pixel_scale or result.data.pixel_scale
        return RectBivariateSpline(*(frame.axis(n, pixel) for n in self.dpsi.shape), self.dpsi)

    def at_nodes(self, result: Result, dpsi: DpsiMap) -> np.ndarray:
        """The true δψ on a result's grid."""
        if self.dpsi is None:
            return np.zeros(dpsi.value.shape)
        return self._spline(result)(dpsi.y, dpsi.x)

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
        both = np.column_stack([fitted, self._spline(result).ev(y, x)])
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

    def _stars_as_in(self, result: Result) -> dict[str, float]:
        """A fit's sersic or gaussian has no amplitude, so `mass_to_light` includes it."""
        spec, known = result.spec.deflectors, self.parameters
        return {
            key: known[key] * known.get(f"{spec.prefix}{light}.amplitude", 1.0)
            for name, part in spec.lens.items()
            if (key := f"{name}.mass_to_light") in known
            and (light := (part.light or "").removeprefix(spec.prefix))
            and not spec.light[light].profile.absolute
        }

    def beside(self, result: Result, fitted: dict[str, dict[str, Any]]) -> dict[str, Any]:
        """The truth for a summary whose parameters are `fitted`. Angles take the nearest turn."""
        periods = {name: e.domain.period or 0 for name, e in result.spec.entries().items()}
        summary: dict[str, Any] = {
            "parameters": {
                name: float(nearest(value, fitted[name]["map"], periods.get(name, 0)))
                for name, value in (self.parameters | self._stars_as_in(result)).items()
                if name in fitted
            },
            "properties": self.properties,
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
    bands = spec.each_band
    if list(bands) != list(result.views):
        raise InputError(f"--truth: the result does not have the bands of the mock in {folder}.")
    own = {name: _of_band(folder, name, spec, result.views[name]) for name in bands}
    first = next(iter(bands))
    dpsi = band_file(first, "dpsi.fits")
    of_points = [n for n in result.parameters if n.startswith(("point_source.", "cosmology."))]
    spelt = {n.lower(): n for n in (*result.properties, *of_points)}  # the reader lowers every key
    known = {spelt.get(name, name): float(v) for name, v in tree.get("properties", {}).items()}
    return replace(
        own[first],
        parameters=true_parameters(spec) | {n: v for n, v in known.items() if n in of_points},
        dpsi=read_image(folder / dpsi, None, "--truth").values if dpsi in listed else None,
        properties=known,
        bands=own if spec.bands else {},
        galaxy=MainGalaxy(spec.deflectors, spec.values).at(spec.values),
    )


def _of_band(folder: Path, name: str, spec: MockSpec, result: Result) -> Truth:
    def read(file: str) -> Image:
        return read_image(folder / band_file(name, file), None, "--truth")

    given, fitted = spec.each_band[name].data, result.data
    if given.visibilities:
        table = (folder / band_file(name, "uv.txt")).read_bytes()
        same = hashlib.sha256(table).hexdigest() in result.checksums.values()
    else:
        data, mask = read("image.fits").values, fitted.mask
        same = data.shape == mask.shape and np.allclose(data[mask], fitted.image[mask], atol=0)
    if not same:
        kind = "visibilities" if given.visibilities else "image"
        raise InputError(f"--truth: the result is not a fit to the {kind} in {folder}.")
    areas = (fitted.pixel_scale / given.pixel_scale) ** 2 if given.visibilities else 1.0
    deflectors, values, each = spec.deflectors, spec.values, dict[str, Truth]()
    for own, depth in deflectors.distances.depths(values).items():
        source = read(f"source_{own}.fits" if each else "source.fits")
        pixel, sky = read_wcs(source.header, source.values.shape, None, [])
        rows, columns = (frame.axis(size, pixel) for size in source.values.shape)
        each[own] = Truth(
            lens=seen_by(deflectors.at(values), depth),
            noiseless=None if given.visibilities else read("noiseless.fits").values,
            source=source.values * areas,
            source_axes=(columns - sky.reference[0], rows - sky.reference[1]),
            pixel_scale=given.pixel_scale if given.visibilities else None,
        )
    return replace(next(iter(each.values())), sources=each if spec.sources else {})


def band_file(band: str, name: str) -> str:
    return f"{band}_{name}" if band else name


def own_light(component: Component, band: MockBand) -> dict[str, float]:
    """Its parameters in the band's own frame, where a fit has them."""
    values = numbers_of(component)
    if "x0" in values and (band.rotation or any(band.offset)):
        x, y = Registration(band.turn, band.offset).inverse(*np.array([values["x0"], values["y0"]]))
        values |= {"x0": float(x), "y0": float(y)}
    return values | ({"theta": values["theta"] - band.rotation} if "theta" in values else {})


def true_weights(spec: MockSpec) -> dict[str, float]:
    """The `lens.` quantities of a result, for the smooth lens and each band's galaxy."""
    main = MainGalaxy(spec.deflectors, spec.values)
    found = {name: float(compute()) for name, compute in main.at(spec.values).quantities().items()}
    for name, band in spec.each_band.items():
        parts = ((part.profile, numbers_of(part)) for part in (band.light or {}).values())
        own = ((light, p, np.full(int(p.get("count", 1)), p["amplitude"])) for light, p in parts)
        rows = [row for light, p, each in own if main.is_own(p) for row in light.fitted(p, each)]
        if rows and (light := Gaussians(tuple(rows))).flux > 0:
            prefix = f"{name}." * bool(name)
            found[f"{prefix}lens.flux"] = light.flux / band.data.pixel_scale**2
            found[f"{prefix}lens.half_light_radius"] = light.half_light_radius
    return {name: value for name, value in found.items() if math.isfinite(value)}


def true_parameters(spec: MockSpec) -> dict[str, float]:
    parts: dict[str, dict[str, float]] = {}
    for k, (name, band) in enumerate(spec.each_band.items()):
        prefix = f"{name}." * bool(name)
        parts |= {prefix + key: own_light(part, band) for key, part in (band.light or {}).items()}
        parts |= {f"{prefix}offset": dict(zip("xy", band.offset, strict=True))} if k else {}
    truth = {f"{name}.{short}": v for name, values in parts.items() for short, v in values.items()}
    values = spec.values
    for name, (profile, p) in zip(spec.lens, spec.deflectors.at(values), strict=True):
        truth |= {
            f"{name}.{k}": v for k, v in (owned_by(name, values) | profile.derived(p)).items()
        }
    truth |= {name: v for name, v in values.items() if name.startswith("kinematics.")}
    for name, depth in list(spec.deflectors.distances.depths(values).items())[1:]:
        truth[f"{name}.beta"] = 1 / depth
        truth |= {key: values[key]} if (key := f"{name}.redshift") in values else {}
    truth = {name: v for name, v in true_weights(spec).items() if name in RING} | truth
    if spec.dpsi and not spec.dpsi.file and not spec.subhalos:
        area = math.prod(spec.first.shape) * spec.first.pixel_scale**2
        truth |= dict(zip(("dpsi.log_power", "dpsi.slope"), spec.dpsi.spectrum(area), strict=True))
    return truth
