"""Fits the families in turn, the cheap ones first, and ranks them by the error that a final run would have."""

import math
from collections.abc import Callable

import numpy as np

from jaxis.solver import checking, clustering, exploring, hierarchy, pilots
from jaxis.solver.budget import Allowance
from jaxis.solver.clustering import Sample
from jaxis.solver.families import cube_normals, ellipsoids, flow, marginals, planes
from jaxis.solver.families.ellipsoids import Ellipsoids
from jaxis.solver.families.law import Defended, Law, Standard
from jaxis.solver.host_gaussian import Gaussian
from jaxis.solver.pilots import Trial
from jaxis.solver.search import Search

_PILOTS, _ONE_FAMILY, _PRELUDE, _TRAINING = 0.35, 0.1, 0.04, 0.25
"""The most that all pilot runs, those of one family, those before a flow, and a flow may take of the effort."""
_MOST_ROUNDS, _MORE_POINTS = 4, 2.5
"""The families are fitted afresh when pilot runs have made the sample worth this many times more."""
_NEAR_PERFECT = 0.03
"""A relative variance that a richer fit would gain little on."""
_PLANES_SUFFICE, _NEEDS_FLOW = 1.0, 1.5
"""Relative variances: below which no other family is tried, and above which a flow is trained."""
_RESOLVED = 15.0
"""Above this relative variance the pilot runs so far cannot judge a new law, and it needs its own."""
_SMOOTH_GAIN = 300.0
"""On a line where Sobol points gain this much with no proposal, they soon reach rounding. A fit would slow them."""
_HINTED_SHARE = 0.3
_MOST_EVENT_PARTS = 12
"""An event's sharp edge rewards splitting for ever, and the error hardly gains."""
_POINTS_PER_AXIS = 30
_EXTRA_PARTS = 3
"""A mixture that needs this many components beyond its modes is following a curve, and will lose it in the tails."""
_MANY_MODES = 8
"""A flow would settle on one of them."""
_NEEDS_FLOW_PER_AXIS = 0.03
"""Training takes longer in more dimensions, and so must promise more."""
_MOSTLY_HITS = 0.8
"""A flow cannot see where h drops to zero, so it is trained only if this share of draws find mass."""
_CHANCE_GAIN = math.log(2)
"""A pilot run may show this much gain from its point set by chance, so only the rest is extrapolated."""
_MOST_CORRECTION = 10
"""Refits after a pilot run are trusted to have divided its variance by at most this."""
_NO_HITS = 1e8
"""The variance of an output that a pilot run missed."""


def fit_families(search: Search) -> None:
    # In a funnel, the pilot runs before the flow only give it a place to start.
    prelude = (
        search.has_neck and _can_train(search) and not any(isinstance(trial.law, flow.Flow) for trial in search.trials)
    )
    allowance, worth = search.budget.allow(_PRELUDE if prelude else _PILOTS), 0.0
    if search.space.proper and search.space.dimension == 1 and not search.evaluator.event and not search.trials:
        _try(search, Standard(1), allowance)
        if search.trials and np.all(search.trials[0].independent > _SMOOTH_GAIN * search.trials[0].shown):
            return
    if search.planes is not None:
        _try(search, planes.defended(search.planes), allowance)
        if search.trials and variance(search, best(search)) < _PLANES_SUFFICE and search.space.dimension > 3:
            return
    families: list[Callable[[Search, Sample], Law | None]] = [_mixture, _cube_normals, _marginals]
    for _ in range(1 if prelude else _MOST_ROUNDS):
        sample = search.sample()
        if sample is None or (sample.worth < _MORE_POINTS * worth and variance(search, best(search)) < _RESOLVED):
            break
        worth = sample.worth
        for family in families:
            _try_if_promising(search, family(search, search.sample() or sample), allowance)
        if (
            not search.trials
            or variance(search, best(search)) < _NEAR_PERFECT
            or not allowance.covers(pilots.least_draws(search.evaluator))
        ):
            break
    if search.space.proper:
        _try_if_promising(search, Standard(search.space.dimension), search.budget.allow(_PILOTS))
    if not search.trials:
        _try(search, _blind(search), search.budget.allow(_PILOTS))


