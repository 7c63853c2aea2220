"""From a fit to a proposal that is safe to draw from."""


import jax
import jax.numpy as jnp
import optax
from jax import lax

from jaxis.core.compiler import compiled
from jaxis.core.pytree import select
from jaxis.distributions.base import Distribution
from jaxis.distributions.ellipsoid import Ellipsoid
from jaxis.core.linalg import product, eigh, cholesky
from jaxis.distributions.gaussian import Normal, log_standard
from jaxis.distributions.mixture import Defensive, Mixture
from jaxis.distributions.vegas import Vegas
from jaxis.distributions.warped import Probit
from jaxis.core import cube
from jaxis.solver.fitting import Fit
from jaxis.solver.space import Space
from jaxis.tuning import descent, grid, objectives

_DEFENCE = 0.08
_POLISH_STEPS, _POLISH_BATCHES = 120, 16
_MOST_POLISHED_DIMENSIONS = 24
"""Beyond this, the points cannot resolve a whole covariance, and only means and weights are polished."""
_GRID_BINS, _GRID_STEPS = 64, 16


def _fallback(fit: Fit, space: Space, reference_width: float, reference_share: float) -> Mixture:
    """A wider copy of each component, and the chart's own law if that is a proposal at all."""

    def wider(part: Ellipsoid) -> Ellipsoid:
        if not space.proper:
            return part._replace(tail=jnp.maximum(part.tail, 1 / (3 + space.dimension)))._widened(space.widening)
        if not space.event:
            return part._widened(space.widening)
        # A Gaussian narrower than the target has infinite variance on a half-space.
        values, vectors = eigh(product(part.lower, part.lower.T))
        return part._replace(lower=cholesky(product(vectors * jnp.maximum(values, 1), vectors.T)))

    reference = Ellipsoid(jnp.zeros(space.dimension), reference_width * jnp.diag(space.spread))
    parts = jax.tree.map(lambda a, b: jnp.concatenate([a, b[None]]), jax.vmap(wider)(fit.parts), reference)
    share = reference_share * space.proper
    return Mixture._stacked(parts, jnp.append((1 - share) * _evened(fit.weights), share))


def _evened(weights: jax.Array) -> jax.Array:
    """A small component may be a mode that is only beginning to show."""
    return jnp.sqrt(weights) / jnp.sqrt(weights).sum()


@compiled(outermost=True)
def for_exploring(fit: Fit, space: Space) -> Mixture:
    """One stack: the fit, its wider copies and the reference."""
    share = 0.8 if space.event else 0.4
    fallback = _fallback(fit, space, space.widening if space.event else 1, 0.1 if space.event else 0.25)
    parts = jax.tree.map(lambda a, b: jnp.concatenate([a, b]), fit.parts, fallback.stacks[0])
    return Mixture._stacked(parts, jnp.concatenate([(1 - share) * _evened(fit.weights), share * fallback.weights]))


@compiled(outermost=True)
def polished(fit: Fit, space: Space, z: jax.Array, log_weights: jax.Array, log_s: jax.Array) -> Defensive:
    """The fit with a defensive part, after descent on the variance over points already drawn."""
    parts = fit.parts if space.proper else fit.parts._replace(tail=jnp.full_like(fit.weights, 0.02 / space.dimension))
    fallback = _fallback(fit, space, 1, 0.25)
    start = Mixture._stacked(parts, fit.weights)
    # Batch b holds every 16th point, so that each spans all stages. The last few judge the result.
    log_fallback = jax.vmap(fallback._log_density)(z) + jnp.log(_DEFENCE)
    batches = jax.tree.map(
        lambda a: a.reshape(-1, _POLISH_BATCHES, *a.shape[1:]).swapaxes(0, 1), (z, log_weights, log_s, log_fallback)
    )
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

    frozen = ["tail"] * space.proper + ["lower"] * (space.dimension > _MOST_POLISHED_DIMENSIONS)
    coordinates = descent.free_coordinates(start, frozen)
    end = lax.fori_loop(0, _POLISH_STEPS, step, (start, descent.begin(optimizer, coordinates)))[0]

    held_out = jax.tree.map(lambda a: a[training:].reshape(-1, *a.shape[2:]), batches)
    ratios = jax.vmap(log_ratio, (0, None))(jax.tree.map(lambda *pair: jnp.stack(pair), start, end), held_out)
    before, after = jax.vmap(lambda ratio: objectives.loss(held_out[1], ratio, ratios[0], True))(ratios)
    return Defensive._make(proposal=select(after < before, end, start), fallback=fallback, weight=jnp.array(_DEFENCE))


@compiled(outermost=True)
def untuned(like: Defensive) -> Defensive:
    """The chart's own law in the shapes of `like`, so that it needs no compilation of its own."""
    assert isinstance(like.fallback, Mixture)
    weights = jnp.zeros_like(like.fallback.weights).at[-1].set(1)
    return like._replace(fallback=like.fallback._replace(weights=weights), weight=jnp.ones_like(like.weight))


@compiled(outermost=True)
def gridded(z: jax.Array, log_weights: jax.Array, log_s: jax.Array) -> tuple[Distribution, jax.Array]:
    """A VEGAS grid refined on points already drawn, and whether floats can resolve its bins."""
    d = z.shape[1]
    u = cube.unfold(cube.from_normal(z))
    log_s = log_s - jax.vmap(log_standard)(z)
    start = Vegas(jnp.zeros(d), jnp.ones(d), bins=_GRID_BINS)
    end = lax.fori_loop(0, _GRID_STEPS, lambda _, q: grid.refined(q, u, log_weights, log_s), start)
    resolved = jnp.all(jnp.diff(end.edges) > 1000 * jnp.finfo(z.dtype).eps * end.edges[:, 1:])
    weight = jnp.array(_DEFENCE / 4)
    return Defensive._make(proposal=Probit(end), fallback=Normal(jnp.zeros(d), 1.0), weight=weight), resolved


@compiled(outermost=True)
def second_moment(proposal: Distribution, z: jax.Array, log_weights: jax.Array, log_s: jax.Array) -> jax.Array:
    """∫h²/q over (∫h)², as the points already drawn see it."""
    return jnp.exp(objectives.log_second_moment(log_weights, jax.vmap(proposal._log_density)(z) - log_s))
