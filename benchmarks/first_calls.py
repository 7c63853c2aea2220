"""The time to a first answer, each in a new process with no compilation cache.

A *unit* is a plain JAX script's first call in the same process: `jit` of the mean and deviation of `vmap(f)` over
200,000 uniform points, with a new f, after JAX has started.
"""

import json
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np


def two_peaks(xp: Any, sharpness: float = 100) -> Callable[[Any], Any]:
    return lambda x: sum(xp.exp(-sharpness * xp.sum((x - centre) ** 2, -1)) for centre in (1 / 3, 2 / 3))


def unit() -> float:
    import jax
    import jax.numpy as jnp
    from common import seconds

    def script(sharpness: float) -> float:
        def run(key: jax.Array) -> tuple[jax.Array, jax.Array]:
            values = jax.vmap(two_peaks(jnp, sharpness))(jax.random.uniform(key, (200_000, 4)))
            return values.mean(), values.std()

        return seconds(lambda: jax.jit(run)(key))

    key = jax.block_until_ready(jax.random.key(0))
    return statistics.median(script(sharpness) for sharpness in (101, 102, 103))


def in_units(case: str) -> dict[str, float]:
    import jax
    import jax.numpy as jnp
    from common import seconds

    import jaxis

    def logistic_regression(prior: float) -> Any:
        rng = np.random.default_rng(0)
        signed = rng.standard_normal((100, 10)) + 0.3
        return jaxis.Integral(
            lambda b: jax.nn.log_sigmoid(signed @ b).sum() - b @ b / (2 * prior), np.full(10, -np.inf), np.inf, log=True
        )

    def curved_event(bend: float) -> Any:
        return jaxis.Probability(lambda x: x.sum() / 20**0.5 - bend * x[0] ** 2, jaxis.Normal(np.zeros(20), 1), 4)

    def integral(sharpness: float) -> Any:
        return jaxis.Integral(two_peaks(jnp, 100 * sharpness), np.zeros(4), 1)

    def mixture() -> Any:
        return jaxis.Mixture([jaxis.Normal(np.full(4, centre), 0.1) for centre in (0.3, 0.7)])

    def tail() -> Any:
        return jaxis.Probability(lambda x: x, jaxis.Normal(0, 1), 4)

    one, key = unit(), jax.random.key(0)
    calls = {
        "tune, a tail": lambda: jaxis.tune(key, tail(), jaxis.Normal(0, 1)),
        "tune, two peaks": lambda: jaxis.tune(key, integral(1), mixture()),
        "replicate, a tail": lambda: jaxis.replicate(key, tail(), jaxis.Normal(4, 1), n=1000, replicates=100),
        "replicate, two peaks": lambda: jaxis.replicate(key, integral(1), mixture(), n=1000, replicates=100),
    }
    if case in calls:
        return {"unit, s": one, "first": seconds(calls[case]) / one}
    build = {
        "solve, two peaks": integral,
        "solve, 10-d evidence": logistic_regression,
        "solve, 20-d event": curved_event,
    }[case]
    start = time.perf_counter()
    jaxis.solve(key, problem := build(0.9))
    first = time.perf_counter() - start
    repeats = [seconds(lambda seed=seed: jaxis.solve(jax.random.key(seed), problem)) for seed in (1, 2, 3)]
    edited = seconds(lambda: jaxis.solve(key, build(1.0)))
    return {"unit, s": one, "first": first / one, "edited": edited / one, "repeat": statistics.median(repeats) / one}


CASES = [
    *("solve, two peaks", "solve, 10-d evidence", "solve, 20-d event"),
    *("tune, a tail", "tune, two peaks", "replicate, a tail", "replicate, two peaks"),
]
PEAKS = {"three-peaks-6": (6, (1 / 4, 1 / 2, 3 / 4), 100), "camel-8": (8, (1 / 3, 2 / 3), 25)}
_PATIENCE = 30
"""Seconds after which vegas is stopped, whatever its error."""


def answer(who: str, name: str, rtol: float) -> float:
    """As a user's script would get it, importing only what it needs. It returns the relative error reported."""
    if who == "jaxis":
        import jax

        import jaxis

        options = {"rtol": rtol} if rtol else {"budget": 200_000 if name in PEAKS else 30_000}
        return float(jaxis.solve(jax.random.key(0), jaxis.gallery.get(name).problem, **options).rel_stderr)
    if who == "OpenTURNS":
        import openturns as ot

        score = ot.PythonFunction(10, 1, func_sample=lambda x: np.sum(x, 1, keepdims=True) / 10**0.5)
        event = ot.ThresholdEvent(ot.CompositeRandomVector(score, ot.RandomVector(ot.Normal(10))), ot.Greater(), 5)
        algorithm = ot.StandardSpaceCrossEntropyImportanceSampling(event)
        algorithm.setMaximumOuterSampling(10)
        algorithm.setBlockSize(600)
        algorithm.run()
        return algorithm.getResult().getCoefficientOfVariation()
    import vegas

    (d, centres, sharpness), start = PEAKS[name], time.perf_counter()
    f = vegas.lbatchintegrand(lambda x: sum(np.exp(-sharpness * np.sum((x - c) ** 2, 1)) for c in centres))
    integrator, each = vegas.Integrator([[0, 1]] * d), 4_000_000 if rtol else 10_000
    integrator(f, nitn=3 if rtol else 10, neval=each)
    runs = [integrator(f, nitn=1 if rtol else 10, neval=each)]
    while (error := sum((run.mean / run.sdev) ** 2 for run in runs) ** -0.5) > rtol > 0:
        if time.perf_counter() - start > _PATIENCE:
            break
        runs.append(integrator(f, nitn=1, neval=each))
    return error


def in_new_process(*request: Any) -> tuple[Any, float]:
    start = time.perf_counter()
    printed = subprocess.check_output([sys.executable, __file__, "--child", json.dumps(request)], text=True)
    return json.loads(printed.splitlines()[-1]), time.perf_counter() - start


def measure(quick: bool) -> dict[str, list[dict[str, Any]]]:
    units = []
    for case in CASES[: 1 if quick else None]:
        runs = [in_new_process("in_units", case)[0] for _ in range(1 if quick else 3)]
        units.append({"call": case, **{name: statistics.median(run[name] for run in runs) for name in runs[0]}})
    races = [("RP107", "OpenTURNS", 0), ("three-peaks-6", "vegas", 0), *((name, "vegas", 1e-4) for name in PEAKS)]
    rows = []
    for name, peer, rtol in races[: 1 if quick else None]:
        (error, ours), (their_error, theirs) = (in_new_process("answer", who, name, rtol) for who in ("jaxis", peer))
        goal = f"error {rtol:.0e}" if rtol else "a fixed budget"
        rows.append(
            {
                "problem": name,
                "to": goal,
                "jaxis, s": ours,
                "jaxis error": error,
                "peer": peer,
                "peer, s": theirs,
                "peer error": their_error,
            }
        )
    first = units[0]
    figure = (
        f"{first['first']:.1f} units, or {first['first'] * first['unit, s']:.1f} s; {first['edited']:.1f} after an edit"
    )
    headline = {"What": "A first `solve`, on two peaks in 4 dimensions", "Measured": figure}
    return {"first calls": units, "from process start": rows, "summary": [headline]}


if __name__ == "__main__":
    if sys.argv[1:2] == ["--child"]:
        task, *arguments = json.loads(sys.argv[2])
        print(json.dumps({"in_units": in_units, "answer": answer}[task](*arguments)))
    else:
        from common import main

        main(measure, "first_calls")
