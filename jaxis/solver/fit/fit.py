"""The third stage: fits the families in turn, the cheap ones first, and pilots those that promise a gain."""

import math

import numpy as np

from jaxis.algorithms import em
from jaxis.algorithms.em import Sample
from jaxis.algorithms.local_gaussians import LocalGaussians
from jaxis.distributions.base import Distribution
from jaxis.proposals import gaussian_mixture, half_spaces
from jaxis.proposals.base import DefensiveMixture, Proposal, StandardNormal
from jaxis.proposals.flow import training
from jaxis.solver import pilots
from jaxis.solver.compare.ranking import Ranking
from jaxis.solver.fit import cover, curved, external, guesses
from jaxis.solver.fit.guesses import RESOLVED
from jaxis.solver.initial_pilot import initial_density
from jaxis.solver.pilots import Candidates
from jaxis.solver.search.result import SearchResult
from jaxis.solver.search.samples import combine_samples
from jaxis.solver.task import Allowance, Task
from jaxis.solver.warm_start import WarmStart

_PRELUDE = 0.04
"""The most that the pilot runs before a flow may take of the effort."""
_MOST_ROUNDS, _MORE_POINTS = 4, 2.5
"""The families are fitted afresh when pilot runs have made the sample worth this many times more."""
_HALF_SPACES_SUFFICE, _NOISE_PER_AXIS, _FEW_DIMENSIONS = 1.0, 0.01, 3
"""Below this relative variance, and so much for each axis that another family would have to fit, none is tried.

In so few dimensions they are cheap, and always tried.
"""
_MOST_LEEWAY, _POLISHED = 4.0, 0.01
"""A fitted proposal gets a pilot run if its relative variance is at most the first times the least, plus the second.

Sobol points gain about alike on all that are fitted, and the second is what further refits may yet take off.
"""
_FLOW_PER_AXIS = 0.01
"""Local Gaussians with a smaller relative variance leave a flow too little to gain for the time that it takes."""
_RESUMING, _LONGEST_RESUMING = 12, 4096
"""A neighbour's proposal gets a pilot run of this part of the budget, up to that."""
_DRIFTED, _SERVES = 30.0, 200.0
"""Its relative variance: above the first it is refitted to this problem, and above the second given up."""
_STRAY_ESS = 0.5
"""What a particle is worth in independent points, among the few that a proposal leaves out."""


