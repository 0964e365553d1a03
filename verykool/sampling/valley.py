"""log P over a group of parameters, with one curved direction integrated by quadrature.

A power law's slope, or a kernel's length, runs along a long, bent valley. The valley is walked in
steps of that one *soft* coordinate t. At each node the other coordinates are maximized, and log P
is quadratic in them (as in INLA: Rue et al. 2009). Splines through the nodes then give

    log P = h(t) + g(t) · x − ½ xᵀ F(t) x

where x is the offset from the valley's floor. A straight valley needs one node and no t.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from verykool.sampling.objective import Objective
from verykool.sampling.problem import Quadratic

_FIRST_STEP = 1.5  # σ
_LONGEST = 0.6  # of the prior's width
_DEPTH = 6.0  # below the top, in the log of the marginal posterior, at which the walk ends
_MOST_NODES = 24  # to each side; steps grow on a plateau, so a prior's end comes much sooner
_MISS = 2.0  # in log P, by which the splines may miss a node that is left out of them
_HALVINGS = 2
_TOLERANCE = 1.0  # in log P: nearer to the floor than this, the quadratic is trusted to find it


@dataclass(frozen=True)
class Node:
    """A point `u` on the floor. `found` is log P's shape there, and `height` its value."""

    u: np.ndarray
    called: np.ndarray  # the point near it where log P was computed
    height: float
    found: Quadratic
    posterior: np.ndarray  # the precision across the valley, priors included
    log_mass: float = 0.0  # of the posterior, integrated across the valley


@dataclass(frozen=True)
class Valley:
    """About the point `centre`. It acts on rows v of offsets in which the floor is straight.

    Attributes:
        across: The coordinates of x.
        nodes: In order of t. Their heights count from log P at `centre`.
        soft: The coordinate t, or None.
        scales: The priors' widths along `across`.
    """

    centre: np.ndarray
    across: np.ndarray
    nodes: tuple[Node, ...]
    scales: np.ndarray
    soft: int | None = None

    @property
    def moving(self) -> np.ndarray:
        return self.across if self.soft is None else np.append(self.across, self.soft)

    @cached_property
    def _knots(self) -> np.ndarray:
        soft = self.soft
        return np.array(
            [0.0 if soft is None else n.u[soft] - self.centre[soft] for n in self.nodes]
        )

    def _blend(self, v: np.ndarray) -> np.ndarray:
        """Each node's weight at each row: a cubic spline that is exact for a parabola."""
        if self.soft is None or len(self.nodes) == 1:
            return np.ones((len(v), 1))
        knots, span = self._knots / np.ptp(self._knots), np.ptp(self._knots)
        degree = min(len(knots), 3)

        def terms(t: np.ndarray) -> np.ndarray:
            return np.hstack([np.abs(t[:, None] - knots) ** 3, np.vander(t, degree)])

        matrix = np.vstack(
            [terms(knots), np.pad(np.vander(knots, degree).T, [(0, 0), (0, degree)])]
        )
        t = np.clip(v[:, self.soft] / span, knots[0], knots[-1])
        return terms(t) @ np.linalg.inv(matrix)[:, : len(knots)]

    def shift(self, v: np.ndarray) -> np.ndarray:
        """What must be added to v to give u − `centre`: the floor's bend, and any drift."""
        floor = np.array([node.u - self.centre for node in self.nodes])
        if self.soft is not None:
            floor[:, self.soft] = 0.0
        return self._blend(v) @ floor + self._drift(v)

    def _drift(self, v: np.ndarray) -> np.ndarray | float:
        drift = self.top.found.drift
        return 0.0 if drift is None else v[:, self.across] @ drift.T

    def straightened(self, offsets: np.ndarray) -> np.ndarray:
        """The inverse of adding `shift`."""
        v = offsets - self.shift(offsets) + self._drift(offsets)
        return v - self._drift(v)

    def __call__(self, v: np.ndarray) -> np.ndarray:
        blend, x = self._blend(v), v[:, self.across]
        # F is blended by its root, since a blend of two turned ellipses is rounder than either.
        # The ridge makes that root exist, and is taken off again.
        ridge = np.diag(self.scales**-2.0)
        roots = np.array([np.linalg.cholesky(node.found.matrix + ridge) for node in self.nodes])
        white = np.einsum("nk,kni->ni", blend, x @ roots)
        squares = (white**2).sum(axis=1) - ((x / self.scales) ** 2).sum(axis=1)
        slopes = blend @ np.array([node.found.slope for node in self.nodes])
        total = blend @ [node.height for node in self.nodes] + (slopes * x).sum(axis=1)
        if self.soft is not None:  # nothing is known past the last nodes, but that log P is low
            t = v[:, self.soft]
            total -= 2 * ((t - t.clip(self._knots[0], self._knots[-1])) / self._along[1]) ** 2
        return total - 0.5 * squares

    def gaps(self) -> list[np.ndarray]:
        """Points on the floor, midway between nodes that are too far apart for the splines."""
        middles: set[float] = set()
        for k, node in list(enumerate(self.nodes))[1:-1] if len(self.nodes) > 3 else ():
            others = replace(self, nodes=self.nodes[:k] + self.nodes[k + 1 :])
            miss = abs(others(others.straightened((node.u - self.centre)[None]))[0] - node.height)
            if miss > _MISS and node.log_mass > self.top.log_mass - _DEPTH / 2:
                middles |= {(self._knots[j] + self._knots[j + 1]) / 2 for j in (k - 1, k)}
        v = np.zeros((len(middles), len(self.centre)))
        v[:, self.soft] = sorted(middles)
        return list(self.centre + v + self.shift(v))

    @property
    def top(self) -> Node:
        return max(self.nodes, key=lambda node: node.log_mass)

    @cached_property
    def _along(self) -> tuple[float, float]:
        """The mean and σ of t, roughly."""
        t = np.linspace(self._knots[0], self._knots[-1], 100)
        masses = np.interp(t, self._knots, [node.log_mass for node in self.nodes])
        weights = np.exp(masses - masses.max())
        mean = np.average(t, weights=weights)
        return mean, np.sqrt(np.average((t - mean) ** 2, weights=weights)) + 1e-12

    @cached_property
    def gaussian(self) -> tuple[np.ndarray, np.ndarray]:
        """The posterior's rough mean in v, and columns of 1σ along its axes, softest first."""
        stiffness, axes = np.linalg.eigh(self.top.posterior * np.outer(self.scales, self.scales))
        mean, columns = np.zeros(len(self.centre)), np.zeros((len(self.centre), len(self.moving)))
        columns[self.across, len(self.moving) - len(axes) :] = (
            self.scales[:, None] * axes / np.sqrt(stiffness)
        )
        if self.soft is not None:
            mean[self.soft], columns[self.soft, 0] = self._along
        return mean, columns


