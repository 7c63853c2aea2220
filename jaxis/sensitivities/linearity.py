"""Checks that the score's gradient at a hit foretells whether a small step in the parameters undoes that hit.

The surface's term rests on that. It fails where the score is the least of some margins in very different units, and
`engine/balancing.py` cannot reach them. The steeper is then the least only in a layer that no draw falls in.
"""

from typing import NamedTuple

import numpy as np

from jaxis.algorithms.resampling import systematic_resampling
from jaxis.sensitivities.posed import Differentiator

_STEPS = np.geomspace(1e-4, 0.2, 8)
"""Relative to the parameters. The shortest that undoes enough hits is judged, since a longer one meets curvature."""
_ENOUGH = 20
_SHARE, _FEWEST_DRAWS, _MOST_DRAWS = 0.04, 16, 1024
"""Of the budget; and the hits that try each step."""


def cost(budget: int) -> int:
    return len(_STEPS) * int(np.clip(_SHARE * budget / len(_STEPS), _FEWEST_DRAWS, _MOST_DRAWS))


class Hits(NamedTuple):
    """A margin is `sign` times the score, less `level`. The draws where it is positive are hits."""

    margins: np.ndarray
    weights: np.ndarray
    level: float
    sign: float


def unforeseen_share(rng: np.random.Generator, at: Differentiator, draws: Hits, most: int) -> tuple[float, int]:
    """Of the hits that a step undoes, or should undo; and the evaluations, which are at most `most`."""
    (margins, weights, level, sign), units = draws, at.units
    count, spent, undone, wrong = most // len(_STEPS), 0, 0, 0
    for step in _STEPS if np.any(weights[margins > 0] > 0) else []:
        hits = systematic_resampling(rng, np.where(margins > 0, weights, 0), count)
        scores, changes = at.move(hits, step * units * rng.standard_normal((count, len(units))))
        is_undone, foretold = sign * scores <= level, -sign * changes / margins[hits]
        # Within a factor of two, a miss is the curvature's.
        wrong += np.sum(is_undone & (foretold < 1 / 2)) + np.sum(~is_undone & (foretold > 2))
        spent, undone = spent + count, undone + np.sum(is_undone | (foretold > 2))
        if undone >= _ENOUGH:
            break
    return wrong / max(undone, _ENOUGH), spent
