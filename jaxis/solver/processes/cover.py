"""Holds a trained control against the missed-mass search, or for a likelihood against a particle filter."""

import math
from collections.abc import Callable
from typing import cast

import jax
import numpy as np

from jaxis.core.arrays import on_device, on_host, side_by_side
from jaxis.core.pytree import float_type
from jaxis.diagnostics.status import Status
from jaxis.distributions.base import Distribution
from jaxis.engine.hosted.batches import Values, log_magnitudes
from jaxis.engine.hosted.evaluator import BatchEvaluator
from jaxis.internals.compiling import Program
from jaxis.internals.fingerprints import ask_once
from jaxis.problems import Problem, Risk, Scored
from jaxis.processes import unrolled
from jaxis.processes.network import Network
from jaxis.processes.process import Process
from jaxis.processes.steered import Steered
from jaxis.processes.unrolled import SteeredMixture, StepBlocks
from jaxis.solver.processes.runs import PathRun, ProcessTask, run_pilot
from jaxis.solver.search.missed_mass import BATCH, Coverage, MissedMass, MissedMassSearch
from jaxis.solver.task import Allowance

_SEARCH_SHARE, _MOST_SEARCH = 0.85, 2**17
"""Of what training has left, and in all. A short final run is better than a search that cannot finish."""
_BLOCK_NUMBERS = 512
"""Those that stand for the noise of a long path."""
_LEAST_SHARE = 0.05
"""Of the paths, for the control and for the failure modes."""
_ERRORS = (3, 1)
"""A run of filters must exceed the control's estimate by so many errors of each, and then a second run.

A run's error is the spread of a few filters, so the first alone would reject one good control in a hundred.
"""


def cover(
    job: ProcessTask, proposal: Distribution | None, pilot: PathRun, doubt: int
) -> tuple[ProcessTask, Distribution | None, int]:
    """What the final run should use, and the flag that it should carry. `doubt` is the one that training left."""
    problem, budget = job.problem, job.budget
    if not isinstance(proposal, Steered | None):
        return job, proposal, doubt
    if problem.log and len(on_host(pilot.fields["value"])) == 1 and job.options.uses("particle_filter"):
        filtered = job._replace(filtered=True)
        trials = (_exceeds(run_pilot(filtered, None), pilot, errors) for errors in _ERRORS)
        if budget.left >= (len(_ERRORS) + 1) * filtered.shortest and all(trials):
            # The paths of a filter cannot be run again one at a time, as their derivatives need.
            return (job, proposal, Status.MISSED_MASS.value) if job.options.keep else (filtered, proposal, 0)
    width = ask_once(unrolled.width_of, cast(Process, problem.target))
    if not width or not job.options.uses("missed_mass"):
        return job, proposal, doubt
    error = on_host(pilot.fields["rel_stderr"]).max() * (pilot.n / max(budget.left, 1)) ** 0.5
    most = min(_SEARCH_SHARE * budget.left, budget.left - 3 * job.chunk, _MOST_SEARCH)
    allowance = Allowance(budget, budget.spent, budget.spent + most, BATCH)

    def search(steps: int, blocks: StepBlocks | None) -> MissedMass:
        searcher = MissedMassSearch(job.rng, _coverage(job, proposal, pilot, steps * width, blocks), allowance, error)
        with budget.record("missed_mass") as settings:
            missed = searcher.run() if blocks is None else searcher.glance()
            settings |= missed.settings
        return missed

    steps = problem._steps
    if steps * width > unrolled.MOST_NUMBERS:
        return job, proposal, doubt | _search_in_blocks(search, _steps_taken(job, proposal), width)
    missed = search(steps, None)
    unsettled = Status.NOT_CONVERGED.value * (not missed.settled)
    if missed.modes is None:
        return job, proposal, doubt | unsettled
    steered = proposal or Steered(cast(Process, problem.target))
    if not isinstance(steered.steering, Network):  # A user's own control does not act on standard normals.
        return job, proposal, doubt | Status.MISSED_MASS.value
    share = np.clip(missed.weight, _LEAST_SHARE, 1 - _LEAST_SHARE)
    return job, SteeredMixture.of(steered, *on_device((missed.modes.dist, share))), unsettled


