"""VEGAS+ beside the vegas package in error and speed, and the time that `solve` takes beside it."""

import jax
import numpy as np
import peers
from common import Row, Tables, main, race

import jaxis


def vegas_plus(name: str, seed: int, budget: int) -> float:
    """Half of the budget refines the grid in ten steps, as in `peers.with_vegas`."""
    key, problem = jax.random.key(seed), jaxis.gallery.get(name).problem
    grid = jaxis.tune(
        key, problem, steps=10, n=budget // 20
    ).proposal  # Its checks change nothing, and are not counted.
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
        4,
    )[0]
    speeds = {"VEGAS+, M/s": long / warm["ours"] / 1e6, "vegas, M/s": f.calls / warm["theirs"] / 1e6}
    ratios = [a / b for a, b in (errors.values(), speeds.values())]
    return {"problem": name, **errors, "error ratio": ratios[0], **speeds, "speed ratio": ratios[1]}


def at_a_budget(name: str, budget: int) -> Row:
    problem = jaxis.gallery.get(name).problem
    runs = {
        "solve": lambda: jaxis.solve(jax.random.key(0), problem, budget=budget),
        "vegas": lambda: peers.with_vegas(name, 0, budget),
    }
    return {f"{who}, s": time for who, time in race(runs, 2)[0].items()}


def measure(quick: bool) -> Tables:
    names = ["peak-4"] if quick else ["peak-4", "product-peak-6", "three-peaks-6"]
    budget, keys, long = (20_000, 2, 10**5) if quick else (200_000, 24, 10**7)
    return {"vegas plus": [error_and_speed(name, budget, keys, long) | at_a_budget(name, budget) for name in names]}


if __name__ == "__main__":
    main(measure, "beside_vegas")
