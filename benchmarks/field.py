"""`solve` on the field problems with nothing but a budget, beside vegas, OpenTURNS's subset sampling and dynesty.

Errors are in log |answer|. A problem is *solved* if its RMSE is at most 0.02, and at most a quarter of its runs are
flagged. A run is *silently wrong* if it has no flag, and misses by more than 5 reported errors and more than 0.001.
"""

import functools
import math
import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor

import first_calls
import jax
import numpy as np
import peers
import scipy.stats
from common import Row, Tables, main, peak_megabytes, quieten, root_mean_square, side_by_side, summary

import jaxis
from jaxis.gallery import failures, frontier, posteriors, ridges
from jaxis.problems import Integral, Problem

EVIDENCE, EVENTS, INTEGRALS = (list(module.BUILDERS) for module in (posteriors, failures, ridges))
BLACK_BOXES = ["largest-50", "oscillator-200", "radius-50"]
_MOST_DYNESTY_DIMENSIONS = 20
"""Beyond this it does not come near the mass within the budget."""


def budget_of(name: str, quick: bool) -> int:
    return (500_000 if isinstance(jaxis.gallery.get(name).problem, Integral) else 100_000) // (50 if quick else 1)


def log_errors(name: str, values: list[float], log_values: list[float]) -> np.ndarray:
    """Infinite where a value is missing or has the wrong sign."""
    exact = jaxis.gallery.get(name).exact
    errors = np.array(log_values) - math.log(abs(exact))
    return np.where((np.array(values) * np.sign(exact) >= 0) & ~np.isnan(errors), errors, np.inf)


def scored(name: str, problem: Problem, keys: int, quick: bool) -> tuple[Row, list[float]]:
    results, times = [], []
    for seed in range(keys):
        start = time.perf_counter()
        results.append(jaxis.solve(jax.random.key(seed), problem, budget=budget_of(name, quick)))
        times.append(time.perf_counter() - start)
    values, log_values, reported, dof, ok = (
        np.array([getattr(result, field) for result in results])
        for field in ("value", "log_value", "rel_stderr", "dof", "ok")
    )
    errors = np.abs(log_errors(name, list(values), list(log_values.astype(float))))
    rounding = np.spacing(np.abs(log_values)) / 2  # Of a large logarithm in float32.
    methods = [result.method.partition(" (")[0].removeprefix("a defensive ") for result in results]
    row = {
        "problem": name,
        "jaxis RMSE": root_mean_square(errors),
        "runs": keys,
        "flagged": int(np.sum(~ok)),
        "silently wrong": int(np.sum(ok & (errors > np.maximum(5 * reported, 1e-3)))),
        "covered": int(np.sum(ok & (errors <= scipy.stats.t.ppf(0.975, dof) * reported + rounding))),
        "usual method": max(methods, key=methods.count),
    }
    return row, times


def timed(name: str, quick: bool) -> Row:
    """In a process of its own."""
    unit = first_calls.unit()
    row, times = scored(name, jaxis.gallery.get(name).problem, 2 if quick else 8, quick)
    costs = {"first, units": times[0] / unit, "repeat, s": float(np.median(times[1:])), "peak MB": peak_megabytes()}
    print(row | costs, flush=True)
    return row | costs


def disguised(name: str, quick: bool) -> Row:
    """An evidence with its coordinates shuffled, or an event whose score is a black box."""
    problem = jaxis.gallery.get(name).problem
    if name in EVENTS:
        on_batch = jax.jit(jax.vmap(problem.score))
        black_box = jaxis.host_function(lambda x: np.asarray(on_batch(x.astype("float32"))))
        changed = jaxis.Probability(black_box, problem.target, problem.threshold)
    else:
        order = np.random.default_rng(0).permutation(len(problem.low))
        low, high = np.asarray(problem.low)[order], np.asarray(problem.high)[order]
        changed = jaxis.Integral(lambda x: problem.f(x[np.argsort(order)]), low, high, log=True)
    return scored(name, changed, 1 if quick else 4, quick)[0]


