"""From a fit to a proposal that is safe to draw from."""

import jax
import jax.numpy as jnp
import optax
from jax import lax

from jaxis.distributions.base import Distribution
from jaxis.distributions.ellipsoid import Ellipsoid, upright
from jaxis.distributions.gaussian import log_standard
from jaxis.distributions.mixture import Defensive, Mixture
from jaxis.distributions.warped import push
from jaxis.solver.fitting import Fit, log_mixture
from jaxis.solver.space import Space
from jaxis.tuning import descent, objectives

_DEFENCE = 0.08
_POLISH_STEPS, _POLISH_BATCHES = 120, 16
_MOST_POLISHED_DIMENSIONS = 24
"""Beyond this, the points cannot resolve a whole covariance, and only means and weights are polished."""


def _fallback(fit: Fit, space: Space, reference_share: float) -> Mixture:
    """A wider copy of each component, and the chart's own law if that is a proposal at all."""

    def wider(part: Ellipsoid) -> Ellipsoid:
        if part.tail is not None:
            return part._replace(tail=jnp.clip(2 * part.tail, 1 / (3 + space.dimension), 1))._widened(space.widening)
        if not space.event:
            return part._widened(space.widening)
        return part._at_least_standard()  # A narrower one has infinite variance on a half-space.

    width = jnp.ones(())
    if space.event:  # Wide enough to reach other parts of the event that lie as far out as those found.
        width = jnp.sqrt(1 + jnp.sum(fit.weights * jnp.mean(fit.parts.loc**2, -1)))
    reference = upright(jnp.zeros(space.dimension), width * space.spread, None if space.proper else 0)
    parts = jax.tree.map(lambda a, b: jnp.concatenate([a, b[None]]), jax.vmap(wider)(fit.parts), reference)
    share = reference_share * space.proper
    return Mixture._stacked(parts, jnp.append((1 - share) * _evened(fit.weights), share))


def _with_tails(fit: Fit, space: Space, tail: float) -> Fit:
    """Where the chart's own law bounds the integrand's tails, Gaussians are enough."""
    return fit if space.proper else fit._replace(parts=fit.parts._replace(tail=jnp.full_like(fit.weights, tail)))


def _evened(weights: jax.Array) -> jax.Array:
    """A small component may be a mode that is only beginning to show."""
    return jnp.sqrt(weights) / jnp.sqrt(weights).sum()


@jax.jit
def for_exploring(fit: Fit, space: Space) -> Mixture:
    """One stack: the fit, its wider copies and the reference."""
    fit, share = _with_tails(fit, space, 0), 0.8 if space.event else 0.4
    fallback = _fallback(fit, space, 0.25)
    parts = jax.tree.map(lambda a, b: jnp.concatenate([a, b]), fit.parts, fallback.stacks[0])
    return Mixture._stacked(parts, jnp.concatenate([(1 - share) * _evened(fit.weights), share * fallback.weights]))


@jax.jit
def polished(
    fit: Fit, space: Space, z: jax.Array, log_weights: jax.Array, log_s: jax.Array
) -> tuple[Defensive, jax.Array]:
    """The fit with a defensive part, after descent on the variance over points already drawn.

    Like the other candidates, it comes with log ∫h²/q over (∫h)², as those points see it.
    """
    fit = _with_tails(fit, space, 0.02 / space.dimension)
    fallback = _fallback(fit, space, 0.25)
    start = Mixture._stacked(*fit)

    # Batch b holds every 16th point, so that each spans all stages. The last few judge the result.
    def in_batches(values: jax.Array) -> jax.Array:
        return values.reshape(-1, _POLISH_BATCHES, *values.shape[1:]).swapaxes(0, 1)

    log_fallback = log_mixture(fallback, z) + jnp.log(_DEFENCE)
    batches = tuple(map(in_batches, (z, log_weights, log_s, log_fallback)))
    training = _POLISH_BATCHES * 3 // 4

    def log_ratio(q: Distribution, batch: tuple[jax.Array, ...]) -> jax.Array:
        return jnp.logaddexp(jax.vmap(q._log_density)(batch[0]) + jnp.log1p(-_DEFENCE), batch[3]) - batch[2]

    optimizer = optax.adam(optax.cosine_decay_schedule(0.15 / space.dimension**0.5, _POLISH_STEPS), b2=0.99)

    def step(index: jax.Array, state: tuple[Distribution, descent.Descent]) -> tuple[Distribution, descent.Descent]:
        batch = jax.tree.map(lambda a: a[index % training], batches)

        def loss(q: Distribution) -> jax.Array:
            ratio = log_ratio(q, batch)
            return objectives.loss(batch[1], ratio, lax.stop_gradient(ratio), True)

        return descent.descend(optimizer, *state, loss)

    frozen = ["lower"] * (space.dimension > _MOST_POLISHED_DIMENSIONS)
    coordinates = descent.free_coordinates(start, frozen)
    end = lax.fori_loop(0, _POLISH_STEPS, step, (start, descent.begin(optimizer, coordinates)))[0]

    both = jax.tree.map(lambda *pair: jnp.stack(pair), start, end)
    ratios = lax.map(lambda q: jnp.logaddexp(log_mixture(q, z) + jnp.log1p(-_DEFENCE), log_fallback) - log_s, both)
    held_out, judged = (
        batches[1][training:].ravel(),
        jax.vmap(lambda ratio: in_batches(ratio)[training:].ravel())(ratios),
    )
    choice = jnp.argmin(
        jnp.nan_to_num(jax.vmap(lambda r: objectives.loss(held_out, r, judged[0], True))(judged), nan=jnp.inf)
    )
    best = jax.tree.map(lambda pair: pair[choice], both)
    if not space.proper:  # Tails that polishing made heavier call for heavier ones still behind them.
        fallback = _fallback(fit._replace(parts=fit.parts._replace(tail=best.stacks[0].tail)), space, 0)
    proposal = Defensive._make(proposal=best, fallback=fallback, weight=jnp.array(_DEFENCE))
    return proposal, objectives.log_second_moment(log_weights, ratios[choice])


@jax.jit
def untuned(like: Defensive, z: jax.Array, log_weights: jax.Array, log_s: jax.Array) -> tuple[Defensive, jax.Array]:
    """The chart's own law in the shapes of `like`, so that it needs no compilation of its own."""
    assert isinstance(like.fallback, Mixture)
    weights = jnp.zeros_like(like.fallback.weights).at[-1].set(1)
    d = like._width()
    parts = jax.tree.map(lambda a, b: a.at[-1].set(b), like.fallback.stacks[0], upright(jnp.zeros(d), jnp.ones(d)))
    proposal = like._replace(fallback=Mixture._stacked(parts, weights), weight=jnp.ones_like(like.weight))
    return proposal, objectives.log_second_moment(log_weights, jax.vmap(log_standard)(z) - log_s)


@jax.jit
def log_moment_of(
    proposal: Distribution, space: Space, z: jax.Array, log_weights: jax.Array, log_s: jax.Array
) -> jax.Array:
    """The same moment, for a law of the problem's own points."""

    def log_q(z: jax.Array) -> jax.Array:
        x, log_jacobian = push(space.chart, z)
        return proposal._log_density(x) + log_jacobian

    return objectives.log_second_moment(log_weights, jax.vmap(log_q)(z) - log_s)
