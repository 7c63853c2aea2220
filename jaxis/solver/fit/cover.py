"""Holds the best proposal against the missed-mass search, and mixes in what that finds."""

import dataclasses
import functools
import math
from collections.abc import Callable

import numpy as np

from jaxis.algorithms.gaussian import Gaussian
from jaxis.core.arrays import softmax
from jaxis.distributions.base import Distribution
from jaxis.distributions.gaussian import log_standard
from jaxis.proposals.base import Proposal, StandardNormal, core_of
from jaxis.proposals.coloured import Coloured
from jaxis.proposals.failure_modes import WithFailureModes
from jaxis.solver import pilots
from jaxis.solver.compare.ranking import Ranking
from jaxis.solver.search import device_loops
from jaxis.solver.search.missed_mass import BATCH, Coverage, MissedMassSearch
from jaxis.solver.task import Allowance, Evaluator, Task

_MOST_SPENT, _LEAST_FINAL, _LEAST_RESERVE = 0.85, 400, 1000
"""The search leaves the rest of the budget to the final run, and at least so many evaluations."""
_MOST_EFFORT = 2**17
"""The search spends what it needs, up to this or to the task's effort."""
_ROUND_SHARE, _MOST_ROUND = 0.01, 8192
"""A larger effort buys wider rounds."""
_PROBES, _CHANCE = 2048, 12.0
"""Draws of a proposal show which inputs it moves: those whose log likelihood ratio is above the second."""
_PILOT_PER_MODE, _SHORTEST_PILOT, _LONGEST_PILOT = 32, 1024, 4096
"""The draws that weigh the modes against the earlier proposal."""
_MOST_PILOTS, _POLISHED, _FURTHER_SHARE = 3, 0.1, 0.1
"""One refit leaves a mode with inputs that it moves by chance, and so with rare large weights.

More follow, down to that relative variance, if each takes at most that share of what is left.
"""


def has_normal_target(task: Task) -> bool:
    return task.space.own and task.space.searchable and not task.evaluator.self_normalized


def applies(task: Task) -> bool:
    """An integral and a posterior mean have no rare part, and are left to the search for modes."""
    has_target = isinstance(task.problem.target, Distribution) and not task.evaluator.self_normalized
    return (has_target or task.evaluator.event) and task.space.searchable and task.options.uses("missed_mass")


def reserve(task: Task) -> int:
    """What earlier stages must leave. A reserve that is too small for the search would only starve them."""
    share = task.options.missed_mass_reserve * task.budget.total
    return int(share) if applies(task) and share >= _LEAST_RESERVE else 0


def cover(ranking: Ranking) -> Ranking:
    task, found, budget = ranking.task, ranking.found, ranking.task.budget
    own = [each for each in ranking.candidates.each if each.external is None]
    best = ranking.best if own and ranking.best.external is None else own[-1] if own else None
    proposal = StandardNormal(task.dimension) if best is None else best.proposal
    error = max(
        math.sqrt(ranking.variance_of_best / task.final_draws), task.tolerance.rtol / 2 if task.tolerance else 0
    )
    frame = None if has_normal_target(task) else found.like_target or Gaussian.upright(np.zeros(task.dimension), 1.0)
    known = _coverage(ranking, proposal, frame)
    allowance = Allowance(
        budget,
        budget.spent,
        min(_MOST_SPENT * budget.total, budget.total - _LEAST_FINAL),
        _evaluator_for(task).batch,
    )
    search = MissedMassSearch(task.rng, known, allowance.at_most(max(task.effort, _MOST_EFFORT)), error)
    least_draws = 0 if task.stops_early else min(int(_ROUND_SHARE * task.effort), _MOST_ROUND)
    with budget.record("missed_mass") as settings:
        missed = search.run(least_draws) if task.options.start is None else search.glance()
        settings |= missed.settings
    found = found._replace(settled=missed.settled)
    if missed.modes is None:
        return Ranking(task, found, ranking.candidates)
    modes = missed.modes if frame is None else Coloured(missed.modes, frame)
    mixed = WithFailureModes(modes, proposal, np.array([missed.weight, 1 - missed.weight]))
    n = np.clip(_PILOT_PER_MODE * len(missed.modes.shares), _SHORTEST_PILOT, _LONGEST_PILOT)
    complete = found.complete or (missed.settled and task.evaluator.event)
    found = found._replace(complete=complete, unseen_branches=0)
    return _polish(Ranking(task, found, ranking.candidates), mixed, int(n))


