"""A mock's files: the observation, the truth, and a spec that fits it."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage

from verykool.config import suggested
from verykool.config.load import to_yaml
from verykool.config.values import Component, numbers_of
from verykool.core.diagnostics import Diagnostic
from verykool.core.files import write_all
from verykool.data import frame
from verykool.data.fits import image_bytes
from verykool.data.wcs import Sky
from verykool.mock.simulate import Mock, simulate
from verykool.mock.spec import MockSpec
from verykool.mock.truth import true_parameters
from verykool.parameters import Domain

_HEADER = "# Fits the mock beside it. The lens's values are the truth.\n"


def write_mock(spec: MockSpec, folder: Path, overwrite: bool, warn: Callable[[str], None]) -> None:
    diagnostics: list[Diagnostic] = []
    mock, scale = simulate(spec, diagnostics), spec.data.pixel_scale
    for diagnostic in diagnostics:
        warn(diagnostic.message)

    def centred(values: np.ndarray, pixel: float = scale) -> bytes:
        rows, columns = values.shape
        return image_bytes(
            values,
            Sky().header(frame.axis(max(columns, 2), pixel), frame.axis(max(rows, 2), pixel)),
        )

    files = {
        "image.fits": centred(mock.image),
        "sigma.fits": centred(mock.sigma),
        "mask.fits": centred(mock.mask.astype(np.uint8)),
        "psf.fits": centred(mock.psf.centred()),
        "noiseless.fits": centred(mock.lensed + mock.light),
        "source.fits": image_bytes(mock.source, Sky().header(*mock.source_axes)),
    }
    if mock.psf.oversampling > 1:
        fine = mock.psf.centred(supersampled=True)
        files["psf_supersampled.fits"] = centred(fine, scale / mock.psf.oversampling)
    if mock.dpsi is not None:
        files["dpsi.fits"] = centred(mock.dpsi)
    if spec.light:
        files["light.fits"] = centred(mock.light)
    truth = {
        "parameters": true_parameters(spec),
        "files": list(files),
        "mock": spec.model_dump(mode="json", exclude_none=True),
    }
    files["truth.yaml"] = to_yaml(truth).encode()
    files["run.yaml"] = (_HEADER + to_yaml(run_spec(spec, mock))).encode()
    write_all(folder, files, overwrite)


def _prior(name: str, value: float, domain: Domain, radius: float) -> Any:
    """Wide about the truth, much as the paper's are."""
    if domain.setting or name in ("sigma_min", "sigma_max"):
        return value
    if domain.period:
        return suggested.within(value, domain.period / 2)
    reaches = {"q": 0.15, "gamma": 0.06, "slope": 0.3, "kappa": 0.1, "a": 0.03 * radius}
    reaches |= dict.fromkeys(("x0", "y0"), 0.1 * radius)
    reach = reaches.get(name) or (0.12 if name == "b" else 0.5) * value
    if not reach > 1e-5:
        return value
    low = max(value - reach, (domain.low + value) / 2 if domain.open_low else domain.low)
    return suggested.around(value, low, min(value + reach, domain.high))


def _component(component: Component, radius: float) -> dict[str, Any]:
    values = numbers_of(component)
    domains = component.table[component.type].domains(values)
    priors = {name: _prior(name, values[name], domain, radius) for name, domain in domains.items()}
    return {"type": component.type, **priors}


def run_spec(spec: MockSpec, mock: Mock) -> dict[str, Any]:
    x, y = (axis[mock.mask] for axis in frame.coordinates(mock.mask.shape, spec.data.pixel_scale))
    radius = float(np.median(np.hypot(x, y))) + spec.data.pixel_scale
    peak = float(mock.lensed.max())
    bright = ndimage.binary_dilation(mock.lensed > 2 * mock.sigma)
    noise: dict[str, Any] = {"sigma": "sigma.fits"}
    if spec.data.noise.correlation:
        noise["correlation"] = spec.data.noise.correlation
    psf = {"file": "psf.fits", "size": len(mock.psf.centred())}
    run: dict[str, Any] = {
        "data": {"image": "image.fits", "noise": noise, "psf": psf, "mask": "mask.fits"},
        "lens": {name: _component(component, radius) for name, component in spec.lens.items()},
        "light": {name: _component(component, radius) for name, component in spec.light.items()},
        "source": {
            "grid": suggested.source_grid(int(bright.sum()), int(mock.mask.sum())),
            "regularization": suggested.source_prior("exponential", peak, radius),
        },
    }
    run["data"]["subpixels"] = suggested.subpixels(radius, spec.data.pixel_scale)
    if mock.dpsi is not None:
        run["dpsi"] = suggested.dpsi(max(np.ptp(x), np.ptp(y)), spec.data.pixel_scale)
    run["redshifts"] = spec.redshifts and spec.redshifts.model_dump()
    run["sampler"] = {"type": "laplace"}
    return {key: section for key, section in run.items() if section}
