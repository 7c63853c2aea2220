"""A final run on the host: fresh draws from a frozen law, and what is made of the draws of any method."""

import functools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import jax
import numpy as np

from jaxis.core.arrays import log_sum, shares
from jaxis.core.pytree import Tree, size
from jaxis.diagnostics import rounding
from jaxis.diagnostics.status import Status, flag
from jaxis.engine.loop import Doubts
from jaxis.engine.points import PointSet
from jaxis.engine.summary import Fields
from jaxis.problems import Probability, Quantile, Risk
from jaxis.solver.compare.ranking import Standing
from jaxis.solver.estimate import risk
from jaxis.solver.laws.law import Standard
from jaxis.solver.runs import layout, pilots
from jaxis.solver.runs.ledger import Chunk, Ledger, outputs_of
from jaxis.solver.search.samples import sample_of
from jaxis.solver.task.clouds import Aim
from jaxis.solver.task.evaluator import Evaluator
from jaxis.solver.task.programs import Values, heights_of
from jaxis.solver.task.task import Task
from jaxis.targets.regions import Region
from jaxis.weighted.choosing import Reservoir, systematic

_GROUPS, _SMOOTH_GROUPS, _SMOOTH_GAIN = 16, 8, 8.0
"""With fewer groups, skew takes coverage down. Where Sobol points gain this much, their size matters more."""
_NEAR_PERFECT, _EVENING = 0.03, 0.6
"""Below this relative variance, strata get draws by this power of their shares, which costs the core a twentieth."""
_FAR_BELOW = 8.0
"""A draw is far from the mass if its log density is this much below that of any point that holds some."""
_MEASURED_DRAWS, _FEWEST_MEASURED, _RANGE_IN_WIDTHS = 256, 8, 5
"""Resampled draws show the width of the mass, of which so many normal ones span about that many deviations."""
_ENORMOUS = {"float64": math.log(1e30), "float32": math.log(1e12)}
"""Well short of where a heavy tail's quantiles overflow."""
_FAINT = 0.01
"""A point of the sample holds no mass if it has less than this share of an even weight."""


class Batch(NamedTuple):
    """Draws of any method. The mean of a term over s is unbiased."""

    z: np.ndarray
    values: Values
    log_s: np.ndarray
    group: np.ndarray
    far: Callable[[], np.ndarray] | None = None
    """Which are so far from the mass that the function may overflow there to no harm."""


class Run(NamedTuple):
    fields: Fields
    """Those of an `Estimate`."""
    n: int
    draws: tuple[Tree, np.ndarray, np.ndarray | None]
    """Points, log weights and signs."""
    log_integral: float
    """Of h."""
    forgiven: int
    """The draws that overflowed far from the mass."""
    seems_infinite: bool
    heavy: np.ndarray
    """Some draws, resampled by their part in the answer."""
    coarseness_in_float32: float
    fallback: str | None = None
    """The name of the method, if it is not importance sampling."""


def tallied(task: Task, aim: Aim, batches: Iterable[Batch], points: PointSet, weighted: bool = True) -> Run:
    evaluator, problem = task.evaluator, task.evaluator.problem
    ledger, reservoir = Ledger(evaluator, points), Reservoir(task.rng, evaluator.like.x)
    chunks: list[Chunk] = []
    log_sizes_seen = []
    log_total, forgiven = -math.inf, 0
    for batch in batches:
        chunk = Chunk.of(batch.values, batch.log_s, batch.group)
        if not evaluator.event and batch.far is not None and (lost := chunk.not_finite(problem.log)).any():
            lost &= batch.far()
            chunk = chunk.without(lost)
            forgiven += lost.sum()
        seen = evaluator.as_points(batch.z, batch.values)
        log_terms = np.nan_to_num(aim.log_h(seen) - batch.log_s, nan=-np.inf, neginf=-np.inf)
        log_total = np.logaddexp(log_total, log_sum(log_terms))
        log_sizes = 0 if ledger.self_normalized else aim._replace(mean_excesses=None).log_outputs(seen.heights).max(1)
        reservoir.add((batch.values.x, seen.score, _signs(evaluator, chunk), batch.z), chunk.log_weight + log_sizes)
        log_sizes_seen.append(_log_far_and_all(evaluator, chunk))
        if isinstance(problem, Risk):
            chunks.append(chunk)
        else:
            ledger.add(chunk, outputs_of(chunk.value, aim, evaluator))
    (x, scores, signs, z), log_weights = reservoir.sample()
    measurable = np.count_nonzero(log_weights > -np.inf) > _FEWEST_MEASURED
    heavy = systematic(task.rng, shares(log_weights), _MEASURED_DRAWS if measurable else 0)
    coarseness = _coarseness(evaluator, x, heavy, evaluator.epsilon)
    doubts = Doubts(weighted, coarseness=coarseness, dimension=evaluator.dimension)
    if isinstance(problem, Risk):
        fields, lowest = risk.measured(evaluator, chunks, points, doubts)
        log_weights = log_weights if ledger.self_normalized else np.where(scores >= lowest, log_weights, -np.inf)
    else:
        fields = ledger.concluded(doubts)
    fields["nonfinite"] = fields["nonfinite"] + forgiven
    log_far, log_all = log_sum(np.array(log_sizes_seen), 0)
    infinite = bool(log_far - log_all > math.log(_FAINT))
    fields["status"] |= flag(Status.HEAVY_TAIL, infinite)
    return Run(
        fields=fields,
        n=points.n,
        draws=(x, log_weights, signs),
        log_integral=float(log_total) - math.log(points.n),
        forgiven=int(forgiven),
        seems_infinite=infinite,
        heavy=z[heavy],
        coarseness_in_float32=_coarseness(evaluator, x, heavy, float(np.finfo(np.float32).eps)),
    )


