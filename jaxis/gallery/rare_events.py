"""Failure probabilities. The RP numbers are those of the otbenchmark collection."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special

from jaxis.distributions.continuous import Exponential, LogNormal
from jaxis.distributions.gaussian import Normal
from jaxis.distributions.mixture import Defensive, Mixture
from jaxis.gallery.example import Example
from jaxis.problems import Probability


def half_space(d: int) -> Example:
    target = Normal(np.zeros(d), 1.0)
    problem = Probability(lambda x: jnp.sum(x) / math.sqrt(d), target, 5.0)
    exact = float(scipy.special.ndtr(-5.0))
    return Example(f"a half-space 5 deviations out in {d} dimensions", problem, exact, target, freeze=("scale",))


def _in_the_plane(description: str, score: Callable[[jax.Array], jax.Array], exact: float) -> Example:
    target = Normal(np.zeros(2), 1.0)
    corners = Mixture([Normal([x, y], 1.0) for x in (-1, 1) for y in (-1, 1)])
    return Example(description, Probability(score, target), exact, Defensive(corners, target))


def four_branch() -> Example:
    def score(x: jax.Array) -> jax.Array:
        across, along = x[0] - x[1], x[0] + x[1]
        return -jnp.minimum(3 + 0.1 * across**2 - jnp.abs(along) / math.sqrt(2), 7 / math.sqrt(2) - jnp.abs(across))

    return _in_the_plane("a series system with four branches", score, 2.2227951e-3)


def rp111() -> Example:
    return _in_the_plane("P(|Z₁Z₂| > 12.5)", lambda x: jnp.abs(x[0] * x[1]) - 12.5, 8.0350860e-7)


def rp25() -> Example:
    def score(x: jax.Array) -> jax.Array:
        return -jnp.maximum(x[0] ** 2 - 8 * x[1] + 16, -16 * x[0] + x[1] + 32)

    return _in_the_plane("a parallel system with a corner", score, 4.1485663e-5)


def rp8() -> Example:
    mean, deviation = np.array([120, 120, 120, 120, 50, 40]), np.array([12, 12, 12, 12, 10, 8])
    variance = np.log1p((deviation / mean) ** 2)
    target = LogNormal(np.log(mean) - variance / 2, np.sqrt(variance))
    problem = Probability(lambda x: -jnp.sum(x * np.array([1, 2, 2, 1, -5, -5])), target)
    return Example("a frame with six lognormal strengths and loads", problem, 7.8979e-4, target, freeze=("scale",))


def rp54() -> Example:
    target = Exponential(np.ones(20))
    problem = Probability(lambda x: -jnp.sum(x), target, -8.951)
    return Example("a small sum of 20 exponentials", problem, float(scipy.special.gammainc(20, 8.951)), target)


BUILDERS: dict[str, Callable[[], Example]] = {
    "RP107": functools.partial(half_space, 10),
    "linear-100": functools.partial(half_space, 100),
    "four-branch": four_branch,
    "RP111": rp111,
    "RP25": rp25,
    "RP8": rp8,
    "RP54": rp54,
}
