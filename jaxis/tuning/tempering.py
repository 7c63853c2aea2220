"""Easier targets, for when the points do not yet resolve the real one."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxis.core.arrays import effective_size
from jaxis.tuning.objectives import Seen


def at_level(seen: Seen, level: jax.Array) -> Seen:
    """The event, widened to the scores above `level`, which is at most 0."""
    return seen if seen.score is None else seen._replace(values=jnp.maximum(seen.values, (seen.score > level)[:, None]))


def levels_passed_by(score: jax.Array, counts: np.ndarray) -> jax.Array:
    """The highest levels up to 0 that about `counts` scores pass. On a plateau, at least the best ones do."""
    counts = np.minimum(counts, len(score) - 1)

    def lowered() -> jax.Array:
        top = lax.top_k(score, int(counts.max()) + 1)[0]
        below_best = jnp.max(jnp.where(score < top[0], score, -jnp.inf))
        return jnp.minimum(jnp.minimum(top[counts], below_best), 0)

    return lax.cond(jnp.sum(score > 0) >= counts.max(), lambda: jnp.zeros(counts.shape, score.dtype), lowered)


def powered(log_values: jax.Array, power: Any) -> jax.Array:
    return jnp.where(log_values == -jnp.inf, log_values, power * log_values)


def largest_power(log_weights: Callable[[jax.Array], jax.Array], goal: Any) -> jax.Array:
    """The largest power up to 1 at which some weights, more even at lower powers, have `goal` effective draws."""

    def halve(_: int, bracket: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        middle = (bracket[0] + bracket[1]) / 2
        enough = effective_size(log_weights(jnp.exp(middle))) >= goal
        return jnp.where(enough, middle, bracket[0]), jnp.where(enough, bracket[1], middle)

    def search() -> jax.Array:
        return jnp.exp(lax.fori_loop(0, 12, halve, (jnp.array(-60.0), jnp.array(0.0)))[0])

    return lax.cond(effective_size(log_weights(jnp.ones(()))) >= goal, lambda: jnp.ones(()), search)


def flattened(log_weights: jax.Array, goal: Any) -> tuple[jax.Array, jax.Array]:
    """The weights, raised to the largest power that leaves `goal` effective draws; and that power."""
    log_weights = log_weights - jnp.maximum(jnp.max(log_weights), jnp.finfo(log_weights.dtype).min)
    power = largest_power(lambda power: powered(log_weights, power), goal)
    return powered(log_weights, power), power
