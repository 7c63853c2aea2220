"""`solve` with its defaults, beside vegas, SciPy's Sobol points and OpenTURNS, at equal evaluations."""

import functools
import math
import time
from collections.abc import Callable

import jax
import numpy as np
import peers
import scipy.stats
from common import Row, Tables, geometric_mean, main
from peers import Answer

import jaxis

INTEGRALS = [
    "two-bumps",
    "sinc",
    "ball-10",
    "peak-4",
    "three-peaks-6",
    "camel-8",
    "product-peak-6",
    "circles",
]
EVENTS = ["tail-4", "RP107", "linear-100", "four-branch", "RP111", "RP25", "RP8", "RP54"]
EVIDENCE = ["regression", "banana", "two-modes"]


def with_jaxis(name: str, seed: int, budget: int) -> Answer:
    result = jaxis.solve(jax.random.key(seed), jaxis.gallery.get(name).problem, budget=budget)
    value, stderr = (
        (result.log_normalizer, result.log_normalizer_stderr) if name in EVIDENCE else (result.value, result.stderr)
    )
    return Answer(float(value), float(stderr) * scipy.stats.t.ppf(0.975, float(result.dof)), result.evaluations)


def study(method: Callable[[str, int, int], Answer], name: str, budget: int, keys: int) -> Row:
    """A peer that spends more or less than the budget has its error scaled to it, as 1 / sqrt(evaluations)."""
    example, answers, times = jaxis.gallery.get(name), [], []
    if method is with_jaxis:
        jax.clear_caches()  # So that the first call shares nothing with earlier problems.
    for seed in range(keys):
        start = time.perf_counter()
        answers.append(method(name, seed, budget))
        times.append(time.perf_counter() - start)
    values, half_widths, evaluations = np.array(answers).T
    exact, unit = (example.log_normalizer, 1) if name in EVIDENCE else (example.exact, example.exact)
    errors = (values - exact) / unit * (1 if method is with_jaxis else np.sqrt(evaluations / budget))
    return {
        "RMSE": float(np.sqrt(np.mean(errors**2))),
        "worst": float(np.abs(errors).max()),
        "covered, %": 100 * float(np.mean(np.abs(values - exact) <= half_widths)),
        "evaluations": int(evaluations.mean()),
        "cold, s": times[0],
        "warm, s": float(np.median(times[1:])),
    }


def beside(name: str, budget: int, keys: int, rivals: dict[str, Callable[[str, int, int], Answer]]) -> Row:
    ours, theirs = (
        study(with_jaxis, name, budget, keys),
        {who: study(run, name, budget, keys) for who, run in rivals.items()},
    )
    row = {
        "problem": name,
        **{f"jaxis {what}": value for what, value in ours.items() if what != "worst" or not rivals},
    }
    row |= {f"{who} RMSE": found["RMSE"] if math.isfinite(found["RMSE"]) else "fails" for who, found in theirs.items()}
    if rivals:
        who = (
            "vegas"
            if "vegas" in rivals
            else min(theirs, key=lambda who: np.nan_to_num(theirs[who]["RMSE"], nan=np.inf))
        )
        row |= {
            "gain": theirs[who]["RMSE"] / ours["RMSE"],
            **{f"peer {what}": theirs[who][what] for what in ("covered, %", "evaluations", "warm, s")},
        }
    print(row, flush=True)
    return row


def measure(quick: bool) -> Tables:
    keys, less, first = (2, 10, slice(1)) if quick else (20, 1, slice(None))
    evidence = [beside(name, 200_000 // less, keys, {}) for name in EVIDENCE[first]]
    events = []
    for name in EVENTS[first]:
        methods = ["CE", "subset", "NAIS"][
            : 3 if peers.in_standard_space(name)[1] <= 10 else 2
        ]  # NAIS is too slow beyond.
        events.append(
            beside(name, 30_000 // less, keys, {m: functools.partial(peers.with_openturns, m) for m in methods})
        )
    integrals = [
        beside(name, 200_000 // less, keys, {"vegas": peers.with_vegas, "Sobol": peers.with_sobol})
        for name in INTEGRALS[first]
    ]
    summary = {
        "gain over vegas, geometric mean": geometric_mean(row["gain"] for row in integrals),
        "gain over the best OpenTURNS method, geometric mean": geometric_mean(row["gain"] for row in events),
        "jaxis intervals that cover, %": float(
            np.mean([row["jaxis covered, %"] for row in integrals + events + evidence])
        ),
    }
    overall = [{"over the tables": what, "measured": value} for what, value in summary.items()]
    return {"integrals": integrals, "rare events": events, "evidence": evidence, "accuracy overall": overall}


if __name__ == "__main__":
    main(measure, "accuracy")
