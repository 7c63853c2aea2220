"""`solve` with its defaults on the textbook problems: its coverage, and its error beside vegas and OpenTURNS."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import peers
import scipy.stats
from common import Row, Tables, geometric_mean, main, root_mean_square, side_by_side, summary
from peers import Answer

import jaxis

INTEGRALS = ["two-bumps", "sinc", "ball-10", "peak-4", "three-peaks-6", "camel-8", "product-peak-6", "circles"]
EVENTS = ["tail-4", "RP107", "linear-100", "four-branch", "RP111", "RP25", "RP8", "RP54"]
EVIDENCE = ["regression", "banana", "two-modes"]
QUANTILE = "quantile-10"
"""Of a sum of ten unit exponentials, at a tail of 1e-8."""
_MOST_NAIS_DIMENSIONS = 10
"""It is too slow beyond."""


@functools.cache
def posed(name: str) -> tuple[jaxis.problems.Problem, float]:
    if name == QUANTILE:
        return jaxis.Quantile(jnp.sum, jaxis.Exponential(np.ones(10)), 1e-8), scipy.stats.gamma(10).isf(1e-8)
    example = jaxis.gallery.get(name)
    return example.problem, example.log_normalizer if name in EVIDENCE else example.exact


def errors_of(name: str, answers: list[Answer]) -> tuple[np.ndarray, float]:
    """Each relative error, or for an evidence that of its logarithm, and the percentage of intervals that cover."""
    values, half_widths, _ = np.array(answers).T
    errors = values - posed(name)[1]
    return errors / (1 if name in EVIDENCE else posed(name)[1]), 100 * float(np.mean(np.abs(errors) <= half_widths))


def with_jaxis(name: str, budget: int, keys: int) -> Row:
    answers, flagged = [], 0
    for seed in range(keys):
        result = jaxis.solve(jax.random.key(seed), posed(name)[0], budget=budget)
        value, stderr = result.value, result.stderr
        if name in EVIDENCE:
            value, stderr = result.log_normalizer, result.log_normalizer_stderr
        half_width = float(stderr) * scipy.stats.t.ppf(0.975, float(result.dof))
        answers.append(Answer(float(value), half_width, result.evaluations))
        flagged += not result.ok
    errors, covered = errors_of(name, answers)
    return {"jaxis RMSE": root_mean_square(errors), "covered, %": covered, "flagged, %": 100 * flagged / keys}


def rivals_for(name: str) -> dict[str, Callable[[str, int, int], Answer]]:
    if name in INTEGRALS:
        return {"vegas": peers.with_vegas, "Sobol": peers.with_sobol}
    if name not in EVENTS:
        return {}
    methods = ["CE", "subset", *["NAIS"] * (peers.in_standard_space(name)[1] <= _MOST_NAIS_DIMENSIONS)]
    return {method: functools.partial(peers.with_openturns, method) for method in methods}


def contest(name: str, quick: bool) -> Row:
    """A peer that spends more or less than the budget has its error scaled to it, as 1 / sqrt(evaluations)."""
    budget = (30_000 if name in EVENTS else 200_000) // (10 if quick else 1)
    row = {"problem": name, **with_jaxis(name, budget, 2 if quick else 200)}
    theirs = {}
    for who, method in rivals_for(name).items():
        answers = [method(name, seed, budget) for seed in range(2 if quick else 10)]
        errors, covered = errors_of(name, answers)
        rmse = root_mean_square(errors * np.sqrt(np.array(answers)[:, 2] / budget))
        row[f"{who} RMSE"] = rmse if math.isfinite(rmse) else "fails"
        theirs[who] = np.nan_to_num(rmse, nan=math.inf), covered
    if theirs:
        rmse, covered = theirs.get("vegas") or min(theirs.values())
        row |= {"gain": float(rmse) / row["jaxis RMSE"], "peer covered, %": covered}
    print(row, flush=True)
    return row


def measure(quick: bool) -> Tables:
    groups = {"evidence and risk": [QUANTILE, *EVIDENCE], "integrals": INTEGRALS, "rare events": EVENTS}
    groups = {title: names[:1] if quick else names for title, names in groups.items()}
    names = [name for group in groups.values() for name in group]
    rows = dict(zip(names, side_by_side(functools.partial(contest, quick=quick), names), strict=True))
    tables = {title: [rows[name] for name in group] for title, group in groups.items()}

    def gains(title: str) -> str:
        each = [row["gain"] for row in tables[title]]
        return f"{np.median(each):.0f}× less error as a median, and {min(each):.1f}× at the least"

    covered = [row["covered, %"] for row in rows.values()]
    figures = {
        "`solve` against vegas, on 8 textbook integrals": gains("integrals"),
        "`solve` against the best of OpenTURNS, on 8 textbook events": gains("rare events"),
        "95% intervals of `solve`, on 20 problems": f"Cover {np.mean(covered):.1f}%; {min(covered):.1f}% at worst",
    }
    means = [{"group": title, "RMSE": geometric_mean(row["jaxis RMSE"] for row in tables[title])} for title in groups]
    return {**tables, "geometric means": means, "summary": summary(figures)}


if __name__ == "__main__":
    main(measure, "accuracy")
