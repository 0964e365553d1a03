"""A finished fit. docs/results.md describes each field under its name in the file."""

from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from verykool.config.spec import Spec, mass_profile
from verykool.config.stored import stored_spec
from verykool.core import files
from verykool.core.diagnostics import Diagnostic, messages, reliable
from verykool.data.observation import Observation
from verykool.data.psf import Psf
from verykool.data.wcs import Sky
from verykool.lens.tracing import Lens
from verykool.parameters import owned_by
from verykool.regularization.weights import Weights
from verykool.results import storage
from verykool.results.parts import DpsiMap, Fitted, Posterior, SourceMap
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

    def __post_init__(self) -> None:
        """What follows from the diagnostics is derived here, so that `replace` keeps it true."""
        diagnostics, said = self.diagnostics, messages(self.diagnostics)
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
        return stored_spec(self.config).with_weights(self.weights)

    @property
    def observation(self) -> Observation:
        """The data as fitted. With `spec` they make the fit's model, and no file is read."""
        data, (row, column) = self.data, self.data.psf_origin
        psf = Psf(data.psf, (int(row), int(column)), data.psf_oversampling)
        pixels = data.image, data.sigma, data.mask
        return Observation(
            *pixels, psf, data.pixel_scale, data.correlation, self.sky, data.sky_scatter
        )

    @property
    def lens(self) -> Lens:
        """The mass profiles at the MAP."""
        return [
            (mass_profile(component, self.spec.redshifts), owned_by(name, self.parameters))
            for name, component in self.spec.lens.items()
        ]

    @property
    def lensed(self) -> np.ndarray:
        """The image less the fitted lens light."""
        return self.data.image if self.light is None else self.data.image - self.light

    @property
    def noise(self) -> np.ndarray:
        """σ times the fitted scale."""
        return self.data.sigma * self.parameters.get("noise.scale", 1.0)

    @property
    def reduced_chi2(self) -> float:
        return -2 * self.terms["chi2"] / int(self.data.mask.sum())
