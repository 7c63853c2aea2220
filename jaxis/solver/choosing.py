"""Fits the families in turn, the cheap ones first, and gives a pilot run to those that promise a gain."""

import math
from collections.abc import Callable

import numpy as np

from jaxis.solver import checking, clustering, exploring, hierarchy, pilots, ranking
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
_PLANES_SUFFICE, _FEW_DIMENSIONS = 1.0, 3
"""Below this relative variance design points need no rival, except in so few dimensions that rivals are cheap."""
_RESOLVED = 15.0
"""Above this relative variance the pilot runs so far cannot judge a new law, and it needs its own."""
_SMOOTH_GAIN = 300.0
"""On a line where Sobol points gain this much with no proposal, they soon reach rounding. A fit would slow them."""
_LINE_DRAWS, _LINE_SHARE = 4096, 0.2
"""The pilot run that shows this must resolve the integrand, and so takes up to this share of a small effort."""
_SOBOL_POWER = 1.5
"""Over the dimension, this is about the power of the draws that Sobol points gain on a law that they suit."""
_HINTED_SHARE = 0.3
"""Of a mixture, for modes and hints that the sample does not bear out."""
_UNCOVERED = math.log(100)
"""The weight of a mode's top under a mixture, beyond which a pilot run would put too few draws there to learn it."""
_MOST_EVENT_PARTS = 12
"""An event's sharp edge rewards splitting for ever, and the error hardly gains."""
_POINTS_PER_AXIS = 30
"""An event's edge is seldom a product, and fewer points would only teach each marginal their noise."""
_EXTRA_PARTS = 3
"""A mixture that needs this many components beyond its modes is following a curve, and will lose it in the tails."""
_MANY_MODES = 8
"""A flow would settle on one of them."""
_NEEDS_FLOW, _NEEDS_FLOW_PER_AXIS = 1.5, 0.03
"""The relative variance that calls for a flow. Training takes longer in more dimensions, and so must promise more."""
_MOSTLY_HITS = 0.8
"""A flow cannot see where h drops to zero, so it is trained only if this share of draws find mass."""
_FLOW_PILOTS = 3
"""What training leaves for the pilot runs that weigh a flow's guards."""
_STRAY_WORTH = 0.5
"""What a particle is worth in independent points, among the few that a law leaves out."""


def fit_families(search: Search) -> None:
    d = search.space.dimension
    # In a funnel, the pilot runs before the flow only give it a place to start.
    prelude = _awaits_flow(search) and not any(isinstance(trial.law, flow.Flow) for trial in search.trials)
    allowance = search.budget.allow(_PRELUDE if prelude else _PILOTS)
    if _needs_no_proposal(search):
        return
    if search.planes is not None:
        _try(search, planes.defended(search.planes), allowance)
        if ranking.variance_of_best(search) < _PLANES_SUFFICE and d > _FEW_DIMENSIONS:
            return
    if search.particles is None and not search.trials and (search.modes or search.hints):
        _try(search, _blind(search), allowance)
    _fit_in_rounds(search, 1 if prelude else _MOST_ROUNDS, allowance)
    if search.space.proper:
        _try_if_promising(search, Standard(d), search.budget.allow(_PILOTS))
    if not search.trials:
        _try(search, _blind(search), search.budget.allow(_PILOTS))


def _needs_no_proposal(search: Search) -> bool:
    if not search.space.proper or search.space.dimension > 1 or search.evaluator.event or search.trials:
        return False
    n = min(_LINE_DRAWS, int(_LINE_SHARE * search.budget.effort), search.budget.allow(_PILOTS).left)
    trial = search.pilot(Standard(1), search.evaluator.cost(max(n, pilots.least_draws(search.evaluator))))
    return bool(np.all(trial.independent > _SMOOTH_GAIN * trial.shown))


