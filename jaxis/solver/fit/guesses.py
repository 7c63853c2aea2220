"""Each family's first guess from a sample of h, or None where it does not suit."""

import math
from collections.abc import Callable

import numpy as np

from jaxis.algorithms import em
from jaxis.algorithms.em import Sample
from jaxis.algorithms.gaussian import Gaussian
from jaxis.engine.hosted.gain import SOBOL_POWER
from jaxis.proposals import gaussian_mixture, marginals, tilted, truncated_normals
from jaxis.proposals.base import Proposal, core_of
from jaxis.proposals.gaussian_mixture import GaussianMixture
from jaxis.solver.compare.ranking import Ranking
from jaxis.solver.fit import curved
from jaxis.solver.search.result import SearchResult
from jaxis.solver.task import Task

NEAR_PERFECT = 0.03
"""A relative variance that a richer fit would gain little on."""
RESOLVED = 15.0
"""Above this relative variance the pilot runs so far cannot judge a new proposal, and it needs its own."""
_DEFENCE_ALONE = 0.002
"""So much is left by the least defensive components, around a core that is exact."""
_HINTED_SHARE = 0.3
"""Of a mixture, for modes and hints that the sample does not bear out."""
_FEW_PARTICLES = 0.02
"""A mode with a smaller share of them may get no component of their mixture."""
_MOST_EVENT_PARTS = 12
"""An event's sharp boundary rewards splitting components for ever, and the error hardly gains."""
_CHAINS_PER_COMPONENT = 16
"""For a tolerance, a small effort gets few components, since each slows every draw."""
_FEW_CAUSES, _MOST_CORRELATED = 8, 300
"""An event's dimensions: up to the first a mixture does better than products, and past the second it costs too much."""
_POINTS_PER_AXIS = 30
"""A limit-state surface is seldom a product, and fewer points would only teach each marginal their noise."""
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
    return 1 if task.favours_speed else max(2, task.pilot_draws ** (SOBOL_POWER / task.dimension))


def run_em(task: Task, sample: Sample, most: int) -> GaussianMixture:
    if not task.options.uses("em"):
        return gaussian_mixture.mix_evenly([sample.gaussian()])
    with task.budget.record("em", most_components=most):
        return gaussian_mixture.guess(sample, most)


