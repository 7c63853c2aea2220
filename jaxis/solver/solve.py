"""The verb `solve`."""

import math
from typing import NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from jaxis import problems
from jaxis.core import checks, debugging
from jaxis.core import progress as progress_bar
from jaxis.core.arrays import on_device, on_host
from jaxis.core.placement import verb
from jaxis.core.pytree import Tree, is_traced, statically
from jaxis.diagnostics.reporting import report
from jaxis.diagnostics.status import Status
from jaxis.distributions.base import Distribution
from jaxis.distributions.foreign import AnyLaw
from jaxis.distributions.warped import Warped
from jaxis.engine import devices
from jaxis.engine.points import MAX_DRAWS
from jaxis.engine.summary import Fields
from jaxis.problems import Problem, Risk
from jaxis.solver import checking, choosing, exploring, fallback, final, pilots, ranking, rivals, space
from jaxis.solver.budget import Budget
from jaxis.solver.evaluator import Evaluator
from jaxis.solver.families.law import Standard
from jaxis.solver.final import Run, Tolerance
from jaxis.solver.pilots import Trial
from jaxis.solver.pool import Pool
from jaxis.solver.search import Search
from jaxis.solver.solution import Solution
from jaxis.weighted.sample import WeightedSample

DEFAULT_BUDGET, LEAST_BUDGET = 200_000, 1000
CEILING = 10**8
"""The budget when only a tolerance is given."""
_MOST_EFFORT, _EFFORT_FOR_TOLERANCE = 10**6, 500_000
"""What the stages before the final run are sized by, at most. More would seldom find more."""
_FEWEST_EFFECTIVE = 100
"""A final run with fewer effective draws has no true error bar, so a fallback takes its place."""
_UNDERSTATED = 2
"""The error of a proposal that fits badly is about this many times what its pilot runs suggest."""
_MOST_FALLBACK = 10**7
"""A fallback is slow, and no tolerance sizes it."""


@verb
def solve(
    key: jax.Array,
    problem: Problem,
    *,
    budget: int | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    proposal: AnyLaw | None = None,
    peaks: Tree = None,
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

    Returns:
        An `Estimate` that also has `proposal`, `draws`, `method`, `points` and `spent`.
    """
    key = checks.key(key)
    problem, proposal = problems.checked(problem, proposal, solving=True)
    if is_traced((key, problem, proposal, peaks)) or debugging.under_transformation():
        raise TypeError("solve steers from Python, so it cannot be traced: pass its proposal to estimate instead")
    if proposal is not None and not statically(_is_normalized, problem, proposal):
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
    peaks: Tree
    mesh: Mesh | None
    tolerance: Tolerance | None
    insist: bool
    """Whether a tolerance that is out of reach is still worth the whole budget."""


def _is_normalized(problem: Problem, proposal: Distribution) -> bool:
    return problems.matched(problem, proposal)[1]._facts().normalized


def _tolerance(rtol: float | None, atol: float | None) -> Tolerance | None:
    def checked(name: str, value: float | None) -> float:
        value = 0 if value is None else value
        checks.satisfying(name, value, lambda x: x.ndim == 0 and x >= 0, "be a number, at least 0")
        return float(value)

    if rtol is None and atol is None:
        return None
    tolerance = Tolerance(checked("rtol", rtol), checked("atol", atol))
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
            choosing.patch(search, ranking.best(search))
            choosing.fit_families(search)
    chosen = ranking.best(search)
    explored = budget.spent - search.piloted
    run = _by_fallback(search, chosen) or _by_sampling(search, chosen, request)
    missed_tolerance = request.tolerance is not None and request.tolerance.excess(run.fields) > 1
    return _solution(search, chosen, run, explored, doubtful=missed_tolerance or _misses_mass(search, chosen, run))


def _solution(search: Search, chosen: Trial, run: Run, explored: int, *, doubtful: bool) -> Solution:
    status = np.int32(run.fields["status"] | Status.NOT_CONVERGED * doubtful)
    fields: Fields = run.fields | {"status": status}
    method = run.fallback or chosen.law.name
    if run.forgiven:
        method += f" ({run.forgiven:,} of its draws overflowed far from the mass, and count as 0)"
    proposal = _exported(search, chosen)
    keyed = isinstance(chosen.law, Standard) and space.needs_key(proposal)
    x, log_weights, signs = run.draws
    spent, piloted = search.budget.spent, search.piloted
    return Solution(
        **on_device(fields),
        evaluations=spent,
        proposal=proposal,
        draws=on_device(WeightedSample._of(x, log_weights, status, normalized=False, signs=signs)),
        method=method,
        points="iid" if keyed else "sobol",
        stages=(("exploring", explored), ("pilot", piloted), ("final", spent - explored - piloted)),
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
    search.pilot(Standard(search.space.dimension), pilots.least_draws(search.evaluator))
    if request.proposal is not None:
        rivals.enter(search, request.proposal, "the given proposal")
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
        rivals.enter(search, request.proposal, "the given proposal")
    if coordinates.discrete:
        rivals.enter_own_family(search, request.key)
    elif isinstance(problem.target, Distribution) and not coordinates.own:
        rivals.enter(search, problem.target, Standard(0).name)
    return search


def _seems_to_miss_mass(search: Search) -> bool:
    trial, pool = ranking.best(search), search.pool.cloud
    if trial.evaluator is not search.evaluator or pool is None:
        return False
    error = math.sqrt(search.pool.variance(trial.law, search.aim) / search.budget.left)
    return checking.misses_mass(search, trial.law, search.budget.left, pool.log_integral(search.aim), error)


def _by_fallback(search: Search, chosen: Trial) -> Run | None:
    most = min(search.budget.left, _MOST_FALLBACK)
    variance = ranking.variance(search, chosen)
    error = math.sqrt(variance / most)
    if search.evaluator.event and fallback.splitting_error(search, most) < _UNDERSTATED * error:
        return fallback.split(search, most)
    return fallback.anneal(search, most) if most < _FEWEST_EFFECTIVE * variance else None


def _by_sampling(search: Search, chosen: Trial, request: _Request) -> Run:
    if request.tolerance is None:
        return final.sampled(search, chosen, search.budget.left)
    return final.to_tolerance(search, chosen, request.tolerance, insist=request.insist)


def _misses_mass(search: Search, chosen: Trial, run: Run) -> bool:
    if run.fields["status"] & Status.NOT_FINITE:
        return False
    if run.fallback or chosen.evaluator is not search.evaluator:
        return checking.falls_short(search, run.log_integral)
    error = min(on_host(run.fields.get("log_normalizer_stderr", run.fields["rel_stderr"])))
    if isinstance(search.problem, Risk):  # Its own error is that of a score, and not of a mass.
        error = max(error, math.sqrt(chosen.variance / run.n))
    return checking.misses_mass(search, chosen.law, run.n, run.log_integral, error)


def _exported(search: Search, chosen: Trial) -> Distribution:
    if chosen.evaluator is not search.evaluator:
        return search.rivals[chosen.law.name]
    if isinstance(chosen.law, Standard):
        return search.problem._default_proposal()
    return Warped._make(base=on_device(chosen.law.exported()), chart=search.space.chart)
