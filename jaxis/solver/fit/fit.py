"""The third stage: fits the families in turn, the cheap ones first, and pilots those that promise a gain."""

import math

import numpy as np

from jaxis.distributions.base import Distribution
from jaxis.solver.compare.ranking import Standing
from jaxis.solver.fit import flow, guesses, rivals, tiles
from jaxis.solver.laws import Defended, Law, Sample, Standard, clustering, ellipsoids, planes, tilts
from jaxis.solver.runs import pilots
from jaxis.solver.search.found import Found
from jaxis.solver.search.samples import sample_of
from jaxis.solver.task import Allowance, Task

_PILOTS, _ONE_FAMILY, _PRELUDE = 0.35, 0.1, 0.04
"""The most that all pilot runs, those of one family, and those before a flow may take of the effort."""
_MOST_ROUNDS, _MORE_POINTS = 4, 2.5
"""The families are fitted afresh when pilot runs have made the sample worth this many times more."""
_PLANES_SUFFICE, _FEW_DIMENSIONS = 1.0, 3
"""Below this relative variance design points need no rival, except in so few dimensions that rivals are cheap."""
_RESOLVED = 15.0
"""Above this relative variance the pilot runs so far cannot judge a new law, and it needs its own."""
_FLOW_PER_AXIS = 0.01
"""Tiles with a smaller relative variance leave a flow too little to gain for the time that it takes."""
_STRAY_WORTH = 0.5
"""What a particle is worth in independent points, among the few that a law leaves out."""


def fit(task: Task, found: Found, given: Distribution | None = None) -> Standing:
    """`given` is the user's proposal, if it cannot be put in the task's coordinates."""
    standing = Standing(task, found, rivals.entered(task, found, given))
    if task.space.searchable:
        standing = _along_curves(with_families(standing))
    if not standing.trials.each:  # Whatever is left of the budget, there must be a law to draw from.
        law = Standard(task.dimension) if task.space.proper else guesses.blind(standing)
        standing = standing.after(pilots.piloted(task, found.aim, law, task.pilot_draws // 2, standing.trials))
    return standing


def with_families(standing: Standing) -> Standing:
    task, found = standing.task, standing.found
    if standing.suffices:
        return standing
    # In a funnel, the pilot runs before the flow only give it a place to start.
    has_flow = any(isinstance(each.law, flow.Flow) for each in standing.trials.each)
    prelude = guesses.awaits_flow(standing) and not has_flow
    allowance = task.allow(_PRELUDE if prelude else _PILOTS)
    if found.planes is not None:
        refit = 0, _RESOLVED if task.frugal else math.inf  # Around a curved edge, a mixture gets further sooner.
        standing = _tried(standing, planes.defended(found.planes), allowance, refit)
        if standing.suffices or (standing.variance_of_best < _PLANES_SUFFICE and task.dimension > _FEW_DIMENSIONS):
            return standing
    if (corners := found.corners) is not None:
        standing = _tried(standing, tilts.at_corners(corners.cuts, corners.shares, as_one=corners.countless), allowance)
    if not found.has_particles and not standing.pool.informs(found.aim):
        standing = _tried(standing, guesses.blind(standing), allowance)
    standing = _in_rounds(standing, 1 if prelude else _MOST_ROUNDS, allowance)
    if task.space.proper and not any(each.is_plain for each in standing.trials.each):
        standing = _tried_if_promising(standing, Standard(task.dimension), task.allow(_PILOTS))
    return standing


def _in_rounds(standing: Standing, rounds: int, allowance: Allowance) -> Standing:
    task, worth = standing.task, 0.0
    for _ in range(rounds):
        sample = sample_of(task, standing.found, standing.pool)
        if sample is None or (sample.worth < _MORE_POINTS * worth and standing.variance_of_best < _RESOLVED):
            break
        worth = math.inf if task.in_a_hurry else sample.worth
        for guess in guesses.families(standing):
            if standing.suffices:
                return standing
            before, standing = standing, _tried_if_promising(standing, guess(standing, sample), allowance)
            sample = sample if standing is before else sample_of(task, standing.found, standing.pool) or sample
        spent = not standing.trials.each or not allowance.covers(task.pilot_draws)
        if spent or standing.variance_of_best < guesses.NEAR_PERFECT:
            break
    return standing


def _tried(standing: Standing, law: Law, allowance: Allowance, refit: tuple[float, float] = (0, math.inf)) -> Standing:
    task = standing.task
    allowance = allowance.at_most(max(_ONE_FAMILY * task.effort, task.pilot_draws))
    return standing.after(pilots.adapted(task, standing.found.aim, law, standing.trials, allowance, refit))


def _tried_if_promising(standing: Standing, law: Law | None, allowance: Allowance) -> Standing:
    task, aim = standing.task, standing.found.aim
    if law is None or not allowance.covers(task.pilot_draws):
        return standing
    if standing.trials.each and standing.pool.informs(aim):
        least = standing.least_variance
        if least < _RESOLVED:
            law = standing.pool.polished(task, law, aim)
        can_judge = least < _RESOLVED or isinstance(law, Standard)
        if can_judge and standing.variance_of_law(law) > guesses.leeway(task) * least:
            return standing
        if task.in_a_hurry and least < _RESOLVED:  # It has just been refitted.
            return _tried(standing, law, allowance, refit=(_RESOLVED, math.inf))
    return _tried(standing, law, allowance)


def _along_curves(standing: Standing) -> Standing:
    """Tiles find how far a funnel or a ridge reaches. A flow may then fit it more closely, and serves many at once."""
    task, aim = standing.task, standing.found.aim
    left_to_next_try = task.frugal and task.next_effort is not None
    if left_to_next_try or standing.suffices or not guesses.is_curved(standing):
        return standing
    sample = sample_of(task, standing.found, standing.pool)
    if sample and (laid := tiles.laid(task, aim, sample.gaussian(), task.allow(tiles.SHARE))):
        standing = _tried(standing, ellipsoids.defended(laid, task.space, event=False), task.allow(_ONE_FAMILY))
        sample = sample_of(task, standing.found, standing.pool)
    to_beat = guesses.variance_to_beat(standing)
    if sample is None or standing.suffices or not flow.affords(task) or to_beat < _FLOW_PER_AXIS * task.dimension:
        return standing
    allowance, reserve = task.allow(flow.SHARE), flow.PILOTS * task.pilot_draws
    training = allowance._replace(end=allowance.end - reserve)
    law = flow.trained(task, aim, sample, training, max(to_beat, guesses.NEEDS_FLOW))
    return standing if law is None else _tried(standing, law, allowance._replace(end=task.budget.spent + reserve))


def patched(standing: Standing, found: Found) -> Standing:
    """After another search: with draws around the particles that the best law leaves out, and the families afresh."""
    task, standing = standing.task, Standing(standing.task, found, standing.trials)
    trial = standing.best
    missed = standing.reach(trial.law, task.final_draws).missed if trial.rival is None else ()
    if found.particles is not None and len(missed):
        z, copies = clustering.distinct(found.particles.points.z[missed], np.ones(len(missed)))
        guards = ellipsoids.guards(clustering.grown(Sample(z, copies, _STRAY_WORTH)), task.space, task.evaluator.event)
        standing = _tried(standing, Defended(trial.law, lambda _: guards), task.allow(_ONE_FAMILY))
    return with_families(standing)
