"""Finding the ways in which an event happens."""

import math

import jax
import numpy as np

from jaxis.core.arrays import shares
from jaxis.distributions.base import Distribution
from jaxis.problems import Risk, Shortfall
from jaxis.solver import design_points, host_gaussian, modes, smc, space, splitting
from jaxis.solver.clouds import HIGHEST, Aim, Cloud
from jaxis.solver.families import ellipsoids
from jaxis.solver.host_gaussian import Gaussian
from jaxis.solver.sampling import systematic
from jaxis.solver.search import Search

_SPLITTING, _PROJECTING, _DIFFERENCING = 0.4, 0.12, 0.35
"""The most that each stage may take of the effort. An easy problem needs far less."""
_TAIL_MARGIN = 3.0
"""A risk measure is aimed at this many times its tail, so that a rough quantile still lies below the true one."""


def explore(search: Search) -> None:
    """Splitting, and then design points. A second call adds an independent search to the first."""
    first, problem = search.particles is None, search.evaluator.problem
    start = _target_points(search)
    if start is None:
        return
    assert search.aim.thresholds is not None
    tails = problem._upper_tails() if isinstance(problem, Risk) and first else None
    if tails is None:
        top, log_tail = search.aim.thresholds[search.aim.thresholds < np.inf].max(initial=-np.inf), -np.inf
    else:
        top, log_tail = np.inf, math.log(tails.min())
    found = splitting.split(search.rng, search.evaluator, start, top, log_tail, search.budget.allow(_SPLITTING))
    search.add_particles(found.cloud, found.log_error)
    assert search.particles is not None
    search.levels, search.like_target = found.levels, start.around
    if tails is not None:
        search.aim = _aimed_at_tails(search.aim, found.cloud, tails, isinstance(problem, Shortfall))
    if first:
        search.aim = found.cloud.balanced(search.aim)
    # Differences would only be spent again on the same planes.
    if search.space.own and not search.space.discrete and (first or search.evaluator.differentiates("score")):
        _project(search, search.particles)


def _target_points(search: Search) -> splitting.Start | None:
    evaluator, rng = search.evaluator, search.rng
    count = splitting.CHAIN_LENGTH * splitting.chains_for(evaluator)
    if search.space.own:
        return splitting.Start(evaluator.points(rng.standard_normal((count, search.space.dimension))))
    target = search.problem.target
    if isinstance(target, Distribution) and not evaluator.self_normalized:
        z = space.draws_of(target, search.space, jax.random.key(rng.integers(2**31)))
        return (
            None
            if z is None
            else splitting.Start(evaluator.points(z), host_gaussian.fitted(z, np.ones(len(z)), len(z)))
        )
    aim = search.aim.only(-1)
    found = smc.temper(rng, evaluator, search.space, aim, search.budget.allow(smc.SHARE), _around_mode(search, aim))
    if found is None:
        return None
    points = found.cloud.points[systematic(rng, shares(found.cloud.log_weights(aim)), count)]
    around = host_gaussian.fitted(points.z, np.ones(count), search.budget.walkers)
    return splitting.Start(points, around, found.cloud.log_integral(aim), found.log_error)


def _around_mode(search: Search, aim: Aim) -> Gaussian | None:
    """A posterior's only mode shortens the way to it, which leaves the budget to its event."""
    if not search.evaluator.differentiates(aim):
        return None
    found, _ = modes.find(search.rng, search.evaluator, search.space, aim, None, search.budget.allow(modes.SHARE))
    return found[0].law.widened(ellipsoids.widening(search.space.dimension)) if len(found) == 1 else None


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


def _project(search: Search, cloud: Cloud) -> None:
    evaluator, aim = search.evaluator, search.aim
    assert aim.thresholds is not None
    events = aim._replace(mean_excesses=None)
    log_probabilities = np.array([cloud.log_integral(events.only(k)) for k in range(len(aim.thresholds))])
    allowance = search.budget.allow(_PROJECTING if evaluator.differentiates("score") else _DIFFERENCING)
    found = design_points.find(search.rng, evaluator, cloud.points, aim.thresholds, log_probabilities, allowance)
    if found is not None:
        search.planes, search.unseen_branches = found
