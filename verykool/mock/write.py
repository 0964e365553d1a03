"""A mock's files: the observation, the truth, and a spec that fits it."""

import io
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from verykool.config import suggested
from verykool.config.kinematics import Spectrograph
from verykool.config.load import to_yaml
from verykool.config.values import Component, numbers_of
from verykool.core.diagnostics import Diagnostic, in_band, message_of
from verykool.core.files import write_all
from verykool.data import frame
from verykool.data.fits import image_bytes
from verykool.data.wcs import Sky
from verykool.mock.planes import pixelated, placed_sources
from verykool.mock.simulate import Mock, simulate
from verykool.mock.spec import MockBand, MockSpec
from verykool.mock.truth import band_file, own_light, true_parameters, true_weights
from verykool.parameters import Domain

_SOMEWHERE = Sky(150.0, 2.0)  # bands are placed by their WCS, so they need a place on the sky
_HEADER = "# Fits the mock beside it. The lens's values are the truth.\n"


def write_mock(spec: MockSpec, folder: Path, overwrite: bool, warn: Callable[[str], None]) -> None:
    """The files of a band begin with its name."""
    diagnostics: list[Diagnostic] = []
    mocks, files, properties = dict[str, Mock](), dict[str, bytes](), dict[str, float]()
    for name, band in spec.each_band.items():
        with in_band(name, diagnostics):
            mocks[name] = mock = simulate(spec, diagnostics, name)
        own = _files(mock, band, _SOMEWHERE if name else Sky())
        files |= {band_file(name, file): content for file, content in own.items()}
        properties |= {f"{name}." * bool(name) + key: v for key, v in mock.properties.items()}
    if quasar := next(iter(mocks.values())).quasar:
        files, properties = files | quasar.files(), properties | quasar.truth()
    for diagnostic in diagnostics:
        warn(message_of(diagnostic))
    truth = {
        "parameters": true_parameters(spec),
        "properties": true_weights(spec) | properties,
        "files": list(files),
        "mock": spec.model_dump(mode="json", exclude_none=True),
    }
    files["truth.yaml"] = to_yaml(truth).encode()
    files["run.yaml"] = (_HEADER + to_yaml(run_spec(spec, *mocks.values()))).encode()
    write_all(folder, files, overwrite)


def _files(mock: Mock, band: MockBand, sky: Sky) -> dict[str, bytes]:
    scale, (cos, _, sin, _) = band.data.pixel_scale, band.turn
    turned = replace(sky, matrix=(0.0 - cos, sin, sin, cos))

    psf = mock.wrong_psf or mock.psf

    def centred(values: np.ndarray, pixel: float = scale, **cards: Any) -> bytes:
        rows, columns = (frame.axis(max(size, 2), pixel) for size in values.shape)
        return image_bytes(values, turned.header(columns, rows) | cards)

    if seen := mock.visibilities:
        table = io.BytesIO()
        np.savetxt(table, seen.table, "%.9e", header="u v real imaginary weight")
        files = {"uv.txt": table.getvalue()}
    else:
        pivot = {"PHOTPLAM": 1e4 * band.data.wavelength} if band.data.wavelength else {}
        files = {"image.fits": centred(mock.image, scale, **pivot)}
        files["sigma.fits"] = centred(mock.sigma)
        kind = {"PSFKIND": psf.kind} if psf.oversampling == 1 else {}
        files["psf.fits"] = centred(psf.centred(), scale, **kind)
        if mock.wrong_psf:
            files["psf_true.fits"] = centred(mock.psf.centred(), scale, **kind)
    files["mask.fits"] = centred(mock.mask.astype(np.uint8))
    files["noiseless.fits"] = centred(mock.lensed + mock.light + mock.points)
    files["source.fits"] = image_bytes(mock.source, sky.header(*mock.source_axes))
    for name, source in list(mock.sources.items())[1:]:
        files[f"source_{name}.fits"] = image_bytes(source.picture, sky.header(*source.axes))
    if psf.oversampling > 1:
        fine = psf.centred(supersampled=True), scale / psf.oversampling
        files["psf_supersampled.fits"] = centred(*fine, PSFKIND=psf.kind)
    if mock.dpsi is not None:
        files["dpsi.fits"] = centred(mock.dpsi)
    if band.light:
        files["light.fits"] = centred(mock.light)
    return files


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


