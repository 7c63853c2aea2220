"""Pilot runs: they teach a law, and show what Sobol points gain on it."""

import math
from typing import NamedTuple

import numpy as np

from jaxis.core.arrays import effective_size, log_sum
from jaxis.core.pytree import size
from jaxis.engine.points import PointSet
from jaxis.solver import layout
from jaxis.solver.budget import Allowance
from jaxis.solver.clouds import Aim, Points
from jaxis.solver.evaluator import Evaluator
from jaxis.solver.families.law import Law, core_of, guarded
from jaxis.solver.families.marginals import Marginals
from jaxis.solver.ledger import Chunk, Ledger, outputs_of
from jaxis.solver.pool import Pool, relative_variance

_FEWEST_GROUPS, _MOST_GROUPS, _GROUP_SIZE = 8, 16, 128
"""More groups measure a point set's gain better, while smaller ones have less of it to measure."""
_DRAWS_PER_WALKER, _MOST_GROWTH = 8, 4
"""A pilot has this many draws for each walker, or up to so many times more while few of them are effective."""
_WORTH_ANOTHER = 0.7
"""A refit gets another pilot if it seems to leave less than this share of the variance."""
_WARY_SHARE = 0.3
"""What guards get of the first pilot run, to show what the core misses."""
_MOST_PILOTS = 10
"""A law that still gains after so many is better left to another family."""
_ENOUGH, _ENOUGH_PER_AXIS = 50, 4
"""The effective points that a refit needs before its gain, or the lack of one, can be believed."""
_FITS_WELL = 0.02
"""A relative variance that another pilot would only polish."""


class Trial(NamedTuple):
    """A law, and what its last pilot run showed."""

    law: Law
    evaluator: Evaluator
    n: int
    log_integral: float
    variance: float
    """The relative variance of h / q."""
    independent: np.ndarray
    """That of each output, if the draws were independent."""
    shown: np.ndarray
    """The same, with what the point set gains."""


def least_draws(evaluator: Evaluator) -> int:
    return evaluator.cost(_DRAWS_PER_WALKER * evaluator.budget.walkers)


def width_of(evaluator: Evaluator) -> int:
    return max(evaluator.dimension, size(evaluator.like.value))


def pilot(rng: np.random.Generator, evaluator: Evaluator, aim: Aim, law: Law, most: int, pool: Pool | None) -> Trial:
    groups = min(max(most // _GROUP_SIZE, _FEWEST_GROUPS), _MOST_GROUPS)
    plan = layout.within(most, groups, law.shares, size(evaluator.like.value))
    ledger = Ledger(evaluator, PointSet("sobol", plan.n, plan.groups))
    # As few calls as memory allows, since each is padded to whole batches.
    plan = plan._replace(width=0) if plan.blocks == plan.groups else plan
    parts = []
    for drawn in plan.draws(rng, law, evaluator.dimension):
        values, log_q = evaluator.values(drawn.z), law.log_density(drawn.z)
        chunk = Chunk.of(values, log_q - drawn.log_factor, drawn.group)
        chunk = chunk.without(chunk.not_finite(evaluator.problem.log or evaluator.event))
        ledger.add(chunk, outputs_of(chunk.value, aim, evaluator))
        parts.append((evaluator.as_points(drawn.z, values), log_q, drawn.log_factor))
    each_points, each_log_q, each_log_factor = zip(*parts, strict=True)
    points, log_q, log_factors = Points.joined(each_points), np.concatenate(each_log_q), np.concatenate(each_log_factor)
    if pool is not None:
        pool.add(law, points, log_q, log_factors)
    log_h = aim.log_h(points)
    log_weights = np.where(log_h == -np.inf, log_h, log_h - log_q + log_factors) - math.log(plan.n)
    variance = relative_variance(log_weights, log_factors - math.log(plan.n), evaluator.budget.effort)
    return Trial(law, evaluator, plan.n, float(log_sum(log_weights)), variance, *ledger.variances())


def adapted(
    rng: np.random.Generator,
    evaluator: Evaluator,
    aim: Aim,
    law: Law,
    pool: Pool,
    allowance: Allowance,
    hopeless: float = math.inf,
) -> Trial | None:
    """Pilot runs and refits, in turn, for as long as they pay. None if the allowance does not cover one run.

    A relative variance above `hopeless` ends them at once.
    """
    trial, least = None, least_draws(evaluator)
    n = least
    for attempt in range(_MOST_PILOTS):
        if not allowance.covers(n):
            break
        # Marginals have many knots in their tails, which only their guard's draws can teach.
        wary = not pool.informs(aim) or (not attempt and isinstance(core_of(law), Marginals))
        trial = pilot(rng, evaluator, aim, guarded(law, _WARY_SHARE) if wary else law, n, pool)
        if trial.variance > hopeless:
            break
        before = pool.variance(trial.law, aim)
        law = pool.polished(law, aim)
        trial = trial._replace(law=law)
        gaining = pool.variance(law, aim) < _WORTH_ANOTHER * before and before >= _FITS_WELL
        assert pool.cloud is not None
        starved = effective_size(pool.cloud.log_weights(aim)) < _ENOUGH + _ENOUGH_PER_AXIS * evaluator.dimension
        if not gaining and not (starved and before < math.inf):
            break
        if starved:
            n = min(2 * n, _MOST_GROWTH * least, max(allowance.left // least, 1) * least)
    return trial
