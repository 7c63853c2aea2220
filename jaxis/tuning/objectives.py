"""What tuning minimises, estimated from points that are held fixed.

Write h for the integrand's magnitude, q for the proposal, and s for the law that drew the points. Only q
is differentiated, so h may be an indicator, and q cannot lower the loss by fleeing the mass.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxis.core.arrays import log_sum, safe_log
from jaxis.core.pytree import Tree, float_type, ravel
from jaxis.distributions.base import Distribution
from jaxis.distributions.warped import push
from jaxis.problems import Probability, Problem

NAMES = ("variance", "kl")
_MOST_OUTPUTS = 256


class Seen(NamedTuple):
    """A problem at some points. Those where it was not finite have zero density, and are marked."""

    log_density: jax.Array
    values: jax.Array
    """Shape (points, outputs)."""
    score: jax.Array | None
    log_failed: jax.Array
    """A bound on the log integrand where it was not finite, and -inf elsewhere."""


def observe(problem: Problem, points: Tree, chart: Distribution | None = None) -> Seen:
    """With a chart, the points are standard-normal coordinates, and the density is theirs."""

    def at(point: Tree) -> Seen:
        x, log_jacobian = (point, jnp.zeros(())) if chart is None else push(chart, point)
        outcome = problem._at(x)
        values, log_density = ravel(outcome.value).astype(float_type()), outcome.log_density + log_jacobian
        values = _at_most_a_few(values, problem.log)
        usable = jnp.all(values < jnp.inf if problem.log else jnp.isfinite(values)) & jnp.isfinite(log_density)
        # What a failed draw may be worth: a probability moves by at most its weight, and anything else without bound.
        log_failed = jnp.where(usable | (outcome.log_density == -jnp.inf), -jnp.inf, jnp.inf)
        score = outcome.score
        if isinstance(problem, Probability):
            largest = jnp.finfo(score.dtype).max  # Both may be infinite.
            score = score - jnp.clip(jnp.max(problem.threshold), -largest, largest)
            log_failed = jnp.where(usable & jnp.isnan(score), log_density, log_failed)
            score = jnp.where(usable & ~jnp.isnan(score), score, -jnp.inf)
        return Seen(jnp.where(usable, log_density, -jnp.inf), jnp.where(usable, values, 0), score, log_failed)

    return jax.lax.stop_gradient(jax.vmap(at)(points))


def _at_most_a_few(values: jax.Array, log: bool) -> jax.Array:
    """Of very many outputs, the largest in each run of neighbours stands for it. This bounds memory."""
    if len(values) <= _MOST_OUTPUTS:
        return values
    padded = jnp.pad(values if log else jnp.abs(values), (0, -len(values) % _MOST_OUTPUTS), mode="edge")
    return padded.reshape(_MOST_OUTPUTS, -1).max(-1)


class Integrand(NamedTuple):
    """How to read a problem's values."""

    log: bool
    self_normalized: bool

    def log_deviations(self, seen: Seen, log_s: jax.Array) -> tuple[jax.Array, jax.Array]:
        """log |f|, or log |f - answer| if self-normalised; and log |answer|, up to the weights' sum if not."""
        log_weights = (seen.log_density - log_s)[:, None]
        log_f = seen.values if self.log else safe_log(jnp.abs(seen.values))
        signs = 1 if self.log else jnp.sign(seen.values)
        log_answer, sign = jax.nn.logsumexp(log_weights + log_f, 0, b=signs * jnp.ones_like(log_f), return_sign=True)
        if not self.self_normalized:
            return log_f, log_answer
        log_answer = log_answer - jnp.where(log_answer == -jnp.inf, 0, log_sum(log_weights, 0))
        unit = jnp.maximum(jnp.maximum(log_f, log_answer), -1e30)
        gap = signs * jnp.exp(log_f - unit) - sign * jnp.exp(log_answer - unit)
        # For a constant f, only the normalising constant is left to estimate.
        constant = jnp.all((seen.values == seen.values[jnp.argmax(log_weights)]) | (log_weights == -jnp.inf), 0)
        return jnp.where(constant, 0, safe_log(jnp.abs(gap)) + unit), log_answer

    def log_magnitude(self, seen: Seen, log_s: jax.Array) -> jax.Array:
        """log h. Several outputs add up in squares, each relative to its own size."""
        log_h = seen.log_density[:, None] + self.log_deviations(seen, log_s)[0]
        if log_h.shape[1] == 1:
            return log_h[:, 0]
        sizes = log_sum(log_h - log_s[:, None], 0)
        return log_sum(2 * (log_h - jnp.where(sizes == -jnp.inf, 0, sizes))) / 2

    def relative_variance(self, seen: Seen, log_s: jax.Array, log_q: jax.Array) -> jax.Array:
        """That of one draw from q, for the worst output."""
        log_f, log_answer = self.log_deviations(seen, log_s)
        log_share = jax.nn.log_softmax(log_q - log_s)[:, None]
        log_total = log_sum(seen.log_density - log_s) if self.self_normalized else 0
        log_terms = log_f + (seen.log_density - log_q + log_sum(log_q - log_s) - log_total)[:, None] - log_answer
        second = jnp.exp(log_sum(jnp.where(log_share == -jnp.inf, log_share, log_share + 2 * log_terms), 0))
        variances = jnp.where(log_answer == -jnp.inf, jnp.nan, jnp.maximum(second - (not self.self_normalized), 0))
        return jnp.nan_to_num(jnp.nanmax(variances), nan=jnp.inf, posinf=jnp.inf)


def log_second_moment(log_weights: jax.Array, log_ratio: jax.Array) -> jax.Array:
    """log of ∫h²/q over (∫h)², which is 0 for a perfect proposal, from log h/s and log q/s."""
    shares = jax.nn.log_softmax(log_weights)
    return log_sum(2 * shares - jnp.where(shares == -jnp.inf, 0, log_ratio)) + jnp.log(len(shares))


def loss(log_weights: jax.Array, log_ratio: jax.Array, start: jax.Array, variance: jax.Array | bool) -> jax.Array:
    """The log second moment, or else the forward KL divergence. `start` is `log_ratio` before any step."""
    shares = jax.nn.softmax(log_weights)
    divergence = -jnp.sum(shares * jnp.where(shares == 0, 0, log_ratio))
    # q has mass 1 wherever it moves. Adding that mass as the points see it leaves the expected gradient
    # alone, and cancels its noise as q nears h.
    mass = jnp.sum(jnp.exp(log_ratio - log_sum(start)))
    return jnp.where(variance, log_second_moment(log_weights, log_ratio), divergence) + mass
