"""The first stage: Sobol points from the target, or over a finite box. That plain estimate competes to the end."""

from typing import NamedTuple

import numpy as np

from jaxis.core.arrays import effective_size
from jaxis.problems import Probability, Risk
from jaxis.solver.laws.law import Standard
from jaxis.solver.runs import pilots
from jaxis.solver.runs.pilots import Trials
from jaxis.solver.task.budget import power_of_two_below
from jaxis.solver.task.clouds import Aim
from jaxis.solver.task.evaluator import Evaluator
from jaxis.solver.task.task import Task

_RESOLVED = 100
"""With so many effective points, the look has seen the integrand as a whole."""
_SHARE = 0.2
"""The most that a longer look may take of the effort."""
_LINE_DRAWS = 4096
"""On a line, so many show what Sobol points gain, which is then more than any fit would."""


class Look(NamedTuple):
    aim: Aim
    trials: Trials
    """Empty where there is no law to look with, as on an infinite box."""
    resolved: bool = False


def look(task: Task) -> Look:
    aim, allowance = first_aim(task.evaluator), task.allow(_SHARE)
    if not task.space.proper:
        return Look(aim, Trials())
    on_a_line = task.dimension == 1 and not task.evaluator.event and task.tolerance is None
    n = max(task.pilot_draws, min(_LINE_DRAWS, allowance.left) * on_a_line)
    plain = Standard(task.dimension)
    trials = pilots.piloted(task, aim, plain, n, Trials())
    effective = _effective(trials, aim)
    # For a tolerance, a longer look may be all that is needed. It also shows what Sobol points gain with their number.
    longer = power_of_two_below(2 * n * _RESOLVED / max(effective, 1))
    if task.tolerance is not None and effective < _RESOLVED and allowance.covers(longer):
        trials = pilots.piloted(task, aim, plain, longer, trials._replace(each=()))
    if isinstance(task.problem, Risk):  # Its thresholds are yet to be found, so only the points are of use.
        return Look(aim, trials._replace(each=()))
    return Look(aim, trials, _effective(trials, aim) >= _RESOLVED)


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
