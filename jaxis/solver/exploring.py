"""Finding where an integrand's mass is, and how much each output has."""

import math

import numpy as np

from jaxis.core.arrays import effective_size, log_sum, shares
from jaxis.problems import Probability, Risk
from jaxis.solver import clustering, exploring_events, modes, smc, variational
from jaxis.solver.clouds import Aim, Cloud
from jaxis.solver.evaluator import Evaluator
from jaxis.solver.families import ellipsoids
from jaxis.solver.families.ellipsoids import Ellipsoids
from jaxis.solver.host_gaussian import Gaussian
from jaxis.solver.search import Search

_TRYING = 0.08
"""The most that pilot runs from a start may take of the effort."""
_CONVINCING, _HOPELESS = 10.0, 500.0
"""Relative variances that show a start to be near enough the mass, and too far to be worth refitting."""
_MANY_DIMENSIONS = 24
"""Beyond this, tempering is so dear that modes are trusted without it, if they convince."""
_FAR = 3.0
"""So they are too if they lie this many of its first widths out, where tempering would take long to reach them."""
_NECK = 5.0
"""How much further than any ordinary density h must rise above its typical points, to be taken for a funnel."""
_LOST = 10.0
"""Particles whose log integral may be off by this much may not have reached the mass."""
_BY_LUCK, _UNCOVERED = 2, math.log(1e4)
"""The meetings of a mode that might as well have been missed, and its weight under a mixture that does miss it."""
_NEAR_MODE = 2
"""Deviations of the squared radius, within which a particle counts as being at a mode."""
_NEGLECTED, _MOST_NEGLECTED = 0.02, 4
"""An output with a smaller effective share of the particles is explored for its own sake, and so are a few more."""
_PEAK_WIDTHS = 4.0 ** -np.arange(9)
"""With no gradient to measure a given peak's width, each of these is tried."""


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
        search.hints = around if search.hints is None else search.hints.joined(around, share=0.5)
    warm = earlier is not None and peaks is None and not isinstance(search.evaluator.problem, Risk)
    if not (warm and _convinces(search, search.hints)):
        if search.evaluator.event:
            exploring_events.explore(search)
        else:
            _explore_density(search, peaks)
    if not search.evaluator.event:
        _attend_to_outputs(search)
    elif search.particles is None and search.pool.cloud is not None:
        search.aim = search.pool.cloud.balanced(search.aim)


def _convinces(search: Search, mixture: Ellipsoids | None) -> bool:
    """Whether pilot runs from a start leave nothing to explore."""
    if mixture is None:
        return False
    law = ellipsoids.defended(mixture, search.space, search.evaluator.event)
    trial = search.adapt(law, search.budget.allow(_TRYING), _HOPELESS)
    if trial is None:
        return False
    found_all = not np.isnan(trial.independent).any() or not search.evaluator.event
    return found_all and max(trial.variance, search.pool.variance(trial.law, search.aim)) < _CONVINCING


def _explore_density(search: Search, peaks: np.ndarray | None) -> None:
    found: list[modes.Mode] = []
    summit, d = -math.inf, search.space.dimension
    has_slopes = not search.space.discrete and search.evaluator.differentiates(search.aim)
    if has_slopes:
        allowance = search.budget.allow(modes.SHARE)
        found, summit = modes.find(search.rng, search.evaluator, search.space, search.aim, peaks, allowance)
    if found:
        search.modes = _as_mixture(found)
        far = np.any(np.abs(found[0].law.loc) > _FAR * search.space.spread)
        agreed = all(mode.meetings > 1 for mode in found)
        if (far or (agreed and d > _MANY_DIMENSIONS)) and _convinces(search, search.modes):
            return
    temper(search)
    if has_slopes and search.log_error > _LOST:
        _rescue_particles(search)
    if search.particles is not None:
        # A Gaussian's top is d / 2 above its typical points, and an exponential's is d.
        typical = np.median(search.aim.log_h(search.particles.points))
        search.has_neck = summit - typical > d + _NECK
        if found and not search.has_neck:
            allowance, z = search.budget.allow(modes.SHARE / 2), search.particles.points.z
            found = modes.from_strays(search.rng, search.evaluator, search.aim, found, z, allowance)
            search.modes = _as_mixture(found)
    search.lone_modes = _lone(search, found)