def straight(objective: Objective, u: np.ndarray, moving: np.ndarray) -> Valley:
    """One quadratic about `u`."""
    found = objective.quadratic(u, moving)
    node = Node(u, u, 0.0, found, objective.with_priors(u, moving, found).matrix)
    return Valley(u, moving, (node,), objective.chart.widths[moving])


def walked(objective: Objective, start: Valley, axis: int) -> Valley:
    """From a straight valley, along its principal `axis`."""
    chart, centre, found = objective.chart, start.centre, start.nodes[0].found
    direction = start.gaussian[1][start.across, axis]
    k = int(np.abs(direction / start.scales).argmax())
    soft, across = int(start.across[k]), np.delete(start.across, k)
    column = np.linalg.inv(start.nodes[0].posterior)[:, k]
    tangent = found.spread(column / column[k], start.across, len(centre))
    level = objective.bare(centre[None])[0]

    def node_near(u: np.ndarray) -> Node | None:
        spot = objective.maximum(u, across, 4, _TOLERANCE)
        if not np.isfinite(spot.height):
            return None
        found = objective.quadratic(spot.u, across)
        posterior = objective.with_priors(spot.u, across, found)
        step, gain = objective.step(spot.u, across, posterior)
        height = objective.bare(spot.u[None])[0] - level + float(found.gain(step[across]))
        mass = spot.height + gain - 0.5 * np.linalg.slogdet(posterior.matrix)[1]
        shape = found.tilted(-found.matrix @ step[across])
        return Node(spot.u + step, spot.u, height, shape, posterior.matrix, mass)

    nodes = [first] if (first := node_near(centre)) else []
    longest, reach = _LONGEST * chart.widths[soft], chart.turning[soft] * chart.periods[soft] / 2
    for sign in (1, -1) if nodes else ():
        step = sign * min(_FIRST_STEP * np.sqrt(column[k]), longest)
        for _ in range(_MOST_NODES):
            last, top = nodes[-1], max(node.log_mass for node in nodes)
            t = last.u[soft] + step
            t = np.clip(t, centre[soft] - reach, centre[soft] + reach) if reach else t
            u = chart.within(_extrapolated(nodes, soft, t, tangent))
            if last.log_mass < top - _DEPTH or not (u[soft] - last.u[soft]) / step > 0.1:
                break
            node = node_near(u)
            if node is None or node.log_mass < top - 4 * _DEPTH:  # too far for a spline to follow
                step /= 2.5
                if abs(step) < 0.05 * np.sqrt(column[k]):
                    break
            elif (node.u[soft] - last.u[soft]) / step > 0.05:
                nodes.append(node)
                grow = 1.5 if abs(node.log_mass - last.log_mass) < _DEPTH / 3 else 1.0
                step = sign * min(grow * abs(step), longest)
            else:
                break
        nodes.reverse()
    if len(nodes) < 2:
        return start

    def through(nodes: list[Node]) -> Valley:
        ordered = tuple(sorted(nodes, key=lambda node: node.u[soft]))
        return Valley(centre, across, ordered, chart.widths[across], soft)

    for _ in range(_HALVINGS):
        nodes += filter(None, map(node_near, through(nodes).gaps()))
    return through(nodes)


def _extrapolated(nodes: list[Node], soft: int, t: float, tangent: np.ndarray) -> np.ndarray:
    """Along the parabola through the last three nodes."""
    last = np.array([node.u for node in nodes[-3:]])
    if len(last) == 1:
        return last[0] + (t - last[0, soft]) * tangent
    offsets = (last[:, soft] - t) / np.ptp(last[:, soft])
    return np.linalg.solve(np.vander(offsets), last)[-1]
