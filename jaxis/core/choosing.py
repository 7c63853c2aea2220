"""Choosing among weighted points, on the host."""

import math
from collections.abc import Callable

import jax
import numpy as np

from jaxis.core.arrays import effective_size

CENTRAL = (0.16, 0.5, 0.84)
"""The quantiles that lie one deviation apart under a normal."""
_POWER_TOLERANCE = 0.05
"""In the logarithm of a power."""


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


def generator_of(key: jax.Array) -> np.random.Generator:
    words = jax.random.key_data(key) if jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key) else key
    return np.random.default_rng(np.asarray(words))
