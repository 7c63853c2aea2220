"""Finding where the mass is, and how much each output has."""

import math

import jax
import numpy as np

from jaxis.core.arrays import effective_size, log_sum, shares
from jaxis.problems import Probability, Risk, Shortfall
from jaxis.solver import clustering, design_points, host_gaussian, modes, pilots, smc, space, splitting
from jaxis.solver.clouds import Aim, Cloud, Points
from jaxis.solver.evaluator import Evaluator
from jaxis.solver.families import ellipsoids
from jaxis.solver.families.ellipsoids import Ellipsoids
from jaxis.solver.host_gaussian import Gaussian
from jaxis.solver.sampling import systematic
from jaxis.solver.search import Search

_CLIMBING, _TEMPERING, _SPLITTING, _PROJECTING, _DIFFERENCING, _TRYING = 0.06, 0.3, 0.4, 0.12, 0.35, 0.08
"""The most that each stage may take of the effort. An easy problem needs far less."""
_CONVINCING, _HOPELESS = 10.0, 500.0
"""Relative variances that show a start to be near enough the mass, and too far to be worth refitting."""
_MANY_DIMENSIONS = 24
"""Beyond this, tempering is so dear that modes are trusted without it, if they convince."""
_FAR = 3.0
"""So they are too if they lie this many of its first widths out, where tempering would take long to reach them."""
_NECK = 5.0
"""How much further than any ordinary density h must rise above its typical points, to be taken for a funnel."""
_BY_LUCK, _UNCOVERED = 2, math.log(1e4)
"""The meetings of a mode that might as well have been missed, and its weight under a mixture that does miss it."""
_NEGLECTED = 0.02
"""An output with a smaller effective share of the particles is explored for its own sake."""
_MOST_NEGLECTED = 4
_PEAK_WIDTHS = 4.0 ** -np.arange(9)
"""With no gradient to measure a given peak's width, each of these is tried."""
_TAIL_MARGIN = 3.0
"""A risk measure is aimed at this many times its tail, so that a rough quantile still lies below the true one."""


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


def explore(search: Search, peaks: np.ndarray | None, earlier: np.ndarray | None) -> None:
    """`earlier` holds draws of a proposal for a nearby problem."""
    if earlier is not None:
        search.hints = clustering.grown(clustering.Sample(earlier, np.ones(len(earlier)), 1))
    if peaks is not None:
        widths = [1.0] if search.evaluator.event else _PEAK_WIDTHS
        around = ellipsoids.evenly([Gaussian.upright(peak, width) for peak in peaks for width in widths])
        search.hints = around if search.hints is None else search.hints.joined(around, 0.5)
    warm = earlier is not None and peaks is None and not isinstance(search.evaluator.problem, Risk)
    if not (warm and _convinces(search, search.hints)):
        if search.evaluator.event:
            explore_event(search)
        else:
            _explore_density(search, peaks)
    if not search.evaluator.event:
        _attend_to_outputs(search)
    elif search.particles is None and search.pool.cloud is not None:
        _balance(search, search.pool.cloud)


def _convinces(search: Search, mixture: Ellipsoids | None) -> bool:
    """Whether pilot runs from a start leave nothing to explore."""
    if mixture is None:
        return False
    law, spent = ellipsoids.defended(mixture, search.space, search.evaluator.event), search.budget.spent
    trial = pilots.adapted(
        search.rng, search.evaluator, search.aim, law, search.pool, search.budget.allow(_TRYING), _HOPELESS
    )
    search.piloted += search.budget.spent - spent
    if trial is None:
        return False
    search.trials.append(trial)
    found_all = not np.isnan(trial.independent).any() or not search.evaluator.event
    return found_all and max(trial.variance, search.pool.variance(trial.law, search.aim)) < _CONVINCING


def _explore_density(search: Search, peaks: np.ndarray | None) -> None:
    found: list[modes.Mode] = []
    summit, d = -math.inf, search.space.dimension
    if not search.space.discrete and search.evaluator.differentiates(search.aim):
        allowance = search.budget.allow(_CLIMBING)
        found, summit = modes.find(search.rng, search.evaluator, search.space, search.aim, peaks, allowance)
    if found:
        search.modes = Ellipsoids([mode.law for mode in found], shares(np.array([mode.log_mass for mode in found])))
        far = np.any(np.abs(found[0].law.loc) > _FAR * search.space.spread)
        agreed = all(mode.meetings > 1 for mode in found)
        if (far or (agreed and d > _MANY_DIMENSIONS)) and _convinces(search, search.modes):
            return
    temper(search)
    if search.particles is not None:
        # A Gaussian's top is d / 2 above its typical points, and an exponential's is d.
        typical = np.median(search.aim.log_h(search.particles.points))
        search.has_neck = summit - typical > d + _NECK
    search.lone_modes = _lone(search, found)