def mixture(ranking: Ranking, sample: Sample) -> Proposal | None:
    task, is_first = ranking.task, _best_mixture(ranking) is None
    if not is_first and ranking.least_variance < NEAR_PERFECT:
        return None
    most = _MOST_EVENT_PARTS if task.evaluator.event else em.MOST_PARTS
    grown = run_em(task, sample, min(most, task.population // _CHAINS_PER_COMPONENT) if task.favours_speed else most)
    grown = _with_modes_and_hints(ranking.found, sample, grown).flatten_weights() if is_first else grown
    return gaussian_mixture.defend(grown, task.space, task.evaluator.event)


def _with_modes_and_hints(found: SearchResult, sample: Sample, grown: GaussianMixture) -> GaussianMixture:
    if found.modes is not None:
        modes, fitted = (em.Components(each.parts, each.weights) for each in (found.modes, grown))
        if sample.log_likelihood(modes) > sample.log_likelihood(fitted) - sample.penalty(fitted):
            grown = found.modes
        elif left_out := [mode for mode in found.modes.parts if found.particles_at(mode) < _FEW_PARTICLES]:
            grown = grown.join(gaussian_mixture.mix_evenly(left_out), _HINTED_SHARE)
    return grown if found.hints is None else grown.join(found.hints, _HINTED_SHARE)


def _mixture_in(proposal: Proposal) -> GaussianMixture | None:
    core = core_of(proposal)
    return core if core is not proposal and isinstance(core, GaussianMixture) else None


def _best_mixture(ranking: Ranking) -> GaussianMixture | None:
    ranked = (ranking.candidates.each[place].proposal for place in np.argsort(ranking.variances))
    return next(filter(None, map(_mixture_in, ranked)), None)


def normals_on_cube(ranking: Ranking, sample: Sample) -> Proposal | None:
    best = _best_mixture(ranking) or ranking.found.modes
    return truncated_normals.guess(sample, best) if best is not None and _is_integral_on_cube(ranking.task) else None


def marginals_on_cube(ranking: Ranking, sample: Sample) -> Proposal | None:
    suits = _is_integral_on_cube(ranking.task) and _may_be_a_product(ranking, sample, on_cube=True)
    return marginals.guess(sample, ranking.task.space, [], on_cube=True) if suits else None


def product_of_marginals(ranking: Ranking, sample: Sample) -> Proposal | None:
    if not _may_be_a_product(ranking, sample, on_cube=False):
        return None
    space, event = ranking.task.space, ranking.task.evaluator.event
    whole = gaussian_mixture.mix_evenly([sample.gaussian()])
    defensive = [] if space.is_cube else gaussian_mixture.defensive_components(whole, space, event)
    return marginals.guess(sample, space, defensive, on_cube=False)


def tilted_inputs(ranking: Ranking, sample: Sample) -> Proposal | None:
    task = ranking.task
    has_many_causes = task.space.discrete or (task.evaluator.event and task.dimension > _FEW_CAUSES)
    return tilted.guess(sample) if task.space.own and has_many_causes else None


def _is_integral_on_cube(task: Task) -> bool:
    return task.space.is_cube and not task.evaluator.event


def _may_be_a_product(ranking: Ranking, sample: Sample, *, on_cube: bool) -> bool:
    task, proposals = ranking.task, [each.proposal for each in ranking.candidates.each]
    earlier = [each for each in proposals if each.family == "marginals" and each.on_cube == on_cube]
    has_lost = earlier and ranking.best.proposal.family != "marginals" and ranking.least_variance < RESOLVED
    if has_lost or ranking.least_variance < _DEFENCE_ALONE:
        return False
    wary = task.evaluator.event or task.space.own or task.favours_speed
    starved = wary and sample.ess < _POINTS_PER_AXIS * task.dimension
    if task.dimension > marginals.MOST_DIMENSIONS or starved or awaits_flow(ranking):
        return False
    whole = sample.gaussian()
    # Correlation alone leaves a product at least this log second moment.
    dependence = np.log(np.linalg.norm(whole.lower, axis=1)).sum() - whole.log_det
    return dependence <= math.log1p(leeway(task) * ranking.variance_of_best)


def families(ranking: Ranking) -> list[Callable[[Ranking, Sample], Proposal | None]]:
    """Growing a mixture is slow. Where speed is favoured it comes last, since the others may suffice."""
    task, others = ranking.task, [normals_on_cube, marginals_on_cube, product_of_marginals]
    if task.space.own and task.evaluator.event and task.dimension > _MOST_CORRELATED:
        return [tilted_inputs]
    has_start = _best_mixture(ranking) or ranking.found.modes
    return [tilted_inputs, *([*others, mixture] if has_start and task.favours_speed else [mixture, *others])]


def guess_blindly(ranking: Ranking) -> Proposal:
    """For when no particle found any mass: wherever the search got to, or else where it began."""
    task, found = ranking.task, ranking.found
    start = Gaussian.upright(np.zeros(task.dimension), task.space.spread)
    around = found.modes or found.hints or gaussian_mixture.mix_evenly([start])
    around = around.join(found.hints, _HINTED_SHARE) if found.modes and found.hints else around
    return gaussian_mixture.defend(around, task.space, task.evaluator.event)


def awaits_flow(ranking: Ranking) -> bool:
    task, found = ranking.task, ranking.found
    return found.has_funnel and curved.suits(task, found.optimal) and curved.affords_flow(task)


def is_curved(ranking: Ranking) -> bool:
    """Whether local Gaussians or a flow are called for."""
    task, found, weighted = ranking.task, ranking.found, ranking.mis.weighted
    if weighted is None or not ranking.candidates.each or not curved.suits(task, found.optimal):
        return False
    if found.mode_count >= _MANY_MODES or np.mean(found.optimal.log_h(weighted.points) > -np.inf) <= _MOSTLY_HITS:
        return False
    return fits_loosely(ranking)


def fits_loosely(ranking: Ranking) -> bool:
    return variance_to_beat(ranking) > NEEDS_FLOW + ranking.task.dimension * _NEEDS_FLOW_PER_AXIS


def variance_to_beat(ranking: Ranking) -> float:
    """The best proposal's. It is infinite if that proposal may fail where pilot runs do not look."""
    proposal, n, found = ranking.best.proposal, ranking.task.final_draws, ranking.found
    best = _mixture_in(proposal)
    if best is not None and best.rigid and len(best.parts) > 1:
        return ranking.variance_of_best
    follows_curve = (
        not ranking.task.space.proper and best is not None and len(best.parts) >= found.mode_count + _EXTRA_PARTS
    )
    bias = n * ranking.reach(proposal, n).missing ** 2 if ranking.best.external is None else 0
    return (
        math.inf
        if found.has_funnel or follows_curve or bias > ranking.variance_of_best / 2
        else ranking.variance_of_best
    )
