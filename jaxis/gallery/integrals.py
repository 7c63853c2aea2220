"""Peaked integrands on the unit cube, of the kind that VEGAS is tested on."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxis.distributions.gaussian import Normal
from jaxis.distributions.mixture import Mixture
from jaxis.gallery.example import Example
from jaxis.problems import Integral


def peaks(d: int, centres: tuple[float, ...], sharpness: float) -> Example:
    def f(x: jax.Array) -> jax.Array:
        return jnp.asarray(sum(jnp.exp(-sharpness * jnp.sum((x - centre) ** 2)) for centre in centres))

    root = math.sqrt(sharpness)
    exact = sum(
        (math.sqrt(math.pi) / (2 * root) * (math.erf(root * c) + math.erf(root * (1 - c)))) ** d for c in centres
    )
    start = Mixture([Normal(np.full(d, (k + 0.5) / len(centres)), 0.2) for k in range(len(centres))])
    description = f"{len(centres)} Gaussian peak{'s' * (len(centres) > 1)} on the diagonal in {d} dimensions"
    return Example(description, Integral(f, np.zeros(d), 1), exact, start)


def product_peak() -> Example:
    sharpness, centre = np.arange(4.0, 10.0), np.arange(2, 8) / 10
    exact = np.prod(sharpness * (np.arctan(sharpness * centre) + np.arctan(sharpness * (1 - centre))))
    problem = Integral(lambda x: jnp.prod(1 / (sharpness**-2 + (x - centre) ** 2)), np.zeros(6), 1)
    return Example("Genz's product peak in 6 dimensions", problem, float(exact), None)


def circles() -> Example:
    def ring(x: jax.Array, y: jax.Array) -> jax.Array:
        return y**3 * jnp.exp(-250 * jnp.abs((x - 0.4) ** 2 + (y - 0.6) ** 2 - 0.0625))

    problem = Integral(lambda x: ring(x[0], x[1]) + ring(1 - x[0], 1 - x[1]), np.zeros(2), 1)
    return Example("two thin rings on a square", problem, 0.01368478, None)


BUILDERS: dict[str, Callable[[], Example]] = {
    "peak-4": functools.partial(peaks, 4, (1 / 2,), 100),
    "three-peaks-6": functools.partial(peaks, 6, (1 / 4, 1 / 2, 3 / 4), 100),
    "camel-8": functools.partial(peaks, 8, (1 / 3, 2 / 3), 25),
    "product-peak-6": product_peak,
    "circles": circles,
}