def _lone(search: Search, found: list[modes.Mode]) -> Ellipsoids | None:
    """The modes that were met by luck. A bump on a ridge that the particles cover is no separate find."""
    lone = [mode for mode in found if mode.meetings <= _BY_LUCK and not has_particles(search, mode.law)]
    if lone and search.particles is not None and (sample := search.sample()) is not None:
        covered, log_total = clustering.grown(sample), search.particles.log_integral(search.aim)
        lone = [
            mode for mode in lone if mode.log_top - log_total - covered.log_density(mode.law.loc[None])[0] > _UNCOVERED
        ]
    return ellipsoids.evenly([mode.law for mode in lone]) if lone else None


def has_particles(search: Search, mode: Gaussian) -> bool:
    d = search.space.dimension
    return search.particles is not None and bool(np.any(mode.squares(search.particles.points.z) < d + math.sqrt(8 * d)))


def temper(search: Search) -> None:
    found = smc.temper(search.rng, search.evaluator, search.space, search.aim, search.budget.allow(_TEMPERING))
    if found is not None:
        _add_particles(search, found.cloud, found.log_error)


def _add_particles(search: Search, cloud: Cloud, log_error: float) -> None:
    """An independent sample of the same thing is averaged with the earlier one."""
    if search.particles is not None and search.log_error < math.inf:
        if log_error == math.inf:
            return
        points, log_s = Points.joined([search.particles.points, cloud.points]), [search.particles.log_s, cloud.log_s]
        cloud = Cloud(points, np.concatenate(log_s) + math.log(2))
    search.particles, search.log_error = cloud, log_error


def _attend_to_outputs(search: Search) -> None:
    """Explores outputs that the first aim passed by, and then aims at all alike."""
    cloud = search.particles or search.pool.cloud
    if cloud is None or cloud.log_integral(search.aim) == -np.inf:
        return
    allowance, aims, clouds = search.budget.allow(_TEMPERING), [search.aim], [cloud]
    wanted, tried = search.aim.log_factors > -np.inf, np.zeros(len(search.aim.log_factors), bool)
    even = effective_size(cloud.log_weights(search.aim))
    for _ in range(_MOST_NEGLECTED):
        effective = np.where(tried, np.inf, effective_size(search.aim.log_terms(cloud.points) - cloud.log_s))[:-1]
        output = int(np.argmin(effective))
        if effective[output] > _NEGLECTED * even or len(effective) == wanted[:-1].sum() == 1:
            break
        tried[output] = True
        found = smc.temper(search.rng, search.evaluator, search.space, search.aim.only(output), allowance)
        if found is not None and found.log_error < math.inf:
            wanted[output] = True
            aims, clouds = [*aims, search.aim.only(output)], [*clouds, found.cloud]
            cloud = search.particles = _as_one_mixture(aims, clouds)
    _balance(search, cloud, wanted)


def _as_one_mixture(aims: list[Aim], clouds: list[Cloud]) -> Cloud:
    """Each cloud is a sample of its own aim."""
    parts = [cloud.points for cloud in clouds]
    log_weights = [cloud.log_weights(aim) - cloud.log_integral(aim) for aim, cloud in zip(aims, clouds, strict=True)]
    points = Points.joined(parts)
    log_total = log_sum(np.array([a.log_h(points) - c.log_integral(a) for a, c in zip(aims, clouds, strict=True)]), 0)
    return Cloud(points, np.nan_to_num(log_total - np.concatenate(log_weights), nan=np.inf, posinf=np.inf))


def _balance(search: Search, cloud: Cloud, wanted: np.ndarray | None = None) -> None:
    """Gives each wanted term of h the same integral."""
    if wanted is None:
        wanted = np.append(np.ones(len(search.aim.log_factors) - 1, bool), search.aim.log_factors[-1] > -np.inf)
    log_terms = search.aim.log_terms(cloud.points)
    log_sizes = log_sum(np.where(log_terms == -np.inf, log_terms, log_terms - cloud.log_s))
    found = wanted & (log_sizes > -np.inf)
    if found.any():
        search.aim = search.aim._replace(
            log_factors=np.where(wanted, -np.where(found, log_sizes, log_sizes[found].min()), -np.inf)
        )


