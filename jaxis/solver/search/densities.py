"""Finding an integrand's mass: by climbing to its modes and, unless those explain it, by tempered particles."""

import math

import numpy as np

from jaxis.core.arrays import effective_size, log_sum, shares
from jaxis.solver.laws import Ellipsoids, Law, cube_normals, ellipsoids
from jaxis.solver.runs import pilots
from jaxis.solver.search import modes, smc
from jaxis.solver.search.found import Found
from jaxis.solver.task import Aim, Cloud, Task

_TRYING, _TRYING_PILOTS = 0.08, 3
"""The most that pilot runs from a start may take of the effort, unless that is fewer than so many."""
_NEAR_GAUSSIAN, _CONVINCING, _HOPELESS = 3.0, 10.0, 500.0
"""Relative variances that show a start to explain the mass, to be near enough it, and too far to be worth refitting."""
_FEW_DIMENSIONS = 12
"""Beyond this, a bridge from a wider law would spend itself on narrowing the axes that do not matter."""
_MANY_DIMENSIONS = 24
"""Beyond this, tempering is so dear that modes are trusted without it, if they convince."""
_FAR = 3.0
"""So they are too if they lie or spread that many first widths out, which tempering would take long to reach."""
_ENOUGH_WALKERS = 64
"""With fewer, the budget is small."""
_NECK = 5.0
"""How much further than any ordinary density h must rise above its typical points, to be taken for a funnel."""
_SETTLED = 2.5
"""Particles whose log integral may be off by less have arrived."""
_BY_LUCK = 2
"""The meetings of a mode that might as well have been missed."""
_MATTERS, _WHOLE = math.log(1e-3), 1
"""The share of the mass that a mode must have, and the deviations of the squared radius that it spans."""
_NEGLECTED, _MOST_NEGLECTED = 0.02, 4
"""An output with a smaller effective share of the particles is explored for its own sake, and so are a few more."""


def explored(task: Task, found: Found, peaks: np.ndarray | None) -> Found:
    is_blank = task.space.own and found.hints is None and not found.trials.pool.informs(found.aim)
    if is_blank and task.dimension > _FEW_DIMENSIONS:
        return widened(task, found)
    has_slopes = not task.space.discrete and task.evaluator.differentiates(found.aim)
    # Particles are the surer way, and are skipped only to save what matters: time for a tolerance, or a small budget.
    thrifty = task.frugal or task.walkers < _ENOUGH_WALKERS
    seen = thrifty and found.thorough
    climbed = modes.find(task, found.aim, peaks, once=seen) if has_slopes else modes.Climbed()
    if seen and not _unseen_by(found.trials.pool.cloud, found.aim, climbed):
        return found._replace(modes=_as_mixture(climbed.modes) if climbed.modes else None)
    if climbed.modes:
        mixture = _as_mixture(climbed.modes)
        found = found._replace(modes=mixture)
        heaviest = climbed.modes[0].law
        far = np.any(np.maximum(np.abs(heaviest.loc), heaviest.lower.diagonal() / _FAR) > _FAR * task.space.spread)
        agreed = all(mode.meetings > 1 for mode in climbed.modes)
        dear = far or (agreed and task.dimension > _MANY_DIMENSIONS)
        if dear or (thrifty and climbed.settled) or task.walkers < _ENOUGH_WALKERS:
            law = cube_normals.at_modes(mixture) if task.space.is_cube else None
            found, convinced = tried(task, found, law or mixture, _CONVINCING if dear else _NEAR_GAUSSIAN)
            if convinced:
                return found._replace(thorough=found.thorough or climbed.settled)
    found = tempered(task, found)
    arrived = found.log_error < _SETTLED and (task.has_ample_walkers or climbed.settled)
    return _held_against(task, found, climbed)._replace(thorough=found.thorough or arrived)


def _unseen_by(look: Cloud | None, aim: Aim, climbed: modes.Climbed) -> bool:
    """Whether some mode that matters lies between the points of the look."""
    assert look is not None
    least = look.log_integral(aim) + _MATTERS
    return any(mode.log_mass > least and not mode.law.holds(look.points.z, _WHOLE).any() for mode in climbed.modes)


