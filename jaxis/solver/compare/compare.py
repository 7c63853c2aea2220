"""The fourth stage: the best proposal, held against what the search saw, for mass that its draws would miss."""

import math
from typing import NamedTuple

import numpy as np

from jaxis.core.arrays import shares
from jaxis.solver.compare.ranking import Standing
from jaxis.solver.laws import Marginals, core_of

_ROUGH_ERRORS, _ROUGH_MARGIN = 4.0, 1.0
"""The particles' log integral may exceed an estimate by this many of its rough errors, and by this much more."""
_MATTERS = 2.0
"""Mass that may be missing counts if it is this many errors."""
_WHOLE_MODE = 3
"""Deviations of the squared radius that take in nearly all of a mode."""
_LEAST_UNSEEN = 0.005
"""Modes and branches met once are allowed this much, as they are when the searches stop."""
_AMPLE_WALKERS = 128
"""A search by so many is trusted unless something speaks against it. A smaller one must show that it was thorough."""
_LOOSE = 4.0
"""Above this relative variance, a law may lose mass in its tails, which only particles would show."""
_CLOSE = 1.0
"""Particles that imply a smaller relative variance lie where the law's own draws do."""


class Choice(NamedTuple):
    variance: float
    """The best trial's, relative and for one draw."""
    thin: bool
    """Whether the search was too small to show that it found all there is."""
    doubtful: bool
    """Whether a final run would seem to miss mass."""


def compare(standing: Standing) -> Choice:
    task, found, trial, cloud = standing.task, standing.found, standing.best, standing.pool.cloud
    doubtful = False
    if trial.rival is None and cloud is not None:
        n = int(min(task.final_draws, max(standing.draws_needed, task.pilot_draws)))
        error = math.sqrt(standing.pool.variance(trial.law, found.aim, task.effort) / n)
        doubtful = misses_mass(standing, n, cloud.log_integral(found.aim), error)
    loose = not (found.thorough or found.has_particles) and _LOOSE < standing.variance_of_best < math.inf
    thin = loose or (task.walkers < _AMPLE_WALKERS and (found.has_neck or not found.thorough))
    return Choice(standing.variance_of_best, thin, doubtful)


def misses_mass(standing: Standing, n: int, log_integral: float, relative_error: float) -> bool:
    """Whether a run of the best trial that gave this estimate has left out mass that matters."""
    tolerated, reach = _MATTERS * relative_error, standing.reach(standing.best.law, n)
    # Particles that all lie where the law draws have found no more mass, however their integral has drifted.
    covered = not reach.missing and reach.variance < _CLOSE
    return (
        (not covered and falls_short(standing, log_integral))
        or reach.missing > tolerated
        or _unseen(standing) > max(tolerated, _LEAST_UNSEEN)
    )


def falls_short(standing: Standing, log_integral: float) -> bool:
    """Whether an estimate is well below the particles' own, which is rough."""
    found = standing.found
    # In a funnel the particles never settle, and their integral says nothing.
    if found.particles is None or found.has_neck:
        return False
    return found.particles.log_integral(found.aim) - log_integral > _ROUGH_ERRORS * found.log_error + _ROUGH_MARGIN


def _unseen(standing: Standing) -> float:
    """The share of the mass in modes or branches that were met once, which estimates that of those never met."""
    found, cloud = standing.found, standing.pool.cloud
    # A product of marginals covers every combination of its axes' modes, met or not.
    if not found.lone_modes or cloud is None or isinstance(core_of(standing.best.law), Marginals):
        return found.unseen_branches
    within = np.any([mode.holds(cloud.points.z, _WHOLE_MODE) for mode in found.lone_modes], 0)
    return float(shares(cloud.log_weights(found.aim)) @ within)