def explore_event(search: Search) -> None:
    """Splitting, and then design points. A second call adds an independent search to the first."""
    first, problem = search.particles is None, search.evaluator.problem
    start = _target_points(search)
    if start is None:
        return
    assert search.aim.thresholds is not None
    tails = np.asarray(problem.tail, float).ravel() if isinstance(problem, Risk) and first else None
    if tails is None:
        top, log_tail = search.aim.thresholds[search.aim.thresholds < np.inf].max(initial=-np.inf), -np.inf
    else:
        top, log_tail = np.inf, math.log(tails.min())
    found = splitting.split(search.rng, search.evaluator, start, top, log_tail, search.budget.allow(_SPLITTING))
    _add_particles(search, found.cloud, found.log_error)
    assert search.particles is not None
    search.levels, search.like_target = found.levels, start.around
    if tails is not None:
        search.aim = _aimed_at_tails(search.aim, found.cloud, tails, isinstance(problem, Shortfall))
    if first:
        _balance(search, found.cloud)
    # Differences would only be spent again on the same planes.
    if search.space.own and not search.space.discrete and (first or search.evaluator.differentiates("score")):
        _project(search, search.particles)


def _target_points(search: Search) -> splitting.Start | None:
    evaluator, rng = search.evaluator, search.rng
    count = splitting.CHAIN_LENGTH * splitting.chains_for(evaluator)
    if search.space.own:
        return splitting.Start(evaluator.points(rng.standard_normal((count, search.space.dimension))))
    if not evaluator.self_normalized:
        z = space.draws_of(search.problem.target, search.space, jax.random.key(rng.integers(2**31)))
        return (
            None
            if z is None
            else splitting.Start(evaluator.points(z), host_gaussian.fitted(z, np.ones(len(z)), len(z)))
        )
    aim = search.aim.only(-1)
    found = smc.temper(rng, evaluator, search.space, aim, search.budget.allow(_TEMPERING), _around_mode(search, aim))
    if found is None:
        return None
    points = found.cloud.points[systematic(rng, shares(found.cloud.log_weights(aim)), count)]
    around = host_gaussian.fitted(points.z, np.ones(count), search.budget.walkers)
    return splitting.Start(points, around, found.cloud.log_integral(aim), found.log_error)


def _around_mode(search: Search, aim: Aim) -> Gaussian | None:
    """A posterior's only mode shortens the way to it, which leaves the budget to its event."""
    if not search.evaluator.differentiates(aim):
        return None
    found, _ = modes.find(search.rng, search.evaluator, search.space, aim, None, search.budget.allow(_CLIMBING))
    return found[0].law.widened(ellipsoids.widening(search.space.dimension)) if len(found) == 1 else None


def _aimed_at_tails(aim: Aim, cloud: Cloud, tails: np.ndarray, with_excess: bool) -> Aim:
    order = np.argsort(-cloud.points.score)
    scores, weights = cloud.points.score[order], shares(cloud.log_weights(aim.only(-1)))[order]
    reached = np.searchsorted(np.cumsum(weights), _TAIL_MARGIN * tails)
    # Strictly below the score that is reached, which may be an atom.
    below = np.searchsorted(-scores, -np.append(scores, -np.inf)[reached], side="right")
    thresholds = np.append(scores, -np.inf)[below]
    if not with_excess:
        return aim._replace(thresholds=thresholds)
    thresholds = np.maximum(thresholds, scores[np.isfinite(scores)].min(initial=0) - 1)
    excesses = [np.average(scores[:end] - t, weights=weights[:end]) for end, t in zip(below, thresholds, strict=True)]
    return aim._replace(thresholds=thresholds, mean_excesses=np.array(excesses))


def _project(search: Search, cloud: Cloud) -> None:
    evaluator, aim = search.evaluator, search.aim
    assert aim.thresholds is not None
    log_probabilities = np.array(
        [cloud.log_integral(aim._replace(mean_excesses=None).only(k)) for k in range(len(aim.thresholds))]
    )
    allowance = search.budget.allow(_PROJECTING if evaluator.differentiates("score") else _DIFFERENCING)
    found = design_points.find(search.rng, evaluator, cloud.points, aim.thresholds, log_probabilities, allowance)
    if found is not None:
        search.planes, search.unseen_branches = found


def explore_again(search: Search) -> None:
    """An independent search, whose particles join the first one's."""
    if search.evaluator.event:
        explore_event(search)
    else:
        temper(search)
