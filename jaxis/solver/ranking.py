"""Ranks the laws that have had a pilot run by the error that a final run of each would have."""

import math

import numpy as np

from jaxis.solver import checking
from jaxis.solver.families.law import Law
from jaxis.solver.pilots import Trial
from jaxis.solver.search import Search

_CHANCE_GAIN = math.log(2)
"""A pilot run may show this much gain from its point set by chance, so only the rest is extrapolated."""
_MOST_CORRECTION = 10
"""Refits after a pilot run are trusted to have divided its variance by at most this."""
_NO_HITS = 1e8
"""The variance of an output that a pilot run missed."""
_SHORTFALL_ERRORS = 5
"""A pilot run is taken to lie within this many errors of the truth."""


def variance_of_law(search: Search, law: Law) -> float:
    """The relative variance for one draw. Mass that a run would miss counts as its squared bias."""
    n = search.budget.left
    reach = checking.reach(search, law, n)
    # The particles' figure is noisy, and counts only where it is plainly the larger.
    return max(search.pool.variance(law, search.aim), (reach.variance - 1) / 2) + n * reach.missing**2


def variance(search: Search, trial: Trial) -> float:
    if trial.evaluator is search.evaluator:
        return search.judged(trial.law, lambda: variance_of_law(search, trial.law))
    if search.pool.cloud is None or not search.pool.informs(search.aim):
        return trial.variance
    # A law in other coordinates can be held only against the pool's integral.
    shortfall = -math.expm1(min(trial.log_integral - search.pool.cloud.log_integral(search.aim), 0))
    return max(trial.variance, trial.n * (shortfall / _SHORTFALL_ERRORS) ** 2)


def log_error(search: Search, trial: Trial) -> float:
    """The logarithm of the relative error that a final run would have, averaged over the outputs."""
    n, missed = search.budget.left, np.isnan(trial.independent)
    # What all the points show of the law's variance, beyond what its own pilot did.
    extra = variance(search, trial) - trial.variance
    extra = extra if math.isfinite(extra) else 0
    independent = np.maximum(trial.independent + extra, trial.independent / _MOST_CORRECTION)
    # No point set gains on what its pilot did not meet.
    unmet = max(extra - trial.variance, 0)
    variances = independent * np.exp(-_log_gains(trial, n)) + unmet + np.finfo(float).eps
    variances = np.where(missed, _NO_HITS, variances)
    if search.evaluator.self_normalized and not missed.all():
        variances = np.maximum(variances, variances[-1])[~missed]  # A ratio is no better than its denominator.
    return float(np.mean(np.log(variances / n))) / 2


def _log_gains(trial: Trial, n: int) -> np.ndarray:
    """What the point set would take off each log variance in a run of `n`. Its gain grows as a power of the draws."""
    shown = np.log(np.maximum(trial.independent / np.maximum(trial.shown, np.finfo(np.float32).tiny), 1))
    growth = math.log(max(n / trial.n, 1)) / math.log(trial.n)
    real = np.maximum(shown - _CHANCE_GAIN, 0)
    return (shown - real) / 2 + real * (1 + growth)


def best(search: Search) -> Trial:
    return min(search.trials, key=lambda trial: log_error(search, trial))


def least_variance(search: Search) -> float:
    return min((variance(search, trial) for trial in search.trials), default=math.inf)


def variance_of_best(search: Search) -> float:
    """The best trial may not have the least variance, since its point set counts too."""
    return variance(search, best(search)) if search.trials else math.inf
