"""The generalised Pareto fit to the largest terms (Vehtari, Simpson, Gelman, Yao and Gabry)."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

FLAT = -1.0
"""The shape reported for a tail with no spread: a perfect proposal, and not a failed fit."""

_LEAST_TAIL = 5


def tail_length(n: int) -> int:
    return math.ceil(min(n / 5, 3 * math.sqrt(n)))


def threshold(n: Any) -> jax.Array:
    """The shape above which an estimate from `n` draws is not to be trusted."""
    return jnp.minimum(1 - 1 / jnp.log10(n), 0.7)


def shape_of_tail(magnitudes: jax.Array, length: int, wanted: Any = None) -> jax.Array:
    """The shape k from the `length` largest of some non-negative terms, or NaN if too few are non-zero.

    `wanted` may shorten the tail, and may be traced.
    """
    if length < _LEAST_TAIL:
        return jnp.array(jnp.nan)
    # Zeros are misses, and no part of the tail.
    used = jnp.minimum((jnp.count_nonzero(magnitudes) + 4) // 5, length if wanted is None else wanted)
    largest = lax.top_k(magnitudes, length + 1)[0]
    cutoff = largest[jnp.minimum(used, length)]
    return jnp.where(used < _LEAST_TAIL, jnp.nan, fit(largest[:-1], cutoff)[0])


def fit(largest: jax.Array, cutoff: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The shape and scale of the excess over `cutoff`, by Zhang and Stephens. `largest` is in falling order."""
    # Terms that differ from the cutoff only by rounding are ties, which the fit cannot take.
    counted = largest > cutoff * (1 + 32 * jnp.finfo(largest.dtype).eps)
    m = jnp.maximum(jnp.sum(counted), 1)
    count, unit = m.astype(largest.dtype), largest[0] - cutoff
    excess = jnp.where(counted, (largest - cutoff) / unit, 0)
    quartile = jnp.maximum(excess[m - jnp.maximum((m + 2) // 4, 1)], 1e-30)

    def shape(theta: jax.Array) -> jax.Array:
        return jnp.sum(jnp.log1p(-theta[..., None] * excess), -1) / count

    points = 30 + jnp.floor(jnp.sqrt(count))
    place = jnp.arange(30 + math.isqrt(len(largest)), dtype=largest.dtype) + 0.5
    thetas = 1 + (1 - jnp.sqrt(points / jnp.minimum(place, points - 0.5))) / (3 * quartile)
    shapes = shape(thetas)
    log_likelihood = count * (jnp.log(-thetas / shapes) - shapes - 1)
    theta = jnp.sum(thetas * jax.nn.softmax(log_likelihood, where=(place < points) & (shapes != 0)))
    k = shape(theta)
    return jnp.where(m < _LEAST_TAIL, FLAT, (count * k + 5) / (count + 10)), -unit * k / theta


def smooth(log_weights: jax.Array) -> jax.Array:
    """The log weights, with their tail replaced by the quantiles of its fit."""
    length = tail_length(len(log_weights))
    if length < _LEAST_TAIL:
        return log_weights
    logs, places = lax.top_k(log_weights, length + 1)
    largest = jnp.exp(logs - logs[0])
    k, scale = fit(largest[:-1], largest[-1])
    count = jnp.sum(largest[:-1] > largest[-1])
    survival = (jnp.arange(length, dtype=logs.dtype) + 0.5) / count
    fitted = jnp.log(jnp.minimum(largest[-1] + scale * jnp.expm1(-k * jnp.log(survival)) / k, 1)) + logs[0]
    usable = (survival < 1) & (k != FLAT) & jnp.isfinite(fitted)
    return log_weights.at[places[:-1]].set(jnp.where(usable, fitted, logs[:-1]))


def worth_fitting(peak: jax.Array, magnitude: jax.Array, variance: jax.Array, n: Any) -> jax.Array:
    """Whether the largest term stands out enough for its tail to matter.

    With k above 0.7, that term alone holds a good part of the variance. If it does not, a large fitted k
    is noise or describes a tail too small to move the estimate, and replicates can skip the fit.
    """
    lead = peak - magnitude
    return (lead > 1e-3 * magnitude) & (lead**2 > jnp.maximum(0.02, 5 / jnp.sqrt(n)) * n * variance)
