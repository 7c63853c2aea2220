"""Estimates of any length from one compilation of the estimator loop."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxis.core import bits
from jaxis.core.compiler import compiled
from jaxis.distributions.base import Distribution
from jaxis.engine.loop import Loop, Tally
from jaxis.engine.points import MAX_DRAWS, PointSet
from jaxis.estimators import concluded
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


def _loop(
    problem: Problem,
    proposal: Distribution | None,
    points: str,
    grain: int,
    groups: Any,
    size: Any,
) -> Loop:
    most_groups = 0 if points == "iid" else MOST_GROUPS
    point_set = PointSet(
        points, groups * size, groups, size, most_groups, (grain // LEAST_GROUPS, MAX_DRAWS // LEAST_GROUPS)
    )
    return Loop(problem, proposal, point_set, total_draws=0)


_compiled = compiled("points", "grain")


@_compiled
def _empty(
    problem: Problem,
    proposal: Distribution | None,
    points: str,
    grain: int,
    groups: Any,
    size: Any,
) -> Tally:
    return _loop(problem, proposal, points, grain, groups, size).empty()


@_compiled
def _resume(
    problem: Problem,
    proposal: Distribution | None,
    points: str,
    grain: int,
    groups: Any,
    size: Any,
    seed: jax.Array,
    tally: Tally,
    span: Any,
) -> tuple[Tally, Estimate]:
    loop = _loop(problem, proposal, points, grain, groups, size)
    tally = loop.resume(seed, tally, span[0], span[1], grain)
    return tally, concluded(loop, tally, 0)


class Runner:
    """Makes independent estimates, and counts their evaluations."""

    def __init__(self, problem: Problem, seed: jax.Array, grain: int, advance: Callable[[int], object]) -> None:
        self.problem, self.seed, self.grain, self.advance = problem, seed, grain, advance
        self.runs = self.spent = 0

    def largest(self, most: int) -> tuple[int, int]:
        """The groups, and their size, of the best run within `most` draws. Sizes are powers of two."""
        size = 1 << ((most // LEAST_GROUPS).bit_length() - 1)
        return min(most // self.grain * self.grain // size, MOST_GROUPS), size

    def run(self, candidate: Candidate, groups: int, size: int) -> Estimate:
        seed, n = bits.derive(self.seed, bits.Stream.RUNS, self.runs), groups * size
        plan = (
            self.problem,
            candidate.proposal,
            candidate.points,
            self.grain,
            np.int32(groups),
            np.int32(size),
        )
        tally = _empty(*plan)
        for first in range(0, n, _BLOCK):
            last = min(first + _BLOCK, n)
            tally, result = jax.block_until_ready(_resume(*plan, seed, tally, np.array([first, last], np.int32)))
            self.advance(last - first)
        self.runs, self.spent = self.runs + 1, self.spent + n
        return dataclasses.replace(result, evaluations=n)
