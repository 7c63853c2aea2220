"""The verb `solve`."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxis import problems
from jaxis.core import bits, checks
from jaxis.core import progress as progress_bar
from jaxis.core.debugging import public
from jaxis.core.pytree import is_traced
from jaxis.diagnostics.status import Status, warn
from jaxis.engine.points import MAX_DRAWS
from jaxis.problems import Problem
from jaxis.results import Estimate, Solution
from jaxis.solver import choosing, fitting, space
from jaxis.solver.exploring import Explorer
from jaxis.solver.runs import MOST_GROUPS, Candidate, Runner

DEFAULT_BUDGET = 200_000
CEILING = 10**8
"""The budget when only a tolerance is given."""
LEAST_BUDGET = 1000
_MOST_STAGES = 120
_MARGIN = 1.6
"""A final run aims this far below the tolerance, so that whether it is kept hardly depends on its draws."""


class Tolerance(NamedTuple):
    rtol: float
    atol: float

    def excess(self, result: Estimate) -> float:
        """The largest ratio of a standard error to what is allowed."""
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            allowed = np.maximum(np.log(self.rtol) + choosing.flat(result.log_value), np.log(self.atol))
            ratios = np.exp(choosing.log_stderrs(result) - allowed)
        if result.log_normalizer_stderr is not None and self.rtol:
            ratios = np.append(ratios, float(result.log_normalizer_stderr) / self.rtol)
        return float(np.where(np.isnan(ratios), np.inf, ratios).max())


@public
def solve(
    key: jax.Array,
    problem: Problem,
    *,
    budget: int | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    proposal: Any = None,
    peaks: Any = None,
    progress: bool = False,
) -> Solution:
    """Explores `problem`, chooses and freezes a proposal, and estimates from fresh draws.

    It steers from Python, so it cannot run under `jit`, `vmap` or `grad`. Its `proposal` can.

    Args:
        budget: The most evaluations to spend in all. By default 200,000, or 1e8 if a tolerance is given.
        rtol: Stop once every standard error is at most `rtol * abs(value)`, or at most `atol`. It also
            bounds the standard error of `log_normalizer`.
        proposal: A place to start, such as the `proposal` of a solution to a nearby problem.
        peaks: Points near which the integrand has mass: one point, or several along a first axis.
        progress: Shows a bar.
    """
    key, (problem, proposal) = checks.key(key), problems.checked(problem, proposal)
    if is_traced((key, problem, proposal, peaks, jnp.zeros(()) + 1)):
        raise TypeError("solve steers from Python, so it cannot be traced: pass its proposal to estimate instead")
    tolerance = None if rtol is None and atol is None else Tolerance(_tolerance("rtol", rtol), _tolerance("atol", atol))
    if tolerance is not None and not any(tolerance):
        raise ValueError("rtol or atol must be positive")
    default = DEFAULT_BUDGET if tolerance is None else CEILING
    total = checks.count("budget", default if budget is None else budget, LEAST_BUDGET, MAX_DRAWS)
    seed = bits.seed_of(key)

    with progress_bar.bar(progress, total if tolerance is None else None, "evaluation") as advance:
        options, grain, exploring, lost = _explore(seed, problem, total, proposal, peaks, advance)
        runner = Runner(problem, seed, grain, advance)
        chosen, pilot = choosing.choose(options, runner, min(total // 6, (total - exploring) // 4))
        if tolerance is None:
            result = runner.run(chosen, *runner.largest(total - exploring - runner.spent))
        else:
            result = _to_tolerance(runner, chosen, pilot, tolerance, total - exploring, insist=budget is not None)

    missed = lost or (tolerance is not None and tolerance.excess(result) > 1)
    status = jnp.asarray(np.int32(int(result.status) | Status.NOT_CONVERGED * missed))
    stages = (
        ("exploring", exploring),
        ("pilot", runner.spent - result.evaluations),
        ("final", result.evaluations),
    )
    fields = {**vars(result), "status": status, "evaluations": exploring + runner.spent}
    warn(status, result.nonfinite, "solve")
    frozen = choosing.compact(chosen, problem)
    return Solution(**fields, proposal=frozen, method=chosen.name, points=chosen.points, stages=stages)


def _tolerance(name: str, value: Any) -> float:
    array = checks.satisfying(
        name, 0 if value is None else value, lambda x: x.ndim == 0 and x >= 0, "be a number, at least 0"
    )
    return float(array)


def _explore(
    seed: jax.Array,
    problem: Problem,
    budget: int,
    proposal: Any,
    peaks: Any,
    advance: Callable[[int], object],
) -> tuple[list[Candidate], int, int, bool]:
    """The candidates, the size of a stage, the evaluations spent, and whether the integrand was not reached."""
    coordinates = space.space_of(problem)
    d = 1 if coordinates is None else coordinates.dimension
    n = max(min(1 << ((budget // 28).bit_length() - 1), 2048 if d <= 16 else 4096), 64)
    centres = earlier = None
    if proposal is not None:
        if not problems.matched(problem, proposal)[1]._normalized():
            raise ValueError("proposal must be normalised for solve to start from it")
        earlier = None if coordinates is None else space.draws_of(proposal, coordinates, seed, fitting.POINTS)
    # A proposal that exploring cannot start from competes as it is.
    given = [Candidate("the given proposal", proposal, "iid")] * (proposal is not None and earlier is None)
    if coordinates is None:
        if peaks is not None:
            raise ValueError("peaks cannot be used: this target is discrete or singular, and not one of jaxis's own")
        return [choosing.AS_IT_IS, *given], n, 0, False
    if peaks is not None:
        centres = space.located(peaks, coordinates)
    slots = min(16 if d <= (16 if coordinates.event else 3) else 8 if d <= 16 else 4 if d <= 64 else 2, n // 64)
    explorer = Explorer(problem, coordinates, seed, n, max(slots, 0 if centres is None else len(centres)))
    discrete = coordinates.discrete
    usual, most = (min(int(share * budget) // n, _MOST_STAGES) for share in ((0.15, 0.15) if discrete else (0.3, 0.6)))
    explorer.explore(usual, most, centres, earlier, advance)
    options, spent = choosing.candidates(explorer) + given, explorer.spent
    if discrete:
        tuned, cost = choosing.own_family(explorer, min(budget // 5, 2**18))
        options, spent = [*options, tuned], spent + cost
        advance(cost)
    return options, n, spent, bool(explorer.view.informed) and not explorer.untempered and not discrete


def _to_tolerance(
    runner: Runner, chosen: Candidate, last: Estimate, tolerance: Tolerance, budget: int, *, insist: bool
) -> Estimate:
    """Each run sizes the next. Only one that was sized to succeed may end the search.

    To stop at the first run whose error happens to look small would make the interval too short.
    """
    while True:
        remaining, excess = budget - runner.spent, tolerance.excess(last)
        needed = last.evaluations * (_MARGIN * min(excess, 1e6)) ** 2
        size = 2 ** math.ceil(math.log2(max(min(needed, 8 * last.evaluations), 4 * runner.grain) / MOST_GROUPS))
        if 2 * MOST_GROUPS * size > remaining:
            return runner.run(chosen, *runner.largest(remaining))
        last = runner.run(chosen, MOST_GROUPS, size)
        excess = tolerance.excess(last)
        # No point set does better than an error of n^(-3/2).
        hopeless = last.evaluations >= 2**18 and last.evaluations * excess ** (2 / 3) > remaining
        if (
            (last.evaluations >= needed and excess <= 1)
            or (hopeless and not insist)
            or int(last.status) & Status.NOT_FINITE
        ):
            return last
