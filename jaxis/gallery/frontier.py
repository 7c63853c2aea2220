"""Many small causes, functions that are zero nearly everywhere, and time series with unknown scales.

The data are synthetic. A reference with no closed form is a quadrature: over the common factor, over the scales with
the path integrated exactly or by a filter on a grid, or backwards through the steps of a price.
"""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import scipy.stats
from jax.scipy.stats import norm
from jax.typing import ArrayLike

from jaxis.core.arrays import product
from jaxis.distributions.gaussian import Normal
from jaxis.gallery.example import Example
from jaxis.gallery.failures import event, portfolio
from jaxis.gallery.posteriors import evidence
from jaxis.problems import Expectation, Integral


def five_of_forty() -> Example:
    exact = float(scipy.stats.binom.sf(4, 40, scipy.stats.norm.sf(2.8)))
    return event("a system that fails when any 5 of its 40 parts do", lambda x: jnp.sort(x)[-5], 40, 2.8, exact)


def knock_in() -> Example:
    kick, target = 0.2 / math.sqrt(40), Normal(np.zeros(40), 1.0)

    def payoff(z: jax.Array) -> jax.Array:
        prices = jnp.exp(jnp.cumsum(kick * z - kick**2 / 2))
        return (prices.min() < 0.75) * jnp.maximum(prices[-1] - 1.2, 0)

    description = "a call at 1.2 that pays only if the price first fell to 0.75"
    return Example(description, Expectation(payoff, target), math.exp(-13.2430767), target)


def orthant() -> Example:
    problem = Integral(lambda x: jnp.sum(x**2) < 1, np.zeros(18), 1)
    return Example(
        "the unit ball's part of the cube, as an indicator", problem, (math.pi / 4) ** 9 / math.factorial(9), None
    )


def raw_regression() -> Example:
    """Earnings on height and year of birth. The density is divided by the evidence, which no float could hold."""
    rng, rows = np.random.default_rng(1), 800
    design = np.column_stack([np.ones(rows), rng.normal([170, 1985], [9, 12], (rows, 2))])
    y = (design[:, 1:] - [170, 1985]) @ [500, -300] + 20_000 * (1 + rng.standard_normal(rows))

    def log_joint(x: jax.Array) -> ArrayLike:
        return norm.logpdf(y, product(x[1:], design.T), x[0]).sum() + 9024.900874

    return evidence("a regression in its data's own units, with flat priors", log_joint, 4, 0, [0] + [-np.inf] * 3)


def brownian() -> Example:
    rng, seen = np.random.default_rng(2), np.r_[:10, 20:30]
    y = (0.1 * rng.standard_normal(30).cumsum() + 0.15 * rng.standard_normal(30))[seen]

    def log_joint(x: jax.Array) -> ArrayLike:
        (step, noise), walk = jnp.exp(x[:2]), x[2:]
        prior = norm.logpdf(x[:2], 0, 2).sum() + norm.logpdf(jnp.diff(walk, prepend=0), 0, step).sum()
        return prior + norm.logpdf(y, walk[seen], noise).sum()

    return evidence("a random walk seen through noise, with both scales unknown", log_joint, 32, -2.25901483)


def volatility() -> Example:
    rng, memory, log_variance, returns = np.random.default_rng(3), 0.9, 0.0, np.zeros(150)
    for day in range(150):
        log_variance = memory * log_variance + 0.4 * rng.standard_normal()
        returns[day] = math.exp(log_variance / 2) * rng.standard_normal()

    def log_joint(x: jax.Array) -> ArrayLike:
        level, log_step, path = x[0], x[1], x[2:]
        expected = level + memory * jnp.append(0, path[:-1] - level)
        prior = (
            norm.logpdf(level) + norm.logpdf(log_step, -1, 0.7) + norm.logpdf(path, expected, jnp.exp(log_step)).sum()
        )
        return prior - jnp.sum(path + returns**2 * jnp.exp(-path)) / 2

    return evidence("150 returns with stochastic volatility, of unknown level and scale", log_joint, 152, -95.36932829)


def turned_rosenbrock() -> Example:
    turn = scipy.stats.ortho_group.rvs(5, random_state=4)

    def log_density(x: jax.Array) -> ArrayLike:
        root, squares, fourths = jnp.split(product(x, turn.T), [1, 3])
        chains = norm.logpdf(squares, root**2, 0.15) + norm.logpdf(fourths, squares**2, 0.15)
        return norm.logpdf(root[0], 1, 0.5) + chains.sum()

    return evidence("two curved chains, in rotated coordinates", log_density, 5, 0)


BUILDERS: dict[str, Callable[[], Example]] = {
    "five-of-40": five_of_forty,
    "portfolio-51": functools.partial(portfolio, 50, 20, 0.3, math.exp(-20.90993771)),
    "portfolio-1001": functools.partial(portfolio, 1000, 150, 0.3, math.exp(-11.79553302)),
    "knock-in-40": knock_in,
    "orthant-18": orthant,
    "raw-regression-4": raw_regression,
    "brownian-32": brownian,
    "volatility-152": volatility,
    "turned-rosenbrock-5": turned_rosenbrock,
}
