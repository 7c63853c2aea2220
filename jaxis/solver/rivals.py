"""Proposals that are laws of the problem's own points, and compete as they are."""

import jax
import numpy as np
import optax

from jaxis.core.arrays import on_device
from jaxis.distributions.base import Distribution
from jaxis.distributions.mixture import Defensive
from jaxis.problems import Probability, Risk
from jaxis.solver import pilots
from jaxis.solver.evaluator import Evaluator
from jaxis.solver.families.law import Standard
from jaxis.solver.search import Search
from jaxis.solver.space import in_precision
from jaxis.tuning import descent, objectives
from jaxis.tuning.plan import Plan
from jaxis.tuning.run import Settings
from jaxis.tuning.tune import compiled_tune

_TUNING, _PILOT = 0.2, 0.05
"""Shares of the effort."""
_MOST_PILOTS = 4
"""A rival cannot draw on the pool, so its one pilot run is as long as up to this many ordinary ones."""
_FEWEST_DRAWS = 64
_DRAWS_PER_STEP, _FEWEST_STEPS, _MOST_STEPS = 256, 25, 200
"""Adam needs about that many steps to cross a tail, and gains little from more."""
_BRISK_RATE, _LAST_SHARE = 0.2, 0.1
"""So few steps must be long ones. The rate falls to this share of itself."""
_DEFENCE = 0.05
"""The target's own share, which bounds the weights."""


def enter(search: Search, proposal: Distribution, name: str) -> None:
    """Gives `proposal` a pilot run, as the chart of a standard normal."""
    evaluator = Evaluator(search.problem, lambda _: in_precision(proposal), search.budget, search.evaluator.mesh)
    n = min(_MOST_PILOTS * pilots.least_draws(evaluator), int(_PILOT * search.budget.effort))
    search.pilot(Standard(evaluator.dimension, name=name), max(n, evaluator.cost(_FEWEST_DRAWS)), evaluator)
    search.rivals[name] = proposal


def enter_own_family(search: Search, key: jax.Array) -> None:
    """The target's own family, tuned. For discrete inputs it beats any law of the coordinates."""
    problem, target = search.problem, search.space.chart
    allowance = search.budget.allow(_TUNING).left
    steps = min(max(allowance // _DRAWS_PER_STEP, _FEWEST_STEPS), _MOST_STEPS)
    if allowance < 2 * steps or not jax.tree.leaves(target._coordinates()) or not target._facts().has_density:
        return
    if isinstance(problem, Risk) and problem.lower:
        return
    if isinstance(problem, Risk):
        thresholds = on_device(search.aim.thresholds)
        problem = Probability._make(function=problem.function, target=target, log=False, threshold=thresholds)
    settings = Settings(
        optimizer=descent.as_static(optax.adam(optax.cosine_decay_schedule(_BRISK_RATE, steps, _LAST_SHARE))),
        plan=Plan.of(steps, grid=False, checked=False),
        n=allowance // steps,
        objective=objectives.checked("variance"),
        freeze=(),
        mesh=search.evaluator.mesh,
    )
    tuned = compiled_tune(settings, problem, target, None, key)[0]
    search.budget.spend(tuned.evaluations)
    proposal = Defensive._make(proposal=tuned.proposal, fallback=target, weight=on_device(np.array(_DEFENCE)))
    enter(search, proposal, "the target's family, tuned and defensive")