def _rescue_particles(search: Search) -> None:
    """Replaces particles whose log integral is over 1 an axis below a lower bound. Nearer ones show more shape."""
    if search.particles is None:
        return
    cloud = variational.particles(search.rng, search.evaluator, search.aim, search.budget.allow(variational.SHARE))
    theirs = search.particles.log_integral(search.aim)
    if cloud is not None and cloud.log_integral(search.aim) - theirs > search.space.dimension:
        search.particles, search.log_error = cloud, math.inf


def _as_mixture(found: list[modes.Mode]) -> Ellipsoids:
    return Ellipsoids([mode.law for mode in found], shares(np.array([mode.log_mass for mode in found])))


def _lone(search: Search, found: list[modes.Mode]) -> Ellipsoids | None:
    """The modes that were met by luck. A bump on a ridge that the particles cover is no separate find."""
    lone = [mode for mode in found if mode.meetings <= _BY_LUCK and not has_particles(search, mode.law)]
    if lone and search.particles is not None and (sample := search.sample()) is not None:
        covered = clustering.grown(sample)
        log_total = search.particles.log_integral(search.aim)

        def log_weight(mode: modes.Mode) -> float:
            return mode.log_top - log_total - covered.log_density(mode.law.loc[None])[0]

        lone = [mode for mode in lone if log_weight(mode) > _UNCOVERED]
    return ellipsoids.evenly([mode.law for mode in lone]) if lone else None


def has_particles(search: Search, mode: Gaussian) -> bool:
    return search.particles is not None and bool(mode.holds(search.particles.points.z, _NEAR_MODE).any())


def temper(search: Search) -> None:
    found = smc.temper(search.rng, search.evaluator, search.space, search.aim, search.budget.allow(smc.SHARE))
    if found is not None:
        search.add_particles(found.cloud, found.log_error)


def _attend_to_outputs(search: Search) -> None:
    """Explores outputs that the first aim passed by, and then aims at all alike."""
    cloud = search.particles or search.pool.cloud
    if cloud is None or cloud.log_integral(search.aim) == -np.inf:
        return
    allowance = search.budget.allow(smc.SHARE)
    aims, clouds = [search.aim], [cloud]
    wanted = search.aim.log_factors > -np.inf
    tried = np.zeros_like(wanted)
    even = effective_size(cloud.log_weights(search.aim))
    for _ in range(_MOST_NEGLECTED):
        effective = np.where(tried, np.inf, effective_size(search.aim.log_terms(cloud.points) - cloud.log_s))[:-1]
        output = int(np.argmin(effective))
        is_the_aim = len(effective) == wanted[:-1].sum() == 1
        if effective[output] > _NEGLECTED * even or is_the_aim:
            break
        tried[output] = True
        found = smc.temper(search.rng, search.evaluator, search.space, search.aim.only(output), allowance)
        if found is not None and found.log_error < math.inf:
            wanted[output] = True
            aims, clouds = [*aims, search.aim.only(output)], [*clouds, found.cloud]
            cloud = search.particles = _as_one_mixture(aims, clouds)
    search.aim = cloud.balanced(search.aim, wanted)


def _as_one_mixture(aims: list[Aim], clouds: list[Cloud]) -> Cloud:
    """Each cloud is a sample of its own aim."""
    points, log_weights, log_densities = Cloud.joined(clouds).points, [], []
    for aim, cloud in zip(aims, clouds, strict=True):
        log_weights.append(cloud.log_weights(aim) - cloud.log_integral(aim))
        log_densities.append(aim.log_h(points) - cloud.log_integral(aim))
    log_total = log_sum(np.array(log_densities), 0)
    return Cloud(points, np.nan_to_num(log_total - np.concatenate(log_weights), nan=np.inf, posinf=np.inf))


def explore_again(search: Search) -> None:
    """An independent search, whose particles join the first one's."""
    if search.evaluator.event:
        exploring_events.explore(search)
    else:
        temper(search)
