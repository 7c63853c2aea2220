"""What `solve` spends: to a tolerance beside vegas, at small budgets, and in a long run beside the engine."""

import functools
import itertools
import math
import statistics
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import peers
from accuracy import EVENTS, INTEGRALS
from common import Row, Tables, geometric_mean, main, race, seconds, side_by_side, summary

import jaxis

KEYS = [jax.random.key(seed) for seed in range(5)]
_FIRST_SIZE, _LAST_SIZE = 125, 4_000_000
"""Of one of vegas's iterations."""


def warm_time(run: Callable[[int], Any], keys: int) -> float:
    """The median over seeds, each run a second time."""
    return statistics.median(min(seconds(functools.partial(run, seed)) for _ in range(2)) for seed in range(keys))


def with_vegas(name: str, size: int, seed: int) -> float:
    """The relative error that it reports after 5 discarded iterations and 5 kept ones."""
    integrate = peers.vegas_integrator(name, seed)[0]
    integrate(nitn=5, neval=size)
    result = integrate(nitn=5, neval=size)
    return abs(result.sdev / result.mean) if result.mean else np.inf


def to_tolerance(name: str, rtol: float, keys: int) -> Row:
    problem, sizes = jaxis.gallery.get(name).problem, (_FIRST_SIZE * 2**power for power in itertools.count())
    size = next(size for size in sizes if size > _LAST_SIZE or with_vegas(name, size, 0) <= rtol)
    ours = warm_time(lambda seed: jaxis.solve(KEYS[seed], problem, rtol=rtol), keys)
    theirs = warm_time(functools.partial(with_vegas, name, size), 1 if size > 10**5 else keys)
    return {f"{rtol:g}: solve, ms": 1e3 * ours, f"{rtol:g}: vegas, ms": 1e3 * theirs, f"{rtol:g}: ratio": ours / theirs}


def small_budgets(name: str, budgets: tuple[int, ...], keys: int) -> np.ndarray:
    """For each budget, the runs that are right with no flag, flagged, and wrong with none."""
    example, counts = jaxis.gallery.get(name), np.zeros((len(budgets), 3), int)
    for (place, budget), key in itertools.product(enumerate(budgets), KEYS[:keys]):
        result = jaxis.solve(key, example.problem, budget=budget)
        value, stderr = float(result.value), float(result.stderr)
        if not value and result.ok:  # An evidence may underflow float32.
            value = math.exp(result.log_value)
            stderr = value * float(result.rel_stderr)
        right = abs(value - example.exact) <= 5 * stderr + 1e-3 * abs(example.exact)
        counts[place, 1 if not result.ok else 0 if right else 2] += 1
    jax.clear_caches()
    return counts


def long_run(name: str, n: int) -> Row:
    def two_peaks(x: jax.Array) -> Any:
        return sum(jnp.exp(-100 * jnp.sum((x - centre) ** 2)) for centre in (1 / 3, 2 / 3))

    def continuous(x: jax.Array) -> jax.Array:
        return jnp.exp(-jnp.sum(np.linspace(1, 4, 8) * jnp.abs(x - np.linspace(0.2, 0.8, 8))))

    f, d = {"two peaks, 4 dimensions": (two_peaks, 4), "Genz's continuous, 8 dimensions": (continuous, 8)}[name]
    problem, normal = jaxis.Integral(f, np.zeros(d), 1), jaxis.Normal(np.full(d, 0.5), 0.25)
    proposal = jaxis.solve(KEYS[0], problem, budget=n).proposal
    runs = {
        "normal": lambda: jaxis.estimate(KEYS[0], problem, normal, n=n),
        "solve": lambda: jaxis.solve(KEYS[0], problem, budget=n),
        "proposal": lambda: jaxis.estimate(KEYS[0], problem, proposal, n=n),
    }
    warm = race(runs, 3)[0]
    return {
        "problem": name,
        "`estimate` with a `Normal`, s": warm["normal"],
        "`solve`, times that": warm["solve"] / warm["normal"],
        "`estimate` with its proposal, times that": warm["proposal"] / warm["normal"],
    }


def rough_answers(names: list[str], keys: int) -> list[Row]:
    def spent(name: str) -> float:
        problem = jaxis.gallery.get(name).problem
        return statistics.median(jaxis.solve(key, problem, rtol=0.05).evaluations for key in KEYS[:keys])

    claims = jaxis.Exponential(np.ones(10))
    quantile, probability = (
        warm_time(lambda seed, problem=problem: jaxis.solve(KEYS[seed], problem, rtol=0.05), keys)
        for problem in (jaxis.Quantile(jnp.sum, claims, 1e-4), jaxis.Probability(jnp.sum, claims, 26.19))
    )
    return [
        {"what": "evaluations, as a median over the problems", "measured": int(statistics.median(map(spent, names)))},
        {"what": "time of a `Quantile` over that of the same `Probability`", "measured": quantile / probability},
    ]


def measure(quick: bool) -> Tables:
    keys, names = (1, ["peak-4"]) if quick else (5, INTEGRALS)
    rows = [{"problem": name} | to_tolerance(name, 1e-2, keys) | to_tolerance(name, 1e-3, keys) for name in names]
    means = {column: geometric_mean(row[column] for row in rows) for column in list(rows[0])[1:]}
    figure = f"{means['0.01: ratio']:.1f}× its time to 1%, and {means['0.001: ratio']:.2f}× to 0.1%"
    tables = {
        "to a tolerance": [*rows, {"problem": "geometric mean", **means}],
        "summary": summary({"Warm `solve` against vegas, on 8 textbook integrals": figure}),
    }
    if quick:
        return tables
    tables["rough answers"] = rough_answers(INTEGRALS + EVENTS, keys)
    tables["long runs"] = [
        long_run(name, 2**24) for name in ("two peaks, 4 dimensions", "Genz's continuous, 8 dimensions")
    ]
    budgets = 1000, 3000, 10_000
    counts = sum(side_by_side(functools.partial(small_budgets, budgets=budgets, keys=3), jaxis.gallery.names()))
    columns = "budget", "right with no flag", "flagged", "silently wrong"
    tables["small budgets"] = [
        dict(zip(columns, map(int, row), strict=True)) for row in np.column_stack([budgets, counts])
    ]
    return tables


if __name__ == "__main__":
    main(measure, "tolerances")
