"""Runs every benchmark, each in its own process, and writes the tables and figures of docs/benchmarks.md."""

import argparse
import json
import re
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
from common import RESULTS, Tables, markdown
from matplotlib.figure import Figure

import jaxis

NAMES = ["throughput", "shapes", "kernels", "calibration", "beside_vegas", "accuracy"]
DOCS = Path(__file__).parent.parent / "docs"


def accuracy_figure(tables: Tables) -> Figure:
    figure = Figure((10, 3.6), layout="constrained")
    for ax, title in zip(figure.subplots(1, 2), ("integrals", "rare events"), strict=True):
        rows = tables[title][::-1]
        for column, marker in zip([name for name in rows[-1] if name.endswith("RMSE")], "osD^", strict=False):
            errors = [row[column] if isinstance(row.get(column), float) else np.nan for row in rows]
            ax.plot(errors, [row["problem"] for row in rows], marker, label=column.removesuffix(" RMSE"))
        ax.set(xscale="log", xlabel="relative RMSE at equal evaluations", title=title)
        ax.grid(axis="y", alpha=0.3)
        ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return figure


def main_job_figure() -> Figure:
    figure, example, key = (
        Figure((10, 3), layout="constrained"),
        jaxis.gallery.get("tail-4"),
        jax.random.key(0),
    )
    axes, tuned = figure.subplots(1, 3), jaxis.tune(key, example.problem, example.start)
    jaxis.plot.history(tuned, ax=axes[0])
    jaxis.plot.proposal(example.problem, tuned.proposal, ax=axes[1])
    runs = jaxis.replicate(key, example.problem, tuned.proposal, n=10_000, replicates=4096)
    jaxis.plot.replicates(runs, example.exact, ax=axes[2]).margins(y=0.5)
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="tiny sizes; writes to benchmarks/results only")
    parser.add_argument("--only", nargs="*", choices=NAMES, default=NAMES, help="reuse the last results of the others")
    options = parser.parse_args()
    for name in options.only:
        subprocess.run(
            [sys.executable, Path(__file__).with_name(f"{name}.py"), *["--quick"] * options.quick], check=True
        )

    records = [json.loads((RESULTS / f"{name}{'-quick' * options.quick}.json").read_text()) for name in NAMES]
    tables = {
        "environment": [records[0]["environment"]],
        **{k: v for record in records for k, v in record["tables"].items()},
    }
    page = (DOCS / "benchmarks.md").read_text(encoding="utf-8")
    for title, rows in tables.items():
        page, found = re.subn(f"(?s)(<!-- {title} -->).*?(<!-- end -->)", f"\\1\n\n{markdown(rows)}\n\n\\2", page)
        if found != 1:
            raise RuntimeError(f"docs/benchmarks.md needs one place for the table {title!r}")
    folder = RESULTS if options.quick else DOCS
    (folder / "benchmarks.md").write_text(page, encoding="utf-8")
    accuracy_figure(tables).savefig(folder / "accuracy.png", dpi=110)
    main_job_figure().savefig(folder / "main-job.png", dpi=110)


if __name__ == "__main__":
    main()
