"""Counter-based random bits: each word is a function of a seed, a draw's index and a column.

So a draw does not depend on how the work is cut into chunks or spread over devices.
"""

import enum
import functools
from typing import Any

import jax
import jax.numpy as jnp

COLUMN_BITS = 20
"""The second counter word holds the column here, the high bits of the index above, and a tag on top."""

PICK_COLUMN = 2**COLUMN_BITS - 1
KEY_COLUMN = 2**COLUMN_BITS - 2
_TAG = 0xF000_0000

Words = tuple[jax.Array, jax.Array]


class Stream(enum.IntEnum):
    """Purposes whose draws must not overlap those of an estimate made with the same key."""

    TUNING = enum.auto()
    WIDE = enum.auto()
    EXPLORING = enum.auto()
    FITTING = enum.auto()
    PROJECTING = enum.auto()
    RUNS = enum.auto()


@jax.jit
def seed_of(key: jax.Array) -> jax.Array:
    """Two words that stand for a key of any kind."""
    if not jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        key = jax.random.wrap_key_data(key)
    words = jax.random.key_data(key)
    seed = derive(words[:2], 0, 0)
    for word in words[2:]:
        seed = derive(seed, 0, word)
    return seed


@functools.partial(jax.jit, static_argnames="stream")
def derive(seed: jax.Array, stream: int, index: Any) -> jax.Array:
    """An independent seed."""
    return jnp.stack(threefry(seed, jnp.asarray(index).astype(jnp.uint32), jnp.uint32(_TAG | stream)))


def as_key(words: jax.Array) -> jax.Array:
    return jax.random.wrap_key_data(words, impl="threefry2x32")


@jax.jit
def threefry(seed: jax.Array, a: jax.Array, b: jax.Array) -> Words:
    """Threefry-2x32 with 20 rounds: the same bits as JAX's default generator.

    JAX runs the rounds as a loop on CPU. Unrolled, they fuse into one vector kernel (docs/benchmarks.md).
    """
    keys = (seed[0], seed[1], seed[0] ^ seed[1] ^ jnp.uint32(0x1BD11BDA))
    a, b = jnp.broadcast_arrays(a + keys[0], b + keys[1])
    for block in range(5):
        for shift in (17, 29, 16, 24) if block % 2 else (13, 15, 26, 6):
            a = a + b
            b = ((b << shift) | (b >> (32 - shift))) ^ a
        a, b = a + keys[(block + 1) % 3], b + (keys[(block + 2) % 3] + jnp.uint32(block + 1))
    return a, b
