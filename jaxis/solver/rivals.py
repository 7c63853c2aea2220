"""Proposals that are laws of the problem's own points, and compete as they are."""

import jax
import numpy as np
import optax

from jaxis.core.arrays import on_device
from jaxis.distributions.base import Distribution
from jaxis.distributions.mixture import Defensive
from jaxis.problems import Probability, Problem, Risk
from jaxis.solver import pilots
from jaxis.solver.evaluator import Evaluator
from jaxis.solver.families.law import Standard
from jaxis.solver.search import Search
from jaxis.solver.space import in_precision
from jaxis.tuning import descent, objectives
from jaxis.tuning.run import Settings
from jaxis.tuning.tune import compiled_tune

_TUNING, _PILOT = 0.2, 0.05
"""Shares of the effort."""
_DRAWS_PER_STEP, _FEWEST_STEPS, _MOST_STEPS = 256, 25, 200
_BRISK_RATE = 0.2
"""So few steps must be long ones."""
_DEFENCE = 0.05


def enter(search: Search, problem: Problem, proposal: Distribution, name: str) -> None:
    """Gives `proposal` a pilot run, as the chart of a standard normal."""
    budget, spent = search.budget, search.budget.spent
    evaluator = Evaluator(problem, lambda _: in_precision(proposal), budget, search.evaluator.mesh)
    n = max(min(4 * pilots.least_draws(evaluator), int(_PILOT * budget.effort)), evaluator.cost(64))
    search.trials.append(
        pilots.pilot(search.rng, evaluator, search.aim, Standard(evaluator.dimension, name=name), n, None)
    )
    search.rivals[name] = proposal
    search.piloted += budget.spent - spent


def enter_own_family(search: Search, key: jax.Array, problem: Problem) -> None:
    """The target's own family, tuned. For discrete inputs it beats any law of the coordinates."""
    target, allowance = search.space.chart, search.budget.allow(_TUNING).left
    steps = min(max(allowance // _DRAWS_PER_STEP, _FEWEST_STEPS), _MOST_STEPS)
    if allowance < 2 * steps or not jax.tree.leaves(target._coordinates()):
        return
    goal = problem
    if isinstance(problem, Risk):
        goal = Probability._make(
            function=problem.function, target=target, log=False, threshold=on_device(search.aim.thresholds)
        )
    optimizer = optax.adam(optax.cosine_decay_schedule(_BRISK_RATE, steps, 0.1))
    settings = Settings(
        descent.as_static(optimizer),
        steps,
        allowance // steps,
        objectives.checked("variance"),
        (),
        search.evaluator.mesh,
    )
    tuned = compiled_tune(settings, goal, target, key)[0]
    search.budget.spend(tuned.evaluations)
    proposal = Defensive._make(proposal=tuned.proposal, fallback=target, weight=on_device(np.array(_DEFENCE)))
    enter(search, problem, proposal, "the target's family, tuned and defensive")
