"""The one holder of `pose`: its problem at the given parameters, and its derivatives at given draws."""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxis.core.arrays import narrow, on_device, on_host, power_of_two_below, product
from jaxis.core.complexes import has_complex
from jaxis.core.pytree import Tree, ravel, remember, size, unravel
from jaxis.distributions.base import Distribution
from jaxis.engine import balancing, derivatives
from jaxis.internals import jaxprs
from jaxis.internals.compiling import Program
from jaxis.internals.fingerprints import ask_once, unknown
from jaxis.problems import Probability, Problem, Quantile, Risk, match_proposal
from jaxis.processes.process import Process
from jaxis.rng.noise import Noise
from jaxis.user.functions import Function, TypedFunction
from jaxis.user.host import HostFunction

_MOST_ROWS, _FEWEST_ROWS, _NUMBERS = 8192, 16, 2**19
"""Of one call: its draws, and those times its widest array."""


class ParameterPose(TypedFunction):
    def _run_user_code(self) -> Problem:
        return _pose(self, unknown(self.like))


def _pose(pose: Callable[[Tree], Problem], parameters: Tree) -> Problem:
    problem = pose(parameters)
    if not isinstance(problem, Problem):
        raise TypeError(f"pose must return a problem, such as a Probability, not {type(problem).__name__}")
    return problem


def _is_function(node: Tree) -> bool:
    return isinstance(node, Function)


def _functions(problem: Problem) -> list[Function]:
    return list(filter(_is_function, jax.tree.leaves(problem, is_leaf=_is_function)))


def _call_function(pose: Callable[[Tree], Problem], place: int, parameters: Tree, *arguments: Tree) -> Tree:
    return _functions(pose(parameters))[place](*arguments)


def pose_at(pose: Callable[[Tree], Problem], parameters: Tree) -> Problem:
    """With the same functions whatever the parameters. `pose` may make new closures, and each would be compiled."""
    held, places = on_device(parameters), itertools.count()

    def stable(node: Tree) -> Tree:
        if not _is_function(node):
            return node
        place = next(places)
        if type(node) is not Function or isinstance(node.callable.value, HostFunction):
            return node
        return Function(node.name, Partial(_call_function, pose, place, held))._replace(blurred=node.blurred)

    problem = jax.tree.map(stable, _pose(pose, held), is_leaf=_is_function)
    remember(problem, pose_at, pose, parameters)
    return problem


def balance_pose(pose: Callable[[Tree], Problem], parameters: Tree) -> tuple[Callable[[Tree], Problem], int]:
    """With the margins of a parallel system in like units; and the evaluations that this took."""
    given = ParameterPose("pose", pose, narrow(parameters))
    if not ask_once(_needs_balancing, given):
        return pose, 0
    return Partial(_pose_in_units, pose, tuple(_measure_units(given, narrow(parameters), small=True))), balancing.PROBES


def _needs_balancing(pose: ParameterPose) -> bool:
    return balancing.needs_balancing(pose._run_user_code())


@Program
def _measure_units(pose: ParameterPose, parameters: Tree) -> list[jax.Array]:
    return balancing.measure_units(pose(parameters))


def _pose_in_units(pose: Callable[[Tree], Probability], units: tuple[jax.Array, ...], parameters: Tree) -> Problem:
    return balancing.balance(pose(parameters), list(units))


class Moves(NamedTuple):
    """What depends on the parameters."""

    weight: bool
    value: bool
    level: bool
    """A threshold, or a tail."""
    widest: int


class Derivatives(NamedTuple):
    """At some draws: shape (draws, parameters), or None for what does not move."""

    of_log_weight: np.ndarray | None
    of_value: np.ndarray | None


def _level(problem: Problem) -> jax.Array:
    if isinstance(problem, Probability | Risk):
        return (problem.tail if isinstance(problem, Risk) else problem.threshold).reshape(())
    return jnp.zeros(())


def _source(problem: Problem, source: Tree) -> Tree:
    return Noise(jnp.zeros(0), jnp.zeros(0), jnp.zeros(()), source) if isinstance(problem.target, Process) else source


def _parts(pose: ParameterPose, proposal: Distribution | None, flat: jax.Array, source: Tree) -> tuple[jax.Array, ...]:
    """The log weight but for a constant; the value, or the score as the user wrote it; and the level."""
    problem = _pose(pose, unravel(flat, pose.like))
    if isinstance(problem.target, Process):
        outcome = derivatives.follow_path(problem, match_proposal(problem, proposal)[1], _source(problem, source))[1]
    else:
        outcome = problem._at(source, surface_moves=True)
    value = ravel(outcome.value).reshape(()) * 1.0 if outcome.score is None else outcome.score
    return outcome.log_density, -value if getattr(problem, "lower", False) else value, _level(problem)


def _moves(given: tuple[ParameterPose, Distribution | None, jax.Array, Tree]) -> Moves:
    pose, proposal, flat, source = given

    program = jax.make_jaxpr(functools.partial(_parts, pose, proposal))(flat, source).jaxpr
    varying = [step for step in jaxprs.steps(program, [0] + [1] * (len(program.invars) - 1)) if step.marks]
    weight, value, level = jaxprs.depends(program)
    return Moves(weight, value, level, widest=max(jaxprs.widest(varying), flat.size, size(source)))


