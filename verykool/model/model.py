"""A spec and its data, as a function from named parameters to the evidence."""

import copy
import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np

from verykool.blocks import BLOCKS
from verykool.config.load import load_spec
from verykool.config.spec import BandSpec, Spec
from verykool.core.diagnostics import Diagnostic, in_band, messages
from verykool.data.observation import Observation
from verykool.data.observe import observe
from verykool.data.registration import SAME_FRAME, Registration, register
from verykool.errors import InputError, suggest
from verykool.grids.regular import RegularGrid
from verykool.inversion.bands import Inversions
from verykool.inversion.dataset import Dataset
from verykool.inversion.evidence import Inversion
from verykool.inversion.kinds import kind_of
from verykool.inversion.psf_errors import FreeLens
from verykool.inversion.setup import BandPoint, Perturbation, Point, Source, mask_extent
from verykool.inversion.solution import Solution, solve
from verykool.lens.tracing import Tracer
from verykool.model.adapt import ROUNDS, held_from, read_weights
from verykool.model.arcs import find_arcs
from verykool.model.band import Band
from verykool.model.cost import measure, refuse_if_too_big
from verykool.model.galaxy_terms import galaxy_terms
from verykool.model.points import images_term, point_blocks, with_points
from verykool.parameters import MEASURED, Values, owned_by
from verykool.regularization import DPSI_PRIORS
from verykool.regularization.weights import EachWeights, Weights, gathered, held_psf, maps_of
from verykool.terms import TERMS
from verykool.terms.base import Term
from verykool.terms.images import OWNER

_DITHERS = 6


