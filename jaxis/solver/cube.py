"""Candidates that live on the unit cube, fitted to points already drawn.

Each comes with log ∫h²/q over (∫h)² as those points see it, which is infinite if floats cannot resolve it.
"""

import jax
import jax.numpy as jnp
from jax import lax

from jaxis.core import cube
from jaxis.core.linalg import product
from jaxis.distributions.base import Distribution, log_sum, safe_log
from jaxis.distributions.ellipsoid import log_densities
from jaxis.distributions.gaussian import LOG_ROOT_TWO_PI, Normal, log_standard
from jaxis.distributions.mixture import Defensive, Mixture
from jaxis.distributions.truncated import Truncated
from jaxis.distributions.vegas import Vegas
from jaxis.distributions.warped import Probit
from jaxis.solver.fitting import Fit
from jaxis.tuning import grid, objectives

_DEFENCE = 0.02
_GRID_BINS, _GRID_PASSES = 64, 12
_MATCHING_ROUNDS = 12
_WIDER, _WIDE_SHARE = 1.5, 0.05


def _on_cube(z: jax.Array, log_s: jax.Array) -> tuple[jax.Array, jax.Array]:
    return cube.unfold(cube.from_normal(z)), log_s - jax.vmap(log_standard)(z)


def _defended(
    law: Distribution, resolved: jax.Array, log_q: jax.Array, log_weights: jax.Array, log_s: jax.Array
) -> tuple[Defensive, jax.Array]:
    weight, uniform = jnp.array(_DEFENCE), Normal(jnp.zeros(law._template().shape), 1.0)
    moment = objectives.log_second_moment(
        log_weights, jnp.logaddexp(log_q + jnp.log1p(-weight), jnp.log(weight)) - log_s
    )
    proposal = Defensive._make(proposal=Probit(law), fallback=uniform, weight=weight)
    return proposal, jnp.where(resolved & ~jnp.isnan(moment), moment, jnp.inf)


@jax.jit
def gridded(z: jax.Array, log_weights: jax.Array, log_s: jax.Array) -> tuple[Defensive, jax.Array]:
    """A VEGAS grid."""
    (u, log_s), d = _on_cube(z, log_s), z.shape[1]
    found = grid.refined(Vegas(jnp.zeros(d), jnp.ones(d), bins=_GRID_BINS), u, log_weights, log_s, _GRID_PASSES)
    assert isinstance(found, Vegas)
    resolved = jnp.all(jnp.diff(found.edges) > 1000 * jnp.finfo(z.dtype).eps * found.edges[:, 1:])
    return _defended(found, resolved, jax.vmap(found._log_density)(u), log_weights, log_s)


@jax.jit
def truncated(fit: Fit, z: jax.Array, log_weights: jax.Array, log_s: jax.Array) -> tuple[Defensive, jax.Array]:
    """The fit's components as Gaussians along the axes of the box itself, cut off at its walls.

    The probit bends a peak that the walls cut, and leaves it with tails that a Gaussian fits badly.
    """
    (u, log_s), d = _on_cube(z, log_s), z.shape[1]

    def log_parts(loc: jax.Array, scale: jax.Array, weights: jax.Array) -> jax.Array:
        squares = sum(((u[:, j] - loc[:, j, None]) / scale[:, j, None]) ** 2 for j in range(d))
        return (safe_log(weights) - jnp.sum(jnp.log(scale) + LOG_ROOT_TWO_PI, -1))[:, None] - squares / 2

    def moments(log_parts: jax.Array, log_weights: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        shares = jnp.exp(log_parts - log_sum(log_parts, 0) + jax.nn.log_softmax(log_weights))
        mass = jnp.maximum(shares.sum(-1, keepdims=True), 1e-20)
        mean = product(shares, u) / mass
        return mean, jnp.sqrt(jnp.maximum(product(shares, u**2) / mass - mean**2, 1e-7)), mass[:, 0]

    def match(_: int, law: tuple[jax.Array, jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array, jax.Array]:
        # The law's own moments come from the same points, so the truncation is allowed for and noise cancels.
        parts = log_parts(*law)
        wanted, own = moments(parts, log_weights), moments(parts, log_sum(parts, 0) - log_s)
        loc, scale, weights = law[0] + wanted[0] - own[0], law[1] * wanted[1] / own[1], law[2] * wanted[2] / own[2]
        return jnp.clip(loc, -1, 2), jnp.clip(scale, 1e-4, 2), weights / weights.sum()

    loc, scale, weights = moments(log_densities(fit.parts, z) + safe_log(fit.weights)[:, None], log_weights)
    loc, scale, weights = lax.fori_loop(0, _MATCHING_ROUNDS, match, (loc, scale, weights * (fit.weights > 0)))
    loc, scale = jnp.tile(loc, (2, 1)), jnp.concatenate([scale, _WIDER * scale])
    weights = jnp.concatenate([(1 - _WIDE_SHARE) * weights, _WIDE_SHARE * weights])
    mixture = Mixture._stacked(Normal._make(loc=loc, scale=scale), weights)
    kept = jnp.prod(jax.scipy.special.ndtr((1 - loc) / scale) - jax.scipy.special.ndtr(-loc / scale), -1)
    log_q = log_sum(log_parts(loc, scale, weights), 0) - jnp.log(jnp.sum(weights * kept))
    law = Truncated._make(dist=mixture, low=jnp.zeros(d), high=jnp.ones(d))
    return _defended(law, jnp.all((scale > 2e-3) | (weights == 0)[:, None]), log_q, log_weights, log_s)
