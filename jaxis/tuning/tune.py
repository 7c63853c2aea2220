"""The verb `tune`."""

import functools
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax

from jaxis import problems
from jaxis.core import bits, checks
from jaxis.core import progress as progress_bar
from jaxis.core.debugging import public
from jaxis.core.pytree import size
from jaxis.diagnostics.reporting import report
from jaxis.distributions.base import Distribution
from jaxis.distributions.continuous import Uniform
from jaxis.distributions.vegas import Vegas
from jaxis.engine.batching import even_parts
from jaxis.problems import Problem
from jaxis.results import History, Tuned
from jaxis.tuning import descent, grid, objectives
from jaxis.tuning.loop import Settings, State, Tuning

MAX_STEPS = 10**7


@public
def tune(
    key: jax.Array,
    problem: Problem,
    proposal: Any = None,
    *,
    optimizer: optax.GradientTransformation | None = None,
    steps: int | None = None,
    n: int | None = None,
    objective: str = "variance",
    freeze: Iterable[str] = (),
    progress: bool = False,
) -> Tuned:
    """Moves the parameters of `proposal` to lower the variance of `problem`'s estimator.

    Without a proposal it starts from the target, or from a `Vegas` grid in place of a uniform law. Its draws
    are independent of those that `estimate` makes with the same key.

    Args:
        optimizer: An optax optimiser; by default Adam with a falling rate. Steps are in units of the proposal's
            own width. A `Vegas` grid follows Lepage's rule and takes none.
        steps: By default 500, or 20 for a grid.
        n: The draws of each step; by default 2,000, or 10,000 for a grid.
        objective: "variance", or "kl" for the forward Kullback-Leibler divergence from the ideal proposal.
        freeze: Names of parameters to leave alone, such as `("scale",)`.
        progress: Shows a bar, and lets Ctrl-C stop the run.
    """
    key, (problem, proposal) = checks.key(key), problems.checked(problem, proposal)
    if proposal is None:
        proposal = problem._default_proposal()
        proposal = Vegas(proposal.low, proposal.high) if isinstance(proposal, Uniform) else proposal
    refines = grid.grid_of(proposal) is not None
    if refines and (optimizer is not None or objective == "kl"):
        raise ValueError("a Vegas grid is refined by Lepage's rule, so it takes no optimizer and no other objective")
    settings = Settings(
        descent.as_static(optimizer),
        checks.count("steps", (20 if refines else 500) if steps is None else steps, 1, MAX_STEPS),
        checks.count("n", (10_000 if refines else 2000) if n is None else n, 2, checks.MAX_KEPT),
        checks.one_of("objective", objective, objectives.NAMES),
        (freeze,) if isinstance(freeze, str) else tuple(freeze),
    )
    checks.at_most("steps times the proposal's parameters", settings.steps * size(proposal), checks.MAX_KEPT)

    def run(problem: Problem) -> tuple[Tuned, jax.Array]:
        with progress_bar.bar(progress, settings.steps, "step", (key, problem, proposal)) as advance:
            if progress:
                return _in_blocks(key, problem, proposal, settings, advance)
            return compiled_tune(key, problem, proposal, settings)

    tuned, nonfinite = run(problem)
    report("tune", tuned.status, nonfinite, problem, run)
    return tuned


@functools.partial(jax.jit, static_argnames="settings")
def _begin(problem: Problem, proposal: Distribution, settings: Settings) -> State:
    checks.at_most("n times the dimension", settings.n * size(problem.target._template()), checks.MAX_KEPT)
    return Tuning(problem, proposal, settings).begin()


@functools.partial(jax.jit, static_argnames="settings")
def _advance(
    key: jax.Array,
    problem: Problem,
    proposal: Distribution,
    settings: Settings,
    state: State,
    steps: jax.Array,
) -> tuple[State, History]:
    return lax.scan(functools.partial(Tuning(problem, proposal, settings).step, bits.seed_of(key)), state, steps)


@functools.partial(jax.jit, static_argnames="settings")
def _finish(
    problem: Problem, proposal: Distribution, settings: Settings, state: State, history: History
) -> tuple[Tuned, jax.Array]:
    return Tuning(problem, proposal, settings).finish(state, history), state.nonfinite


@functools.partial(jax.jit, static_argnames="settings")
def compiled_tune(
    key: jax.Array, problem: Problem, proposal: Distribution, settings: Settings
) -> tuple[Tuned, jax.Array]:
    run = problem, proposal, settings
    return _finish(*run, *_advance(key, *run, _begin(*run), jnp.arange(settings.steps, dtype=jnp.int32)))


def _in_blocks(
    key: jax.Array,
    problem: Problem,
    proposal: Distribution,
    settings: Settings,
    advance: Callable[[int], object],
) -> tuple[Tuned, jax.Array]:
    run = problem, proposal, settings
    state, histories = _begin(*run), []
    length = even_parts(settings.steps, max(min(settings.steps // 50, 2**18 // settings.n), 1))
    for first in range(0, settings.steps, length):
        steps = jnp.arange(first, min(first + length, settings.steps), dtype=jnp.int32)
        state, history = _advance(key, *run, state, steps)
        histories.append(jax.device_get(history))
        advance(len(steps))
    return _finish(*run, state, jax.tree.map(lambda *parts: np.concatenate(parts), *histories))
