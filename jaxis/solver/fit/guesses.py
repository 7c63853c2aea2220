"""Each family's first guess from a sample of h, or None where it does not suit."""

import math
from collections.abc import Callable

import numpy as np

from jaxis.engine.hosted.gain import SOBOL_POWER
from jaxis.solver.compare.ranking import Standing
from jaxis.solver.fit import flow
from jaxis.solver.laws import Defended, Ellipsoids, Gaussian, Law, Sample, clustering, ellipsoids, marginals, tilts
from jaxis.solver.laws.cube_normals import guess as cube_normals
from jaxis.solver.search.found import Found
from jaxis.solver.task import Task

NEAR_PERFECT = 0.03
"""A relative variance that a richer fit would gain little on."""
_HINTED_SHARE = 0.3
"""Of a mixture, for modes and hints that the sample does not bear out."""
_FEW_PARTICLES = 0.02
"""A mode with a smaller share of them may get no component of their mixture."""
_MOST_EVENT_PARTS = 12
"""An event's sharp edge rewards splitting for ever, and the error hardly gains."""
_WALKERS_PER_PART = 16
"""For a tolerance, a small effort gets few components, since each slows every draw."""
_FEW_CAUSES, _MOST_CORRELATED = 8, 300
"""An event's dimensions: up to the first a mixture does better than products, and past the second it costs too much."""
_POINTS_PER_AXIS = 30
"""An event's edge is seldom a product, and fewer points would only teach each marginal their noise."""
_EXTRA_PARTS = 3
"""A mixture that needs this many components beyond its modes is following a curve, and will lose it in the tails."""
_MANY_MODES = 8
"""A flow would settle on one of them."""
NEEDS_FLOW, _NEEDS_FLOW_PER_AXIS = 1.5, 0.03
"""The relative variance that calls for a flow. Training takes longer in more dimensions, and so must promise more."""
_MOSTLY_HITS = 0.8
"""A flow cannot see where h drops to zero, so it is trained only if this share of draws find mass."""


def leeway(task: Task) -> float:
    """Sobol points may make up for a fit that is this many times worse, and the more so the fewer the dimensions."""
    return 1 if task.in_a_hurry else max(2, task.pilot_draws ** (SOBOL_POWER / task.dimension))


