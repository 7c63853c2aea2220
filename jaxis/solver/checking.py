"""Holds a proposal and its estimate against what the other searches saw, for mass that its draws would miss."""

from typing import NamedTuple

import numpy as np

from jaxis.core.arrays import shares
from jaxis.solver.families.law import Law, core_of
from jaxis.solver.families.marginals import Marginals
from jaxis.solver.search import Search

_FEWEST_PARTICLES = 4
"""Fewer may be stragglers that their chains never moved."""
_ROUGH_ERRORS, _ROUGH_MARGIN = 4.0, 1.0
"""The particles' log integral may exceed an estimate by this many of its rough errors, and by this much more."""
_MATTERS = 2.0
"""Mass that may be missing counts if it is this many errors."""
_WHOLE_MODE = 3
"""Deviations of the squared radius that take in nearly all of a mode."""
_LEAST_UNSEEN = 0.005
"""Modes and branches met once are allowed this much, as they are when the searches stop."""


class Reach(NamedTuple):
    """The particles, as a run of a law would meet them."""

    missed: np.ndarray
    """The indices of those that lie, all together, where the run would put less than one draw."""
    missing: float
    """Their share of the integral."""
    variance: float
    """The relative variance that the others imply."""


def reach(search: Search, law: Law, n: int) -> Reach:
    cloud, pool = search.particles, search.pool.cloud
    if cloud is None or pool is None or not search.pool.informs(search.aim):
        return Reach(np.zeros(0, int), 0.0, 0.0)
    masses = search.particle_weights()
    alive = np.flatnonzero(masses > 0)
    points, masses = cloud.points[alive], masses[alive]
    log_weights = search.aim.log_h(points) - law.log_density(points.z) - pool.log_integral(search.aim)
    order = np.argsort(-log_weights)
    weights, masses = np.exp(log_weights[order]), masses[order]
    count = int(np.searchsorted(np.cumsum(n * masses / weights), 1))
    # A few always seem to be out of reach, unless the weights are bounded.
    count = count if len(np.unique(weights[:count])) >= _FEWEST_PARTICLES else 0
    heaviest = n / max(len(masses), 1) + 1  # One particle cannot vouch for more.
    variance = float(masses[count:] @ np.minimum(weights[count:], heaviest)) - 1
    return Reach(alive[order[:count]], float(masses[:count].sum()), variance)


def falls_short(search: Search, log_integral: float) -> bool:
    """Whether an estimate is well below the particles' own, which is rough but next to unbiased."""
    # In a funnel the particles never settle, and their integral says nothing.
    if search.particles is None or search.has_neck:
        return False
    return search.particles.log_integral(search.aim) - log_integral > _ROUGH_ERRORS * search.log_error + _ROUGH_MARGIN


def unseen(search: Search, law: Law) -> float:
    """The share of the mass in modes or branches that were met once, which estimates that of those never met."""
    # A product of marginals covers every combination of its axes' modes, met or not.
    if search.lone_modes is None or search.pool.cloud is None or isinstance(core_of(law), Marginals):
        return search.unseen_branches
    within = np.any([mode.holds(search.pool.cloud.points.z, _WHOLE_MODE) for mode in search.lone_modes.parts], 0)
    return float(shares(search.pool.cloud.log_weights(search.aim)) @ within)


def misses_mass(search: Search, law: Law, n: int, log_integral: float, relative_error: float) -> bool:
    tolerated = _MATTERS * relative_error
    return (
        falls_short(search, log_integral)
        or reach(search, law, n).missing > tolerated
        or unseen(search, law) > max(tolerated, _LEAST_UNSEEN)
    )
