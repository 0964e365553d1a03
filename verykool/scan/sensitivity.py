"""The least mass that would be detected at each place, about half of the time.

A halo of s σ is expected to gain ½ s², less the price of not knowing its place and mass. Light,
dust or multipoles that mimic the share f of its F would gain ½ f s² in the model without mass, less
a price of their own. What they gain, the halo's `mass_gain` loses.
"""

import numpy as np

from verykool.foreground.board import Board
from verykool.lens.foreground import DustPatch, Foreground, LightPatch, Multipoles
from verykool.scan.survey import Survey, signals

PRICE = 8.0  # ½ s² less the gain, for halos near the limit; it varies by about 2 with the place
PATCH_PRICE = 8.0  # the same for a patch
HEAVIEST = 0.1  # b, as a share of θE. The linear problem says little of a stronger halo
_NEAR = 0.3  # of θE: a patch farther than this from a halo mimics little of it
_AT_ONCE = 100  # filters


def _masses(survey: Survey) -> np.ndarray:
    """Those of the family's ladder, in its `measure`."""
    family = survey.family
    return np.array([family.quantities(p)[family.measure] for p in family.ladder.points])


def limits(survey: Survey, needed: float, board: Board | None) -> np.ndarray:
    """In the family's `measure`, for each place. Infinite if no halo there gains enough.

    With no `board`, no other explanation is allowed for.
    """
    ladder = survey.family.ladder
    rises = 0.5 * signals(ladder, survey.lengths) ** 2
    spare = rises - PRICE - needed
    if board:
        mimics = (_patch_shares(survey, board), PATCH_PRICE), _multipole_shares(survey)
        spare -= sum((rises * (ladder.mixing @ f) - price).clip(0) for f, price in mimics)
    stated = ladder.b <= HEAVIEST * survey.family.radius
    return np.exp(_last_crossing(np.log(_masses(survey))[stated], spare[stated]))


def _multipole_shares(survey: Survey) -> tuple[np.ndarray, float]:
    """f for each size and place, and their price."""
    linear = survey.linear
    images = linear.of_foreground(Foreground((Multipoles.none(),), linear.scene))[:, 1:]
    templates = survey.compressed.filters.T @ images
    root = np.linalg.cholesky(templates.T @ templates + np.eye(images.shape[1]))
    along = survey.templates @ np.linalg.solve(root, templates.T).T.astype(np.float32)
    return (along**2).sum(axis=2) / survey.lengths**2, float(np.log(root.diagonal()).sum())


def _patch_shares(survey: Survey, board: Board) -> np.ndarray:
    """f of the round patch that mimics each halo best."""
    filters, lattice = survey.compressed.filters, survey.lattice
    units, shares = survey.templates / survey.lengths[..., None], np.zeros(survey.lengths.shape)
    reach, kept = _NEAR * survey.family.radius, board.thinned
    # Places are taken in squares, each against the patches near it.
    squares = np.floor(np.column_stack([lattice.x, lattice.y]) / reach)
    corners, square_of = np.unique(squares, axis=0, return_inverse=True)
    apart = np.abs((corners[:, None] + 0.5) * reach - np.column_stack([board.x, board.y])[kept])
    nearby = apart.max(axis=2) < 1.5 * reach
    for kind, count in ((LightPatch, 2), (DustPatch, 1)):
        parts = np.array_split(filters, -(-filters.shape[1] // _AT_ONCE), axis=1)
        each = [[p[..., kept] for p in board.products(kind, part, count)] for part in parts]
        templates = np.concatenate(each, axis=2)  # (shapes, amplitudes, filters, patches)
        whole = np.maximum((templates**2).sum(axis=2), board.curvatures[kind][:count, :, kept])
        templates /= np.sqrt(whole)[:, :, None]
        for k, near in enumerate(nearby):
            own = square_of.ravel() == k
            along = np.tensordot(units[:, own], templates[..., near], (2, 2)).clip(0)
            best = (along**2).sum(axis=3).max(axis=(2, 3), initial=0)
            shares[:, own] = np.maximum(shares[:, own], best.clip(max=1))
    return shares


def _last_crossing(steps: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For each column of `values`, where along `steps` it rises through zero for good."""
    enough = np.logical_and.accumulate(values[::-1] >= 0)[::-1]
    above, columns = enough.argmax(axis=0), np.arange(values.shape[1])
    below = np.maximum(above - 1, 0)
    low, high = values[below, columns], values[above, columns]
    share = -low / np.where(above > 0, high - low, 1.0)
    return np.where(enough[-1], steps[below] + share * (steps[above] - steps[below]), np.inf)
