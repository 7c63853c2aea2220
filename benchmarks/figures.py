"""The pictures of the README and of docs/benchmarks.md."""

from collections.abc import Iterator

import jax
import numpy as np
from common import Row, Tables
from matplotlib.figure import Figure

import jaxis

_FAILED = 10.0
"""Where a peer that fails, or errs by more, is drawn."""


def drawn(tables: Tables) -> Iterator[tuple[str, Figure]]:
    yield "main-job", main_job()
    if "paths" in tables:
        yield "paths", paths()
    if "field" in tables:
        yield "field", field(tables["field"])
    if "curves" in tables:
        yield "objectives", objectives(tables["curves"])


def main_job() -> Figure:
    figure = Figure((10, 3), layout="constrained")
    key, example, axes = jax.random.key(0), jaxis.gallery.get("tail-4"), figure.subplots(1, 3)
    tuned = jaxis.tune(key, example.problem, example.start)
    jaxis.plot.history(tuned, ax=axes[0])
    jaxis.plot.proposal(example.problem, tuned.proposal, ax=axes[1])
    runs = jaxis.replicate(key, example.problem, tuned.proposal, n=10_000, replicates=4096)
    jaxis.plot.replicates(runs, example.exact, ax=axes[2])
    return figure


def paths() -> Figure:
    figure, key = Figure((7, 3), layout="constrained"), jax.random.key(0)
    motion = jaxis.Process(lambda x, z, t: x + 0.08 * x * (1 - x * x) + 0.055 * z, -1.0, 250, until=lambda x: x > 1)
    tuned = jaxis.tune(key, jaxis.Probability(lambda x: x, motion, 1.0), steps=40)
    jaxis.plot.paths(key, tuned.proposal, ax=figure.subplots())
    return figure


def field(rows: list[Row]) -> Figure:
    figure = Figure((10, 4), layout="constrained")
    ax = figure.subplots()
    ax.plot([row["problem"] for row in rows], [row["jaxis RMSE"] for row in rows], "o", label="jaxis")
    for peer, marker in (("dynesty", "s"), ("OpenTURNS subset", "D"), ("vegas", "^")):
        own = [row for row in rows if row["peer"] == peer]
        errors = [_FAILED if row["peer RMSE"] == "fails" else min(row["peer RMSE"], _FAILED) for row in own]
        ax.plot([row["problem"] for row in own], errors, marker, label=peer)
    ax.axhline(0.02, color="black", ls="--", lw=1, label="2%")
    ax.set(yscale="log", ylabel="RMSE of log |answer|", xmargin=0.02)
    ax.set_xticks(range(len(rows)), [row["problem"] for row in rows], rotation=45, ha="right")
    ax.grid(axis="x", alpha=0.3)
    figure.legend(loc="outside upper center", ncols=5, frameon=False)
    return figure


def objectives(curves: list[Row]) -> Figure:
    figure = Figure((10, 3.2), layout="constrained")
    names = list(dict.fromkeys(row["problem"] for row in curves))[::-1]
    axes = dict(zip(names, figure.subplots(1, len(names), squeeze=False)[0], strict=True))
    colours, styles, lines = {"variance": "C0", "kl": "C1", "reverse_kl": "C2"}, {"Adam": "-", "L-BFGS": "--"}, {}
    for row in curves:
        if row["optimiser"] in styles:
            variances = np.where(np.isfinite(row["curve"]), row["curve"], np.nan)
            ax, label = axes[row["problem"]], f"{row['objective']}, {row['optimiser']}"
            (lines[label],) = ax.plot(
                row["evaluations"], variances, colours[row["objective"]] + styles[row["optimiser"]]
            )
            ax.set(xscale="log", yscale="log", xlabel="evaluations", title=row["problem"])
    axes[names[0]].set_ylabel("relative variance")
    figure.legend(lines.values(), lines, loc="outside upper center", ncols=6, frameon=False, fontsize="small")
    return figure