def _signs(evaluator: Evaluator, chunk: Chunk) -> np.ndarray | None:
    """Of the integrand, if it is one real number."""
    plain = evaluator.event or evaluator.self_normalized or evaluator.problem.log
    return None if plain or size(evaluator.like.value) > 1 else np.sign(1.0 * jax.tree.leaves(chunk.value)[0].ravel())


def _log_far_and_all(evaluator: Evaluator, chunk: Chunk) -> np.ndarray:
    """The terms' total, and that of the enormous values too rare to happen. An infinite mean is made of those.

    Its estimate is otherwise finite and precise, since the floats end somewhere.
    """
    problem = evaluator.problem
    if problem.log or isinstance(problem, Probability | Quantile):
        return np.array([-np.inf, 0])
    log_sizes = heights_of(chunk.value, False, len(chunk.log_weight)).max(1)
    log_terms = np.nan_to_num(log_sizes + chunk.log_weight, nan=-np.inf, neginf=-np.inf, posinf=-np.inf)
    log_enormous = _ENORMOUS[evaluator.dtype.name]
    far = (log_sizes > log_enormous) & (chunk.log_weight < -log_enormous)
    return log_sum(np.array([np.where(far, log_terms, -np.inf), log_terms]))


def _coarseness(evaluator: Evaluator, x: Tree, heavy: np.ndarray, eps: float) -> float:
    """As `rounding.coarseness`, from the draws that hold the mass."""
    if any(function.blurred for function in evaluator.problem._functions()):
        return math.inf
    target = evaluator.problem.target
    if isinstance(target, Region) and not target._is_box:  # A matrix may have entries that only rounding moves.
        return 0.0
    worst = 0.0
    for leaf in jax.tree.leaves(x):
        if leaf.dtype.kind == "f" and len(heavy):
            low, high = leaf[heavy].min(0).astype(float), leaf[heavy].max(0).astype(float)
            half_gap = np.abs(low + high) / 2 * eps / 2
            width = (high - low) / _RANGE_IN_WIDTHS
            # A fixed input, or a count held as a float, has no width to resolve.
            worst = np.max(half_gap / width, where=width > 0, initial=worst)
    return worst if worst > rounding.ORDINARY * eps else 0.0


def sampled(standing: Standing, most: int) -> Run:
    """A run of nearly `most` evaluations."""
    trial = standing.best
    evaluator, law, task = trial.evaluator, trial.law, standing.task._replace(evaluator=trial.evaluator)
    most = min(most, risk.MOST_DRAWS) if isinstance(evaluator.problem, Risk) else most
    smooth = not evaluator.event and np.all(trial.independent > _SMOOTH_GAIN * trial.shown)
    groups = _SMOOTH_GROUPS if smooth else _GROUPS
    plan = layout.within(
        most // evaluator.batch * evaluator.batch, groups, _allocation(trial), pilots.width_of(evaluator)
    )
    far_below = functools.cache(lambda: _least_log_density(standing) - _FAR_BELOW)

    def batches() -> Iterator[Batch]:
        chunks = plan.draws(task.rng, law, evaluator.dimension)
        for z, log_factor, group in _in_whole_batches(chunks, evaluator.batch):
            log_q = law.log_density(z)
            yield Batch(z, evaluator.values(z), log_q - log_factor, group, lambda log_q=log_q: log_q < far_below())

    return tallied(
        task, standing.found.aim, batches(), PointSet("sobol", plan.n, plan.groups), not isinstance(law, Standard)
    )


def _allocation(trial: pilots.Trial) -> np.ndarray:
    """Each stratum's share of the draws. Once a law is near perfect, its small guards hold most of the error."""
    if trial.evaluator.event or trial.variance > _NEAR_PERFECT:
        return trial.law.shares
    evened = trial.law.shares**_EVENING
    return evened / evened.sum()


def _in_whole_batches(chunks: Iterable[layout.Drawn], batch: int) -> Iterator[layout.Drawn]:
    """The same draws, with what is left of each chunk carried to the next, so that only the last is padded."""
    left = None
    for chunk in chunks:
        chunk = chunk if left is None else layout.Drawn(*map(np.concatenate, zip(left, chunk, strict=True)))
        whole = len(chunk.z) // batch * batch
        left = layout.Drawn(*(field[whole:] for field in chunk))
        if whole:
            yield layout.Drawn(*(field[:whole] for field in chunk))
    if left is not None and len(left.z):
        yield left


def _least_log_density(standing: Standing) -> float:
    sample = sample_of(standing.task, standing.found, standing.pool)
    if sample is None or standing.best.rival is not None:
        return -math.inf
    return float(standing.best.law.log_density(sample.z[sample.weights > _FAINT / len(sample.z)]).min())
