"""A spec and its data, as a function from named parameters to the evidence."""

import copy
from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Self

import numpy as np

from verykool.config.load import load_spec
from verykool.config.spec import SourceGrid, Spec, mass_profile
from verykool.core.diagnostics import Diagnostic, messages
from verykool.data.arcs import lensed_light, on_arcs, signal_to_noise
from verykool.data.observation import Observation
from verykool.data.observe import observe
from verykool.errors import InputError, suggest
from verykool.grids.adaptive import MESHES, vertex_pixels
from verykool.grids.grading import brightest_first
from verykool.grids.regular import RegularGrid
from verykool.inversion.evidence import Inversion
from verykool.inversion.setup import (
    Imaging,
    Perturbation,
    Point,
    Source,
    absolute_shapes,
    mask_extent,
)
from verykool.inversion.solution import Solution, solve
from verykool.lens.tracing import trace
from verykool.model.adapt import ROUNDS, read_weights, weights_from
from verykool.model.cost import measure, refuse_if_too_big
from verykool.parameters import Values, owned_by
from verykool.regularization import DPSI_PRIORS, REGULARIZATIONS
from verykool.regularization.weights import Weights


class Model:
    """Parameters are named as `galaxy.b`. Those left out of a call keep their `value`.

    `diagnostics` holds what reading the data gave cause to say.
    """

    def __init__(
        self, spec: Spec, observation: Observation | None = None, weights: Weights | None = None
    ) -> None:
        self.spec, self.entries, self.priors = spec, spec.entries(), spec.priors()
        self.diagnostics = [
            Diagnostic(code, f"{text} If it is settled, delete doubts.{code} from the spec.", True)
            for code, text in (spec.doubts or {}).items()
        ]
        self.observation = observation or observe(spec.data, self.diagnostics)
        self.defaults = self._defaults()
        self.size = measure(spec, self.observation)
        refuse_if_too_big(self.size, jobs=1)  # before the blur is built
        self.imaging = Imaging(self.observation, spec.data.subpixels)
        self.perturbation = self._perturbation()
        self.source = self.source_on(spec.source.grid)
        self.size = replace(self.size, source=self.source.size)
        refuse_if_too_big(self.size, jobs=1)  # a thinned grid is only now counted
        weights = weights or spec.weights
        if weights is None and isinstance(adapt := spec.source.regularization.adapt, Path):
            weights = read_weights(adapt, self.observation)
        self.source = replace(self.source, weights=weights)

    @property
    def needs_weights(self) -> bool:
        """Whether the source's prior is to follow the light, by weights that are not made yet."""
        return self.spec.source.regularization.adapt is True and self.source.weights is None

    @cached_property
    def inversion(self) -> Inversion:
        """Weights that no fit has made yet are made at the spec's values."""
        source = self.source
        for _ in range(ROUNDS if self.needs_weights else 0):
            weights = weights_from(Inversion(self.imaging, source), self.point())
            source = replace(source, weights=weights)
        return Inversion(self.imaging, source, self.perturbation)

    def with_weights(self, weights: Weights | None) -> Self:
        """The same model, under these weights of the source's prior."""
        other = copy.copy(self)
        other.source = replace(self.source, weights=weights)
        vars(other).pop("inversion", None)
        return other

    def with_lens(self, spec: Spec) -> Self:
        """The same data, source grid and weights, under a spec that differs only in its lens."""
        other = self.with_weights(self.source.weights)
        other.spec, other.entries, other.priors = spec, spec.entries(), spec.priors()
        other.diagnostics = []
        other.defaults = other._defaults()
        return other

    @property
    def notes(self) -> list[str]:
        """The messages of `diagnostics`."""
        return messages(self.diagnostics)

    @classmethod
    def from_yaml(cls, path: Path | str, settings: Iterable[str] = ()) -> Self:
        """`settings` are as for `--set`: "source.grid.n=2"."""
        return cls(load_spec(path, settings))

    @property
    def lens_is_free(self) -> bool:
        return any(self.entries[name].key[0] == "lens" for name in self.priors)

    @cached_property
    def lensed(self) -> np.ndarray:
        """The fitted pixels, less the lens light at the spec's values."""
        light = self.point().light
        return lensed_light(self.observation, self.imaging.light(light), absolute_shapes(light))

    def log_evidence(self, parameters: Values | None = None) -> float:
        """The `total` term. Raises NumericalError where floating point has no answer."""
        return self.inversion.log_evidence(self.point(parameters))

    def solve(self, parameters: Values | None = None) -> Solution:
        """The reconstruction, with every term of the evidence."""
        return solve(self.complete_inversion(), self.point(parameters))

    def complete_inversion(self) -> Inversion:
        return Inversion(self.imaging, self.inversion.source, self.perturbation, complete=True)

    def values(self, parameters: Values | None = None) -> dict[str, float]:
        """Every parameter but the derived ones."""
        values = dict(self.defaults)
        for name, value in (parameters or {}).items():
            if name not in values:
                raise InputError(f"No parameter '{name}' can be set. {suggest(name, values)}.")
            if value not in (domain := self.entries[name].domain):
                raise InputError(f"{name} is {value:g} but must be {str(domain).strip()}.")
            values[name] = float(value)
        return {name: values[e.given.same_as or name] for name, e in self.entries.items()}

    def point(self, parameters: Values | None = None) -> Point:
        values, spec, field = self.values(parameters), self.spec, self.perturbation
        return Point(
            lens=[
                (mass_profile(c, spec.redshifts), owned_by(n, values)) for n, c in spec.lens.items()
            ],
            light=[(c.profile, owned_by(n, values)) for n, c in spec.light.items()],
            source=owned_by("source", values),
            dpsi=field.regularization.with_strength(owned_by("dpsi", values)) if field else {},
            noise_scale=values.get("noise.scale", 1.0),
        )

    def derived(self, parameters: Values | None = None) -> dict[str, float]:
        return {
            f"{name}.{short}": value
            for name, (profile, p) in zip(self.spec.lens, self.point(parameters).lens, strict=True)
            for short, value in profile.derived(p).items()
        }

    def _defaults(self) -> dict[str, float]:
        defaults = {}
        for name, entry in self.entries.items():
            value, prior = entry.given.value, entry.prior
            if value is not None:
                defaults[name] = value
                if prior and not prior.period and not prior.low <= value <= prior.high:
                    self.diagnostics.append(
                        Diagnostic(
                            "value_outside_prior",
                            f"{name}: its value {value:g} lies outside its prior, "
                            f"{prior.low:g} to {prior.high:g}.",
                        )
                    )
            elif prior:
                defaults[name] = float(prior.from_unit(np.array(0.5)))
        return defaults

    def source_on(self, given: SourceGrid) -> Source:
        """The spec's source prior, on this grid."""
        observation = self.observation
        regularization = REGULARIZATIONS[self.spec.source.regularization.type]
        x, y = observation.coordinates
        if given.type == "regular":
            extent = given.extent
            if extent is None:
                u, v = trace(self.point().lens, x[observation.mask], y[observation.mask])
                pad = observation.pixel_scale
                extent = (u.min() - pad, u.max() + pad, v.min() - pad, v.max() + pad)
            return Source(regularization, RegularGrid(given.shape, extent))
        lit = self.imaging.blur.lit_pixels() if given.region == "mask" else None
        pixels = vertex_pixels(x.shape, given.n, lit)
        if given.thin > 1:
            kept = on_arcs(observation, self.lensed)[pixels]
            kept |= (np.array(pixels) // given.n % given.thin == 0).all(axis=0)
            pixels = pixels[0][kept], pixels[1][kept]
        if given.vertices and len(pixels[0]) > given.vertices:
            signal = signal_to_noise(observation, self.lensed)[pixels]
            order = brightest_first(pixels[0] // given.n, pixels[1] // given.n, signal)
            kept = np.sort(order[: given.vertices])
            pixels = pixels[0][kept], pixels[1][kept]
        if min(len(np.unique(axis)) for axis in pixels) < 2 or len(pixels[0]) < 4:
            raise InputError(
                f"source.grid.n: {given.n} leaves {len(pixels[0])} vertices, too few for a mesh. "
                "Lower it, or widen the mask."
            )
        mesh = MESHES[given.interpolation]
        core = given.n * observation.pixel_scale if mesh.smooth else 0.0
        return Source(regularization, mesh, (x[pixels], y[pixels]), core)

    def _perturbation(self) -> Perturbation | None:
        given = self.spec.dpsi
        if given is None:
            return None
        fitted = mask_extent(self.observation)
        grid = RegularGrid(given.shape, given.extent or fitted)
        beyond = [(grid.x[0] - fitted[0]) / grid.dx, (fitted[1] - grid.x[-1]) / grid.dx]
        beyond += [(grid.y[0] - fitted[2]) / grid.dy, (fitted[3] - grid.y[-1]) / grid.dy]
        if max(beyond) > 2:
            self.diagnostics.append(
                Diagnostic(
                    "dpsi_extent",
                    "dpsi.extent does not cover the mask, so the deflection of δψ is extrapolated "
                    "to the pixels beyond it. Widen it, or leave it out.",
                )
            )
        regularization = DPSI_PRIORS[given.regularization.type]
        return Perturbation(grid, regularization, given.mirror_y, self.imaging)
