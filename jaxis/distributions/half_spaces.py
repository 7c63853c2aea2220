"""The law that `solve` draws from when an event has design points."""

import jax
import jax.numpy as jnp
from jax.scipy.special import log_ndtr

from jaxis.core import cube
from jaxis.core.arrays import Array, log_sum, namespace, product, safe_log
from jaxis.core.noise import Noise
from jaxis.distributions.base import Distribution, Facts, floats, pick_index, saved
from jaxis.distributions.gaussian import Normal, log_standard


@saved
class HalfSpaces(Distribution):
    """A mixture of standard normals, each given that it lies beyond a plane (Owen, Maximov and Chertkov)."""

    normals: jax.Array
    """Unit vectors, shape (k, d)."""
    cuts: jax.Array
    """Shape (k, c): the distances of c parallel planes along each."""
    weights: jax.Array
    """Shape (k c,)."""

    def _template(self) -> jax.ShapeDtypeStruct:
        return floats(self.normals.shape[1:])

    def _facts(self) -> Facts:
        return Facts(self.normals.shape[1], fills_bounds=False)

    def _strata(self) -> jax.Array:
        return self.weights

    def _draw(self, noise: Noise) -> jax.Array:
        index = pick_index(self.weights, noise.pick)
        log_tail = jnp.log(cube.tails(noise.cube[0])[1]) + log_ndtr(-self.cuts).ravel()[index]
        along = Normal._make(loc=0, scale=1)._quantile(log_tail, jnp.array(True))
        # Rounding must not put a draw on the near side of its own plane.
        along = jnp.maximum(along, self.cuts.ravel()[index] + 1e3 * jnp.finfo(along.dtype).eps)
        return turned(noise.normal.at[0].set(along), self.normals[index // self.cuts.shape[1]])

    def _log_density(self, x: jax.Array) -> jax.Array:
        beyond = product(self.normals, x)[:, None] > self.cuts
        log_heights = safe_log(self.weights) - log_ndtr(-self.cuts).ravel()
        return log_standard(x) + log_sum(jnp.where(beyond.ravel(), log_heights, -jnp.inf))


def turned(z: Array, normal: Array) -> Array:
    """`z` under an orthogonal map that takes the first axis to the unit vector `normal`. Both may be batches."""
    xp = namespace(z, normal)
    sign = xp.where(normal[..., :1] < 0, -1.0, 1.0)
    mirror = normal + sign * (xp.arange(z.shape[-1]) == 0)
    reach = xp.einsum("...i,...i->...", z, mirror, **({"precision": "highest"} if xp is jnp else {}))[..., None]
    return sign * (reach / xp.abs(mirror[..., :1]) * mirror - z)
