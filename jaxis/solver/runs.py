"""Estimates of any length from one compilation of the estimator loop."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxis.core import bits
from jaxis.core.pytree import Tree
from jaxis.distributions.base import Distribution
from jaxis.engine import summary
from jaxis.engine.loop import Doubts, Loop, Tally
from jaxis.engine.points import MAX_DRAWS, PointSet
from jaxis.engine.terms import Form
from jaxis.problems import Problem
from jaxis.results import Estimate

LEAST_GROUPS, MOST_GROUPS = 8, 16
_BLOCK = 2**20
"""Python gets control back, and so sees Ctrl-C, after this many draws."""


class Candidate(NamedTuple):
    name: str
    proposal: Distribution | None
    points: str = "sobol"
    log_moment: float = 0.0
    """What exploring saw of log ∫h²/q over (∫h)², to hold a pilot run against."""


class _Plan(NamedTuple):
    """What is fixed for a compilation. The number and size of the groups are traced."""

    points: str
    grain: int

    def point_set(self, groups: Any, size: Any) -> PointSet:
        sizes = self.grain // LEAST_GROUPS, MAX_DRAWS // LEAST_GROUPS
        return PointSet(self.points, groups * size, groups, size, MOST_GROUPS * (self.points != "iid"), sizes)


@functools.partial(jax.jit, static_argnames="plan")
def _begin(problem: Problem, proposal: Distribution | None, plan: _Plan, shape: Any) -> tuple[Tally, Tree]:
    """An empty tally, and zeros shaped like the problem's value."""
    loop = Loop(problem, proposal, plan.point_set(*shape), total_draws=0)
    return loop.empty(), jax.tree.map(jnp.zeros_like, loop.form.value)


@functools.partial(jax.jit, static_argnames="plan")
def _resume(
    problem: Problem, proposal: Distribution | None, plan: _Plan, shape: Any, seed: jax.Array, tally: Tally, span: Any
) -> tuple[Tally, jax.Array]:
    loop = Loop(problem, proposal, plan.point_set(*shape), total_draws=0)
    return loop.resume(seed, tally, span[0], span[1], plan.grain), loop.doubts.uncovered


@functools.partial(jax.jit, static_argnames=("plan", "log"))
def _conclude(tally: Tally, uncovered: jax.Array, value: Tree, plan: _Plan, shape: Any, log: bool) -> dict[str, Any]:
    """Compiled apart from the loop, so that all candidates share it."""
    return summary.conclude(
        tally, Form(value, log, tally.pivot is not None), plan.point_set(*shape), Doubts(True, uncovered)
    )


class Runner:
    """Makes independent estimates, and counts their evaluations."""

    def __init__(self, problem: Problem, seed: jax.Array, grain: int, advance: Callable[[int], object]) -> None:
        self.problem, self.seed, self.grain, self.advance = problem, seed, grain, advance
        self.runs = self.spent = 0
        self._beginnings: dict[_Plan, tuple[Tally, Tree]] = {}

    def largest(self, most: int) -> tuple[int, int]:
        """The groups, and their size, of the best run within `most` draws. Sizes are powers of two."""
        size = 1 << ((most // LEAST_GROUPS).bit_length() - 1)
        return min(most // self.grain * self.grain // size, MOST_GROUPS), size

    def run(self, candidate: Candidate, groups: int, size: int) -> Estimate:
        seed, n = bits.derive(self.seed, bits.Stream.RUNS, self.runs), groups * size
        plan, shape = _Plan(candidate.points, self.grain), np.array([groups, size], np.int32)
        if plan not in self._beginnings:
            self._beginnings[plan] = _begin(self.problem, candidate.proposal, plan, shape)
        tally, value = self._beginnings[plan]
        for first in range(0, n, _BLOCK):
            span = np.array([first, min(first + _BLOCK, n)], np.int32)
            tally, uncovered = jax.block_until_ready(
                _resume(self.problem, candidate.proposal, plan, shape, seed, tally, span)
            )
            self.advance(int(span[1]) - first)
        self.runs, self.spent = self.runs + 1, self.spent + n
        return Estimate(**_conclude(tally, uncovered, value, plan, shape, self.problem.log), evaluations=n)