def fit(task: Task, found: SearchResult, given: Distribution | None = None) -> Ranking:
    """`given` is the user's proposal, if it cannot be put in the task's coordinates."""
    ranking = Ranking(task, found, external.enter(task, found, given))
    if (
        cover.applies(task)
        and task.evaluator.event
        and not found.has_particles
        and not ranking.mis.informs(found.optimal)
    ):
        ranking = cover.cover(ranking)  # With no score to follow, it is the only search that there is.
    if task.space.searchable and not (ranking.found.settled and ranking.variance_of_best < RESOLVED):
        ranking = _fit_curved(fit_families(ranking))
        ranking = cover.cover(ranking) if cover.applies(task) else ranking
    if not ranking.candidates.each:  # Whatever is left of the budget, there must be a proposal to draw from.
        proposal = StandardNormal(task.dimension) if task.space.proper else guesses.guess_blindly(ranking)
        candidates = pilots.run_pilot(task, found.optimal, proposal, task.pilot_draws // 2, ranking.candidates)
        ranking = ranking.after(candidates)
    return ranking


def resume(task: Task, start: WarmStart) -> Ranking | None:
    """From a neighbour's proposal, in place of the search and the fits. None if that does not serve."""
    found = SearchResult(initial_density(task.evaluator), Candidates(), complete=True)
    optimal, n = found.optimal, min(task.budget.total // _RESUMING, _LONGEST_RESUMING)
    ranking = Ranking(task, found, pilots.run_pilot(task, optimal, start.refit(task.rng), n, found.candidates))
    for _ in range(2):
        if ranking.variance_of_best > _DRIFTED:
            earlier = ranking.candidates._replace(each=())
            ranking = ranking.after(pilots.polish(task, optimal, ranking.best.proposal, earlier, n))
    return cover.cover(ranking) if ranking.variance_of_best < _SERVES else None


def fit_families(ranking: Ranking) -> Ranking:
    task, found = ranking.task, ranking.found
    if ranking.suffices:
        return ranking
    # In a funnel, the pilot runs before the flow only give it a place to start.
    has_flow = any(isinstance(each.proposal, training.Flow) for each in ranking.candidates.each)
    prelude = guesses.awaits_flow(ranking) and not has_flow
    allowance = task.allow(_PRELUDE if prelude else task.options.pilot_share)
    if found.half_spaces is not None:
        # Around a curved surface, a mixture gets further sooner.
        refit = 0, RESOLVED if task.stops_early else math.inf
        ranking = _try(ranking, half_spaces.defend(found.half_spaces), allowance, refit)
        enough = _HALF_SPACES_SUFFICE + _NOISE_PER_AXIS * task.dimension
        if ranking.suffices or (ranking.variance_of_best < enough and task.dimension > _FEW_DIMENSIONS):
            return ranking
    if not found.has_particles and not ranking.mis.informs(found.optimal):
        ranking = _try(ranking, guesses.guess_blindly(ranking), allowance)
    ranking = _fit_in_rounds(ranking, 1 if prelude else _MOST_ROUNDS, allowance)
    if task.space.proper and not any(each.is_plain for each in ranking.candidates.each):
        ranking = _try_if_promising(ranking, StandardNormal(task.dimension), task.allow(task.options.pilot_share))
    return ranking


def _fit_in_rounds(ranking: Ranking, rounds: int, allowance: Allowance) -> Ranking:
    task, ess = ranking.task, 0.0
    for _ in range(rounds):
        sample = combine_samples(task, ranking.found, ranking.mis)
        if sample is None or (sample.ess < _MORE_POINTS * ess and ranking.variance_of_best < RESOLVED):
            break
        ess = math.inf if task.favours_speed else sample.ess
        for guess in guesses.families(ranking):
            if ranking.suffices:
                return ranking
            before, ranking = ranking, _try_if_promising(ranking, guess(ranking, sample), allowance)
            sample = sample if ranking is before else combine_samples(task, ranking.found, ranking.mis) or sample
        spent = not ranking.candidates.each or not allowance.covers(task.pilot_draws)
        if spent or ranking.variance_of_best < guesses.NEAR_PERFECT:
            break
    return ranking


def _try(
    ranking: Ranking, proposal: Proposal, allowance: Allowance, refit: tuple[float, float] = (0, math.inf)
) -> Ranking:
    task = ranking.task
    if not task.options.uses(proposal.family):
        return ranking
    allowance = allowance.at_most(max(task.options.family_share * task.effort, task.pilot_draws))
    return ranking.after(pilots.adapt(task, ranking.found.optimal, proposal, ranking.candidates, allowance, refit))


def _try_if_promising(ranking: Ranking, proposal: Proposal | None, allowance: Allowance) -> Ranking:
    task, optimal = ranking.task, ranking.found.optimal
    if proposal is None or not task.options.uses(proposal.family) or not allowance.covers(task.pilot_draws):
        return ranking
    if ranking.candidates.each and ranking.mis.informs(optimal):
        least = ranking.least_variance
        if least < RESOLVED:
            proposal = ranking.mis.refit(task, proposal, optimal, roughly=True)
        is_plain = isinstance(proposal, StandardNormal)
        leeway = guesses.leeway(task) if is_plain else min(guesses.leeway(task), _MOST_LEEWAY)
        if (least < RESOLVED or is_plain) and ranking.variance_of_proposal(proposal) > leeway * least + _POLISHED:
            return ranking
        if task.favours_speed and least < RESOLVED:  # It has just been refitted.
            return _try(ranking, proposal, allowance, refit=(RESOLVED, math.inf))
    return _try(ranking, proposal, allowance)


def _fit_curved(ranking: Ranking) -> Ranking:
    """Local Gaussians find how far a funnel or a ridge reaches.

    A flow may then fit it more closely, and serves many at once.
    """
    task, optimal = ranking.task, ranking.found.optimal
    left_to_next_try = task.stops_early and task.next_effort is not None
    if left_to_next_try or ranking.suffices or not guesses.is_curved(ranking):
        return ranking
    sample = combine_samples(task, ranking.found, ranking.mis)
    if sample and task.options.uses("local_gaussians"):
        ranking = _try_local(ranking, curved.fit_locally(task, optimal, sample))
        sample = combine_samples(task, ranking.found, ranking.mis)
    to_beat = guesses.variance_to_beat(ranking)
    if sample is None or ranking.suffices or not curved.affords_flow(task) or to_beat < _FLOW_PER_AXIS * task.dimension:
        return ranking
    allowance, reserve = task.allow(task.options.curved_share), curved.FLOW_PILOTS * task.pilot_draws
    before_pilots = allowance._replace(end=allowance.end - reserve)
    flow = curved.train_flow(task, optimal, sample, before_pilots, max(to_beat, guesses.NEEDS_FLOW))
    return ranking if flow is None else _try(ranking, flow, allowance._replace(end=task.budget.spent + reserve))


def _try_local(ranking: Ranking, local: LocalGaussians) -> Ranking:
    """If they fit, they replace the earlier candidates, whose loss of a ridge's ends short pilot runs seldom show."""
    task = ranking.task
    ranking = Ranking(task, ranking.found._replace(unfinished_ridge=local.unfinished), ranking.candidates)
    if not local.parts:
        return ranking
    mixture = gaussian_mixture.GaussianMixture(local.parts, local.weights, rigid=True)
    defended = gaussian_mixture.defend(mixture, task.space, event=False)
    ranking = _try(ranking, defended, task.allow(task.options.family_share))
    alone = ranking.after(ranking.candidates._replace(each=ranking.candidates.each[-1:]))
    return ranking if guesses.fits_loosely(alone) else alone


def repair(ranking: Ranking, found: SearchResult) -> Ranking:
    """After another search: covers the particles that the best proposal leaves out, and fits the families afresh."""
    task, ranking = ranking.task, Ranking(ranking.task, found, ranking.candidates)
    candidate = ranking.best
    missed = ranking.reach(candidate.proposal, task.final_draws).missed if candidate.external is None else ()
    if found.particles is not None and len(missed):
        z, copies = em.distinct(found.particles.points.z[missed], np.ones(len(missed)))
        mixture = guesses.run_em(task, Sample(z, copies, _STRAY_ESS), em.MOST_PARTS)
        defensive = gaussian_mixture.defensive_components(mixture, task.space, task.evaluator.event)
        defended = DefensiveMixture(candidate.proposal, lambda _: defensive)
        ranking = _try(ranking, defended, task.allow(task.options.family_share))
    return fit_families(ranking)
