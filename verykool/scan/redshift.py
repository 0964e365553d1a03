"""A halo's redshift, freed: the evidence and the mass along the line of sight.

The posterior has a kink at the lens's plane, and may have a peak on either side of it. So the halo
and the lens are fitted at each of a set of redshifts, where Laplace's approximation gives log Z,
and the redshift is integrated numerically. Its prior is uniform from 0 to the first source.
"""

import itertools
import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import integrate, interpolate

from verykool.model.explain import NONLINEAR, Standing
from verykool.model.fitting import Fitter
from verykool.model.target import Target
from verykool.parameters import owned_by
from verykool.regularization.weights import EachWeights
from verykool.results.parts import Estimate
from verykool.results.scan import LineOfSight
from verykool.scan.exact import HaloFits, with_component, without_weights
from verykool.scan.families import Family
from verykool.scan.stage import Stage

# The first redshifts, as shares of the way from the lens to us, and to the source.
_IN_FRONT, _BEHIND = (0.2, 0.45, 0.7, 0.95), (0.08, 0.2, 0.4, 0.65, 0.9)
_HOPELESS = 30.0  # in log Z below the top: no fit is made farther out
_RELEVANT = 6.0  # the same: the curve is refined only above this
_SAG = 0.3  # in log Z: a redshift is added where the curve may leave its chord by more
_MOST_ADDED = 8
_FINE, _DRAWS = 400, 1000


@dataclass(frozen=True)
class Node:
    """The fit with the halo on the plane of `family`."""

    family: Family
    halo: str
    standing: Standing

    @cached_property
    def log_z(self) -> float:
        """Up to a constant. A merit lacks the density of the prior on log mass."""
        low, high = self.family.ranges[self.family.strength]
        return self.standing.merit - math.log(math.log(high / low))

    @cached_property
    def best(self) -> dict[str, float]:
        target = self.standing.target
        return target.named(target.chart.inside(self.standing.u))

    def moved_to(self, redshift: float, fitter: Fitter) -> "Node":
        """It starts with the same deflection, where it is seen now."""
        family, p = self.family.at(redshift), owned_by(self.halo, self.best)
        p |= family.with_b(self.family.b(p), p)
        target = with_component(self.standing.target, self.halo, family, p)
        u = target.located(self.best | {f"{self.halo}.{key}": value for key, value in p.items()})
        node = Node(family, self.halo, Standing(target, fitter.ascend(target, u, tune=False).u))
        if node.log_z > self.log_z + NONLINEAR:
            node = Node(
                family, self.halo, Standing(target, fitter.ascend(target, node.standing.u).u)
            )
        return node

    def own_weights(self, fitter: Fitter) -> EachWeights | None:
        """The source weights and PSF that are made with this halo in place, if any are made."""
        held = self.standing.target
        target = replace(without_weights(held.model), foreground=held.foreground)
        if not target.model.needs_weights:
            return None
        return fitter.refine(target, [self.standing.u], roughly=True)[0].target.inversions.weights

    def under(self, weights: EachWeights, fitter: Fitter) -> "Node":
        held = self.standing.target
        target = Target.of(held.model.with_weights(weights), held.guard)
        target = replace(target, foreground=held.foreground)
        return replace(self, standing=Standing(target, fitter.ascend(target, self.standing.u).u))

    def rise_from(self, other: str, fitter: Fitter) -> float:
        """How much higher log P peaks with that other halo than without it."""
        held = self.standing.target
        lens = {name: part for name, part in held.model.spec.lens.items() if name != other}
        model = held.model.with_lens(held.model.spec.model_copy(update={"lens": lens}))
        target = replace(Target.of(model, held.guard), foreground=held.foreground)
        height = fitter.objective(held.problem).spot(self.standing.u).height
        return height - fitter.ascend(target, target.located(self.best)).height

    def draws(self, deviates: np.ndarray) -> np.ndarray:
        """Rows of x, y, ln b and the ln of any shape, from rows of standard normal numbers."""
        target, linear, family = self.standing.target, self.standing.linear.freed, self.family
        precision = (linear.curvature(linear.lens) + linear.terms + linear.prior).matrix
        names = list(target.model.priors)
        own = [names.index(f"{self.halo}.{key}") for key in ("x0", "y0", *family.ranges)]
        within = np.searchsorted(target.lens, own)
        u = np.tile(self.standing.u, (len(deviates), 1))
        u[:, own] += deviates @ np.linalg.cholesky(np.linalg.inv(precision)[within][:, within]).T
        rows = target.chart.inside(u)[:, own]
        rows[:, 2] = [family.b(dict(zip(family.ranges, row, strict=True))) for row in rows[:, 2:]]
        return np.column_stack([rows[:, :2], np.log(rows[:, 2:])])


