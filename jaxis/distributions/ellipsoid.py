"""The component that `solve` builds its mixtures from."""

from typing import Any, Self

import jax
import jax.numpy as jnp

from jaxis.core.linalg import cholesky, eigh, inverse_lower, product
from jaxis.core.noise import Noise, buffered
from jaxis.distributions.base import scaled
from jaxis.distributions.gaussian import LOG_ROOT_TWO_PI, Affine, stretched

MOST_FULL_DIMENSIONS = 128
_MOST_UNROLLED_DIMENSIONS = 12
_HEAVIEST = 1.2
"""A heavier tail would draw points that overflow float32."""


class Ellipsoid(Affine):
    """A normal whose radius r is stretched to rho, with rho² = (exp(tail r²) - 1) / tail.

    Its tails fall like those of a Student t with 1 / tail degrees of freedom, and no tail is the normal
    itself. Unlike a Student t, it is a closed-form map of d normals, which suits point sets. It keeps the
    Cholesky factor `lower`, so float32 can hold a covariance whose condition number is 1e7 or more.
    """

    lower: jax.Array
    tail: jax.Array | None

    def __init__(self, loc: jax.Array, lower: jax.Array, tail: Any = None) -> None:
        self._set(loc=loc, lower=lower, tail=None if tail is None else jnp.asarray(tail, loc.dtype))

    def _colour(self, z: jax.Array) -> jax.Array:
        return product(z, self.lower.T)

    def _whiten(self, offset: jax.Array) -> jax.Array:
        return product(offset, inverse_lower(self.lower).T)

    def _log_det(self) -> jax.Array:
        return jnp.sum(jnp.log(jnp.diag(self.lower)))

    def _draw(self, noise: Noise) -> jax.Array:
        if self.tail is None:
            return super()._draw(noise)
        t = jnp.clip(self.tail * jnp.sum(noise.normal**2), 1e-20, 80)
        return self.loc + self._colour(self._aimed(noise)) * jnp.sqrt(jnp.expm1(t) / t)

    def _draw_scored(self, noise: Noise) -> tuple[jax.Array, jax.Array]:
        x = self._draw(noise)
        return x, self._log_density(x)

    def _log_density(self, x: jax.Array) -> jax.Array:
        return _log_height(jnp.sum(self._whiten(x - self.loc) ** 2), self.tail, x.size) - self._log_det()

    def _coordinates(self) -> dict[str, jax.Array]:
        return jax.tree.map(jnp.zeros_like, vars(self))

    def _stretched(self, step: jax.Array | None) -> jax.Array:
        return stretched(self.lower, step)

    def _moved(self, step: dict[str, Any]) -> Self:
        return self._replace(
            loc=self._moved_loc(step["loc"]),
            lower=self._stretched(step["lower"]),
            tail=None if self.tail is None else jnp.minimum(scaled(self.tail, step["tail"]), _HEAVIEST),
        )

    def _widened(self, factor: Any) -> Self:
        return self._replace(lower=self.lower * factor)

    def _at_least_standard(self) -> Self:
        """Widened to unit variance along every direction in which it has less."""
        values, vectors = eigh(product(self.lower, self.lower.T))
        return self._replace(lower=cholesky(product(vectors * jnp.maximum(values, 1), vectors.T)))


class UprightEllipsoid(Ellipsoid):
    """One whose `lower` is only a diagonal, for dimensions where a whole matrix costs too much."""

    def _colour(self, z: jax.Array) -> jax.Array:
        return z * self.lower

    def _whiten(self, offset: jax.Array) -> jax.Array:
        return offset / self.lower

    def _log_det(self) -> jax.Array:
        return jnp.sum(jnp.log(self.lower))

    def _stretched(self, step: jax.Array | None) -> jax.Array:
        return scaled(self.lower, step)

    def _at_least_standard(self) -> Self:
        return self._replace(lower=jnp.maximum(self.lower, 1))


def _log_height(square: jax.Array, tail: jax.Array | None, d: int) -> jax.Array:
    """The log density of the standard ellipsoid at a squared radius."""
    if tail is None:
        return -0.5 * square - d * LOG_ROOT_TWO_PI
    square = jnp.minimum(square, 1e30)  # Another component's draw may be that far off.
    t = tail * square
    stretch, small = jnp.log1p(t), t < jnp.finfo(t.dtype).eps ** 0.5
    shrink = jnp.where(small, 1 - t / 2, stretch / jnp.where(small, 1, t))  # r² / rho²
    return _log_height(square * shrink, None, d) + (d / 2 - 1) * jnp.log(shrink) - stretch


def log_densities(stack: Ellipsoid, points: jax.Array) -> jax.Array:
    """Of stacked ellipsoids at many points, shape (ellipsoids, points).

    In few dimensions, writing the product out is 4 to 15 times as fast on a CPU as `vmap`.
    """
    d = points.shape[1]
    if d > _MOST_UNROLLED_DIMENSIONS:
        return jax.vmap(lambda part: jax.vmap(part._log_density)(points))(stack)
    inverse = jax.vmap(inverse_lower)(stack.lower)[..., None]
    offsets = [column - stack.loc[:, j, None] for j, column in enumerate(buffered(lambda: points.T))]
    square = sum(sum(inverse[:, i, j] * offsets[j] for j in range(i + 1)) ** 2 for i in range(d))
    square = buffered(lambda: square)
    tail = None if stack.tail is None else stack.tail[:, None]
    return _log_height(square, tail, d) - jax.vmap(Ellipsoid._log_det)(stack)[:, None]


def upright(loc: jax.Array, widths: jax.Array, tail: Any = None) -> Ellipsoid:
    """An ellipsoid along the axes, of a kind that can later turn if the dimension allows."""
    if len(widths) > MOST_FULL_DIMENSIONS:
        return UprightEllipsoid(loc, widths, tail)
    return Ellipsoid(loc, jnp.diag(widths), tail)