def mixture(standing: Standing, sample: Sample) -> Law | None:
    task, is_first = standing.task, _best_mixture(standing) is None
    if not is_first and standing.least_variance < NEAR_PERFECT:
        return None
    most = _MOST_EVENT_PARTS if task.evaluator.event else clustering.MOST_PARTS
    grown = clustering.grown(sample, min(most, task.walkers // _WALKERS_PER_PART) if task.in_a_hurry else most)
    grown = _with_modes_and_hints(standing.found, sample, grown).evened() if is_first else grown
    return ellipsoids.defended(grown, task.space, task.evaluator.event)


def _with_modes_and_hints(found: Found, sample: Sample, grown: Ellipsoids) -> Ellipsoids:
    if found.modes is not None:
        if sample.log_likelihood(found.modes) > sample.log_likelihood(grown) - sample.penalty(grown):
            grown = found.modes
        elif left_out := [mode for mode in found.modes.parts if found.particles_at(mode) < _FEW_PARTICLES]:
            grown = grown.joined(ellipsoids.evenly(left_out), _HINTED_SHARE)
    return grown if found.hints is None else grown.joined(found.hints, _HINTED_SHARE)


def _mixture_in(law: Law) -> Ellipsoids | None:
    return law.core if isinstance(law, Defended) and isinstance(law.core, Ellipsoids) else None


def _best_mixture(standing: Standing) -> Ellipsoids | None:
    ranked = (standing.trials.each[place].law for place in np.argsort(standing.variances))
    return next(filter(None, map(_mixture_in, ranked)), None)


def normals_on_cube(standing: Standing, sample: Sample) -> Law | None:
    best = _best_mixture(standing) or standing.found.modes
    return cube_normals(sample, best) if best is not None and _is_integral_on_cube(standing.task) else None


def marginals_on_cube(standing: Standing, sample: Sample) -> Law | None:
    suits = _is_integral_on_cube(standing.task) and _may_be_a_product(standing, sample)
    return marginals.guess(sample, standing.task.space, [], on_cube=True) if suits else None


def product_of_marginals(standing: Standing, sample: Sample) -> Law | None:
    if not _may_be_a_product(standing, sample):
        return None
    space, event = standing.task.space, standing.task.evaluator.event
    guards = [] if space.is_cube else ellipsoids.guards(ellipsoids.evenly([sample.gaussian()]), space, event)
    return marginals.guess(sample, space, guards, on_cube=False)


def tilted_inputs(standing: Standing, sample: Sample) -> Law | None:
    task = standing.task
    has_many_causes = task.space.discrete or (task.evaluator.event and task.dimension > _FEW_CAUSES)
    return tilts.guess(sample) if task.space.own and has_many_causes else None


def _is_integral_on_cube(task: Task) -> bool:
    return task.space.is_cube and not task.evaluator.event


def _may_be_a_product(standing: Standing, sample: Sample) -> bool:
    task = standing.task
    wary = task.evaluator.event or task.space.own or task.in_a_hurry
    starved = wary and sample.worth < _POINTS_PER_AXIS * task.dimension
    if task.dimension > marginals.MOST_DIMENSIONS or starved or awaits_flow(standing):
        return False
    whole = sample.gaussian()
    # Correlation alone leaves a product at least this log second moment.
    dependence = np.log(np.linalg.norm(whole.lower, axis=1)).sum() - whole.log_det
    return dependence <= math.log1p(leeway(task) * standing.variance_of_best)


def families(standing: Standing) -> list[Callable[[Standing, Sample], Law | None]]:
    """Growing a mixture is slow. In a hurry it comes last, since the others may suffice."""
    task, others = standing.task, [normals_on_cube, marginals_on_cube, product_of_marginals]
    if task.space.own and task.evaluator.event and task.dimension > _MOST_CORRELATED:
        return [tilted_inputs]
    has_start = _best_mixture(standing) or standing.found.modes
    return [tilted_inputs, *([*others, mixture] if has_start and task.in_a_hurry else [mixture, *others])]


def blind(standing: Standing) -> Law:
    """For when no particle found any mass: wherever the search got to, or else where it began."""
    task, found = standing.task, standing.found
    start = Gaussian.upright(np.zeros(task.dimension), task.space.spread)
    around = found.modes or found.hints or ellipsoids.evenly([start])
    around = around.joined(found.hints, _HINTED_SHARE) if found.modes and found.hints else around
    return ellipsoids.defended(around, task.space, task.evaluator.event)


def awaits_flow(standing: Standing) -> bool:
    return standing.found.has_neck and flow.suits(standing.task, standing.found.aim) and flow.affords(standing.task)


def is_curved(standing: Standing) -> bool:
    """Whether tiles or a flow are called for."""
    task, found, cloud = standing.task, standing.found, standing.pool.cloud
    if cloud is None or not standing.trials.each or not flow.suits(task, found.aim):
        return False
    if found.mode_count >= _MANY_MODES or np.mean(found.aim.log_h(cloud.points) > -np.inf) <= _MOSTLY_HITS:
        return False
    return variance_to_beat(standing) > NEEDS_FLOW + task.dimension * _NEEDS_FLOW_PER_AXIS


def variance_to_beat(standing: Standing) -> float:
    """The best law's. It is infinite if that law may fail where pilot runs do not look."""
    law, n, found = standing.best.law, standing.task.final_draws, standing.found
    best = _mixture_in(law)
    if best is not None and best.rigid and len(best.parts) > 1:
        return standing.variance_of_best
    curved = not standing.task.space.proper and best is not None and len(best.parts) >= found.mode_count + _EXTRA_PARTS
    bias = n * standing.reach(law, n).missing ** 2 if standing.best.rival is None else 0
    return math.inf if found.has_neck or curved or bias > standing.variance_of_best / 2 else standing.variance_of_best
