"""Choosing among weighted points, on the host."""

import math
from collections.abc import Callable

import jax
import numpy as np

from jaxis.core.arrays import effective_size, largest, log_sum
from jaxis.core.pytree import Tree, size

CENTRAL = (0.16, 0.5, 0.84)
"""The quantiles that lie one deviation apart under a normal."""
_POWER_TOLERANCE = 0.05
"""In the logarithm of a power."""
_MOST_DRAWS, _MOST_DRAWN_NUMBERS = 20_000, 2**22
"""The size of a reservoir."""
_SLACK = 3
"""It is thinned only when it holds this many times too much, which spreads the cost."""


def largest_power(log_weights: Callable[[float], np.ndarray], effective: float, least: float, most: float) -> float:
    """The largest power in a range whose weights leave so many effective points, or else the least."""
    if effective_size(log_weights(most)) >= effective:
        return most
    while math.log(most / least) > _POWER_TOLERANCE:
        middle = math.sqrt(least) * math.sqrt(most)
        least, most = (middle, most) if effective_size(log_weights(middle)) >= effective else (least, middle)
    return least


def systematic(rng: np.random.Generator, weights: np.ndarray, count: int) -> np.ndarray:
    """`count` indices in rising order. Each comes as often as its weight asks, to within one."""
    ends = np.cumsum(weights)
    levels = (np.arange(count) + rng.random()) / count * ends[-1]
    return np.searchsorted(ends, levels, side="right").clip(max=len(ends) - 1)


def priorities(rng: np.random.Generator, log_weights: np.ndarray) -> np.ndarray:
    return log_weights + rng.standard_exponential(len(log_weights))


def by_priority(priority: np.ndarray, most: int) -> tuple[np.ndarray, float]:
    """The indices of at most `most` points, and the least log weight that they must be given to stand for all.

    This is Duffield, Lund and Thorup's priority sampling. It keeps sums unbiased, and repeats no point.
    """
    alive = np.flatnonzero(priority > -np.inf)
    if len(alive) <= most:
        return alive, -np.inf
    order = np.argpartition(-priority, most)
    return np.sort(order[:most]), float(priority[order[most]])


class Reservoir:
    """A weighted sample of bounded size from a run of any length."""

    def __init__(self, rng: np.random.Generator, like: Tree) -> None:
        self.rng, self.most = rng, max(min(_MOST_DRAWS, _MOST_DRAWN_NUMBERS // size(like)), 2)
        self.parts: list[tuple[Tree, np.ndarray, np.ndarray]] = []
        self.floor = -math.inf

    def add(self, x: Tree, log_weights: np.ndarray) -> None:
        log_weights = np.where(log_weights < np.inf, log_weights, -np.inf)
        priority = priorities(self.rng, log_weights)
        kept = np.flatnonzero(priority > self.floor) if self.parts else np.arange(len(priority))
        self.parts.append(jax.tree.map(lambda leaf: leaf.take(kept, 0), (x, log_weights, priority)))
        if sum(len(part[1]) for part in self.parts) > _SLACK * self.most:
            self._thin()

    def _thin(self) -> None:
        whole = jax.tree.map(lambda *leaves: np.concatenate(leaves), *self.parts)
        priority = whole[2]
        kept, floor = by_priority(priority, self.most)
        if len(kept) < 2:  # A weighted sample needs two points, even if they have no weight.
            kept = np.flatnonzero(priority >= largest(priority, 2)[1])[: self.most]
        self.parts = [jax.tree.map(lambda leaf: leaf.take(kept, 0), whole)]
        self.floor = max(floor, self.floor)

    def sample(self) -> tuple[Tree, np.ndarray]:
        """The points in random order, and their log weights. The mean weight is 1, which float32 holds best."""
        self._thin()
        x, log_weights, _ = self.parts[0]
        log_weights = np.maximum(log_weights, self.floor)
        order = self.rng.permutation(len(log_weights))
        log_mean = log_sum(log_weights) - math.log(len(log_weights))
        return jax.tree.map(lambda leaf: leaf[order], x), log_weights[order] - np.nan_to_num(log_mean, neginf=0)
