"""The first stage: Sobol points from the target, or over a finite box. That plain estimate competes to the end."""

from typing import NamedTuple

import numpy as np

from jaxis.core.arrays import effective_size
from jaxis.problems import Probability, Risk
from jaxis.solver.laws import Standard
from jaxis.solver.runs import Trials, pilots
from jaxis.solver.task import Aim, Evaluator, Task

_RESOLVED, _BROAD = 100, 1 / 12
"""With so many effective points, or that share of a small look, it has seen the integrand as a whole."""
_SMOOTH = 1.0
"""Where Sobol points gain this power of the draws, a proposal is unlikely to win back its cost."""
_SHARE = 0.12
"""The most that a longer look may take of the effort."""
_LONGER, _DENSE = 8, 64
"""A second look is this many times longer. One with so many points along each axis leaves no room for a peak."""


class Look(NamedTuple):
    aim: Aim
    trials: Trials
    """Empty where there is no law to look with, as on an infinite box."""
    resolved: bool = False
    dense: bool = False

    @property
    def is_smooth(self) -> bool:
        return self.resolved and self.trials.each[0].gain.powers.min() > _SMOOTH


def look(task: Task) -> Look:
    aim, plain, n = first_aim(task.evaluator), Standard(task.dimension), task.pilot_draws
    if not task.space.proper:
        return Look(aim, Trials())
    # A longer look may be all that is needed, and shows what Sobol points gain with their number.
    longer, few_axes = min(_LONGER * n, _DENSE**2), task.dimension <= 2 and not task.evaluator.event
    n = longer if few_axes and task.in_a_hurry else n
    trials = pilots.piloted(task, aim, plain, n, Trials())
    nearly = task.frugal and _RESOLVED / _LONGER < _effective(trials, aim) < _RESOLVED
    gaining = few_axes or (not task.evaluator.event and trials.each[0].gain.powers.min() > _SMOOTH / 2)
    if (nearly or gaining) and not trials.suffice(task) and longer > n and task.allow(_SHARE).covers(longer - n):
        trials = pilots.piloted(task, aim, plain, longer, trials._replace(each=()))
    if isinstance(task.problem, Risk):  # Its thresholds are yet to be found, so only the points are of use.
        return Look(aim, trials._replace(each=()))
    resolved = _effective(trials, aim) >= min(_RESOLVED, _BROAD * trials.each[0].n)
    return Look(aim, trials, resolved, resolved and trials.each[0].n >= _DENSE**task.dimension)


def _effective(trials: Trials, aim: Aim) -> float:
    """The points that count, for the output that has the fewest."""
    cloud = trials.pool.cloud
    assert cloud is not None
    sizes = effective_size(aim.log_terms(cloud.points) - cloud.log_s)
    return float(sizes[:-1].min() if aim.log_factors[-1] == -np.inf else sizes.min())


def first_aim(evaluator: Evaluator) -> Aim:
    """All outputs alike, or for an unnormalised target its density alone."""
    problem, thresholds = evaluator.problem, None
    if isinstance(problem, Probability):
        thresholds = np.asarray(problem.threshold, float).ravel()
    if isinstance(problem, Risk):
        thresholds = np.full(problem.tail.size, -np.inf)
    outputs = evaluator.height_count if thresholds is None else len(thresholds)
    aim = Aim(np.append(np.zeros(outputs), -np.inf), thresholds)
    return aim.only(-1) if evaluator.self_normalized else aim
