"""Coordinates in the unit cube, and their link to standard normals.

A coordinate u is stored *folded*: as u below one half, and as u - 1 above it. Both tails then have full
floating-point resolution, and u -> 1 - u is a change of sign.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import lax

from jaxis.core import polynomials
from jaxis.core.arrays import Array, namespace
from jaxis.core.pytree import float_type
from jaxis.rng.bits import Words

_OFFSET = 8.0
"""Of the variable that the quantile is a polynomial in. This value needs about the lowest degree."""
_SHAPE = {"float32": (2.0**-40, 13), "float64": (2.0**-65, 31)}
"""For each type, the least tail probability of `to_normal` and the degree of its polynomial."""
_FAR_SHAPE = {"float32": (3, 1), "float64": (8, 3)}
"""Beyond that tail: the degree for Mills's ratio, and the steps of Newton's method."""
_SINE_DEGREE = {"float32": 4, "float64": 8}


def from_words(words: Words) -> jax.Array:
    """A folded uniform coordinate, never 0: from 32 bits in float32 and from 64 in float64."""
    dtype = float_type()
    high = lax.bitcast_convert_type(words[0], jnp.int32).astype(dtype)
    low = 0.5 if dtype == np.float32 else (words[1].astype(dtype) + 0.5) * 2.0**-32
    # The sum comes last. Of a scalar, XLA would take a last factor out of its powers, which then overflow.
    return high * 2.0**-32 + low * 2.0**-32


def unfold(folded: jax.Array) -> jax.Array:
    """The coordinate in [0, 1)."""
    return jnp.where(folded < 0, jnp.minimum(folded + 1, 1 - jnp.finfo(folded.dtype).epsneg), folded)


def fold(below: Array, above: Array) -> Array:
    """The folded coordinate that has probability `below` under it and `above` over it."""
    xp = namespace(below, above)
    tiny = xp.finfo(below.dtype).tiny
    return xp.where(below <= above, xp.maximum(below, tiny), -xp.maximum(above, tiny))


def tails(folded: Array) -> tuple[Array, Array]:
    """u and 1 - u, each to full relative precision."""
    xp = namespace(folded)
    return xp.where(folded < 0, 1 + folded, folded), xp.where(folded < 0, -folded, 1 - folded)


def from_normal(z: Array) -> Array:
    xp = namespace(z)
    tail = scipy.special.ndtr(-abs(z)) if xp is np else 0.5 * lax.erfc(jnp.abs(z) * math.sqrt(0.5))
    tail = xp.maximum(tail, xp.finfo(z.dtype).tiny)
    return xp.where(z > 0, -tail, tail)


def to_far_normal(folded: Array) -> Array:
    """The normal quantile of any coordinate, however far out."""
    if namespace(folded) is np:
        return to_normal(folded)
    return jnp.where(folded < 0, 1, -1) * normal_beyond(jnp.log(jnp.abs(folded)))


@jax.custom_jvp
def normal_beyond(log_tail: jax.Array) -> jax.Array:
    """The z with log P(Z > z) = `log_tail`, however far out. JAX's `ndtri` takes the tail itself, which underflows.

    Past the range of `to_normal`, it takes Newton's steps on z² + log 2πz² - 2 log R = -2 log_tail, where R is z times
    Mills's ratio.
    """
    least, (degree, steps) = _SHAPE[log_tail.dtype.name][0], _FAR_SHAPE[log_tail.dtype.name]
    tail = jnp.exp(jnp.maximum(log_tail, math.log(least)))
    near = -_to_normal(jnp.where(tail < 1 / 2, tail, jnp.minimum(tail - 1, -least)))
    goal = -2 * jnp.clip(log_tail, jnp.finfo(log_tail.dtype).min / 4, math.log(least)) - math.log(2 * math.pi)
    square = goal - polynomials.log(goal)
    for _ in range(steps):
        log_ratio = polynomials.evaluate(_mills_polynomial(least, degree), lax.rsqrt(square) ** 2)
        square -= (square - goal + polynomials.log(square) - 2 * log_ratio) * (1 + log_ratio * (1 + log_ratio / 2))
    return jnp.where(log_tail < math.log(least), jnp.where(log_tail == -jnp.inf, jnp.inf, jnp.sqrt(square)), near)


normal_beyond.defjvps(lambda tangent, z, log_tail: -tangent * math.sqrt(2 * math.pi) * jnp.exp(log_tail + z * z / 2))


@functools.cache
def _mills_polynomial(least: float, degree: int) -> list[float]:
    """Interpolates log R in 1 / z²."""

    def log_ratio(inverse: np.ndarray) -> np.ndarray:
        return np.log(np.sqrt(math.pi / 2 / inverse) * scipy.special.erfcx((2 * inverse) ** -0.5))

    return polynomials.interpolating(log_ratio, degree, 0, (scipy.special.ndtri(least) + 0.1) ** -2)


def to_normal(folded: Array) -> Array:
    """The normal quantile of a coordinate made from random bits, to a few units in the last place."""
    return np.copysign(scipy.special.ndtri(abs(folded)), -folded) if namespace(folded) is np else _to_normal(folded)


@jax.jit
def _to_normal(folded: jax.Array) -> jax.Array:
    """One branch-free polynomial, for speed (docs/benchmarks.md). In float32 its draws reach 6.3."""
    least, degree = _SHAPE[folded.dtype.name]
    coefficients, shift, stretch = _quantile_polynomial(least, degree)
    tail = jnp.maximum(jnp.abs(folded), least)
    v = lax.rsqrt(_OFFSET - polynomials.log(4 * tail * (1 - tail)))
    return (2 * folded - jnp.where(folded < 0, -1.0, 1.0)) * polynomials.evaluate(coefficients, shift + stretch * v)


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


@jax.jit
def normal_of_pair(radial: Words, angular: Words, second: jax.Array | bool) -> jax.Array:
    """The first or the second of the two independent normals that Box and Muller make of two random numbers.

    That is quicker than two quantiles (docs/benchmarks.md). In float32 they reach 6.6, where `jax.random.normal`
    stops at 5.4. Neither is ever 0.
    """
    below_one = from_words((radial[0] >> 1, radial[1])) * (2 - 2 * jnp.finfo(float_type()).eps)
    turned = angular[0] + jnp.where(second, np.uint32(2**30), np.uint32(0))
    return jnp.sqrt(-2 * polynomials.log(below_one)) * _cosine((turned, angular[1]))


def _cosine(angle: Words) -> jax.Array:
    """Of a share of a turn. It is the sine of what the angle's size lacks of a quarter turn."""
    signed = lax.bitcast_convert_type(angle[0], jnp.int32)
    backwards = lax.bitcast_convert_type(signed >> 31, jnp.uint32)
    lacking = from_words((np.uint32(2**30 - 1) - (angle[0] ^ backwards), ~angle[1] ^ backwards))
    return lacking * polynomials.evaluate(_sine_polynomial(_SINE_DEGREE[lacking.dtype.name]), lacking * lacking)


@functools.cache
def _sine_polynomial(degree: int) -> list[float]:
    """Interpolates sin(2πt) / t in t², up to a quarter turn."""
    return polynomials.interpolating(lambda square: 2 * math.pi * np.sinc(2 * np.sqrt(square)), degree, 0, 1 / 16)