@functools.partial(Program, differentiates=True, static_argnames="moves")
def _derivatives(
    pose: ParameterPose, proposal: Distribution | None, flat: jax.Array, sources: Tree, *, moves: Moves
) -> Tree:
    def gradient(part: int) -> jax.Array:
        return jax.vmap(jax.grad(lambda flat, source: _parts(pose, proposal, flat, source)[part]), (None, 0))(
            flat, sources
        )

    return gradient(0) if moves.weight else None, gradient(1) if moves.value else None


@functools.partial(Program, differentiates=True)
def _level_gradient(pose: ParameterPose, flat: jax.Array) -> jax.Array:
    return jax.grad(lambda flat: _level(_pose(pose, unravel(flat, pose.like))))(flat)


@functools.partial(Program, differentiates=True)
def _slopes(
    pose: ParameterPose, proposal: Distribution | None, flat: jax.Array, sources: Tree, sample: Tree
) -> jax.Array | None:
    problem = _pose(pose, unravel(flat, pose.like))
    steered = match_proposal(problem, proposal)[1] if isinstance(problem.target, Process) else None
    spreads = derivatives.input_spreads(problem, lambda: sample)
    return derivatives.slopes_of(
        lambda tap, source: derivatives.probed_score(problem, steered, spreads, tap, _source(problem, source)), sources
    )


@functools.partial(Program, differentiates=True)
def _moved_scores(pose: ParameterPose, flat: jax.Array, steps: jax.Array, sources: Tree) -> tuple[jax.Array, jax.Array]:
    def one(step: jax.Array, source: Tree) -> tuple[jax.Array, jax.Array]:
        def score(flat: jax.Array) -> jax.Array:
            return _pose(pose, unravel(flat, pose.like)).function.scalar(source)

        return score(flat + step), product(jax.grad(score)(flat), step)

    return jax.vmap(one)(steps, sources)


def score_moves(pose: Callable[[Tree], Problem], parameters: Tree, problem: Problem) -> bool:
    """Whether an event or a quantile that is no process has a score that depends on the parameters."""
    if not isinstance(problem, Probability | Quantile) or isinstance(problem.target, Process):
        return False
    points = jax.tree.map(lambda leaf: np.zeros((1, *leaf.shape), leaf.dtype), ask_once(_template, problem))
    return Differentiator(pose, parameters, None, points).moves.value


def _template(problem: Problem) -> Tree:
    return problem.target._template()


def check_pose(pose: Callable[[Tree], Problem], parameters: Tree) -> None:
    if not ask_once(_is_scalar, ParameterPose("pose", pose, narrow(parameters))):
        raise ValueError("sensitivity needs a problem with one real output: call it for each")


def _is_scalar(pose: ParameterPose) -> bool:
    problem = pose._run_user_code()
    value = problem._outcome(unknown(problem.target._template())).value
    return size(value) == 1 and not has_complex(value) and size(getattr(problem, "tail", np.zeros(()))) == 1


def units_of(parameters: Tree) -> np.ndarray:
    """What a change in each is measured against: itself, or 1 if it is 0."""
    flat = on_host(parameters)
    return np.where(flat == 0, 1, abs(flat))


class Differentiator:
    """It is built and used in the precision of the draws. Calls have one length, so new draws compile nothing."""

    def __init__(
        self, pose: Callable[[Tree], Problem], parameters: Tree, proposal: Distribution | None, sources: Tree
    ) -> None:
        self.sources, self.units = sources, units_of(parameters)
        self.given = ParameterPose("pose", pose, narrow(parameters)), proposal, on_device(on_host(parameters))
        self.moves = ask_once(_moves, (*self.given, on_device(jax.tree.map(lambda leaf: leaf[0], sources))))
        self.length = int(np.clip(power_of_two_below(_NUMBERS / self.moves.widest), _FEWEST_ROWS, _MOST_ROWS))

    def _calls(self, which: np.ndarray) -> Iterator[tuple[np.ndarray, Tree]]:
        for first in range(0, len(which), self.length):
            part = which[first : first + self.length]
            yield part, self._take(np.resize(part, self.length))

    def _take(self, which: np.ndarray) -> Tree:
        return narrow(jax.tree.map(lambda leaf: leaf[which], self.sources))

    def level_gradient(self) -> np.ndarray:
        pose, _, flat = self.given
        return np.asarray(_level_gradient(pose, flat), float) if self.moves.level else np.zeros(flat.size)

    def slopes(self, which: np.ndarray) -> np.ndarray | None:
        """As `derivatives.slopes_of` gives them."""
        sample = self._take(which[np.linspace(0, len(which) - 1, self.length).astype(int)])
        found: list[Tree] = [_slopes(*self.given, sources, sample, small=True) for _, sources in self._calls(which)]
        return None if found[0] is None else np.concatenate(found)[: len(which)].astype(float)

    def move(self, which: np.ndarray, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each draw's score after its own step in the parameters, and the change that its gradient foretells."""
        pose, _, flat = self.given
        scores, changes = _moved_scores(pose, flat, narrow(steps), self._take(which), small=True)
        return np.asarray(scores, float), np.asarray(changes, float)

    def derivatives(self, which: np.ndarray) -> Iterator[tuple[np.ndarray, Derivatives]]:
        for part, sources in self._calls(which):
            found = _derivatives(*self.given, sources, moves=self.moves, small=True)
            yield part, Derivatives(*(None if each is None else np.asarray(each, float)[: len(part)] for each in found))
