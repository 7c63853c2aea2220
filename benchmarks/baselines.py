"""The main job as a user would write it without jaxis. Each returns every replicate's value and standard error."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import multivariate_normal, norm

import jaxis


def draw_and_density(q: Any, key: jax.Array, n: int) -> tuple[jax.Array, jax.Array]:
    if isinstance(q, jaxis.MultivariateNormal):
        x = jax.random.multivariate_normal(key, q.loc, q.cov, (n,))
        return x, multivariate_normal.logpdf(x, q.loc, q.cov)
    if isinstance(q, jaxis.Normal):
        x = q.loc + q.scale * jax.random.normal(key, (n, *q.loc.shape))
        return x, norm.logpdf(x, q.loc, q.scale).reshape(n, -1).sum(1)
    locs, scales = (jnp.stack([getattr(part, name) for part in q.components]) for name in ("loc", "scale"))
    pick_key, key = jax.random.split(key)
    chosen = jax.random.choice(pick_key, len(locs), (n,), p=q.weights)
    x = locs[chosen] + scales[chosen] * jax.random.normal(key, (n, locs.shape[1]))
    return x, jax.nn.logsumexp(norm.logpdf(x[:, None], locs, scales).sum(-1) + jnp.log(q.weights), 1)


def plain_estimate(key: jax.Array, problem: Any, q: Any, n: int) -> tuple[jax.Array, jax.Array]:
    """For an integral, or a standard normal target."""
    x, log_q = draw_and_density(q, key, n)
    if isinstance(problem, jaxis.Probability):
        values = jax.vmap(lambda x: problem.score(x, *problem.args))(x) > problem.threshold
    else:
        values = jax.vmap(lambda x: problem.f(x, *problem.args))(x)
    if isinstance(problem, jaxis.Integral):
        terms = jnp.where(jnp.all((x > problem.low) & (x < problem.high), 1), values * jnp.exp(-log_q), 0)
    else:
        terms = values * jnp.exp(norm.logpdf(x).reshape(n, -1).sum(1) - log_q)
    return terms.mean(), terms.std() / math.sqrt(n)


def plain_jax(problem: Any, q: Any, n: int, replicates: int) -> Callable[[], Any]:
    run = jax.jit(jax.vmap(lambda key, problem, q: plain_estimate(key, problem, q, n), (0, None, None)))
    keys = jax.random.split(jax.random.key(0), replicates)
    return lambda: run(keys, problem, q)


def parameters(q: Any, dtype: str) -> tuple[np.ndarray, ...]:
    parts = getattr(q, "components", [q])
    locs, scales = (
        np.array([np.atleast_1d(getattr(part, name)) for part in parts], dtype) for name in ("loc", "scale")
    )
    return locs, scales, np.asarray(getattr(q, "weights", [1]), dtype)


def with_numpy(name: str, q: Any, n: int, replicates: int, dtype: str) -> Callable[[], Any]:
    """One replicate at a time, which stays in cache and is faster than one large array."""
    locs, scales, weights = parameters(q, dtype)
    rng, times = np.random.default_rng(0), np.arange(1, 17, dtype=dtype)[:, None] * (0.005 / 16)

    def tail() -> np.ndarray:
        x = locs[0, 0] + rng.standard_normal(n, dtype)
        return (x > 4) * np.exp(locs[0, 0] * (locs[0, 0] / 2 - x))

    def bumps() -> np.ndarray:
        first = rng.random(n, dtype) < weights[0]
        x, y = (
            np.where(first, locs[0, i], locs[1, i])
            + np.where(first, scales[0, i], scales[1, i]) * rng.standard_normal(n, dtype)
            for i in (0, 1)
        )
        density = sum(
            w / (2 * math.pi * s[0] * s[1]) * np.exp(-0.5 * (((x - m[0]) / s[0]) ** 2 + ((y - m[1]) / s[1]) ** 2))
            for m, s, w in zip(locs, scales, weights, strict=True)
        )
        f = 0.5 * np.exp(-90 * (x - 0.5) ** 2 - 45 * ((y + 0.1) ** 2) ** 2) + np.exp(
            -45 * (x + 0.4) ** 2 - 60 * (y - 0.5) ** 2
        )
        return f / density * ((np.abs(x) < 1) & (np.abs(y) < 1))

    def asian() -> np.ndarray:
        x = locs[0][:, None] + rng.standard_normal((16, n), dtype)
        payoff = np.maximum(50 * np.exp(times + 0.075 * np.cumsum(x, 0)).mean(0) - 55, 0)
        return math.exp(-0.05) * payoff * np.exp(locs[0] @ locs[0] / 2 - locs[0] @ x)

    terms = {"tail-4": tail, "two-bumps": bumps, "asian-call": asian}[name]
    return lambda: np.array([(t.mean(), t.std() / math.sqrt(n)) for t in (terms() for _ in range(replicates))]).T


def with_numba(name: str, q: Any, n: int, replicates: int, dtype: str) -> Callable[[], Any]:
    """Scalar loops, with replicates spread over every core. Its generator makes float64 in either case."""
    import numba

    real, compiled = getattr(np, dtype), numba.njit(fastmath=True, inline="always")

    @compiled
    def tail(locs: Any, scales: Any, weights: Any) -> float:
        x = locs[0, 0] + real(np.random.standard_normal())
        return math.exp(locs[0, 0] * (real(0.5) * locs[0, 0] - x)) if x > 4 else real(0)

    @compiled
    def bumps(locs: Any, scales: Any, weights: Any) -> float:
        k = 0 if np.random.random() < weights[0] else 1
        x = locs[k, 0] + scales[k, 0] * real(np.random.standard_normal())
        y = locs[k, 1] + scales[k, 1] * real(np.random.standard_normal())
        density = real(0)
        for j in range(2):
            square = ((x - locs[j, 0]) / scales[j, 0]) ** 2 + ((y - locs[j, 1]) / scales[j, 1]) ** 2
            density += weights[j] / (real(2 * math.pi) * scales[j, 0] * scales[j, 1]) * math.exp(real(-0.5) * square)
        f = real(0.5) * math.exp(real(-90 * (x - 0.5) ** 2 - 45 * (y + 0.1) ** 4)) + math.exp(
            real(-45 * (x + 0.4) ** 2 - 60 * (y - 0.5) ** 2)
        )
        return f / density if abs(x) < 1 and abs(y) < 1 else real(0)

    @compiled
    def asian(locs: Any, scales: Any, weights: Any) -> float:
        path, total, log_weight = real(0), real(0), real(0)
        for i in range(16):
            x = locs[0, i] + real(np.random.standard_normal())
            path += real(0.005 / 16) + real(0.075) * x
            total += math.exp(path)
            log_weight += locs[0, i] * (real(0.5) * locs[0, i] - x)
        return math.exp(real(-0.05) + log_weight) * max(real(50 / 16) * total - real(55), real(0))

    term = {"tail-4": tail, "two-bumps": bumps, "asian-call": asian}[name]

    @numba.njit(fastmath=True, parallel=True)
    def run(locs: Any, scales: Any, weights: Any) -> Any:
        results = np.empty((2, replicates))
        for r in numba.prange(replicates):
            total, squares = 0.0, 0.0
            for _ in range(n):
                t = term(locs, scales, weights)
                total, squares = total + t, squares + t * t
            results[0, r], results[1, r] = total / n, math.sqrt((squares / n - (total / n) ** 2) / n)
        return results

    given = parameters(q, dtype)
    return lambda: run(*given)
