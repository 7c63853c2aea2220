"""The verb `sensitivity`, and what it returns."""

import collections
import contextlib
import dataclasses
from collections.abc import Callable

import jax
import numpy as np

from jaxis import problems
from jaxis.core import checks
from jaxis.core.arrays import on_device, on_host
from jaxis.core.placement import verb
from jaxis.core.pytree import Tree, is_traced, size, unravel
from jaxis.diagnostics.status import Status, warn
from jaxis.distributions.foreign import AnyDistribution
from jaxis.engine.hosted.gain import MARGIN
from jaxis.engine.summary import Fields
from jaxis.internals import constants
from jaxis.internals.transformations import under_transformation
from jaxis.problems import Problem
from jaxis.processes.steered import Steered
from jaxis.results import per_output, result, with_error
from jaxis.rng import bits
from jaxis.rng.bits import generator_of
from jaxis.sensitivities import linearity
from jaxis.sensitivities.estimator import Gradient, estimate_gradient
from jaxis.sensitivities.posed import Differentiator, balance_pose, check_pose, pose_at, score_moves
from jaxis.solver.final_draws import FinalDraws
from jaxis.solver.options import Options
from jaxis.solver.solution import Solution
from jaxis.solver.solve import check_budget, check_start, run_solver
from jaxis.solver.task import Budget
from jaxis.solver.tolerance import Tolerance, check_tolerance
from jaxis.user import tables
from jaxis.user.functions import is_numeric

_ADVICE = (
    "Here the gradient is in doubt. Check that the function has no singularity that moves, and put the margins of a "
    "score in like units."
)
_MOST_GROWTH, _LEAST_GROWTH = 64, 2
"""Of the final run, from one try at a tolerance to the next."""


@result
class Sensitivity(Solution):
    """A `Solution`, with its gradient. These fields are each shaped like the parameters."""

    gradient: Tree
    gradient_stderr: Tree
    """It includes the bias of the kernel, where a limit-state surface moves."""
    log_gradient: Tree
    """That of log |value|. Times the parameters, it gives the elasticities."""
    log_gradient_stderr: Tree
    parameters: Tree
    """Those at which it was taken."""

    def _lines(self) -> list[str]:
        lines = per_output(with_error, self.gradient, self.gradient_stderr)
        return [*super()._lines(), *(f"gradient {line}" for line in lines)]


@verb
def sensitivity(
    key: jax.Array,
    pose: Callable[[Tree], Problem],
    parameters: Tree,
    *,
    budget: int | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    proposal: AnyDistribution | None = None,
) -> Sensitivity:
    """Solves `pose(parameters)`, and differentiates the answer in every parameter, from the same draws.

    Like `solve` it steers from Python, so it cannot run under `jit`, `vmap` or `grad`.

    Args:
        pose: Builds a problem with one real output. JAX must be able to trace it. The parameters may enter the
            function, the score, the threshold or the tail, the inputs' distribution, or a process's step.
        parameters: Any pytree of floats. A list of them, or a column of pandas, becomes an array.
        budget: As in `solve`. A draw with its derivatives counts as one evaluation.
        rtol: As in `solve`. It also bounds the error of the vector of elasticities, as a share of its length.
        atol: As in `solve`. It also bounds the error of each entry of the gradient, times its parameter.
        proposal: A place to start, such as the `proposal` of an optimiser's last step.
    """
    key, tolerance = checks.key(key), check_tolerance(rtol, atol)
    if is_traced((key, parameters, proposal)) or under_transformation():
        raise TypeError("sensitivity steers from Python, so it cannot be traced: use jax.grad of estimate instead")
    if not callable(pose):
        raise TypeError(f"pose must be a function from the parameters to a problem, not {pose!r}")
    parameters, total = _check_parameters(parameters), check_budget(budget, tolerance)
    check_pose(pose, parameters)
    pose, spent = balance_pose(pose, parameters)
    problem, proposal = problems.check_arguments(pose_at(pose, parameters), proposal, solving=True)
    check_start(problem, proposal)
    kept, rng = collections.deque[FinalDraws](maxlen=1), generator_of(key)
    options = Options(proposal=proposal, tolerance=tolerance, insist=budget is not None, keep=kept.append)
    for_check = linearity.cost(total) if score_moves(pose, parameters, problem) else 0
    most = total - spent - for_check
    with np.errstate(all="ignore"):
        while True:
            own_key = bits.as_key(rng.integers(2**32, size=2, dtype=np.uint32))
            solution = run_solver(own_key, problem, Budget(most, lambda _: None), options)[0]
            steered = solution.proposal if isinstance(solution.proposal, Steered) else None
            with constants.widen() if kept[0].widened else contextlib.nullcontext():
                at = Differentiator(pose, parameters, steered, kept[0].sources)
                found = estimate_gradient(rng, problem, kept[0], at, on_host(solution.rel_stderr).item(), for_check)
            spent += solution.evaluations + found.evaluations
            excess = _excess(tolerance, solution, found, at.units)
            is_at_limit = options.tolerance is None and solution.evaluations < most / 2
            growth = np.clip((MARGIN * excess) ** 2, _LEAST_GROWTH, _MOST_GROWTH)
            most = int(min(solution.evaluations + (growth - 1) * solution.spent["final"], total - spent - for_check))
            if not excess > 1 or is_at_limit or found.status or most < solution.evaluations:
                break
            options = dataclasses.replace(options, tolerance=None, proposal=solution.proposal)
    status = np.int32(int(solution.status) | found.status | Status.NOT_CONVERGED.value * (excess > 1))
    warn(status, solution.nonfinite, "solve", details=lambda: [_ADVICE] * bool(found.status))
    return _assemble(solution, found, parameters, status, spent)


def _assemble(solution: Solution, found: Gradient, parameters: Tree, status: np.int32, spent: int) -> Sensitivity:
    fields = {name: unravel(entries, parameters) for name, entries in found._asdict().items() if "gradient" in name}
    (_, explored), *rest = solution.stages
    own: Fields = on_device(fields | {"parameters": parameters, "status": status})
    own |= {"evaluations": spent, "stages": (("exploring", explored + spent - solution.evaluations), *rest)}
    return Sensitivity(**vars(solution) | own)


def _check_parameters(parameters: Tree) -> Tree:
    """As arrays of float64."""
    given = jax.tree.map(np.asarray, tables.drop_labels(parameters), is_leaf=is_numeric)
    if any(leaf.dtype.kind not in "fiu" for leaf in jax.tree.leaves(given)) or not size(given):
        raise TypeError(f"parameters must be a pytree of real numbers, with at least one, not {parameters!r}")
    checks.require("parameters", np.isfinite(on_host(given)), "be finite", on_host(given))
    return jax.tree.map(lambda leaf: leaf.astype(float), given)


def _excess(tolerance: Tolerance | None, solution: Solution, found: Gradient, units: np.ndarray) -> float:
    """The largest ratio of an error to what is allowed."""
    if tolerance is None:
        return 0.0
    length, error = (np.linalg.norm(units * each) for each in (found.log_gradient, found.log_gradient_stderr))
    ratios = error / (tolerance.rtol * length), np.max(units * found.gradient_stderr) / tolerance.atol
    return max(float(np.nan_to_num(np.fmin(*ratios))), tolerance.excess(jax.device_get(vars(solution))))
