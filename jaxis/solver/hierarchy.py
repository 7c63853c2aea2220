"""Which coordinates drive which others, read from the curvature of log h, so that their given order does not matter."""

from typing import NamedTuple

import numpy as np

from jaxis.distributions.autoregressive import MOST_BLOCKS
from jaxis.solver import modes
from jaxis.solver.clouds import Aim
from jaxis.solver.clustering import Sample
from jaxis.solver.evaluator import Evaluator
from jaxis.solver.sampling import systematic

PROBES = 6
"""The points at which a Hessian is taken."""
_MOST_INPUTS, _MOST_PARENTS = 32, 4
_WEAKEST_LINK = 0.25
"""A partial correlation that counts, times the root of the dimension. Each of a hub's many links is that weak."""
_HUB = 4


class Blocks(NamedTuple):
    order: np.ndarray
    levels: np.ndarray
    """The block of each coordinate, in `order`, as are `parents`."""
    parents: list[np.ndarray]
    inputs: int
    """How many of the first coordinates may act on others."""


def blocks(rng: np.random.Generator, evaluator: Evaluator, aim: Aim, sample: Sample) -> Blocks:
    d, weights = evaluator.dimension, sample.weights / sample.weights.sum()
    offsets = sample.z - weights @ sample.z
    widths = np.sqrt(weights @ offsets**2) + 1e-30
    probes = evaluator.points(sample.z[systematic(rng, weights, PROBES)], aim)
    hessians = np.array([modes.curvature(evaluator, aim, probes[k : k + 1], widths / 100) for k in range(PROBES)])
    roots = np.sqrt(np.abs(np.diagonal(hessians, 0, 1, 2)) + widths**-2)
    correlations = np.nan_to_num(hessians / roots[:, None] / roots[..., None]).clip(-1, 1) * (1 - np.eye(d))
    strengths = np.abs(correlations).max(0)
    linked, varying = (measure > _WEAKEST_LINK / np.sqrt(d) for measure in (strengths, correlations.std(0)))

    skew, kurtosis = weights @ (offsets / widths) ** 3, weights @ (offsets / widths) ** 4 - 3
    order = _hubs_first(1 * linked + varying, linked.sum(1) >= _HUB, skew**2 + kurtosis**2 / 4)
    levels = np.zeros(d, int)
    for place, j in enumerate(order):
        above = order[:place][linked[j, order[:place]]]
        drives_others = linked[j, order[place:]].any()
        levels[j] = min(levels[above].max(initial=-1) + 1 if drives_others else d, min(d, MOST_BLOCKS) - 1)
    order, inputs = order[np.argsort(levels[order], kind="stable")], min(d - 1, _MOST_INPUTS)
    levels, strengths = levels[order], (strengths * linked)[order][:, order[:inputs]]
    strengths *= levels[:inputs] < levels[:, None]
    parents = [np.argsort(-row)[: min(np.count_nonzero(row), _MOST_PARENTS)] for row in strengths]
    return Blocks(order, levels, parents, inputs)


def _hubs_first(links: np.ndarray, is_hub: np.ndarray, oddness: np.ndarray) -> np.ndarray:
    """The reverse of a minimum-degree elimination. Of two equals, the less Gaussian is taken to be the effect."""
    degrees, order = links.sum(1).astype(float), []
    for _ in range(len(links)):
        order.append(np.lexsort((-oddness, is_hub, degrees))[0])
        degrees -= links[order[-1]]
        degrees[order[-1]] = np.inf
    return np.array(order[::-1])
