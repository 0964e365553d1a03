"""The least mass that would be detected at each place, about half of the time.

A halo of s σ is expected to gain ½ s², less the price of not knowing its place and mass. A rival
that takes the share f of its F would gain ½ f s² from it, under each of the rival's variances.
"""

import numpy as np
from scipy import special

from verykool.scan.survey import Survey, signals

PRICE = 8.0  # ½ s² less the gain, for halos near the limit; it varies by about 2 with the place
HEAVIEST = 0.1  # b, as a share of θE. The linear problem says little of a stronger halo


def limits(survey: Survey, needed: float, needed_beside_rivals: float) -> np.ndarray:
    """In the family's `measure`, for each place. Infinite if no halo there gains enough."""
    family = survey.family
    ladder = family.ladder
    squares = signals(ladder, survey.lengths) ** 2
    gains = 0.5 * squares - PRICE
    spare = gains - needed
    for rival in survey.rivals.values():
        shares = np.array([rival.takes(each)[1] for each in survey.templates])
        shares /= survey.lengths[..., None] ** 2
        for k, mixing in enumerate(ladder.mixing):
            matters = spare[k] > -needed  # elsewhere the rival cannot move the limit
            taken = 0.5 * squares[k, matters, None] * np.tensordot(mixing, shares[:, matters], 1)
            lost = special.logsumexp(taken + rival.log_odds, axis=1)
            left = gains[k, matters] - lost - needed_beside_rivals
            spare[k, matters] = np.minimum(spare[k, matters], left)
    logs = np.log([family.quantities(p)[family.measure] for p in ladder.points])
    stated = ladder.b <= HEAVIEST * family.radius
    return np.exp(_last_crossing(logs[stated], spare[stated]))


def _last_crossing(steps: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For each column of `values`, where along `steps` it rises through zero for good."""
    enough = np.logical_and.accumulate(values[::-1] >= 0)[::-1]
    above, columns = enough.argmax(axis=0), np.arange(values.shape[1])
    below = np.maximum(above - 1, 0)
    low, high = values[below, columns], values[above, columns]
    share = -low / np.where(above > 0, high - low, 1.0)
    return np.where(enough[-1], steps[below] + share * (steps[above] - steps[below]), np.inf)
