"""One sample of h, from the particles and the pilot runs, each as far as it can be trusted."""

import numpy as np

from jaxis.core import choosing
from jaxis.core.arrays import TINY, effective_size, shares
from jaxis.solver.laws import Sample
from jaxis.solver.laws.clustering import distinct
from jaxis.solver.runs import Pool
from jaxis.solver.search.found import Found
from jaxis.solver.task import Task

_PARTICLE_WORTH = 0.35
"""Particles share ancestors and follow each other in chains, so each is worth about this much of a fresh draw."""
_MOST_POINTS = {False: 4096, True: 1024}
"""In general, and in a hurry. More would slow every fit, and refits see the whole pool anyway."""
_THINNED_WORTH = 0.7
"""Thinning parts the particles that followed each other, and leaves each point worth at least this much."""
_ENOUGH_PAIRS = 8
"""Dimensions that give enough pairs of coordinates for a median."""
_MEDIAN_SQUARE = 0.455
"""Of a standard normal."""


def sample_of(task: Task, found: Found, pool: Pool) -> Sample | None:
    z, weights, worth = [], [], 0.0
    if found.particles is not None:
        points, share = distinct(found.particles.points.z, found.particle_weights(pool))
        worth += _worth_of(task, found, points, share) * share.sum()
        z, weights = [points], [worth * share / max(share.sum(), TINY)]
    if pool.cloud is not None:
        log_weights = pool.cloud.log_weights(found.aim)
        z.append(pool.cloud.points.z)
        weights.append(effective_size(log_weights) * shares(log_weights))
        worth += effective_size(log_weights)
    if not worth > 0:
        return None
    log_weights = np.log(np.concatenate(weights))
    independence = worth / effective_size(log_weights)
    most = _MOST_POINTS[task.in_a_hurry]
    kept, floor = choosing.by_priority(choosing.priorities(task.rng, log_weights), most)
    log_weights = np.maximum(log_weights[kept], floor)
    independence = min(worth / effective_size(log_weights), max(independence, _THINNED_WORTH), 1)
    return Sample(np.concatenate(z)[kept], shares(log_weights), independence)


def _worth_of(task: Task, found: Found, z: np.ndarray, weights: np.ndarray) -> float:
    """Most of a target's many coordinates stay unrelated, so their chance correlations show a sample's true size."""
    worth = _PARTICLE_WORTH * float(effective_size(np.log(weights)))
    d = z.shape[1]
    if not (task.evaluator.event or task.space.own) or d < _ENOUGH_PAIRS or worth < 1:
        return worth
    z = z if found.like_target is None else found.like_target.whitened(z)
    covariance = np.cov(z[weights > 0].T, aweights=weights[weights > 0])
    variances = np.diag(covariance)
    squared_correlations = (covariance**2 / np.outer(variances, variances))[np.triu_indices(d, 1)]
    implied = _MEDIAN_SQUARE / np.median(squared_correlations)
    return float(np.fmin(worth, implied / 2))  # The few directions that matter mix more slowly than the rest.