def _fit_in_rounds(search: Search, rounds: int, allowance: Allowance) -> None:
    families: list[Callable[[Search, Sample], Law | None]] = [_mixture, _cube_normals, _cube_marginals, _marginals]
    worth = 0.0
    for _ in range(rounds):
        sample = search.sample()
        if sample is None or (sample.worth < _MORE_POINTS * worth and ranking.variance_of_best(search) < _RESOLVED):
            return
        worth = sample.worth
        for family in families:
            _try_if_promising(search, family(search, search.sample() or sample), allowance)
        spent = not search.trials or not allowance.covers(pilots.least_draws(search.evaluator))
        if spent or ranking.variance_of_best(search) < _NEAR_PERFECT:
            return


def _try(search: Search, law: Law, allowance: Allowance) -> None:
    most = max(_ONE_FAMILY * search.budget.effort, pilots.least_draws(search.evaluator))
    search.adapt(law, allowance._replace(end=min(allowance.end, search.budget.spent + most)))


def _leeway(search: Search) -> float:
    """Sobol points may make up for a fit that is this many times worse, and the more so the fewer the dimensions."""
    return max(2, pilots.least_draws(search.evaluator) ** (_SOBOL_POWER / search.space.dimension))


def _try_if_promising(search: Search, law: Law | None, allowance: Allowance) -> None:
    if law is None:
        return
    if search.trials and search.pool.informs(search.aim):
        least = ranking.least_variance(search)
        if least < _RESOLVED:
            law = search.pool.polished(law, search.aim)
        can_judge = least < _RESOLVED or isinstance(law, Standard)
        if can_judge and ranking.variance_of_law(search, law) > _leeway(search) * least:
            return
    _try(search, law, allowance)


def _mixture(search: Search, sample: Sample) -> Law | None:
    is_first = _best_mixture(search) is None
    if not is_first and ranking.least_variance(search) < _NEAR_PERFECT:
        return None
    mixture = clustering.grown(sample, _MOST_EVENT_PARTS if search.evaluator.event else clustering.MOST_PARTS)
    if is_first:
        mixture = _with_modes_and_hints(search, sample, mixture).evened()
    return ellipsoids.defended(mixture, search.space, search.evaluator.event)


def _with_modes_and_hints(search: Search, sample: Sample, mixture: Ellipsoids) -> Ellipsoids:
    if search.modes is not None:
        if sample.log_likelihood(search.modes) > sample.log_likelihood(mixture) - sample.penalty(mixture):
            mixture = search.modes
        elif left_out := _left_out(search, search.modes, mixture):
            mixture = mixture.joined(ellipsoids.evenly(left_out), _HINTED_SHARE)
    return mixture if search.hints is None else mixture.joined(search.hints, _HINTED_SHARE)


def _left_out(search: Search, modes: Ellipsoids, mixture: Ellipsoids) -> list[Gaussian]:
    """The modes with no particle, and those with so few that the particles' mixture passes them by."""
    tops = np.array([mode.loc for mode in modes.parts])
    uncovered = modes.log_density(tops) - mixture.log_density(tops) > _UNCOVERED
    pairs = zip(modes.parts, uncovered, strict=True)
    return [mode for mode, is_uncovered in pairs if is_uncovered or not exploring.has_particles(search, mode)]


def _mixture_in(law: Law) -> Ellipsoids | None:
    return law.core if isinstance(law, Defended) and isinstance(law.core, Ellipsoids) else None


def _best_mixture(search: Search) -> Ellipsoids | None:
    trials = [trial for trial in search.trials if _mixture_in(trial.law) is not None]
    return _mixture_in(min(trials, key=lambda trial: ranking.variance(search, trial)).law) if trials else None


def _cube_normals(search: Search, sample: Sample) -> Law | None:
    mixture = _best_mixture(search)
    if mixture is None or not search.space.is_cube or search.evaluator.event:
        return None
    return cube_normals.guess(sample, mixture)


def _cube_marginals(search: Search, sample: Sample) -> Law | None:
    return _marginals(search, sample, on_cube=True) if search.space.is_cube and not search.evaluator.event else None