class Model:
    """Parameters are named as `galaxy.b`. Those left out of a call keep their `value`.

    `diagnostics` holds what reading the data gave cause to say. With several bands, `observation`
    and `weights` are given as one for each, and `placed` may stand in for their WCS.
    """

    def __init__(
        self,
        spec: Spec,
        observation: Observation | Sequence[Observation] | None = None,
        weights: Weights | Sequence[Weights | None] | None = None,
        *,
        placed: Sequence[Registration] | None = None,
    ) -> None:
        self.spec, self.entries, self.priors = spec, spec.entries(), spec.priors()
        self._specs = specs = spec.each_band
        self._blocks = [
            {name: light.profile for name, light in band.light.items()}
            | {name: BLOCKS[block.type] for name, block in band.blocks.items()}
            for band in specs
        ]
        self.diagnostics = [
            Diagnostic(code, f"{text} If it is settled, delete doubts.{code} from the spec.", True)
            for code, text in (spec.doubts or {}).items()
        ]
        seen = _each("observation", observation, specs) or [self._observed(s) for s in specs]
        by_name = {band.name: own for band, own in zip(specs, seen, strict=True)}
        placed = placed or register(by_name, self.diagnostics)
        self._check_frames(placed)
        self.defaults = self._defaults()
        if spec.point_source and observation is None:
            seen = [self._with_points(*each) for each in zip(specs, seen, placed, strict=True)]
        self.size = measure(spec, seen)
        refuse_if_too_big(self.size, jobs=1)  # before the blur is built
        self.datasets: list[Dataset] = [
            kind_of(own)(own, band.data.subpixels, place)
            for band, own, place in zip(specs, seen, placed, strict=True)
        ]
        for band, dataset in zip(specs, self.datasets, strict=True):
            dataset.wavelength = math.inf if dataset.observation.visibilities else band.wavelength
        self.perturbation, self.terms = self._perturbation(), dict[str, Term]()
        given = _each("weights", weights, specs) or spec.weights
        parts = zip(specs, self.datasets, self.point().bands, given, strict=True)
        self.bands = [self._band(*each) for each in parts]
        self.size = self.size.with_sources([band.sources.size for band in self.bands])
        refuse_if_too_big(self.size, jobs=1)  # a thinned grid is only now counted
        self.spec = self._with_markers()
        self.terms = self._terms()

    def _with_points(self, band: BandSpec, seen: Observation, frame: Registration) -> Observation:
        assert self.spec.point_source is not None
        with in_band(band.name, self.diagnostics):
            return with_points(seen, self.spec.point_source, band, self.values(), frame)

    def _with_markers(self) -> Spec:
        """The spec, with `seen_at` for each mass that is centred on a source's light."""
        lens = dict(self.spec.lens)
        for name, part in (each for each in lens.items() if each[1].source and not each[1].seen_at):
            which, pairs = self.spec.source_names.index(part.source or ""), self.point().bands
            band, own = max(zip(self.bands, pairs, strict=True), key=lambda pair: pair[0].signal)
            if (arcs := find_arcs(band, own.offset, which)) is None:
                raise InputError(
                    f"lens.{name}: the arcs of {part.source} are too faint to centre it on. Give "
                    "seen_at: [[x, y], ...], the places of that source's images."
                )
            marks = arcs.markers(own.tracer.to(own.depths[which]))
            lens[name] = part.model_copy(update={"seen_at": marks})
        return self.spec if lens == self.spec.lens else self.spec.model_copy(update={"lens": lens})

    def _observed(self, band: BandSpec) -> Observation:
        with in_band(band.name, self.diagnostics):
            return observe(band.data, self.diagnostics)

    def _band(
        self, spec: BandSpec, dataset: Dataset, given: BandPoint, weights: Weights | None
    ) -> Band:
        with in_band(spec.name, self.diagnostics):
            maps = maps_of(weights, len(spec.sources))
            for k, source in enumerate(spec.sources.values()):
                if not maps[k] and isinstance(adapt := source.regularization.adapt, Path):
                    maps[k] = read_weights(adapt, dataset.observation, spec.name, k)
            placed = self.spec.sources
            regions = [placed[name].region if placed else None for name in spec.sources]
            return Band(spec, dataset, given, gathered(maps, held_psf(weights)), regions)

    def _check_frames(self, placed: Sequence[Registration]) -> None:
        """Lens light is placed in its own band's frame, so a place cannot be shared across two."""
        frames = {band.key: place for band, place in zip(self._specs, placed, strict=True)}
        for name, entry in self.entries.items():
            if (link := entry.given.same_as) and entry.key[-1] in ("x0", "y0", "theta"):
                ours, theirs = (
                    frames.get(e.key[:2], SAME_FRAME) for e in (entry, self.entries[link])
                )
                if ours != theirs:
                    raise InputError(
                        f"{name} cannot follow {link}: light is placed in its own band's frame, "
                        "and these two frames differ. Give it a value or a prior of its own."
                    )

    @property
    def observation(self) -> Observation:
        """The first band's."""
        return self.datasets[0].observation

    @property
    def source(self) -> Source:
        """The first band's."""
        return self.bands[0].source

    @property
    def lensed(self) -> np.ndarray:
        """The first band's."""
        return self.bands[0].lensed

    @property
    def inversion(self) -> Inversion:
        """The first band's."""
        return self.inversions.each[0]

    @property
    def observations(self) -> list[Observation]:
        return [dataset.observation for dataset in self.datasets]

    @property
    def weights(self) -> EachWeights:
        """Those that were given, or that a fit has made."""
        return tuple(band.sources.weights for band in self.bands)

    @property
    def needs_weights(self) -> bool:
        return any(band.needs_weights for band in self.bands)

    @property
    def rounds(self) -> int:
        """Of making weights. Several sources take one more, as their first are only envelopes."""
        return ROUNDS + (len(self.spec.source_names) > 1) if self.needs_weights else 0

    @cached_property
    def inversions(self) -> Inversions:
        """Weights that no fit has made yet are made at the spec's values."""
        weights = self.weights
        for _ in range(self.rounds):
            weights = self.reweighted(self.inverting(weights), self.point())
        return self.inverting(weights, linear_step=True)

    def inverting(
        self, weights: EachWeights, linear_step: bool = False, complete: bool = False
    ) -> Inversions:
        """Under these weights. With `linear_step` they solve for any δψ as the paper does."""
        field = self.perturbation if linear_step and len(self.bands) == 1 else None
        return Inversions(
            Inversion(band.dataset, replace(band.sources, weights=own), field, complete)
            for band, own in zip(self.bands, weights, strict=True)
        )

    def reweighted(
        self,
        inversions: Inversions,
        point: Point,
        lens: Sequence[FreeLens] = (),
        keep_psf: bool = False,
    ) -> EachWeights:
        """What each band is to hold of the solution at `point`: weights, and its PSF's parts.

        With `keep_psf`, a PSF's correction may be dropped, but is not fitted again.
        """
        pairs = zip(self.bands, inversions.at(point), strict=True)
        return tuple(
            held_from(band, inversion, own, lens[k] if lens else None, keep_psf)
            for k, (band, (inversion, own)) in enumerate(pairs)
        )

    def with_bands(self, bands: Iterable[Band]) -> Self:
        """The same data, under other source grids or weights."""
        other = copy.copy(self)
        other.bands = list(bands)
        other.size = self.size.with_sources([band.sources.size for band in other.bands])
        vars(other).pop("inversions", None)
        return other

    def mesh_scatter(self, point: Point) -> float:
        """The rms of log P at this point, over equally good choices of a grid's `vertices`."""
        variance = 0.0
        for band, own in zip(self.bands, point.bands, strict=True):
            if any(
                s.grid.type == "adaptive" and s.grid.vertices for s in band.spec.sources.values()
            ):
                sources = (band.with_grids(lambda g, _: g, k).sources for k in range(_DITHERS))
                heights = [Inversion(band.dataset, each).log_evidence(own) for each in sources]
                variance += float(np.var(heights, ddof=1))
        return variance**0.5

    def with_weights(self, weights: EachWeights) -> Self:
        """The same model, under these weights of the sources' priors."""
        pairs = zip(self.bands, weights, strict=True)
        return self.with_bands(band.with_weights(own) for band, own in pairs)

    def with_lens(self, spec: Spec) -> Self:
        """The same data, source grids and weights, under a spec with another lens or no δψ."""
        other = self.with_bands(self.bands)
        other.spec, other.entries, other.priors = spec, spec.entries(), spec.priors()
        other.diagnostics, other.perturbation = [], self.perturbation if spec.dpsi else None
        other.defaults = other._defaults()
        other.terms = other._terms()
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
        return any(self.entries[name].is_of_lens for name in self.priors)

    def log_evidence(self, parameters: Values | None = None) -> float:
        """The `total` term. Raises NumericalError where floating point has no answer."""
        return self.inversions.log_evidence(self.point(parameters))

    def solve(self, parameters: Values | None = None) -> Solution:
        """The reconstruction, with every term of the evidence."""
        return solve(self.complete_inversions(), self.point(parameters))

    def complete_inversions(self) -> Inversions:
        return self.inverting(self.inversions.weights, linear_step=True, complete=True)

    def values(self, parameters: Values | None = None) -> dict[str, float]:
        """Every parameter but the derived ones."""
        values = dict(self.defaults)
        for name, value in (parameters or {}).items():
            if name not in values and name.endswith(MEASURED):  # as a result's parameters have
                continue
            if name not in values:
                raise InputError(f"No parameter '{name}' can be set. {suggest(name, values)}.")
            if value not in (domain := self.entries[name].domain):
                raise InputError(f"{name} is {value:g} but must be {str(domain).strip()}.")
            values[name] = float(value)
        return {name: values[e.given.same_as or name] for name, e in self.entries.items()}

    def point(self, parameters: Values | None = None) -> Point:
        values, spec, field = self.values(parameters), self.spec, self.perturbation
        deflectors = spec.deflectors
        tracer, depths = Tracer(deflectors.at(values)), deflectors.distances.depths(values)
        dpsi = field.regularization.with_strength(owned_by("dpsi", values)) if field else {}
        bands = tuple(
            BandPoint(
                tracer=tracer,
                sources=[_prior(band.prefix + name, values) for name in band.sources],
                dpsi=dpsi,
                blocks=[(b, owned_by(band.prefix + n, values)) for n, b in blocks.items()]
                + [*point_blocks(spec.point_source, values, dataset.registration.moved(offset))],
                noise_scale=values.get(f"{band.prefix}noise.scale", 1.0),
                offset=offset,
                depths=tuple(depths.values()),
            )
            for band, blocks, dataset in zip(self._specs, self._blocks, self.datasets, strict=True)
            for offset in [band.offset_in(values)]
        )
        return Point(
            bands, [(term, values | owned_by(n, values)) for n, term in self.terms.items()]
        )

    def derived(self, parameters: Values | None = None) -> dict[str, float]:
        values, deflectors = self.values(parameters), self.spec.deflectors
        masses, depths = deflectors.at(values), list(deflectors.distances.depths(values).items())
        betas = {key: 1 / t for name, t in depths[1:] if (key := f"{name}.beta") not in values}
        return betas | {
            f"{name}.{short}": value
            for name, (profile, p) in zip(self.spec.lens, masses, strict=True)
            for short, value in profile.derived(p).items()
        }

    def _terms(self) -> dict[str, Term]:
        listed = {name: TERMS[term.type] for name, term in self.spec.terms.items()}
        listed |= {OWNER: images_term(self.spec)} if self.spec.point_source else {}
        return listed | galaxy_terms(self.spec, self.values())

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

    def _perturbation(self) -> Perturbation | None:
        given = self.spec.dpsi
        if given is None:
            return None
        fitted = mask_extent(self.datasets)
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
        return Perturbation(grid, regularization, given.mirror_y, self.datasets[0])


def _prior(source: str, values: Values) -> Values:
    return {k: v for k, v in owned_by(source, values).items() if k not in ("beta", "redshift")}


def _each(what: str, given: Any, bands: Sequence[BandSpec]) -> Sequence[Any]:
    if given is None:
        return ()
    each = given if isinstance(given, Sequence) else [given]
    if len(each) != len(bands):
        raise InputError(f"{what}: give one for each of the spec's {len(bands)} band(s), in order.")
    return each