def _polish(ranking: Ranking, proposal: Proposal, n: int) -> Ranking:
    """By pilot runs of `n` or more. The earlier candidates are known to miss mass, so none of them may be chosen."""
    task, optimal = ranking.task, ranking.found.optimal
    for _ in range(_MOST_PILOTS):
        earlier = ranking.candidates._replace(each=())
        ranking = ranking.after(pilots.polish(task, optimal, proposal, earlier, min(n, task.budget.left // 4)))
        proposal, n = ranking.best.proposal, max(n, task.pilot_draws)
        if ranking.suffices or ranking.variance_of_best < _POLISHED or n > _FURTHER_SHARE * task.budget.left:
            break
    return ranking


def _coverage(ranking: Ranking, proposal: Proposal, frame: Gaussian | None) -> Coverage:
    """In the whitened coordinates of `frame`, a Gaussian like the target, if that is not the standard normal."""
    task, optimal, weighted = ranking.task, ranking.found.optimal, ranking.mis.weighted
    evaluator, cores = _evaluator_for(task), _cores(proposal)
    log_integral = -math.inf if weighted is None else weighted.log_integral(optimal)
    log_normalizer = weighted.log_integral(optimal.only(-1)) if weighted and evaluator.self_normalized else 0.0
    outputs = optimal._replace(log_factors=np.append(optimal.log_factors[:-1], -np.inf))

    def colour(u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """With the frame's log density."""
        return (u, log_standard(u)) if frame is None else (frame.colour(u), log_standard(u) - frame.log_det)

    def evaluate(u: np.ndarray) -> tuple[np.ndarray, Callable[[], np.ndarray]]:
        z, log_frame = colour(u)
        log_f = outputs.log_h(evaluator.points(z)) - log_frame
        return log_f, lambda: log_integral + proposal.log_density(z) - log_frame

    def level(u: np.ndarray) -> np.ndarray:
        points = evaluator.points(colour(u)[0])
        return outputs.log_h(dataclasses.replace(points, log_density=np.full(len(u), log_normalizer)))

    def screen(u: np.ndarray) -> np.ndarray:
        z, log_frame = colour(u)
        return log_integral + np.max([core.log_density(z) + math.log(share) for core, share in cores], 0) - log_frame

    log_top = float(np.logaddexp.reduce(outputs.log_factors)) + log_normalizer if evaluator.event else None
    involved = np.any([_find_moved_inputs(task, core, frame) for core, _ in cores], 0) & (log_integral > -math.inf)
    known = Coverage(evaluate, log_integral, involved, log_top, screen, level=None if frame is None else level)
    if optimal.thresholds is None or not device_loops.suit(task):
        return known
    return known._replace(reduce=functools.partial(device_loops.reduce_hits, task, optimal.thresholds[0]))


def _evaluator_for(task: Task) -> Evaluator:
    """On the host, the last steps of a reduction have few points."""
    return task.evaluator if device_loops.suit(task) else task.evaluator.with_population(BATCH)


def _cores(proposal: Proposal) -> list[tuple[Proposal, float]]:
    """Its parts but the defensive ones, with their weights."""
    if not isinstance(proposal, WithFailureModes):
        return [(core_of(proposal), 1.0)]
    pairs = zip(proposal.parts, proposal.weights, strict=True)
    return [(core, weight * share) for part, weight in pairs for core, share in _cores(part)]


def _find_moved_inputs(task: Task, proposal: Proposal, frame: Gaussian | None) -> np.ndarray:
    counts = task.rng.multinomial(_PROBES, softmax(np.log(proposal.shares) / 2))
    z = proposal.draw(task.rng.random((_PROBES, task.dimension)), counts)
    z = z if frame is None else frame.whiten(z)
    return _PROBES * (z.mean(0) ** 2 / 2 + (z.var(0) - 1) ** 2 / 4) > _CHANCE
