"""Scrambled Sobol points, computed from their index on the device."""

import functools
import importlib.resources

import jax
import jax.numpy as jnp
import numpy as np

from jaxis.core.bits import Words
from jaxis.core.noise import Indices

MAX_DIMENSION = 21_201


@functools.cache
def directions(dimension: int) -> np.ndarray:
    """Joe and Kuo's direction numbers, from SciPy's table. Shape (32, dimension), first digit in bit 0."""
    source = importlib.resources.files("scipy") / "stats" / "_sobol_direction_numbers.npz"
    with source.open("rb") as file, np.load(file) as table:
        polynomials, initial = table["poly"][:dimension].tolist(), table["vinit"][:dimension].tolist()
    columns = []
    for polynomial, given in zip(polynomials, initial, strict=True):
        degree = polynomial.bit_length() - 1
        m = given[:degree] if degree else [1] * 32
        for k in range(len(m), 32):
            terms = [m[k - j] << j for j in range(1, degree + 1) if polynomial >> (degree - j) & 1]
            m.append(functools.reduce(int.__xor__, terms, m[k - degree]))
        columns.append([int(f"{value:0{k + 1}b}"[::-1], 2) for k, value in enumerate(m)])
    return np.array(columns, np.uint32).T


def points(index: jax.Array, count: jax.Array, most: int, seeds: Words, layout: Indices) -> Words:
    """Point `index` of `count`, which is at most `most`, under the scrambling of `seeds`."""
    table = directions(seeds[0].shape[-1 - layout.axis])
    index = layout.per_draw(index.astype(jnp.uint32))
    digits = jnp.zeros_like(seeds[0])
    for bit in range((most - 1).bit_length()):
        digits ^= (0 - (index >> bit & 1)) & layout.per_column(table[bit])
    # Along each axis, the two points of the finest pair of strata mirror each other. The net is kept, and
    # what is smooth in one coordinate cancels to a higher order.
    coarse = layout.per_draw((jnp.uint32(1) << (31 - jax.lax.clz(jnp.maximum(count, 2).astype(jnp.uint32) - 1))) - 1)
    scrambled = _scramble(digits & coarse, seeds) ^ jnp.where(digits & ~coarse, ~coarse, 0)
    return _reversed(scrambled), _scramble(scrambled ^ (scrambled >> 15), seeds[::-1])


def _scramble(digits: jax.Array, seeds: Words) -> jax.Array:
    """A nested scrambling in the manner of Laine and Karras: each digit flips by a hash of those before it.

    Sums and products carry upwards only. The first sum alone makes the point uniform.
    """
    digits = digits + seeds[0]
    digits ^= digits * jnp.uint32(0x6C50B47C)
    digits *= seeds[1] | 1
    digits ^= digits * jnp.uint32(0xB82F1E52)
    digits += seeds[1] >> 16 | seeds[1] << 16
    digits ^= digits * jnp.uint32(0xC7AFE638)
    digits *= seeds[0] >> 15 | 1
    return digits ^ digits * jnp.uint32(0x8D22F6E6)


def _reversed(x: jax.Array) -> jax.Array:
    for shift, mask in ((1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF), (16, 0x0000FFFF)):
        x = (x >> shift) & jnp.uint32(mask) | (x & jnp.uint32(mask)) << shift
    return x
