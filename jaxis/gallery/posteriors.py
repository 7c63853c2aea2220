"""Evidence problems as researchers bring them. Each is the integral of a log density, and the data are synthetic.

A reference that has no closed form is a quadrature over the few coordinates that cannot be integrated exactly.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jax.scipy.stats import norm
from jax.typing import ArrayLike

from jaxis.core.arrays import product
from jaxis.gallery.example import Example
from jaxis.problems import Integral


def evidence(
    description: str,
    log_density: Callable[[jax.Array], ArrayLike],
    d: int,
    log_evidence: float,
    low: float | list[float] = -np.inf,
    high: float = np.inf,
) -> Example:
    return Example(
        description, Integral(log_density, np.broadcast_to(low, d), high, log=True), math.exp(log_evidence), None
    )


def schools() -> Example:
    """Rubin's data."""
    effects, errors = np.array([28.0, 8, -3, 7, -1, 1, 18, 12]), np.array([15.0, 10, 16, 11, 9, 11, 10, 18])

    def log_joint(x: jax.Array) -> ArrayLike:
        spread, mean, groups = x[0], x[1], x[2:]
        half_cauchy = -jnp.log(2.5 * math.pi * (1 + spread**2 / 25))
        levels = norm.logpdf(groups, mean, spread) + norm.logpdf(effects, groups, errors)
        return half_cauchy + norm.logpdf(mean, 0, 5) + levels.sum()

    return evidence("the eight schools, centred", log_joint, 10, -31.31134735, low=[0] + [-np.inf] * 9)


def funnel() -> Example:
    def log_density(x: jax.Array) -> ArrayLike:
        return norm.logpdf(x[0], 0, 3) + norm.logpdf(x[1:], 0, jnp.exp(x[0] / 2)).sum()

    return evidence("Neal's funnel in 10 dimensions", log_density, 10, 0)


def shells() -> Example:
    centres = np.outer([-3.5, 3.5], np.eye(10)[0])

    def log_density(x: jax.Array) -> ArrayLike:
        return logsumexp(norm.logpdf(jnp.linalg.norm(x - centres, axis=1), 2, 0.1)) - 10 * math.log(12)

    return evidence("two thin shells in 10 dimensions", log_density, 10, -14.59049107, -6, 6)


def log_gamma() -> Example:
    """After Beaujean and Caldwell."""
    thirds = np.array([1, 2]) / 3

    def skewed(offset: jax.Array) -> jax.Array:
        return math.log(30) + 30 * offset - jnp.exp(30 * offset)

    def even(offset: jax.Array) -> jax.Array:
        return norm.logpdf(offset, 0, 1 / 30)

    def log_density(x: jax.Array) -> ArrayLike:
        modes = logsumexp(skewed(x[0] - thirds)) + logsumexp(even(x[1] - thirds)) - math.log(4)
        return modes + skewed(x[2:6] - 2 / 3).sum() + even(x[6:] - 2 / 3).sum()

    return evidence("four narrow, skewed modes in 10 dimensions", log_density, 10, 0, -1, 2)


def rosenbrock() -> Example:
    """After Pagani, Wiegand and Nadarajah."""

    def log_density(x: jax.Array) -> ArrayLike:
        root, squares, fourths = x[0], x[1:5], x[5:]
        chains = norm.logpdf(squares, root**2, 0.1) + norm.logpdf(fourths, squares**2, 0.1)
        return norm.logpdf(root, 1, 0.5) + chains.sum()

    return evidence("four curved chains from one coordinate", log_density, 9, 0)


def _poisson(counts: np.ndarray, log_rates: jax.Array) -> jax.Array:
    """The log likelihood, without its constant."""
    return jnp.sum(counts * log_rates - jnp.exp(log_rates))


def random_effects() -> Example:
    rng = np.random.default_rng(1)
    counts = rng.poisson(np.exp(rng.normal(0.5, 0.8, 50))).astype(float)

    def log_joint(x: jax.Array) -> ArrayLike:
        mean, log_spread, groups = x[0], x[1], x[2:]
        prior = norm.logpdf(mean, 0, 2) + norm.logpdf(log_spread) + norm.logpdf(groups, mean, jnp.exp(log_spread)).sum()
        return prior + _poisson(counts, groups)

    return evidence("counts with a random effect for each of 50 groups", log_joint, 52, -25.65223979)


def mixture_means() -> Example:
    data = np.random.default_rng(2).normal(np.tile([-3, 0, 3], 4), 0.4)

    def log_joint(means: jax.Array) -> ArrayLike:
        each = logsumexp(norm.logpdf(data[:, None], means, 0.4), 1) - math.log(3)
        return norm.logpdf(means, 0, 5).sum() + each.sum()

    return evidence("the means of three clusters, whose labels can be swapped", log_joint, 3, -25.62331215)


def wells() -> Example:
    """After Midgley and others."""

    def log_density(x: jax.Array) -> ArrayLike:
        double, single = x[::2], x[1::2]
        return jnp.sum(double / 2 + 6 * double**2 - double**4 - single**2 / 2)

    return evidence("a double well in 8 of 16 coordinates, so 256 modes", log_density, 16, 82.34783766)


def state_space() -> Example:
    rng, memory, noise, path = np.random.default_rng(3), 0.95, 0.25, np.zeros(100)
    for step, shock in enumerate(rng.normal(0, noise, 99)):
        path[step + 1] = memory * path[step] + shock
    counts = rng.poisson(np.exp(path)).astype(float)

    def log_joint(x: jax.Array) -> ArrayLike:
        first = norm.logpdf(x[0], 0, noise / math.sqrt(1 - memory**2))
        return first + norm.logpdf(x[1:], memory * x[:-1], noise).sum() + _poisson(counts, x)

    return evidence("100 counts whose log rate is autoregressive", log_joint, 100, -99.31136882)


def wide_regression() -> Example:
    rng, rows, d, noise = np.random.default_rng(4), 250, 200, 0.3
    own, factors, loadings = (rng.standard_normal(shape) for shape in ((rows, d), (rows, 5), (5, d)))
    design = (own + factors @ loadings) / math.sqrt(d)
    y = design @ rng.standard_normal(d) + noise * rng.standard_normal(rows)
    covariance = design @ design.T + noise**2 * np.eye(rows)
    log_evidence = -(y @ np.linalg.solve(covariance, y) + np.linalg.slogdet(2 * math.pi * covariance)[1]) / 2

    def log_joint(b: jax.Array) -> ArrayLike:
        return norm.logpdf(b).sum() + norm.logpdf(y, product(b, design.T), noise).sum()

    return evidence("a linear model with 200 correlated columns", log_joint, d, log_evidence)


def eggbox() -> Example:
    side = 10 * math.pi

    def log_density(x: jax.Array) -> ArrayLike:
        return (2 + jnp.prod(jnp.cos(x / 2))) ** 5 - 2 * math.log(side)

    return evidence("18 sharp modes on a square", log_density, 2, 235.85594033, 0, side)


BUILDERS: dict[str, Callable[[], Example]] = {
    "schools-centred": schools,
    "funnel-10": funnel,
    "shells-10": shells,
    "log-gamma-10": log_gamma,
    "rosenbrock-9": rosenbrock,
    "random-effects-52": random_effects,
    "mixture-means-3": mixture_means,
    "wells-16": wells,
    "state-space-100": state_space,
    "regression-200": wide_regression,
    "eggbox": eggbox,
}
