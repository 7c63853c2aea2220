"""Coordinates in the unit cube, and their link to standard normals.

A coordinate u is stored *folded*: as u below one half, and as u - 1 above it. Both tails then have full
floating-point resolution, and u -> 1 - u is a change of sign.
"""

import functools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import lax

from jaxis.core.bits import Words
from jaxis.core.pytree import Tree, float_type

_OFFSET = 8.0
"""Of the variable that the quantile is a polynomial in. This value needs about the lowest degree."""
_SHAPE = {"float32": (2.0**-40, 13), "float64": (2.0**-65, 31)}
"""For each type, the least tail probability of `to_normal` and the degree of its polynomial."""
_LOG_DEGREE = {"float32": 7, "float64": 18}


def from_words(words: Words) -> jax.Array:
    """A folded uniform coordinate, never 0: from 32 bits in float32 and from 64 in float64."""
    dtype = float_type()
    high = lax.bitcast_convert_type(words[0], jnp.int32).astype(dtype)
    low = 0.5 if dtype == np.float32 else (words[1].astype(dtype) + 0.5) * 2.0**-32
    return (high + low) * 2.0**-32


def unfold(folded: jax.Array) -> jax.Array:
    """The coordinate in [0, 1)."""
    return jnp.where(folded < 0, jnp.minimum(folded + 1, 1 - jnp.finfo(folded.dtype).epsneg), folded)


def fold(below: jax.Array, above: jax.Array) -> jax.Array:
    """The folded coordinate that has probability `below` under it and `above` over it."""
    tiny = jnp.finfo(below.dtype).tiny
    return jnp.where(below <= above, jnp.maximum(below, tiny), -jnp.maximum(above, tiny))


def tails(folded: jax.Array) -> tuple[jax.Array, jax.Array]:
    """u and 1 - u, each to full relative precision."""
    return jnp.where(folded < 0, 1 + folded, folded), jnp.where(folded < 0, -folded, 1 - folded)


def from_normal(z: jax.Array) -> jax.Array:
    tail = jnp.maximum(0.5 * lax.erfc(jnp.abs(z) * math.sqrt(0.5)), jnp.finfo(z.dtype).tiny)
    return jnp.where(z > 0, -tail, tail)


def to_far_normal(folded: jax.Array) -> jax.Array:
    """The normal quantile of any coordinate, however far out."""
    z = jax.scipy.special.ndtri(jnp.abs(folded))
    return jnp.where(folded < 0, -z, z)


@jax.jit
def to_normal(folded: jax.Array) -> jax.Array:
    """The normal quantile of a coordinate made from random bits, to a few units in the last place.

    One branch-free polynomial, for speed (docs/benchmarks.md). In float32 its draws reach 6.3, where
    `jax.random.normal` stops at 5.4.
    """
    least, degree = _SHAPE[folded.dtype.name]
    coefficients, shift, stretch = _quantile_polynomial(least, degree)
    tail = jnp.maximum(jnp.abs(folded), least)
    v = lax.rsqrt(_OFFSET - _log(4 * tail * (1 - tail)))
    return (2 * folded - jnp.where(folded < 0, -1.0, 1.0)) * _polynomial(coefficients, shift + stretch * v)


@functools.cache
def _quantile_polynomial(least: float, degree: int) -> tuple[list[float], float, float]:
    """Interpolates z / (2u - 1), which is smooth in v = (offset - log 4u(1 - u))^(-1/2)."""

    def ratio(v: np.ndarray) -> np.ndarray:
        depth = v**-2.0 - _OFFSET
        centred = np.sqrt(-np.expm1(-depth))
        far = -scipy.special.ndtri(np.exp(-depth) / (2 + 2 * centred))
        return np.where(centred < 0.5, math.sqrt(2) * scipy.special.erfinv(centred), far) / centred

    domain = [(_OFFSET - math.log(4 * least)) ** -0.5, _OFFSET**-0.5]
    series = np.polynomial.Chebyshev.interpolate(ratio, degree, domain)
    shift, stretch = series.mapparms()
    return np.polynomial.chebyshev.cheb2poly(series.coef).tolist(), float(shift), float(stretch)


def _log(y: jax.Array) -> jax.Array:
    """log y for a normal positive y, without the special cases that slow `jnp.log` down."""
    info = jnp.finfo(y.dtype)
    integer = np.dtype(f"int{info.bits}")
    root_half = np.array(math.sqrt(0.5), y.dtype).view(integer)
    bits = lax.bitcast_convert_type(y, integer) - root_half
    mantissa = lax.bitcast_convert_type((bits & (2**info.nmant - 1)) + root_half, y.dtype)
    series = _polynomial(_log_polynomial(_LOG_DEGREE[y.dtype.name]), mantissa - 1)
    return (bits >> info.nmant).astype(y.dtype) * math.log(2) + (mantissa - 1) * series


@functools.cache
def _log_polynomial(degree: int) -> list[float]:
    """Interpolates log(1 + t) / t. A series in a quotient would be shorter, but XLA gives a division its own kernel."""
    series = np.polynomial.Chebyshev.interpolate(lambda t: np.log1p(t) / t, degree, [0.5**0.5 - 1, 2**0.5 - 1])
    return np.real(series.convert(kind=np.polynomial.Polynomial, domain=[-1, 1]).coef).tolist()


def _polynomial(coefficients: Sequence[Tree], x: jax.Array) -> jax.Array:
    """Estrin's scheme, whose short chains of dependent steps keep a CPU busier than Horner's."""
    terms = list(coefficients)
    while len(terms) > 1:
        pairs = [terms[i : i + 2] for i in range(0, len(terms), 2)]
        terms, x = [pair[0] + pair[1] * x if pair[1:] else pair[0] for pair in pairs], x * x
    return terms[0]
