"""Unnormalised densities. Each asks for the mean of the first coordinate, and knows its constant."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm

from jaxis.core.arrays import product
from jaxis.distributions.ellipsoid import Ellipsoid
from jaxis.distributions.gaussian import MultivariateNormal, Normal
from jaxis.distributions.mixture import Defensive, Mixture
from jaxis.gallery.example import Example
from jaxis.problems import Expectation
from jaxis.targets.regions import Unnormalized


def _first_coordinate(log_density: Callable[[jax.Array], jax.Array], d: int) -> Expectation:
    return Expectation(lambda x: x[0], Unnormalized(log_density, np.zeros(d)))


def regression() -> Example:
    t = np.linspace(0, 1, 50)
    y, design = 30 * np.sin(3 * t) + 0.1 * np.cos(40 * t), np.vander(t, 6, increasing=True)

    def log_joint(b: jax.Array) -> jax.Array:
        return norm.logpdf(y, product(b, jnp.asarray(design.T)), 0.1).sum() + norm.logpdf(b, 0, 100).sum()

    covariance = np.linalg.inv(design.T @ design / 0.1**2 + np.eye(6) / 100**2)
    mean = covariance @ design.T @ y / 0.1**2
    start = Ellipsoid(jnp.zeros(6), 100 * jnp.eye(6))  # The prior.
    description = "polynomial regression, with a posterior whose condition number is 1e7"
    return Example(description, _first_coordinate(log_joint, 6), float(mean[0]), start, log_normalizer=20.7668904)


def banana() -> Example:
    def log_density(x: jax.Array) -> jax.Array:
        return norm.logpdf(x[0], 0, 10) + norm.logpdf(x[1] + 0.03 * (x[0] ** 2 - 100))

    row = Mixture([MultivariateNormal([x, 0], 25 * np.eye(2)) for x in np.linspace(-25, 25, 6)])
    start = Defensive(row, Normal([0, -10], 25))
    return Example("a curved ridge", _first_coordinate(log_density, 2), 0.0, start, log_normalizer=0.0)


def two_modes() -> Example:
    def log_density(x: jax.Array) -> jax.Array:
        narrow, wide = norm.logpdf(x, -3, 0.5).sum(), norm.logpdf(x, 3, 1).sum()
        return jnp.logaddexp(math.log(0.3) + narrow, math.log(0.7) + wide) - 500

    start = Mixture([Normal(np.full(5, centre), 2.0) for centre in (-2, 2)])
    description = "two separate modes in 5 dimensions, times exp(-500)"
    return Example(description, _first_coordinate(log_density, 5), 1.2, start, log_normalizer=-500.0)


BUILDERS: dict[str, Callable[[], Example]] = {
    "regression": regression,
    "banana": banana,
    "two-modes": two_modes,
}