def _marginals(search: Search, sample: Sample, *, on_cube: bool = False) -> Law | None:
    starved = search.evaluator.event and sample.worth < _POINTS_PER_AXIS * search.space.dimension
    if search.space.dimension > marginals.MOST_DIMENSIONS or starved or _awaits_flow(search):
        return None
    whole = sample.gaussian()
    # Correlation alone leaves a product at least this log second moment.
    dependence = np.log(np.linalg.norm(whole.lower, axis=1)).sum() - whole.log_det
    if dependence > math.log1p(_leeway(search) * ranking.variance_of_best(search)):
        return None
    guards = ellipsoids.guards(ellipsoids.evenly([whole]), search.space, search.evaluator.event)
    guards = guards[-1:] if search.space.is_cube else guards
    return marginals.guess(sample, search.space.proper, guards, on_cube=on_cube)


def _blind(search: Search) -> Law:
    """For when no particle found any mass: wherever the search got to, or else where it began."""
    start = Gaussian.upright(np.zeros(search.space.dimension), search.space.spread)
    mixture = search.modes or search.hints or ellipsoids.evenly([start])
    if search.modes and search.hints:
        mixture = mixture.joined(search.hints, _HINTED_SHARE)
    return ellipsoids.defended(mixture, search.space, search.evaluator.event)


def _awaits_flow(search: Search) -> bool:
    return search.has_neck and _can_train(search)


def _can_train(search: Search) -> bool:
    evaluator, d = search.evaluator, search.space.dimension
    if not 1 < d <= flow.MOST_DIMENSIONS or search.space.discrete or evaluator.event:
        return False
    steps = flow.FEWEST_STEPS * evaluator.cost(flow.batch_for(d))
    hessians = (3 * hierarchy.PROBES + 1) * evaluator.cost(d)
    affordable = search.budget.allow(_TRAINING).covers(steps + hessians + _FLOW_PILOTS * pilots.least_draws(evaluator))
    return affordable and evaluator.differentiates(search.aim)


def train_flow_if_needed(search: Search) -> None:
    if not _can_train(search) or search.pool.cloud is None:
        return
    modes = 1 if search.modes is None else len(search.modes.parts)
    hits = np.mean(search.aim.log_h(search.pool.cloud.points) > -np.inf)
    if modes >= _MANY_MODES or hits <= _MOSTLY_HITS:
        return
    to_beat = math.inf if _may_fail_unseen(search, modes) else ranking.variance_of_best(search)
    if to_beat <= _NEEDS_FLOW + search.space.dimension * _NEEDS_FLOW_PER_AXIS or (sample := search.sample()) is None:
        return
    allowance, reserve = search.budget.allow(_TRAINING), _FLOW_PILOTS * pilots.least_draws(search.evaluator)
    training = allowance._replace(end=allowance.end - reserve)
    law = flow.trained(search.rng, search.evaluator, search.aim, sample, training, to_beat)
    if law is not None:
        _try(search, law, allowance._replace(end=search.budget.spent + reserve))


def _may_fail_unseen(search: Search, modes: int) -> bool:
    """Whether the best law may fail where pilot runs do not look, so that its variance is no guide."""
    trial, n = ranking.best(search), search.budget.left
    mixture = _mixture_in(trial.law)
    curved = not search.space.proper and mixture is not None and len(mixture.parts) >= modes + _EXTRA_PARTS
    mostly_bias = n * checking.reach(search, trial.law, n).missing ** 2 > ranking.variance(search, trial) / 2
    return search.has_neck or curved or mostly_bias


def patch(search: Search, trial: Trial) -> None:
    """Adds draws around the particles that a law leaves out."""
    missed = checking.reach(search, trial.law, search.budget.left).missed
    if search.particles is None or not len(missed):
        return
    z, copies = clustering.distinct(search.particles.points.z[missed], np.ones(len(missed)))
    around = clustering.grown(Sample(z, copies, _STRAY_WORTH))
    guards = ellipsoids.guards(around, search.space, search.evaluator.event)
    _try(search, Defended(trial.law, lambda _: guards), search.budget.allow(_ONE_FAMILY))