def _component(
    component: Component, radius: float, values: dict[str, float] | None = None
) -> dict[str, Any]:
    values = values or numbers_of(component)
    domains = component.table[component.type].domains(values)
    priors = {name: _prior(name, values[name], domain, radius) for name, domain in domains.items()}
    plane = component.model_dump(include={"redshift", "apparent", "source"}, exclude_none=True)
    if "source" in plane and values.get("b"):  # it trades with beta, whose error it must not hide
        priors["b"] = suggested.around(values["b"], 0, 3 * values["b"])
    return {"type": component.type, **plane, **priors}


def run_spec(spec: MockSpec, *mocks: Mock) -> dict[str, Any]:
    """From the mock of each band, in order."""
    mask, pixel = mocks[0].mask, spec.first.pixel_scale
    x, y = (axis[mask] for axis in frame.coordinates(mask.shape, pixel))
    radius = float(np.median(np.hypot(x, y))) + pixel
    pairs = zip(spec.each_band.items(), mocks, strict=True)
    bands = {name: _band(name, band, mock, radius, spec) for (name, band), mock in pairs}
    masses = {name: part for name, part in spec.lens.items() if name not in spec.unmodelled}
    lens = {name: _component(component, radius) for name, component in masses.items()}
    for name, component in masses.items():
        if component.light:  # a fit's light has no amplitude, so the ratio includes it
            p = spec.deflectors.light_at(component.light, spec.values)[1]
            ratio = {"mass_to_light": numbers_of(component)["mass_to_light"] * p["amplitude"]}
            lens[name] = _component(component, radius, ratio) | {"light": component.light}
    run: dict[str, Any] = {"bands": bands} if spec.bands else {"data": bands[""]["data"]}
    run |= {"lens": lens} | bands.get("", {})
    if spec.sources:
        own = run.get("sources", {})
        run["sources"] = {n: s | own.get(n, {}) for n, s in placed_sources(spec, mocks[0]).items()}
    if mocks[0].dpsi is not None:
        run["dpsi"] = suggested.dpsi(max(np.ptp(x), np.ptp(y)), pixel)
    run["redshifts"] = spec.redshifts and spec.redshifts.model_dump()
    run["cosmology"] = spec.cosmology and spec.cosmology.model_dump(exclude_none=True)
    run["kinematics"] = spec.kinematics and measured_kinematics(spec, spec.kinematics)
    run["sampler"] = {"type": "laplace"}
    run = {key: section for key, section in run.items() if section}
    return mocks[0].quasar.fitted_in(run) if mocks[0].quasar else run


def measured_kinematics(spec: MockSpec, spectrograph: Spectrograph) -> dict[str, Any]:
    """The `kinematics` of a fit: the true dispersion with its noise, and the true orbits."""
    noise = np.random.default_rng([spec.seed, 1]).normal() if spec.first.noise.add else 0.0
    value = true_weights(spec)["lens.velocity_dispersion"] + noise * spectrograph.error
    given = spectrograph.model_dump(mode="json", exclude_none=True)
    return {"velocity_dispersion": suggested.rounded(value, 5), **given}


def _band(name: str, band: MockBand, mock: Mock, radius: float, spec: MockSpec) -> dict[str, Any]:
    given, file = band.data, partial(band_file, name)
    data: dict[str, Any]
    if given.visibilities:
        data = {"visibilities": file("uv.txt"), "pixel_scale": given.pixel_scale}
        data["primary_beam"] = given.visibilities.primary_beam
    else:
        noise = {"sigma": file("sigma.fits"), "correlation": given.noise.correlation}
        psf = {"file": file("psf.fits"), "size": len(mock.psf.centred())}
        data = {"image": file("image.fits"), "noise": {k: v for k, v in noise.items() if v}}
        data["psf"] = psf
        data |= {"wavelength": given.wavelength} if given.wavelength else {}
    data |= {"mask": file("mask.fits"), "subpixels": suggested.subpixels(radius, given.pixel_scale)}
    each = {key: pixelated(mock, source.lensed, radius) for key, source in mock.sources.items()}
    light = {
        key: _component(part, radius, own_light(part, band))
        for key, part in (band.light or {}).items()
        if key not in spec.unmodelled
    }
    return {
        "data": data,
        **({"light": light} if light else {}),
        **(each if band.source else {}),
        **({"sources": each} if spec.sources else {}),
    }