class _Track:
    """The fits behind one foreground, by redshift. Each starts from its neighbour."""

    def __init__(self, first: Node, fitter: Fitter) -> None:
        self._fitter, self._start, family = fitter, first.family.redshift, first.family
        self.nodes, self._lens = {self._start: first}, family.redshifts.lens

    @property
    def top(self) -> Node:
        return max(self.nodes.values(), key=lambda node: node.log_z)

    def walk(self, redshifts: list[float]) -> None:
        """Outwards, and always past the lens, so that the curve is known on both its sides."""
        for sign in (-1, 1):
            last = self.nodes[self._start]
            for z in (z for z in redshifts[::sign] if sign * (z - self._start) > 0):
                self.nodes[z] = last = last.moved_to(z, self._fitter)
                if sign * (z - self._lens) > 0 and last.log_z < self.top.log_z - _HOPELESS:
                    break

    def split(self, low: float, high: float, floor: float) -> None:
        """Add the redshift halfway, if either end lies above the `floor`."""
        ends = [self.nodes[z] for z in (low, high) if z in self.nodes]
        if ends and (start := max(ends, key=lambda node: node.log_z)).log_z > floor:
            self.nodes[(low + high) / 2] = start.moved_to((low + high) / 2, self._fitter)


def along_the_line(stage: Stage, halo: str, fits: HaloFits) -> list[Node]:
    """The best fit at each redshift, in order, for this halo of the `stage`.

    Patches that were chosen beside a subhalo make up for its wrong redshift, and so favour it. Each
    redshift therefore has the best of three foregrounds: none, that one, and the best redshift's.

    The smooth fit's source weights and PSF have taken up part of the halo's effect, which biases
    its redshift. So they are made again at the best of the first redshifts, and held from there on.
    """
    family, fitter = stage.bare.family, fits.fitter
    first = first_redshifts(lens := family.redshifts.lens, family.redshifts.source)
    tracks = [_Track(Node(family, halo, base.standing), fitter) for base in stage.bases]
    for track in tracks:
        track.walk(first)
    top = max((track.top for track in tracks), key=lambda node: node.log_z)
    if weights := top.own_weights(fitter):
        tracks = [_Track(track.top.under(weights, fitter), fitter) for track in tracks]
        for track in tracks:
            track.walk(first)
        top = max((track.top for track in tracks), key=lambda node: node.log_z)
    if fits.explain and (z := top.family.redshift) != lens:
        bare = tracks[0].nodes.get(z, top)
        other = Node(bare.family, halo, bare.standing.explained(fitter))
        if other.standing.parts and other.log_z > top.log_z:
            tracks.append(_Track(other, fitter))
            tracks[-1].walk(first)
    for _ in range(_MOST_ADDED):
        nodes = _best_of(tracks)
        redshifts, log_z = curve(nodes)
        if (k := roughest(redshifts, log_z, lens)) is None:
            break
        for track in tracks:
            track.split(redshifts[k], redshifts[k + 1], log_z[k : k + 2].max() - _RELEVANT)
    return _best_of(tracks)


def first_redshifts(lens: float, source: float) -> list[float]:
    front = [lens * (1 - share) for share in _IN_FRONT[::-1]]
    return [*front, lens, *(lens + share * (source - lens) for share in _BEHIND)]


def _best_of(tracks: list[_Track]) -> list[Node]:
    return [
        max((each.nodes[z] for each in tracks if z in each.nodes), key=lambda node: node.log_z)
        for z in sorted({z for each in tracks for z in each.nodes})
    ]