def _try(search: Search, law: Law, allowance: Allowance) -> None:
    spent = search.budget.spent
    allowance = allowance._replace(
        end=min(allowance.end, spent + max(_ONE_FAMILY * search.budget.effort, pilots.least_draws(search.evaluator)))
    )
    trial = pilots.adapted(search.rng, search.evaluator, search.aim, law, search.pool, allowance)
    search.trials += [] if trial is None else [trial]
    search.piloted += search.budget.spent - spent


def _leeway(search: Search) -> float:
    """Sobol points may make up for a fit that is this many times worse, and the more so the fewer the dimensions."""
    return max(2, pilots.least_draws(search.evaluator) ** (1.5 / search.space.dimension))


def _try_if_promising(search: Search, law: Law | None, allowance: Allowance) -> None:
    if law is None:
        return
    if search.trials and search.pool.informs(search.aim):
        least = min(variance(search, trial) for trial in search.trials)
        resolved = least < _RESOLVED
        law = search.pool.polished(law, search.aim) if resolved else law
        if _variance(search, law) > _leeway(search) * least and (resolved or isinstance(law, Standard)):
            return
    _try(search, law, allowance)


def _mixture(search: Search, sample: Sample) -> Law | None:
    earlier = [law.core for law in (trial.law for trial in search.trials) if _has_ellipsoids(law)]  # type: ignore[attr-defined]
    if earlier and min(variance(search, trial) for trial in search.trials) < _NEAR_PERFECT:
        return None
    mixture = clustering.grown(sample, _MOST_EVENT_PARTS if search.evaluator.event else clustering.MOST_PARTS)
    if earlier:
        return ellipsoids.defended(mixture, search.space, search.evaluator.event)
    if search.modes is not None:
        if sample.log_likelihood(search.modes) > sample.log_likelihood(mixture) - sample.penalty(mixture):
            mixture = search.modes
        elif new := [mode for mode in search.modes.parts if not exploring.has_particles(search, mode)]:
            mixture = mixture.joined(ellipsoids.evenly(new), _HINTED_SHARE)
    if search.hints is not None:
        mixture = mixture.joined(search.hints, _HINTED_SHARE)
    return ellipsoids.defended(mixture.evened(), search.space, search.evaluator.event)


def _has_ellipsoids(law: Law) -> bool:
    return isinstance(law, Defended) and isinstance(law.core, Ellipsoids)


def _best_mixture(search: Search) -> Defended | None:
    trials = [trial for trial in search.trials if _has_ellipsoids(trial.law)]
    return min(trials, key=lambda trial: variance(search, trial)).law if trials else None  # type: ignore[return-value]


def _cube_normals(search: Search, sample: Sample) -> Law | None:
    mixture = _best_mixture(search)
    if mixture is None or not search.space.is_cube or search.evaluator.event:
        return None
    return cube_normals.guess(sample, mixture.core)  # type: ignore[arg-type]


def _marginals(search: Search, sample: Sample) -> Law | None:
    # An event's edge is seldom a product, and so few points would only teach each axis their noise.
    starved = search.evaluator.event and sample.worth < _POINTS_PER_AXIS * search.space.dimension
    if search.space.dimension > marginals.MOST_DIMENSIONS or starved or (search.has_neck and _can_train(search)):
        return None
    whole = sample.gaussian()
    # Correlation alone leaves a product at least this log second moment.
    dependence = np.log(np.linalg.norm(whole.lower, axis=1)).sum() - whole.log_det
    if search.trials and dependence > math.log1p(_leeway(search) * variance(search, best(search))):
        return None
    guards = ellipsoids.guards(ellipsoids.evenly([whole]), search.space, search.evaluator.event)
    return marginals.guess(sample, search.space.proper, guards[-1:] if search.space.is_cube else guards)


