"""The fourth stage: the best proposal, held against what the search saw, for mass that its draws would miss."""

import math
from typing import NamedTuple

import numpy as np

from jaxis.core.arrays import softmax
from jaxis.proposals.base import core_of
from jaxis.proposals.marginals import Marginals
from jaxis.solver.compare.ranking import Ranking

_ROUGH_ERRORS, _ROUGH_MARGIN = 4.0, 1.0
"""The particles' log integral may exceed an estimate by this many of its rough errors, and by this much more."""
_MATTERS = 2.0
"""Mass that may be missing counts if it is this many errors."""
_WHOLE_MODE = 3
"""Deviations of the squared radius that take in nearly all of a mode."""
_LEAST_UNSEEN = 0.005
"""Modes and branches met once are allowed this much, as they are when the searches stop."""
_AMPLE_POPULATION = 128
"""A search by so many is trusted unless something speaks against it. A smaller one must show that it was thorough."""
_LOOSE = 4.0
"""Above this relative variance, a proposal may lose mass in its tails, which only particles would show."""
_CLOSE = 1.0
"""Particles that imply a smaller relative variance lie where the proposal's own draws do."""


class Choice(NamedTuple):
    variance: float
    """The best candidate's, relative and for one draw."""
    incomplete: bool
    """Whether the search was too small to show that it found all there is."""
    doubtful: bool
    """Whether a final run would seem to miss mass."""


def compare(ranking: Ranking) -> Choice:
    task, found, candidate, weighted = ranking.task, ranking.found, ranking.best, ranking.mis.weighted
    doubtful = cut_short = False
    if candidate.external is None and weighted is not None:
        n = int(min(task.final_draws, max(ranking.draws_needed, task.pilot_draws)))
        error = math.sqrt(ranking.mis.variance(candidate.proposal, found.optimal, task.effort) / n)
        doubtful = misses_mass(ranking, n, weighted.log_integral(found.optimal), error)
        cut_short = _beyond_local_gaussians(ranking) > max(_MATTERS * error, _LEAST_UNSEEN)
    loose = not (found.complete or found.has_particles) and _LOOSE < ranking.variance_of_best < math.inf
    incomplete = loose or (task.population < _AMPLE_POPULATION and (found.has_funnel or not found.complete))
    incomplete |= cut_short or found.settled is False
    return Choice(ranking.variance_of_best, incomplete, doubtful)


def misses_mass(ranking: Ranking, n: int, log_integral: float, relative_error: float) -> bool:
    """Whether a run of the best candidate that gave this estimate has left out mass that matters."""
    tolerated, reach = _MATTERS * relative_error, ranking.reach(ranking.best.proposal, n)
    # Particles that all lie where the proposal draws have found no more mass, however their integral has drifted.
    covered = not reach.missing and reach.variance < _CLOSE
    return (
        (not covered and falls_short(ranking, log_integral))
        or reach.missing > tolerated
        or _unseen(ranking) > max(tolerated, _LEAST_UNSEEN)
    )


def falls_short(ranking: Ranking, log_integral: float) -> bool:
    """Whether an estimate is well below the particles' own, which is rough."""
    found = ranking.found
    # In a funnel the particles never settle, and their integral says nothing.
    if found.particles is None or found.has_funnel:
        return False
    return found.particles.log_integral(found.optimal) - log_integral > _ROUGH_ERRORS * found.log_error + _ROUGH_MARGIN


def _beyond_local_gaussians(ranking: Ranking) -> float:
    """A flow follows the ridge for itself, and the other families have bounded weights if the space is proper."""
    family = ranking.best.proposal.family
    lacks_it = family == "local_gaussians" or (family != "flow" and not ranking.task.space.proper)
    return ranking.found.unfinished_ridge if lacks_it else 0.0


def _unseen(ranking: Ranking) -> float:
    """The share of the mass in modes or branches that were met once, which estimates that of those never met."""
    found, weighted = ranking.found, ranking.mis.weighted
    # A product of marginals covers every combination of its axes' modes, met or not.
    if not found.lone_modes or weighted is None or isinstance(core_of(ranking.best.proposal), Marginals):
        return found.unseen_branches
    within = np.any([mode.holds(weighted.points.z, _WHOLE_MODE) for mode in found.lone_modes], 0)
    return float(softmax(weighted.log_weights(found.optimal)) @ within)
