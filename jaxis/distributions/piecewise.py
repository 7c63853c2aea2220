"""The product of free-form marginals that `solve` fits. Its formulas serve the host and the device."""

import jax
import jax.numpy as jnp

from jaxis.core.arrays import Array, namespace
from jaxis.core.noise import Noise
from jaxis.distributions.base import Distribution, Facts, floats, saved

_LEVEL = 1e-6
"""A segment that rises by less is taken to rise by this much, which avoids 0 / 0."""


@saved
class Piecewise(Distribution):
    """On each axis, asinh((x - centre) / unit) has a log density that is linear between knots.

    So it is smooth enough for Sobol points, and its tails fall as powers.
    """

    centre: jax.Array
    unit: jax.Array
    knots: jax.Array
    """Shape (d, k)."""
    log_heights: jax.Array
    """At the knots, normalised."""

    def _template(self) -> jax.ShapeDtypeStruct:
        return floats(self.centre.shape)

    def _facts(self) -> Facts:
        return Facts(len(self.centre), fills_bounds=False)

    def _draw(self, noise: Noise) -> jax.Array:
        upper = noise.cube < 0  # The upper half is drawn from its own end, where floats are dense.
        knots = jnp.where(upper[:, None], -self.knots[:, ::-1], self.knots)
        log_heights = jnp.where(upper[:, None], self.log_heights[:, ::-1], self.log_heights)
        t = jax.vmap(quantile)(knots, log_heights, jnp.abs(noise.cube))
        return self.centre + self.unit * jnp.sinh(jnp.where(upper, -t, t))

    def _log_density(self, x: jax.Array) -> jax.Array:
        y = (x - self.centre) / self.unit
        return jnp.sum(jax.vmap(log_pdf)(self.knots, self.log_heights, y) - jnp.log(self.unit))


def _rises(log_heights: Array) -> Array:
    xp = namespace(log_heights)
    rises = xp.diff(log_heights)
    return xp.where(xp.abs(rises) < _LEVEL, _LEVEL, rises)


def masses(knots: Array, log_heights: Array) -> Array:
    """Of the segments, along the last axis."""
    xp, falls = namespace(knots), -abs(_rises(log_heights))
    return xp.diff(knots) * xp.exp(xp.maximum(log_heights[..., 1:], log_heights[..., :-1])) * xp.expm1(falls) / falls


def quantile(knots: Array, log_heights: Array, u: Array) -> Array:
    """For one axis, in the coordinate of its knots."""
    xp, each = namespace(knots, u), masses(knots, log_heights)
    starts = xp.concatenate([xp.zeros(1), xp.cumsum(each)[:-1]])
    index = xp.searchsorted(starts, u, side="right") - 1
    through, rises = xp.clip((u - starts[index]) / each[index], 0, 1), _rises(log_heights)
    return knots[index] + (xp.diff(knots) / rises)[index] * xp.log1p(through * xp.expm1(rises)[index])


def log_pdf(knots: Array, log_heights: Array, y: Array) -> Array:
    """For one axis, at y = sinh(t)."""
    xp = namespace(knots, y)
    return xp.interp(xp.arcsinh(y), knots, log_heights, left=-xp.inf, right=-xp.inf) - xp.log1p(y * y) / 2
