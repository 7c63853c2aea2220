"""The randomness behind a draw."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxis.core import bits, cube
from jaxis.core.pytree import Tree


class Noise(NamedTuple):
    """What one draw is made from. A distribution reads the form it needs, and XLA drops the others."""

    cube: jax.Array
    """Folded unit-cube coordinates, shape (width,)."""
    normal: jax.Array
    """The same coordinates as standard normals."""
    pick: jax.Array
    """A number in [0, 1) that chooses a mixture's component."""
    key: jax.Array | None = None
    """Two key words, for samplers that need a key. Only independent draws have them."""
    origin: Tree = None
    """The target's centre, when a Gaussian should turn its first coordinate along its shift from there."""

    def first(self, width: int) -> "Noise":
        return self._replace(cube=self.cube[:width], normal=self.normal[:width])

    def part(self, start: int, width: int, picks: bool) -> "Noise":
        """The coordinates from `start` on, for one of several independent parts of a draw.

        A part that `picks` a component spends one more coordinate on that.
        """
        key = None if self.key is None else bits.derive(self.key, 0, start)
        pick = cube.unfold(self.cube[start + width]) if picks else self.pick
        return Noise(self.cube[start : start + width], self.normal[start : start + width], pick, key)


class Indices(NamedTuple):
    """The 64-bit indices of some draws, as two vectors of words, and how their noise is laid out."""

    low: jax.Array
    high: jax.Array
    axis: int = 0
    """The axis that runs over draws: 0 or -1."""

    def per_draw(self, values: jax.Array) -> jax.Array:
        """A vector over draws, shaped to broadcast against coordinates."""
        return jnp.expand_dims(values, -1 - self.axis)

    def per_column(self, values: jax.Array) -> jax.Array:
        """A vector over coordinates, shaped to broadcast against draws."""
        return jnp.expand_dims(values, self.axis)

    def words(self, seed: jax.Array, width: int) -> bits.Words:
        columns = self.per_column(jnp.arange(width, dtype=jnp.uint32))
        high = self.per_draw(self.high) << bits.COLUMN_BITS
        return bits.threefry(seed, self.per_draw(self.low), high | columns, bits.DRAW_ROUNDS)

    def column(self, seed: jax.Array, column: int) -> bits.Words:
        return bits.threefry(seed, self.low, self.high << bits.COLUMN_BITS | jnp.uint32(column), bits.DRAW_ROUNDS)


def first_indices(n: int) -> Indices:
    return Indices(jnp.arange(n, dtype=jnp.uint32), jnp.zeros(n, jnp.uint32))


Stage = Callable[[Callable[[], Tree]], Tree]
"""Runs one step of a computation, and may keep XLA from fusing it with the next."""


def fused(step: Callable[[], Tree]) -> Tree:
    return step()


def buffered(step: Callable[[], Tree]) -> Tree:
    """A stage whose results go to memory.

    XLA's CPU backend otherwise repeats the generator inside every consumer, and may fail to vectorise the
    result. `optimization_barrier` alone does not stop that; a branch that XLA cannot resolve does.
    """
    traced = jax.jit(step)
    shapes = jax.eval_shape(traced)
    always = lax.optimization_barrier(jnp.array(True))
    return lax.cond(always, traced, lambda: jax.tree.map(jnp.zeros_like, shapes))


def independent(seed: jax.Array, indices: Indices, width: int, stage: Stage = fused) -> Noise:
    """The noise of independent draws, batched along `indices.axis`."""
    folded = stage(lambda: cube.from_words(indices.words(seed, width)))
    return Noise(
        cube=folded,
        normal=stage(lambda: cube.to_normal(folded)),
        pick=stage(lambda: cube.unfold(cube.from_words(indices.column(seed, bits.PICK_COLUMN)))),
        key=jnp.stack(indices.column(seed, bits.KEY_COLUMN), -1 - indices.axis),
    )
