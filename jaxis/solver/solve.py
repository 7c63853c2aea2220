"""The verb `solve`."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from jaxis import problems
from jaxis.core import checks, debugging
from jaxis.core import progress as progress_bar
from jaxis.core.arrays import on_device, on_host
from jaxis.core.pytree import is_traced, statically
from jaxis.diagnostics.reporting import report
from jaxis.diagnostics.status import Status
from jaxis.distributions.base import Distribution
from jaxis.distributions.warped import Warped
from jaxis.engine import devices
from jaxis.engine.points import MAX_DRAWS
from jaxis.problems import Problem, Risk
from jaxis.solver import checking, choosing, exploring, fallback, final, pilots, rivals, space
from jaxis.solver.budget import Budget
from jaxis.solver.evaluator import Evaluator
from jaxis.solver.families.law import Standard
from jaxis.solver.final import Run, Tolerance
from jaxis.solver.pilots import Trial
from jaxis.solver.pool import Pool
from jaxis.solver.search import Search
from jaxis.solver.solution import Solution
from jaxis.weighted import WeightedSample

DEFAULT_BUDGET, LEAST_BUDGET = 200_000, 1000
CEILING = 10**8
"""The budget when only a tolerance is given."""
_MOST_EFFORT, _EFFORT_FOR_TOLERANCE = 10**6, 500_000
"""What the stages before the final run are sized by, at most. More would seldom find more."""
_FEWEST_EFFECTIVE = 100
"""A final run with fewer effective draws has no true error bar, so a fallback takes its place."""
_MOST_FALLBACK = 10**7
"""A fallback is slow, and no tolerance sizes it."""


@debugging.public
def solve(
    key: jax.Array,
    problem: Problem,
    *,
    budget: int | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    proposal: Any = None,
    peaks: Any = None,
    mesh: Mesh | None = None,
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
        mesh: Devices to spread each batch of evaluations over.
        progress: Shows a bar.
    """
    key, (problem, proposal) = checks.key(key), problems.checked(problem, proposal, solving=True)
    if is_traced((key, problem, proposal, peaks)) or debugging.under_transformation():
        raise TypeError("solve steers from Python, so it cannot be traced: pass its proposal to estimate instead")
    if (
        proposal is not None
        and not statically(lambda *pair: problems.matched(*pair)[1]._facts(), problem, proposal).normalized
    ):
        raise ValueError("proposal must be normalised for solve to start from it")
    tolerance = _tolerance(rtol, atol)
    default = DEFAULT_BUDGET if tolerance is None else CEILING
    total = checks.count("budget", default if budget is None else budget, LEAST_BUDGET, MAX_DRAWS)
    effort = min(total, _MOST_EFFORT if tolerance is None else _EFFORT_FOR_TOLERANCE)
    request = _Request(key, proposal, peaks, devices.checked(mesh), tolerance, insist=budget is not None)

    def run(problem: Problem) -> Solution:
        meter = progress_bar.bar(progress, total if tolerance is None else None, "evaluation")
        with meter as advance, np.errstate(all="ignore"):
            return _solve(problem, Budget(total, effort, advance), request)

    solution = run(problem)
    report("solve", solution.status, solution.nonfinite, problem, run)
    return solution


class _Request(NamedTuple):
    key: jax.Array
    proposal: Distribution | None
    peaks: Any
    mesh: Mesh | None
    tolerance: Tolerance | None
    insist: bool
    """Whether a tolerance that is out of reach is still worth the whole budget."""


def _tolerance(rtol: Any, atol: Any) -> Tolerance | None:
    def checked(name: str, value: Any) -> float:
        checks.satisfying(name, value, lambda x: x.ndim == 0 and x >= 0, "be a number, at least 0")
        return float(value)

    if rtol is None and atol is None:
        return None
    tolerance = Tolerance(checked("rtol", 0 if rtol is None else rtol), checked("atol", 0 if atol is None else atol))
    if not any(tolerance):
        raise ValueError("rtol or atol must be positive")
    return tolerance


def _solve(problem: Problem, budget: Budget, request: _Request) -> Solution:
    coordinates = space.space_of(problem)
    if coordinates is None:
        search = _as_it_is(problem, budget, request)
    else:
        search = _explored(problem, coordinates, budget, request)
        choosing.fit_families(search)
        choosing.train_flow_if_needed(search)
        if _seems_to_miss_mass(search):
            exploring.explore_again(search)
            choosing.patch(search, choosing.best(search))
            choosing.fit_families(search)
    chosen = choosing.best(search)

    before = budget.spent - search.piloted
    method, run = _by_fallback(search, chosen) or (chosen.law.name, _by_sampling(search, chosen, request))
    doubtful = _is_doubtful(search, chosen, run, fell_back=method != chosen.law.name)
    missed = request.tolerance is not None and request.tolerance.excess(run.fields) > 1
    status = np.int32(run.fields["status"] | Status.NOT_CONVERGED * (doubtful or missed))
    if run.forgiven:
        method += f" ({run.forgiven:,} of its draws overflowed far from the mass, and count as 0)"

    frozen, (x, log_weights) = _exported(problem, search, chosen), run.draws
    stages = {"exploring": before, "pilot": search.piloted, "final": budget.spent - before - search.piloted}
    return Solution(
        **on_device(run.fields | {"status": status}),
        evaluations=budget.spent,
        proposal=frozen,
        draws=on_device(WeightedSample._make(points=x, log_weights=log_weights, status=status, normalized=False)),
        method=method,
        points="iid" if isinstance(chosen.law, Standard) and space.needs_key(frozen) else "sobol",
        stages=tuple(stages.items()),
    )


