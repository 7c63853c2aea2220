"""Draws per second of warm `replicate`, with its diagnostics, beside plain JAX, NumPy and numba."""

import functools
import importlib.util

import baselines
import jax
import numpy as np
from common import Row, Tables, main, race, summary

import jaxis


def contest(name: str, dtype: str, n: int, replicates: int, rounds: int) -> Row:
    example = jaxis.gallery.get(name)
    proposal = getattr(example.textbook, "dist", example.textbook)  # Without the truncation, for all alike.
    ours = functools.partial(jaxis.replicate, jax.random.key(0), example.problem, proposal, n=n, replicates=replicates)
    runs = {
        "jaxis": lambda: (ours().values,),
        "plain JAX": baselines.plain_jax(example.problem, proposal, n, replicates),
        "NumPy": baselines.with_numpy(name, proposal, n, replicates, dtype),
    }
    if importlib.util.find_spec("numba"):
        runs["numba"] = baselines.with_numba(name, proposal, n, replicates, dtype)
    warm, compiling = race(runs, rounds)
    for who, run in runs.items():
        values = np.asarray(run()[0], float)
        if not abs(values.mean() - example.exact) < 6 * values.std() / replicates**0.5:
            raise RuntimeError(f"{who} gets {name} wrong: {values.mean()}")
    return {
        "problem": name,
        "type": dtype,
        **{f"{who}, M/s": n * replicates / time / 1e6 for who, time in warm.items()},
        "ratio to the fastest": min(time for who, time in warm.items() if who != "jaxis") / warm["jaxis"],
        **{f"{who} compile, s": compiling[who] for who in runs if who != "NumPy"},
    }


def measure(quick: bool) -> Tables:
    rows = []
    for dtype in ["float32"] if quick else ["float32", "float64"]:
        with jax.enable_x64(dtype == "float64"):
            for name, replicates in (("tail-4", 4096), ("two-bumps", 1024), ("asian-call", 256))[
                : 1 if quick else None
            ]:
                rows.append(contest(name, dtype, *((500, 32, 1) if quick else (10_000, replicates, 15))))
    ratios = ", ".join(f"{row['ratio to the fastest']:.1f}×" for row in rows if row["type"] == "float32")
    figures = {"Warm `replicate` against the fastest of plain JAX, NumPy and numba": f"{ratios} the draws per second"}
    brief = [{column: value for column, value in row.items() if "compile" not in column} for row in rows]
    return {"throughput": brief, "throughput in full": rows, "summary": summary(figures)}


if __name__ == "__main__":
    main(measure, "throughput")