def tried(task: Task, found: Found, start: Law, bar: float = _CONVINCING) -> tuple[Found, bool]:
    """With pilot runs from a start; and whether they leave nothing to explore, with a variance below the `bar`."""
    law = ellipsoids.defended(start, task.space, task.evaluator.event) if isinstance(start, Ellipsoids) else start
    allowance = task._replace(reserved=0).allow(max(_TRYING, _TRYING_PILOTS * task.pilot_draws / task.effort))
    trials = pilots.adapted(task, found.aim, law, found.trials, allowance, (bar * task.frugal, _HOPELESS))
    if len(trials.each) == len(found.trials.each):
        return found, False
    trial = trials.each[-1]
    found_all = not np.isnan(trial.independent).any() or not task.evaluator.event
    variance = max(trial.variance, trials.pool.variance(trial.law, found.aim, task.effort))
    return found._replace(trials=trials), found_all and variance < bar


def tempered(task: Task, found: Found) -> Found:
    ended = smc.temper(task, found.aim, task.allow(smc.SHARE))
    return found if ended is None else found.with_particles(ended.cloud, ended.log_error)


def widened(task: Task, found: Found) -> Found:
    """For a function that is zero on all of the look."""
    start = smc.around_wide_hits(task, found.aim)
    return found if start is None else found._replace(hints=ellipsoids.evenly([start]))


def _held_against(task: Task, found: Found, climbed: modes.Climbed) -> Found:
    """What the particles and the climbs say of each other."""
    known = climbed.modes
    if found.particles is not None:
        # A Gaussian's top is d / 2 above its typical points, and an exponential's is d.
        typical = np.median(found.aim.log_h(found.particles.points))
        found = found._replace(has_neck=climbed.summit - typical > task.dimension + _NECK)
    if found.particles is not None and known and not found.has_neck:
        known = modes.from_strays(task, found.aim, known, found.particles.points.z)
        found = found._replace(modes=_as_mixture(known))
    lone = [mode.law for mode in known if mode.meetings <= _BY_LUCK and not found.particles_at(mode.law)]
    return found._replace(lone_modes=() if found.thorough else tuple(lone))  # The look met them, if it was whole.


def _as_mixture(known: tuple[modes.Mode, ...]) -> Ellipsoids:
    return Ellipsoids([mode.law for mode in known], shares(np.array([mode.log_mass for mode in known])))


def with_every_output(task: Task, found: Found) -> Found:
    """Explores outputs that the first aim passed by, and then aims at all alike."""
    aim, cloud = found.aim, found.particles or found.trials.pool.cloud
    if cloud is None or cloud.log_integral(aim) == -np.inf:
        return found
    allowance, aims, clouds = task.allow(smc.SHARE), [aim], [cloud]
    wanted = aim.log_factors > -np.inf
    looked_at = np.zeros_like(wanted)
    even = effective_size(cloud.log_weights(aim))
    for _ in range(_MOST_NEGLECTED):
        effective = np.where(looked_at, np.inf, effective_size(aim.log_terms(cloud.points) - cloud.log_s))[:-1]
        output = int(np.argmin(effective))
        is_the_aim = len(effective) == wanted[:-1].sum() == 1
        if effective[output] > _NEGLECTED * even or is_the_aim:
            break
        looked_at[output] = True
        ended = smc.temper(task, aim.only(output), allowance)
        if ended is not None and ended.log_error < math.inf:
            wanted[output] = True
            aims, clouds = [*aims, aim.only(output)], [*clouds, ended.cloud]
            cloud = _as_one_mixture(aims, clouds)
    return found._replace(aim=cloud.balanced(aim, wanted), particles=cloud if len(clouds) > 1 else found.particles)


def _as_one_mixture(aims: list[Aim], clouds: list[Cloud]) -> Cloud:
    """Each cloud is a sample of its own aim."""
    points, log_weights, log_densities = Cloud.joined(clouds).points, [], []
    for aim, cloud in zip(aims, clouds, strict=True):
        log_weights.append(cloud.log_weights(aim) - cloud.log_integral(aim))
        log_densities.append(aim.log_h(points) - cloud.log_integral(aim))
    log_total = log_sum(np.array(log_densities), 0)
    return Cloud(points, np.nan_to_num(log_total - np.concatenate(log_weights), nan=np.inf, posinf=np.inf))
