"""From a run's draws to its estimate, by the engine's own moments and summary, run on the host."""

from typing import NamedTuple

import jax
import numpy as np

from jaxis.core.pytree import Tree
from jaxis.engine import moments, summary, terms
from jaxis.engine.loop import LANES, Doubts, Tally
from jaxis.engine.points import PointSet
from jaxis.engine.summary import Fields
from jaxis.problems import Probability
from jaxis.solver.task.clouds import Aim
from jaxis.solver.task.evaluator import Evaluator
from jaxis.solver.task.programs import Values

_MASS_BEYOND = 10.0
"""Past the last float before a singular limit lies up to about this many times the mass that the float stands for."""


class Chunk(NamedTuple):
    """Some draws, along a first axis. `value` is the score for an event."""

    log_weight: np.ndarray
    value: Tree
    mark: np.ndarray | None
    group: np.ndarray

    @classmethod
    def of(cls, values: Values, log_s: np.ndarray, group: np.ndarray) -> "Chunk":
        log_weight = np.where(values.log_density == -np.inf, -np.inf, values.log_density - log_s)
        return cls(log_weight, values.value, values.mark, group)

    def without(self, dropped: np.ndarray) -> "Chunk":
        return self._replace(log_weight=np.where(dropped, -np.inf, self.log_weight))

    def not_finite(self, log: bool) -> np.ndarray:
        leaves = [leaf.reshape(len(leaf), -1) for leaf in jax.tree.leaves(self.value)]
        finite = np.all([np.all(leaf < np.inf if log else np.isfinite(leaf), 1) for leaf in leaves], 0)
        return ~(self.log_weight < np.inf) | (~finite & (self.log_weight > -np.inf))


class Ledger:
    """The moments of a run so far."""

    def __init__(self, evaluator: Evaluator, points: PointSet) -> None:
        self.problem, self.points = evaluator.problem, points
        self.self_normalized, self.may_fail = evaluator.self_normalized, evaluator.may_fail
        self.tally: Tally | None = None

    def add(self, chunk: Chunk, outputs: Tree) -> None:
        outputs = jax.tree.map(lambda leaf: leaf if leaf.dtype == bool else leaf.astype(float), outputs)
        outputs = jax.tree.map(lambda leaf: np.moveaxis(leaf, 0, -1), outputs)
        drawn = terms.Drawn(chunk.log_weight, outputs, mark=chunk.mark)
        shapes = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[:-1], leaf.dtype), outputs)
        self.form = terms.Form(shapes, self.problem.log, self.self_normalized, may_fail=self.may_fail)
        drawn, marks = terms.without_failures(self.form, drawn)
        if self.tally is None:
            pivot, first = terms.pivot(self.form, drawn) if self.self_normalized else None, 0
        else:
            pivot, first = self.tally.pivot, int(self.tally.moments.draws)

        present, lanes = np.unique(chunk.group), min(self.points.n, LANES)
        membership = 1.0 * (chunk.group[:, None] == present)
        rows = terms.rows(self.form, drawn, pivot)
        new = moments.of_chunk(rows, self.form.paired, membership, lanes, first % lanes, marks)
        new = moments.among_all(new, present, self.points.groups)
        self.tally = Tally(new if self.tally is None else moments.merge(self.tally.moments, new), pivot)

    def variances(self) -> tuple[np.ndarray, np.ndarray]:
        """Each row's relative variance for one draw: as if draws were independent, and as the groups show it."""
        assert self.tally is not None
        m, groups = self.tally.moments, self.points.groups
        shown = np.sum(m.group_offset**2, 1) * self.points.n * groups / (groups - 1)
        return m.variance / m.magnitude**2, shown / m.magnitude**2

    def summarized(self) -> Fields:
        """The values and their errors."""
        assert self.tally is not None
        return summary.summarize(self.tally, self.form, self.points, Doubts())

    def concluded(self, doubts: Doubts) -> Fields:
        """The fields of an `Estimate`."""
        assert self.tally is not None
        tallied = self.tally.moments
        tally = self.tally._replace(moments=tallied._replace(rounded=_MASS_BEYOND * tallied.rounded))
        return summary.conclude(tally, self.form, self.points, doubts)


def form_of(evaluator: Evaluator) -> terms.Form:
    """That of the engine's rows for the problem."""
    problem, like = evaluator.problem, evaluator.like.value
    like = jax.ShapeDtypeStruct(problem.threshold.shape, bool) if isinstance(problem, Probability) else like
    return terms.Form(like, problem.log, evaluator.self_normalized)


def outputs_of(value: Tree, aim: Aim, evaluator: Evaluator) -> Tree:
    """What is averaged: an event's indicators in place of its score."""
    if aim.thresholds is None:
        return value
    if aim.mean_excesses is not None:
        return np.exp(aim.log_outputs(value[:, None]))
    like = getattr(evaluator.problem, "threshold", aim.thresholds)
    return (value[:, None] > aim.thresholds).reshape(len(value), *like.shape)