def _blind(search: Search) -> Law:
    """For when nothing was found: wherever the search got to, or else where it began."""
    mixture = (
        search.hints
        or search.modes
        or ellipsoids.evenly([Gaussian.upright(0 * search.space.spread, search.space.spread)])
    )
    return ellipsoids.defended(mixture, search.space, search.evaluator.event)


def _can_train(search: Search) -> bool:
    evaluator, d = search.evaluator, search.space.dimension
    if not 1 < d <= flow.MOST_DIMENSIONS or search.space.discrete or evaluator.event:
        return False
    cost = flow.FEWEST_STEPS * evaluator.cost(flow.batch_for(d)) + (hierarchy.PROBES + 1) * evaluator.cost(d)
    return search.budget.allow(_TRAINING).covers(cost + _reserve(search)) and evaluator.differentiates(search.aim)


def _reserve(search: Search) -> int:
    """For a flow's pilot runs."""
    return 3 * pilots.least_draws(search.evaluator)


def train_flow_if_needed(search: Search) -> None:
    if not _can_train(search) or search.pool.cloud is None:
        return
    trial, mixture = best(search), _best_mixture(search)
    incumbent = variance(search, trial)
    parts, modes = (
        0 if mixture is None else len(mixture.core.shares),
        1 if search.modes is None else len(search.modes.parts),
    )
    curved = not search.space.proper and trial.law is mixture and parts >= modes + _EXTRA_PARTS
    left_out = checking.reach(search, trial.law, search.budget.left).missing ** 2 * search.budget.left > incumbent / 2
    # Here the other families fail where pilot runs do not look, so their variance is no guide.
    suspect = search.has_neck or curved or left_out
    poor = incumbent > _NEEDS_FLOW + search.space.dimension * _NEEDS_FLOW_PER_AXIS
    smooth = np.mean(search.aim.log_h(search.pool.cloud.points) > -np.inf) > _MOSTLY_HITS
    if (suspect or poor) and smooth and modes < _MANY_MODES and (sample := search.sample()) is not None:
        allowance = search.budget.allow(_TRAINING)
        training = allowance._replace(end=allowance.end - _reserve(search))
        law = flow.trained(
            search.rng, search.evaluator, search.aim, sample, training, math.inf if suspect else incumbent
        )
        if law is not None:
            _try(search, law, allowance._replace(end=search.budget.spent + _reserve(search)))


def patch(search: Search, trial: Trial) -> None:
    """Adds draws around the particles that a law leaves out."""
    missed = checking.reach(search, trial.law, search.budget.left).missed
    if search.particles is None or not len(missed):
        return
    around = clustering.grown(
        Sample(*clustering.distinct(search.particles.points.z[missed], np.ones(len(missed))), 0.5)
    )
    guards = ellipsoids.guards(around, search.space, search.evaluator.event)
    _try(search, Defended(trial.law, lambda _: guards), search.budget.allow(_ONE_FAMILY))


def _variance(search: Search, law: Law) -> float:
    """The relative variance for one draw. Mass that a run would miss counts as its squared bias."""
    n = search.budget.left
    reach = checking.reach(search, law, n)
    # The particles' figure is noisy, and counts only where it is plainly the larger.
    return max(search.pool.variance(law, search.aim), (reach.variance - 1) / 2) + n * reach.missing**2


def variance(search: Search, trial: Trial) -> float:
    if trial.evaluator is search.evaluator:
        return search.judged(trial.law, lambda: _variance(search, trial.law))
    if search.pool.cloud is None or not search.pool.informs(search.aim):
        return trial.variance
    # A law in other coordinates can be held only against the pool's integral.
    shortfall = -math.expm1(min(trial.log_integral - search.pool.cloud.log_integral(search.aim), 0))
    return max(trial.variance, trial.n * shortfall**2 / 25)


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