def curve(nodes: list[Node]) -> tuple[np.ndarray, np.ndarray]:
    """Their redshifts, and their log Z less that at the lens."""
    redshifts, log_z = np.array([(node.family.redshift, node.log_z) for node in nodes]).T
    return redshifts, log_z - log_z[redshifts == nodes[0].family.redshifts.lens]


def roughest(redshifts: np.ndarray, log_z: np.ndarray, lens: float) -> int | None:
    """The interval whose share of the integral is least well known. None if all are known."""
    widths = np.diff(redshifts)
    bends = np.abs(np.diff(np.diff(log_z) / widths)) / (widths[:-1] + widths[1:])
    bends = np.pad(np.where(redshifts[1:-1] == lens, 0, bends), 1)
    sags = np.maximum(bends[:-1], bends[1:]) * widths**2 / 4
    sags = np.maximum(sags, np.abs(np.diff(log_z)) / 16)  # as a parabola's, four σ from its peak
    heights = np.maximum(log_z[:-1], log_z[1:]) - log_z.max()
    wanted = (sags > _SAG) & (heights + sags.clip(max=_RELEVANT) > -_RELEVANT)
    scores = heights + np.log(widths * sags + 1e-300)
    return int(np.where(wanted, scores, -np.inf).argmax()) if wanted.any() else None


def posterior(
    redshifts: np.ndarray, log_z: np.ndarray, lens: float, source: float
) -> tuple[np.ndarray, np.ndarray, float]:
    """A fine grid of redshifts, the density there, and the log of the prior's mean of Z."""
    knots = [0.0, *redshifts, source]
    count = _FINE // len(redshifts)
    grid = np.unique([np.linspace(low, high, count) for low, high in itertools.pairwise(knots)])
    logs = np.empty(len(grid))
    for side in (np.less_equal, np.greater_equal):  # no curve is drawn through the kink
        z, own = redshifts[side(redshifts, lens)], side(grid, lens)
        smooth = interpolate.Akima1DInterpolator(z, log_z[side(redshifts, lens)], method="makima")
        logs[own] = smooth(grid[own].clip(z[0], z[-1]))
    density = np.exp(logs - logs.max())
    total = float(integrate.trapezoid(density, grid))
    return grid, density / total, float(logs.max()) + math.log(total / source)


def summarized(nodes: list[Node], rng: np.random.Generator) -> LineOfSight:
    family, (redshifts, log_z) = nodes[0].family, curve(nodes)
    lens, source = family.redshifts.lens, family.redshifts.source
    grid, density, gain = posterior(redshifts, log_z, lens, source)
    below = integrate.cumulative_trapezoid(density, grid, initial=0)
    drawn = np.interp((np.arange(_DRAWS) + 0.5) / _DRAWS, below, grid)
    # Every redshift has the same deviates, so that a draw can be interpolated between them.
    deviates = rng.standard_normal((_DRAWS, 2 + len(family.ranges)))
    each = np.array([node.draws(deviates) for node in nodes])

    def quantities(plane: Family, row: np.ndarray) -> dict[str, float]:
        b, *shape = np.exp(row[2:]).tolist()
        p = plane.with_b(b, dict(zip(family.shapes, shape, strict=True)))
        return {"redshift": plane.redshift, "x": row[0], "y": row[1], **plane.quantities(p)}

    rows = [
        quantities(family.at(z), np.array([np.interp(z, redshifts, own) for own in each[:, k].T]))
        for k, z in enumerate(drawn.tolist())
    ]
    masses = [
        np.quantile([quantities(node.family, row)[family.mass] for row in own], [0.16, 0.5, 0.84])
        for node, own in zip(nodes, each, strict=True)
    ]
    low, median, high = np.transpose(masses)
    return LineOfSight(
        estimates={name: Estimate.of(np.array([row[name] for row in rows])) for name in rows[0]},
        gain=gain,
        in_front=float(np.interp(lens, grid, below)),
        redshifts=redshifts,
        gains=log_z,
        masses=median,
        masses_low=low,
        masses_high=high,
        grid=grid,
        density=density,
    )
