"""Processes: `solve` beside adaptive multilevel splitting, as error for equal time; and the speed of plain paths."""

import functools
import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numba
import numpy as np
from common import Row, Tables, geometric_mean, main, race, seconds, summary

import jaxis

KEY = jax.random.key(0)
_PARTICLES = 1000
"""Of one run of splitting. Its runs are independent, and share the cores."""


class Passage(NamedTuple):
    """Whether `height` reaches `level` before it falls to `floor`. The same arithmetic serves JAX and numba."""

    move: Callable[..., tuple[Any, Any]]
    height: Callable[..., Any]
    start: tuple[float, float]
    steps: int
    level: float
    floor: float = -math.inf
    uniform: bool = False


def well(x: Any, _: Any, z: Any) -> tuple[Any, Any]:
    return x + 0.04 * x * (1 - x * x) + math.sqrt(0.02 / 14) * z, _


def load(x: Any, _: Any, z: Any) -> tuple[Any, Any]:
    return 0.95 * x + math.sqrt(1 - 0.95**2) * z, _


def queues(a: Any, b: Any, u: Any) -> tuple[Any, Any]:
    passes, leaves = 1.0 * ((u >= 0.1) & (u < 0.55) & (a > 0)), 1.0 * ((u >= 0.55) & (b > 0))
    return a + (u < 0.1) - passes, b + passes - leaves


PASSAGES = {
    "a double well, 500 steps": Passage(well, lambda x, _: x, (-1.0, 0.0), 500, 1.0),
    "a load with two limits, 3,000 steps": Passage(load, lambda x, _: abs(x), (0.0, 0.0), 3000, 6.0),
    "two queues in a row, 300 steps": Passage(queues, lambda a, b: a + b, (1.0, 0.0), 300, 24.5, 0.5, uniform=True),
}


def posed(case: Passage) -> jaxis.Probability:
    def until(state: tuple[Any, Any]) -> Any:
        return (case.height(*state) > case.level) | (case.height(*state) < case.floor)

    noise = jaxis.Uniform(0, 1) if case.uniform else jaxis.Normal(0, 1)
    process = jaxis.Process(lambda state, z, _: case.move(*state, z), case.start, case.steps, noise=noise, until=until)
    return jaxis.Probability(lambda state: case.height(*state), process, case.level)


def splitting(case: Passage) -> Callable[[int, int], np.ndarray]:
    """The unbiased version of Bréhier, Gazeau, Goudenège, Lelièvre and Rousset. It gives the estimates of some runs."""
    move, height = numba.njit(case.move), numba.njit(case.height)
    start, steps, level, floor, uniform = case[2:]

    @numba.njit
    def finish(records: np.ndarray, count: int) -> int:
        """Runs a path on from its last record, and notes the height, the state and the time of each new one."""
        best, a, b, first = records[count - 1]
        for t in range(int(first), steps):
            if best > level or height(a, b) < floor:
                break
            a, b = move(a, b, np.random.random() if uniform else np.random.standard_normal())
            if height(a, b) > best:
                best, records[count] = height(a, b), (height(a, b), a, b, t + 1.0)
                count += 1
        return count

    @numba.njit
    def one(particles: int) -> float:
        records, share = np.empty((particles, steps + 1, 4)), 1.0
        records[:, 0] = np.array([height(*start), start[0], start[1], 0.0])
        counts, peaks = np.ones(particles, np.int64), np.empty(particles)
        for i in range(particles):
            counts[i] = finish(records[i], 1)
            peaks[i] = records[i, counts[i] - 1, 0]
        while share > 0 and peaks.min() <= level:
            lowest = peaks.min()
            dropped = np.flatnonzero(peaks <= lowest)
            share *= 1 - len(dropped) / particles
            for i in dropped[: len(dropped) * (share > 0)]:
                parent = np.random.randint(particles)
                while peaks[parent] <= lowest:
                    parent = np.random.randint(particles)
                records[i, 0] = records[parent, np.searchsorted(records[parent, : counts[parent], 0], lowest, "right")]
                counts[i] = finish(records[i], 1)
            for i in dropped:
                peaks[i] = records[i, counts[i] - 1, 0]
        return share

    @numba.njit(parallel=True)
    def many(runs: int, particles: int) -> np.ndarray:
        estimates = np.empty(runs)
        for run in numba.prange(runs):
            np.random.seed(run)
            estimates[run] = one(particles)
        return estimates

    return many


def contest(name: str, quick: bool) -> Row:
    problem, split = posed(PASSAGES[name]), splitting(PASSAGES[name])
    budget, runs = (2000, 2) if quick else (200_000, 100)
    first = seconds(lambda: jaxis.solve(KEY, problem, budget=budget))
    start = time.perf_counter()
    result = jaxis.solve(jax.random.key(1), problem, budget=budget)
    ours = time.perf_counter() - start
    plain = race({"plain": lambda: jaxis.estimate(KEY, problem, n=budget)}, 2)[0]["plain"]
    split(1, 10)
    start = time.perf_counter()
    estimates = split(runs, _PARTICLES)
    theirs = float(estimates.std(ddof=1) / estimates.mean() * math.sqrt((time.perf_counter() - start) / runs / ours))
    return {
        "problem": name,
        "`solve`": float(result.value),
        "splitting": float(estimates.mean()),
        "`solve`, s": ours,
        "its compiling, s": max(first - ours, 0),
        "times a plain run": ours / plain,
        "its error": float(result.rel_stderr),
        "splitting's in that time": theirs,
        "gain": theirs / float(result.rel_stderr),
    }


@functools.partial(jax.jit, static_argnums=(1, 2))
def by_hand(key: jax.Array, n: int, steps: int) -> jax.Array:
    def path(key: jax.Array) -> jax.Array:
        return jax.lax.scan(lambda x, z: (well(x, 0, z)[0], None), -1.0, jax.random.normal(key, (steps,)))[0]

    return jax.vmap(path)(jax.random.split(key, n)).mean()


def plain_speed(n: int, steps: int) -> list[Row]:
    short, long = (
        jaxis.Expectation(lambda x: x, jaxis.Process(lambda x, z, _: well(x, 0, z)[0], -1.0, each))
        for each in (steps, 10 * steps)
    )
    runs = {"short": lambda: jaxis.estimate(KEY, short, n=n), "long": lambda: jaxis.estimate(KEY, long, n=n)}
    warm = race(runs | {"by hand": lambda: by_hand(KEY, n, steps)}, 3)[0]
    return [
        {"what": "speed over that of a `vmap` of `lax.scan`", "measured": warm["by hand"] / warm["short"]},
        {"what": "time of ten times the steps", "measured": warm["long"] / warm["short"]},
    ]


def measure(quick: bool) -> Tables:
    rows = [contest(name, quick) for name in list(PASSAGES)[: 1 if quick else None]]
    gains = [row["gain"] for row in rows]
    figure = f"{geometric_mean(gains):.1f}× less error as a geometric mean, and {min(gains):.1f}× at the least"
    return {
        "paths": rows,
        "plain paths": plain_speed(*((100, 10) if quick else (100_000, 500))),
        "summary": summary({"`solve` on 3 processes, against multilevel splitting for equal time": figure}),
    }


if __name__ == "__main__":
    main(measure, "paths")
