"""What each part of `solve` buys: it is turned off, on the gallery's problems that use it."""

import contextlib
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np
from common import Row, Tables, geometric_mean, main, root_mean_square, side_by_side

import jaxis
from jaxis.gallery import posteriors, ridges
from jaxis.problems import Scored
from jaxis.solver import solve
from jaxis.solver.estimate import estimate, final
from jaxis.solver.fit import fit, flow, flow_start, guesses, rivals
from jaxis.solver.laws import clustering, ellipsoids, gaussians
from jaxis.solver.runs.pool import Pool
from jaxis.solver.search import densities, design_points, modes, samples, search, variational


class Part(NamedTuple):
    owner: Any
    name: str
    off: Callable[..., Any]


def nothing(*_: Any, **__: Any) -> None:
    return None


def _plain_start(sample, blocks, shifts):
    d, i = sample.z.shape[1], blocks.inputs
    return np.zeros((1 + 2 * i, d)), np.zeros((1 + i + 32, d)), sample.z


PARTS = {
    "climbs to modes": Part(modes, "find", lambda *_, **__: modes.Climbed()),
    "strays": Part(modes, "from_strays", lambda task, aim, known, z: known),
    "lone": Part(densities, "_lone", nothing),
    "left out": Part(guesses, "_left_out", lambda *_: []),
    "variational": Part(variational, "particles", nothing),
    "design points": Part(design_points, "find", nothing),
    "worth": Part(samples, "_worth_of", lambda task, found, z, w: 0.35 * w.sum() ** 2 / (w @ w)),
    "cut normals": Part(guesses, "normals_on_cube", nothing),
    "marginals on cube": Part(guesses, "marginals_on_cube", nothing),
    "marginals": Part(guesses, "product_of_marginals", nothing),
    "flow start": Part(flow_start, "_regressions", _plain_start),
    "rounds": Part(fit, "_in_rounds", lambda s, r, a, f=fit._in_rounds: f(s, 1, a)),
    "again": Part(fit, "patched", lambda standing, found: standing),
    "fallback": Part(estimate, "_by_fallback", nothing),
    "own family": Part(rivals, "_own_family", nothing),
    "evening": Part(final, "_allocation", lambda trial: trial.law.shares),
    "aiming": Part(ellipsoids, "_outwards", lambda part, normals: normals),
    "line": Part(fit, "_needs_no_proposal", lambda _: False),
    "bent": Part(solve, "_in_bent_chart", lambda task, found: task),
    "sides": Part(clustering, "_sides", lambda s, w, f=clustering._sides: f(s, w)[:1]),
}


class Outcome(NamedTuple):
    error: float
    """Relative: the reported one, or the true one where that is far larger."""
    failures: int
    """Runs that are flagged, or wrong with no flag."""


def budget_of(name: str) -> int:
    if isinstance(jaxis.gallery.get(name).problem, Scored):
        return 50_000
    return 300_000 if name in posteriors.BUILDERS else 100_000


def outcome(name: str, keys: int) -> Outcome:
    example, errors, failures = jaxis.gallery.get(name), [], 0
    for seed in range(keys):
        result = jaxis.solve(jax.random.key(seed), example.problem, budget=budget_of(name))
        reported = float(np.nan_to_num(result.rel_stderr, nan=1))
        miss = float(np.nan_to_num(abs(float(result.log_value) - math.log(abs(example.exact))), nan=1))
        wrong = miss > max(5 * reported, 1e-3)
        errors.append(min(miss if wrong else reported, 1))
        failures += wrong or not result.ok
    return Outcome(root_mean_square(errors), failures)


def effects(name: str, keys: int) -> dict[str, Outcome]:
    """For each part that the problem uses: the factor on the error without it, and the failures that it adds."""
    used = set()

    def watched(title: str, original: Callable[..., Any]) -> Callable[..., Any]:
        def call(*args: Any, **kwargs: Any) -> Any:
            found = original(*args, **kwargs)
            idle = found is None or found is False or any(found is each for each in args)
            idle = idle or (title == "evening" and np.array_equal(found, args[0].law.shares))
            used.update([] if idle else [title])
            return found

        return call

    with contextlib.ExitStack() as patches:
        for title, (owner, attribute, _) in PARTS.items():
            patches.enter_context(mock.patch.object(owner, attribute, watched(title, getattr(owner, attribute))))
        whole = outcome(name, keys)
    found = {}
    for title in used - ({"climbs to modes", "rounds", "sides", "flow start"} - ({"flow start"} if name in ("funnel-10", "rosenbrock-9") else set()) if name in SLOW else set()):
        with mock.patch.object(*PARTS[title]):
            without = outcome(name, keys)
        found[title] = Outcome(without.error / whole.error, without.failures - whole.failures)
    jax.clear_caches()
    print(name, f"{whole.error:.1e} {whole.failures}", {k: (round(v.error, 2), v.failures) for k, v in found.items()}, flush=True)
    return found

SLOW = set(posteriors.BUILDERS)


def row(title: str, by_problem: dict[str, dict[str, Outcome]]) -> Row:
    each = {name: found[title] for name, found in by_problem.items() if title in found}
    if not each:
        return {"without": title, "problems": 0}
    worst = max(each, key=lambda name: each[name].error)
    return {
        "without": title,
        "problems": len(each),
        "error, times": geometric_mean(effect.error for effect in each.values()),
        "at worst": each[worst].error,
        "on": worst,
        "more runs flagged or wrong": int(sum(effect.failures for effect in each.values())),
    }


def measure(quick: bool) -> Tables:
    names = ["peak-4"] if quick else jaxis.gallery.names()
    by_problem = dict(zip(names, side_by_side(functools.partial(effects, keys=1 if quick else 2), names), strict=True))
    return {"ablation": [row(title, by_problem) for title in PARTS]}


if __name__ == "__main__":
    main(measure, "ablation")
