"""Quantiles and shortfalls, from the weighted scores of a whole run.

Each error is that of a mean at the estimated quantile, which the engine's summary gives, carried over to the score.
"""

from collections.abc import Callable

import jax
import numpy as np

from jaxis.core.arrays import log_sum
from jaxis.core.pytree import float_type
from jaxis.diagnostics.status import Status
from jaxis.engine.loop import Doubts
from jaxis.engine.points import PointSet
from jaxis.engine.summary import Fields
from jaxis.problems import Risk, Shortfall
from jaxis.solver.evaluator import Evaluator
from jaxis.solver.ledger import Chunk, Ledger

MOST_DRAWS = 2**25
"""Every score of the final run is held."""
_WINDOW_ERRORS, _LEAST_WINDOW = 2.0, 0.02
"""The curve's slope is taken over this many errors of the tail, or over this share of it if that is more."""


def measured(evaluator: Evaluator, chunks: list[Chunk], points: PointSet, doubts: Doubts) -> tuple[Fields, float]:
    """The fields of an `Estimate`, and the lowest quantile."""
    problem = evaluator.problem
    assert isinstance(problem, Risk)
    tails = np.asarray(problem.tail, float).ravel()
    scores = np.concatenate([chunk.value for chunk in chunks]).astype(float)
    log_weights = np.concatenate([chunk.log_weight for chunk in chunks]).astype(float)
    log_total = log_sum(log_weights) if evaluator.self_normalized else np.log(points.n)
    order = np.argsort(-np.nan_to_num(scores, nan=-np.inf, posinf=np.inf, neginf=-np.inf))
    scores, above = scores[order], np.cumsum(np.exp(log_weights[order] - log_total))

    def quantile(tails: np.ndarray) -> np.ndarray:
        return scores[np.minimum(np.searchsorted(above, tails, side="right"), len(scores) - 1)]

    def mean(outputs: Callable[[np.ndarray], np.ndarray]) -> Fields:
        ledger = Ledger(evaluator, points)
        for chunk in chunks:
            ledger.add(chunk, outputs(chunk.value[:, None]))
        return ledger.concluded(doubts)

    at = quantile(tails)
    fields = mean(lambda score: score >= at)
    failed = np.isnan(fields["value"])
    if isinstance(problem, Shortfall):
        # Rockafellar and Uryasev's formula, which an error in the quantile does not move to first order.
        excess = mean(lambda score: np.where(score > at, score - at, 0))
        value, stderr = at + excess["value"] / tails, excess["stderr"] / tails
        # An atom at the top leaves no excess, and that is no failure.
        fields = {**excess, "status": fields["status"] | excess["status"] & ~Status.NO_HITS.value}
    else:
        # Woodruff's interval, which also holds at an atom.
        error = np.nan_to_num(fields["rel_stderr"], nan=1).clip(max=1)
        window = np.maximum(_WINDOW_ERRORS * error, _LEAST_WINDOW)
        rise = quantile(tails * np.exp(-window)) - quantile(tails * np.exp(window))
        value, stderr = at, rise / (2 * window) * error
    value = np.where(failed, np.nan, value)
    stderr = np.maximum(stderr, np.abs(value) * np.finfo(float_type()).eps / 2)
    own = {"value": value, "stderr": stderr, "log_value": np.log(np.abs(value)), "rel_stderr": stderr / np.abs(value)}
    return fields | jax.tree.map(lambda field: field.reshape(problem.tail.shape), own), float(at.min())
