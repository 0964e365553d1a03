"""A finished fit. docs/reference/results.md describes each field under its name in the file."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from verykool.blocks.psf import HeldPsf
from verykool.config.sources import SOLE
from verykool.config.spec import BandSpec, Spec
from verykool.config.stored import stored_spec
from verykool.core import files
from verykool.core.diagnostics import Diagnostic, apart, messages, reliable
from verykool.data.gridded import Gridded
from verykool.data.observation import Observation
from verykool.data.registration import SAME_FRAME, Registration
from verykool.data.wcs import Sky
from verykool.lens.tracing import Lens, seen_by
from verykool.regularization.weights import Weights, gathered, maps_of, with_psf
from verykool.results import storage
from verykool.results.explanations import Explanations
from verykool.results.parts import BandFit, DpsiMap, Estimate, Fitted, Posterior, SourceMap
from verykool.results.scan import Scan


class _Derived(list[str]):
    """Warnings that are the messages of some diagnostics, and go when those do."""


@dataclass(frozen=True)
class Result:
    config: str
    free: str
    version: str
    data: Fitted
    sky: Sky
    posterior: Posterior | None
    evidence: dict[str, Any]
    parameters: dict[str, float]
    terms: dict[str, float]
    model: np.ndarray
    residuals: np.ndarray
    light: np.ndarray | None
    amplitudes: np.ndarray | None
    source: SourceMap
    dpsi: DpsiMap | None
    warnings: list[str]
    versions: dict[str, str]
    checksums: dict[str, str]
    diagnostics: list[Diagnostic] = field(default_factory=list)
    weights: Weights | None = None
    scan: Scan | None = None
    properties: dict[str, Estimate] = field(default_factory=dict)
    bands: dict[str, BandFit] = field(default_factory=dict)
    registration: Registration = SAME_FRAME
    visibilities: Gridded | None = None
    maps: dict[str, np.ndarray] = field(default_factory=dict)
    explanations: Explanations | None = None
    held_psf: HeldPsf | None = None
    sources: dict[str, SourceMap] = field(default_factory=dict)
    points: np.ndarray | None = None
    property_samples: dict[str, np.ndarray] = field(default_factory=dict)
    remarks: list[Diagnostic] = field(default_factory=list)

    def __post_init__(self) -> None:
        """What follows from the diagnostics is derived here, so that `replace` keeps it true."""
        (diagnostics, remarks), said = apart(self.diagnostics), messages(self.diagnostics)
        vars(self).update(remarks=list(dict.fromkeys([*self.remarks, *remarks])))
        if not isinstance(self.warnings, _Derived):  # a caller's own have no codes
            doubt = not diagnostics and not self.evidence.get("reliable", True)
            new = [Diagnostic("uncoded", text, doubt) for text in self.warnings if text not in said]
            diagnostics = diagnostics + new
        evidence = self.evidence | {"reliable": reliable(diagnostics)}
        warnings = _Derived(messages(diagnostics))
        vars(self).update(diagnostics=diagnostics, evidence=evidence, warnings=warnings)

    @staticmethod
    def load(path: Path | str) -> "Result":
        """Read a file that any release wrote. Raises InputError if it is not a whole result."""
        return Result(**storage.read(Path(path)))

    def save(self, path: Path | str, overwrite: bool = False) -> None:
        """Write the HDF5 file, whole or not at all. An existing file needs `overwrite`."""
        path = Path(path).expanduser()
        files.refuse_to_replace([path], overwrite)
        files.writable_folder(path.parent)
        files.write_atomically(path, self.to_bytes())

    def to_bytes(self) -> bytes:
        """The content of the HDF5 file."""
        return storage.to_bytes(vars(self))

    @property
    def reliable(self) -> bool:
        """False if any diagnostic casts doubt on the answer."""
        return bool(self.evidence["reliable"])

    @cached_property
    def spec(self) -> Spec:
        fits: list[BandFit | Result] = [*self.bands.values()] or [self]
        weights = [with_psf(fit.weights, fit.held_psf) for fit in fits]
        return stored_spec(self.config).with_weights(weights)

    @property
    def views(self) -> dict[str, "Result"]:
        """Each band as if it were a fit of one image. Such a fit is its own view, named ""."""
        return self._views or {"": self}

    @property
    def band(self) -> BandFit:
        """Its fields that are those of its first band."""
        return BandFit(**{each.name: getattr(self, each.name) for each in fields(BandFit)})

    @property
    def first(self) -> "Result":
        """The view of the first band, whose frame is the lens's."""
        return next(iter(self.views.values()))

    @cached_property
    def _views(self) -> dict[str, "Result"]:
        return {band.name: self._view(band) for band in self.spec.each_band} if self.bands else {}

    def _renamed(self, own: Callable[[Iterable[str]], dict[str, str]]) -> dict[str, Any]:
        """Its fields that go by name, with the new names that `own` gives to those it keeps."""
        found: dict[str, Any] = {}
        for key in ("parameters", "properties", "property_samples"):
            values = getattr(self, key)
            found[key] = {new: values[old] for old, new in own(values).items()}
        posterior = self.posterior
        return found | {"posterior": posterior and posterior.renamed(own(posterior.names))}

    def _view(self, band: BandSpec) -> "Result":
        def own(names: Iterable[str]) -> dict[str, str]:
            kept = (n for n in names if n.partition(".")[0] not in self.bands.keys() - {band.name})
            return {name: name.removeprefix(band.prefix) for name in kept}

        fit = self.bands[band.name]
        moved = replace(fit, registration=fit.registration.moved(band.offset_in(self.parameters)))
        view = replace(
            self,
            **vars(moved),
            bands={},
            **self._renamed(own),
        )
        alone = self.spec.with_bands([replace(band, name="", offset=None)])
        vars(view)["spec"] = alone.with_weights([with_psf(fit.weights, fit.held_psf)])
        vars(view)["lens"] = self.lens  # its stars follow the first band's light
        return view

    @cached_property
    def source_views(self) -> dict[str, "Result"]:
        """Each source of the first band, as if it were the only one, and called `source`.

        Its `lens` is that which it sees, and its `light` has the other sources' arcs too.
        """
        if self.bands:
            return self.first.source_views
        if not self.spec.sources:
            return dict.fromkeys(self.spec.source_names, self)
        return {name: self._source_view(k, name) for k, name in enumerate(self.spec.sources)}

    def _source_view(self, which: int, name: str) -> "Result":
        spec, others = self.spec, set(self.spec.source_names) - {name}

        def own(names: Iterable[str]) -> dict[str, str]:
            parts = ((n, *n.partition(".")) for n in names)
            return {n: f"{SOLE}.{b}" if a == name else n for n, a, _, b in parts if a not in others}

        arcs = [each.image for n, each in self.sources.items() if n in others]
        lights = [each for each in (self.light, *arcs) if each is not None]
        weights = gathered([maps_of(self.weights, which + 1)[which]], None)
        view = replace(
            self,
            source=self.sources.get(name, self.source),
            sources={},
            light=np.sum(lights, axis=0) if lights else None,
            weights=weights,
            **self._renamed(own),
        )
        alone = spec.model_copy(update={"source": spec.each_band[0].sources[name], "sources": None})
        vars(view)["spec"] = alone.with_weights([with_psf(weights, self.held_psf)])
        depths = spec.deflectors.distances.depths(self.parameters)
        vars(view)["lens"] = seen_by(self.lens, depths[name])
        return view

    @property
    def observation(self) -> Observation:
        """The data as fitted. With `spec` they make the fit's model, and no file is read."""
        data, psf = self.data, self.data.whole_psf
        pixels = data.image, data.sigma, data.mask
        noise = data.correlation, self.sky, data.sky_scatter
        return Observation(
            *pixels, psf, data.pixel_scale, *noise, {}, data.zero_point, self.visibilities
        )

    @property
    def observations(self) -> list[Observation]:
        """That of each band."""
        return [view.observation for view in self.views.values()]

    @property
    def count(self) -> int:
        """The number of real data in all bands: fitted pixels, and two for each visibility."""
        return sum(observation.count for observation in self.observations)

    @property
    def places(self) -> tuple[np.ndarray, np.ndarray]:
        """x and y of every pixel, in the lens's frame."""
        return self.registration(*self.observation.coordinates)

    @cached_property
    def lens(self) -> Lens:
        """The mass profiles at the MAP."""
        return self.spec.deflectors.at(self.parameters)

    @property
    def lensed(self) -> np.ndarray:
        """The image less the fitted lens light and point images."""
        return self.data.image - self.not_arcs

    @property
    def not_arcs(self) -> np.ndarray | float:
        """The model's lens light and point images."""
        return sum((each for each in (self.light, self.points) if each is not None), 0.0)

    @property
    def noise(self) -> np.ndarray:
        """σ times the fitted scale."""
        return self.data.sigma * self.parameters.get("noise.scale", 1.0)

    @property
    def reduced_chi2(self) -> float:
        return -2 * self.terms["chi2"] / self.count
