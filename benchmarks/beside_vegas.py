"""VEGAS+ beside the vegas package in error and speed, and the time that each takes to reach a tolerance."""

import time

import jax
import numpy as np
import peers
from common import Row, Tables, main, race

import jaxis


def vegas_plus(name: str, seed: int, budget: int) -> float:
    """Half of the budget refines the grid in ten steps, as in `peers.with_vegas`."""
    key, problem = jax.random.key(seed), jaxis.gallery.get(name).problem
    grid = jaxis.tune(key, problem, steps=10, n=budget // 20).proposal
    return float(jaxis.estimate(key, problem, grid, n=budget // 2, points="stratified").value)


def error_and_speed(name: str, budget: int, keys: int, long: int) -> Row:
    example, key = jaxis.gallery.get(name), jax.random.key(0)
    ours = np.array([vegas_plus(name, seed, budget) for seed in range(keys)]) / example.exact - 1
    answers = [peers.with_vegas(name, seed, budget) for seed in range(keys)]
    theirs = np.array([(a.value / example.exact - 1) * (a.evaluations / budget) ** 0.5 for a in answers])
    errors = {
        "VEGAS+ RMSE": float(np.sqrt(np.mean(ours**2))),
        "vegas RMSE": float(np.sqrt(np.mean(theirs**2))),
    }

    grid, (integrate, f) = jaxis.tune(key, example.problem).proposal, peers.vegas_integrator(name, 0)
    integrate(nitn=10, neval=budget // 20)

    def frozen() -> None:
        f.calls = 0
        integrate(nitn=10, neval=long // 10, alpha=0)

    warm = race(
        {
            "ours": lambda: jaxis.estimate(key, example.problem, grid, n=long, points="stratified"),
            "theirs": frozen,
        },
        2,
    )[0]
    speeds = {"VEGAS+, M/s": long / warm["ours"] / 1e6, "vegas, M/s": f.calls / warm["theirs"] / 1e6}
    ratios = [a / b for a, b in (errors.values(), speeds.values())]
    return {"problem": name, **errors, "error ratio": ratios[0], **speeds, "speed ratio": ratios[1]}


def time_to_tolerance(name: str, rtol: float, patience: float) -> Row:
    """vegas gets `patience` times as long as `solve`. If it is not done by then, its error is extrapolated."""
    example = jaxis.gallery.get(name)
    jaxis.solve(jax.random.key(0), example.problem, rtol=rtol, budget=10**6)
    start = time.perf_counter()
    result = jaxis.solve(jax.random.key(1), example.problem, rtol=rtol)
    ours = time.perf_counter() - start

    integrate = peers.vegas_integrator(name, 0)[0]
    start, precision, size = time.perf_counter(), 0.0, int(min(0.2 / rtol**2, 4e6))
    integrate(nitn=10, neval=size // 20)
    while precision < rtol**-2 and time.perf_counter() - start < patience * ours:
        precision += (integrate(nitn=1, neval=size).sdev / example.exact) ** -2
    theirs = time.perf_counter() - start
    return {
        "problem": name,
        "solve, s": ours,
        "solve evaluations": result.evaluations,
        "solve error": abs(float(result.value) / example.exact - 1),
        "vegas stopped at, s": theirs,
        "vegas stderr then": precision**-0.5,
        "speed-up, extrapolated": theirs * max(rtol**-2 / precision, 1) / ours,
    }


def measure(quick: bool) -> Tables:
    names = ["peak-4"] if quick else ["peak-4", "product-peak-6", "three-peaks-6"]
    sizes = (20_000, 2, 10**5) if quick else (200_000, 24, 10**7)
    races = [("camel-8", 3e-3, 1)] if quick else [("three-peaks-6", 1e-4, 12), ("camel-8", 1e-4, 12)]
    return {
        "vegas plus": [error_and_speed(name, *sizes) for name in names],
        "time to tolerance": [time_to_tolerance(*entry) for entry in races],
    }


if __name__ == "__main__":
    main(measure, "beside_vegas")
