"""The component that `solve` builds its mixtures from."""

from typing import Any, Self

import jax
import jax.numpy as jnp

from jaxis.core.noise import Noise
from jaxis.distributions.base import scaled
from jaxis.core.linalg import inverse_lower, product
from jaxis.distributions.gaussian import Affine, log_standard, stretched


class Ellipsoid(Affine):
    """A normal whose radius r is stretched to rho, with rho² = (exp(tail r²) - 1) / tail.

    Its tails fall like those of a Student t with 1 / tail degrees of freedom, and tail = 0 is the normal
    itself. Unlike a Student t, it is a closed-form map of d normals, which suits point sets. It keeps the
    Cholesky factor `lower`, so float32 can hold a covariance whose condition number is 1e7 or more.
    """

    lower: jax.Array
    tail: jax.Array

    def __init__(self, loc: jax.Array, lower: jax.Array, tail: Any = 0.0) -> None:
        self._set(loc=loc, lower=lower, tail=jnp.asarray(tail, loc.dtype))

    def _colour(self, z: jax.Array) -> jax.Array:
        return product(z, self.lower.T)

    def _whiten(self, offset: jax.Array) -> jax.Array:
        return product(offset, inverse_lower(self.lower).T)

    def _log_det(self) -> jax.Array:
        return jnp.sum(jnp.log(jnp.diag(self.lower)))

    def _draw(self, noise: Noise) -> jax.Array:
        t = jnp.clip(self.tail * jnp.sum(noise.normal**2), 1e-20, 80)
        return self.loc + self._colour(self._aimed(noise)) * jnp.sqrt(jnp.expm1(t) / t)

    def _draw_scored(self, noise: Noise) -> tuple[jax.Array, jax.Array]:
        x = self._draw(noise)
        return x, self._log_density(x)

    def _log_density(self, x: jax.Array) -> jax.Array:
        square = jnp.sum(self._whiten(x - self.loc) ** 2)
        t = self.tail * square
        stretch, small = jnp.log1p(t), t < jnp.finfo(t.dtype).eps ** 0.5
        shrink = jnp.where(small, 1 - t / 2, stretch / jnp.where(small, 1, t))  # r² / rho²
        log_jacobian = (x.size / 2 - 1) * jnp.log(shrink) - stretch - self._log_det()
        return log_standard(jnp.zeros_like(x)) - 0.5 * square * shrink + log_jacobian

    def _coordinates(self) -> dict[str, jax.Array]:
        return {name: jnp.zeros_like(value) for name, value in vars(self).items()}

    def _moved(self, step: dict[str, Any]) -> Self:
        return self._replace(
            loc=self._moved_loc(step["loc"]),
            lower=stretched(self.lower, step["lower"]),
            tail=scaled(self.tail, step["tail"]),
        )

    def _widened(self, factor: Any) -> Self:
        return self._replace(lower=self.lower * factor)