def _begun(problem: Problem, coordinates: space.Space, budget: Budget, request: _Request) -> Search:
    key = request.key
    words = jax.random.key_data(key) if jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key) else key
    rng = np.random.default_rng(np.asarray(words))
    evaluator = Evaluator(problem, coordinates.chart_of, budget, request.mesh)
    return Search(problem, rng, coordinates, evaluator, exploring.first_aim(evaluator), Pool(rng, budget))


def _as_it_is(problem: Problem, budget: Budget, request: _Request) -> Search:
    """For a target with no coordinates to search in."""
    if request.peaks is not None:
        raise ValueError("peaks cannot be used: this target is discrete or singular, and not one of jaxis's own")
    target = problem._default_proposal()
    search = _begun(problem, space.own_space(target), budget, request)
    untuned = Standard(search.space.dimension)
    search.trials.append(
        pilots.pilot(
            search.rng, search.evaluator, search.aim, untuned, pilots.least_draws(search.evaluator), search.pool
        )
    )
    search.piloted = budget.spent
    if request.proposal is not None:
        rivals.enter(search, problem, request.proposal, "the given proposal")
    return search


def _explored(problem: Problem, coordinates: space.Space, budget: Budget, request: _Request) -> Search:
    peaks = None if request.peaks is None else space.located(request.peaks, coordinates)
    earlier = None if request.proposal is None else space.draws_of(request.proposal, coordinates, request.key)
    search = _begun(problem, coordinates, budget, request)
    exploring.explore(search, peaks, earlier)
    if (sample := search.sample()) is not None and not coordinates.proper:
        search.space = coordinates._replace(chart=space.bent_beyond(coordinates.chart, sample.z))
        with search.evaluator.precision():
            search.evaluator.use_chart(space.bent_beyond(search.evaluator.chart, sample.z))
    if request.proposal is not None and earlier is None:
        rivals.enter(search, problem, request.proposal, "the given proposal")
    if coordinates.discrete:
        rivals.enter_own_family(search, request.key, problem)
    elif isinstance(problem.target, Distribution) and not coordinates.own:
        rivals.enter(search, problem, problem.target, Standard(0).name)
    return search


def _seems_to_miss_mass(search: Search) -> bool:
    trial, pool = choosing.best(search), search.pool.cloud
    if trial.evaluator is not search.evaluator or pool is None:
        return False
    error = math.sqrt(search.pool.variance(trial.law, search.aim) / search.budget.left)
    return checking.misses_mass(search, trial.law, search.budget.left, pool.log_integral(search.aim), error)


def _by_fallback(search: Search, chosen: Trial) -> tuple[str, Run] | None:
    most, variance = min(search.budget.left, _MOST_FALLBACK), choosing.variance(search, chosen)
    if search.evaluator.event and fallback.splitting_error(search, most) < 2 * math.sqrt(variance / most):
        return fallback.SPLITTING, fallback.split(search, most)
    if most < _FEWEST_EFFECTIVE * variance and (run := fallback.anneal(search, most)) is not None:
        return fallback.ANNEALING, run
    return None


def _by_sampling(search: Search, chosen: Trial, request: _Request) -> Run:
    if request.tolerance is None:
        return final.sampled(search, chosen, search.budget.left)
    return final.to_tolerance(search, chosen, request.tolerance, insist=request.insist)


def _is_doubtful(search: Search, chosen: Trial, run: Run, *, fell_back: bool) -> bool:
    if run.fields["status"] & Status.NOT_FINITE:
        return False
    if fell_back or chosen.evaluator is not search.evaluator:
        return checking.falls_short(search, run.log_integral)
    error = min(on_host(run.fields.get("log_normalizer_stderr", run.fields["rel_stderr"])))
    error = max(error, math.sqrt(chosen.variance / run.n)) if isinstance(search.evaluator.problem, Risk) else error
    return checking.misses_mass(search, chosen.law, run.n, run.log_integral, error)


def _exported(problem: Problem, search: Search, chosen: Trial) -> Distribution:
    if chosen.evaluator is not search.evaluator:
        return search.rivals[chosen.law.name]
    if isinstance(chosen.law, Standard):
        return problem._default_proposal()
    return Warped._make(base=on_device(chosen.law.exported()), chart=search.space.chart)