def _search_in_blocks(search: Callable[[int, StepBlocks], MissedMass], steps: int, width: int) -> int:
    """The flags for a path that is too long to unroll. What is found there cannot be mixed in."""
    rows = min(steps, max(_BLOCK_NUMBERS // width, 1))
    length, status = -(-steps // rows), 0
    for jump in (True, False) if length > 1 else (True,):
        missed = search(rows, on_device(StepBlocks(length, jump)))
        status |= Status.NOT_CONVERGED.value * (not missed.settled)
        status |= Status.MISSED_MASS.value * (missed.modes is not None)
    return status


def _steps_taken(job: ProcessTask, proposal: Steered | None) -> int:
    """Twice those of the longest of a few paths, if they can end early."""
    process = cast(Process, job.problem.target)
    if process.until is None:
        return process.steps
    seeds = job.rng.integers(2**32, size=(BATCH, 2), dtype=np.uint32)
    job.budget.spend(BATCH)
    return min(2 * int(_longest(process, proposal or Steered(process), seeds)) + 1, process.steps)


@Program
def _longest(process: Process, proposal: Steered, seeds: jax.Array) -> jax.Array:
    return jax.vmap(proposal._on(process)._simulate)(seeds)[0].max()


def _exceeds(run: PathRun, other: PathRun, errors: int) -> bool:
    (log_value, error), (others, others_error) = (
        on_host((each.fields["log_value"], each.fields["rel_stderr"])) for each in (run, other)
    )
    return bool(log_value + np.log1p(-errors * error) > others + np.log1p(errors * others_error))


def _coverage(
    job: ProcessTask, proposal: Steered | None, pilot: PathRun, dimension: int, blocks: StepBlocks | None
) -> Coverage:
    """For the smallest output, which is the likeliest to lack mass. For a risk measure, f marks its tail."""
    problem = job.problem
    log_values = np.nan_to_num(on_host(pilot.fields["log_value"]), nan=-np.inf, neginf=-np.inf)
    log_values = np.log(problem._upper_tails().max(keepdims=True)) if isinstance(problem, Risk) else log_values
    output, point = int(log_values.argmin()), jax.ShapeDtypeStruct((dimension,), float_type())
    # A jump at the first step of a block stands for one at any of them.
    log_factor = math.log(blocks.length) if blocks is not None and blocks.jump else 0.0

    def evaluator_of(control: Steered | None) -> Callable[[np.ndarray], tuple[np.ndarray, Callable[[], np.ndarray]]]:
        calls = BatchEvaluator.of(_evaluate_path, (problem, control, blocks), point)
        calls = calls.size_calls(calls.survey(), BATCH, None)

        def evaluate(z: np.ndarray) -> tuple[np.ndarray, Callable[[], np.ndarray]]:
            found = calls(z, None, spend=job.budget.spend)
            values = side_by_side(found.value, len(z))[:, output]
            values = values if pilot.quantile is None else values >= pilot.quantile
            log_f = log_magnitudes(values, problem.log, len(z))[:, 0] + log_factor
            return np.where(log_f < np.inf, log_f, -np.inf), lambda: log_values[output] + found.log_density + log_factor

        return evaluate

    log_top = log_factor if isinstance(problem, Scored) else None
    known = Coverage(evaluator_of(proposal), log_values[output], np.zeros(dimension, bool), log_top)
    plain = evaluator_of(None)  # Most calls need only f, and the control would be nine tenths of their time.
    return known._replace(level=lambda z: plain(z)[0])


def _evaluate_path(problem: Problem, proposal: Steered | None, blocks: StepBlocks | None, z: jax.Array) -> Values:
    process = cast(Process, problem.target)
    state, log_ratio = unrolled.replay(process, proposal and proposal._on(process), z, blocks)
    return Values(log_ratio, problem._outcome(state).value, None, None)