def on_frontier(name: str, quick: bool) -> Row:
    row, times = scored(name, jaxis.gallery.get(name).problem, 1 if quick else 4, quick)
    jax.clear_caches()
    return row | {"seconds": float(np.median(times))}


def frontier_tables(quick: bool) -> Tables:
    rows = side_by_side(functools.partial(on_frontier, quick=quick), list(frontier.BUILDERS)[: 1 if quick else None])
    shown = ("problem", "jaxis RMSE", "flagged", "silently wrong", "usual method", "seconds")
    return {"frontier": [{column: row[column] for column in shown} for row in rows]}


def with_peer(name: str, quick: bool) -> Row:
    if name in EVIDENCE and len(jaxis.gallery.get(name).problem.low) > _MOST_DYNESTY_DIMENSIONS:
        return {}
    who, method, keys = "vegas", peers.with_vegas, 6
    if name in EVENTS:
        who, method = "OpenTURNS subset", functools.partial(peers.with_openturns, "subset")
    if name in EVIDENCE:
        who, method, keys = "dynesty", peers.with_dynesty, 1
    values = [method(name, seed, budget_of(name, quick)).value for seed in range(1 if quick else keys)]
    with np.errstate(divide="ignore"):
        rmse = root_mean_square(log_errors(name, values, list(np.log(np.abs(values)))))
    return {"peer": who, "peer RMSE": rmse if math.isfinite(rmse) else "fails"}


def totals(rows: list[Row]) -> str:
    solved = sum(row["jaxis RMSE"] <= 0.02 and 4 * row["flagged"] <= row["runs"] for row in rows)
    errors = [row["jaxis RMSE"] for row in rows]
    return (
        f"{solved} of {len(rows)} solved; RMSE {np.median(errors):.2%} as a median, and {max(errors):.1%} at the most"
    )


def measure(quick: bool) -> Tables:
    names = ["eggbox", "largest-10", "resonance-6"] if quick else EVIDENCE + EVENTS + INTEGRALS
    spawn = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, spawn, initializer=quieten, max_tasks_per_child=None if quick else 1) as one_by_one:
        rows = list(one_by_one.map(functools.partial(timed, quick=quick), names))
    theirs = side_by_side(functools.partial(with_peer, quick=quick), names)
    rows = [row | peer for row, peer in zip(rows, theirs, strict=True)]
    others = side_by_side(functools.partial(disguised, quick=quick), names[:2] if quick else EVIDENCE + BLACK_BOXES)

    def total(column: str) -> int:
        return sum(row[column] for row in rows)

    ratios = [np.divide(row["peer RMSE"], row["jaxis RMSE"]) for row in rows if isinstance(row.get("peer RMSE"), float)]
    firsts, unflagged = [row["first, units"] for row in rows], total("runs") - total("flagged")
    figures = {
        "`solve` on the field problems": totals(rows),
        "Against a peer that answers": f"{np.median(ratios):.0f}× less error as a median; {min(ratios):.1f}× at worst",
        "Their error bars": f"Of {total('runs')} runs, {total('flagged')} flagged and {total('silently wrong')} "
        f"silently wrong; unflagged 95% intervals cover {total('covered') / max(unflagged, 1):.1%}",
        "Their first call": f"{np.median(firsts):.0f} units as a median, and {max(firsts):.0f} at the most; "
        f"at most {max(row['peak MB'] for row in rows):,.0f} MB",
        "The evidences with their coordinates shuffled": totals([row for row in others if row["problem"] in EVIDENCE]),
        "Three of the events as black boxes": totals([row for row in others if row["problem"] in EVENTS]),
    }
    shown = ("problem", "jaxis RMSE", "flagged", "usual method", "repeat, s", "peer", "peer RMSE")
    brief = [{column: row.get(column, "") for column in shown} for row in rows]
    return {"field": brief, "field in full": rows, "disguised": others, "summary": summary(figures)} | frontier_tables(
        quick
    )


if __name__ == "__main__":
    main(measure, "field")
