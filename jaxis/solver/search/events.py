"""Finding the ways in which an event happens."""

import math

import jax
import numpy as np

from jaxis.core.arrays import shares
from jaxis.core.choosing import systematic
from jaxis.distributions.base import Distribution
from jaxis.problems import Risk, Shortfall
from jaxis.solver.laws import Gaussian, ellipsoids, gaussians
from jaxis.solver.search import corners, densities, design_points, modes, smc, splitting
from jaxis.solver.search.found import Found
from jaxis.solver.task import Aim, Cloud, Task, space
from jaxis.solver.task.clouds import HIGHEST

_SPLITTING, _PROJECTING, _SMALL_SHARE, _SMALL_EFFORT = 0.4, 0.12, 0.35, 6000
"""The most that each step may take of the effort. Projecting may take more of a small one, or by differences."""
_CORNERS, _MOST_CORNERED = 0.25, 500
"""What the search for corners may take of the effort, and the most dimensions that it is made in."""
_TAIL_MARGIN = 3.0
"""A risk measure is aimed at this many times its tail, so that a rough quantile still lies below the true one."""


def explored(task: Task, found: Found) -> Found:
    """Splitting, and then design points. A second call adds an independent search to the first."""
    first, problem, aim = found.particles is None, task.evaluator.problem, found.aim
    start = _target_points(task, found)
    if start is None:
        return found
    tails = problem._upper_tails() if isinstance(problem, Risk) and first else None
    top, log_tail = (_top(aim), -np.inf) if tails is None else (np.inf, math.log(tails.min()))
    # Differences would only be spent again on the same planes.
    projects = task.space.own and not task.space.discrete and (first or task.evaluator.differentiates("score"))
    reserved = task.reserved + (projects and tails is None) * _SMALL_SHARE * min(task.effort, _SMALL_EFFORT)
    split = splitting.split(task, start, top, log_tail, task._replace(reserved=int(reserved)).allow(_SPLITTING))
    aim = aim if tails is None else _aimed_at_tails(aim, split.cloud, tails, isinstance(problem, Shortfall))
    arrived = split.log_error < math.inf and task.has_ample_walkers
    found = found.with_particles(split.cloud, split.log_error)._replace(
        aim=split.cloud.balanced(aim) if first else aim,
        thorough=found.thorough or arrived,
        levels=split.levels,
        like_target=start.around,
    )
    found = _with_design_points(task, found) if projects else found
    may_have_corners = first and task.space.own and found.planes is None and 1 < task.dimension <= _MOST_CORNERED
    return _with_corners(task, found) if may_have_corners else found


def _with_corners(task: Task, found: Found) -> Found:
    each = corners.find(task, _top(found.aim), task.allow(_CORNERS))
    if each is None and not found.has_particles:
        return densities.widened(task, found)
    if each is None or each.countless:
        return found._replace(corners=each)
    return found._replace(corners=each, unseen_branches=each.unseen, thorough=found.thorough or not each.unseen)


def _top(aim: Aim) -> float:
    assert aim.thresholds is not None
    return aim.thresholds[aim.thresholds < np.inf].max(initial=-np.inf)


def _target_points(task: Task, found: Found) -> splitting.Start | None:
    evaluator, rng, target = task.evaluator, task.rng, task.problem.target
    count = splitting.CHAIN_LENGTH * splitting.chains_for(task)
    if task.space.own:
        looked = found.trials.pool.cloud if found.particles is None and found.hints is None else None
        return splitting.Start(
            looked.points if looked else evaluator.points(rng.standard_normal((count, task.dimension)))
        )
    if isinstance(target, Distribution) and not evaluator.self_normalized:
        z = space.draws_of(target, task.space, jax.random.key(rng.integers(2**31)))
        z = None if z is None else z[:count]
        return None if z is None else splitting.Start(evaluator.points(z), gaussians.fitted(z, np.ones(len(z)), len(z)))
    aim = found.aim.only(-1)
    ended = smc.temper(task, aim, task.allow(smc.SHARE), _around_mode(task, aim))
    if ended is None:
        return None
    points = ended.cloud.points[systematic(rng, shares(ended.cloud.log_weights(aim)), count)]
    around = gaussians.fitted(points.z, np.ones(count), task.walkers)
    return splitting.Start(points, around, ended.cloud.log_integral(aim), ended.log_error)


def _around_mode(task: Task, aim: Aim) -> Gaussian | None:
    """A posterior's only mode shortens the way to it, which leaves the budget to its event."""
    known = modes.find(task, aim, None).modes if task.evaluator.differentiates(aim) else ()
    return known[0].law.widened(ellipsoids.widening(task.dimension)) if len(known) == 1 else None


def _aimed_at_tails(aim: Aim, cloud: Cloud, tails: np.ndarray, with_excess: bool) -> Aim:
    order = np.argsort(-cloud.points.score)
    scores = cloud.points.score[order]
    weights = shares(cloud.log_weights(aim.only(-1)))[order]
    reached = np.searchsorted(np.cumsum(weights), _TAIL_MARGIN * tails)
    # Strictly below the score that is reached, which may be an atom.
    below = np.searchsorted(-scores, -np.append(scores, -np.inf)[reached], side="right")
    thresholds = np.append(scores, -np.inf)[below]
    if not with_excess:
        return aim._replace(thresholds=thresholds)
    thresholds = np.maximum(thresholds, scores[np.isfinite(scores)].min(initial=0) - 1)
    scores = np.minimum(scores, HIGHEST)
    excesses = [np.average(scores[:end] - t, weights=weights[:end]) for end, t in zip(below, thresholds, strict=True)]
    return aim._replace(thresholds=thresholds, mean_excesses=np.array(excesses))


def _with_design_points(task: Task, found: Found) -> Found:
    cloud, thresholds, events = found.particles, found.aim.thresholds, found.aim._replace(mean_excesses=None)
    assert thresholds is not None and cloud is not None
    log_probabilities = np.array([cloud.log_integral(events.only(k)) for k in range(len(thresholds))])
    exact = task.evaluator.differentiates("score")
    allowance = task.allow(
        max(_PROJECTING, _SMALL_SHARE * min(_SMALL_EFFORT / task.effort, 1)) if exact else _SMALL_SHARE
    )
    points = design_points.find(task, cloud.points, thresholds, log_probabilities, allowance)
    if points is None:
        return found
    return found._replace(planes=points.planes, unseen_branches=points.unseen, thorough=found.thorough or points.whole)
