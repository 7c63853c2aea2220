"""Draws per second of warm `replicate`, with its diagnostics, beside plain JAX, NumPy and numba."""

import functools
import importlib.util
import math

import baselines
import jax
import numpy as np
from common import Row, Tables, main, race, summary

import jaxis

_LEAST_SECONDS = 0.2
"""A run grows until it takes this long, so that it loads a GPU."""
_MOST_HELD = 2**28


def contest(name: str, dtype: str, n: int, replicates: int, rounds: int) -> Row:
    example = jaxis.gallery.get(name)
    proposal = getattr(example.textbook, "dist", example.textbook)  # Without the truncation, for all alike.

    def ours(count: int) -> tuple[jax.Array]:
        return (jaxis.replicate(jax.random.key(0), example.problem, proposal, n=n, replicates=count).values,)

    counts = dict.fromkeys(("jaxis", "plain JAX", "NumPy", "numba"), replicates)
    while rounds > 1 and (took := race({"": lambda: ours(counts["jaxis"])}, 1)[0][""]) < _LEAST_SECONDS:
        counts["jaxis"] *= 2 ** math.ceil(math.log2(_LEAST_SECONDS / took))
    if jax.default_backend() != "cpu":  # The script holds all its draws at once.
        counts["plain JAX"] = min(counts["jaxis"], _MOST_HELD // (n * proposal.sample(jax.random.key(0)).size))
    runs = {
        "jaxis": functools.partial(ours, counts["jaxis"]),
        "plain JAX": baselines.plain_jax(example.problem, proposal, n, counts["plain JAX"]),
        "NumPy": baselines.with_numpy(name, proposal, n, replicates, dtype),
    }
    if importlib.util.find_spec("numba"):
        runs["numba"] = baselines.with_numba(name, proposal, n, replicates, dtype)
    speeds = {who: n * counts[who] / time / 1e6 for who, time in race(runs, rounds)[0].items()}
    for who, run in runs.items():
        values = np.asarray(run()[0], float)
        if not abs(values.mean() - example.exact) < 6 * values.std() / len(values) ** 0.5:
            raise RuntimeError(f"{who} gets {name} wrong: {values.mean()}")
    return {
        "problem": name,
        "type": dtype,
        **{f"{who}, M/s": speed for who, speed in speeds.items()},
        "ratio to the fastest": speeds["jaxis"] / max(speed for who, speed in speeds.items() if who != "jaxis"),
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
    return {"throughput": rows, "summary": summary(figures)}


if __name__ == "__main__":
    main(measure, "throughput")
