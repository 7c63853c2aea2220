"""The final run: fresh draws from a frozen law, to a budget or to a tolerance."""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import jax
import numpy as np

from jaxis.core.arrays import log_sum, on_host, shares
from jaxis.core.pytree import Tree, size
from jaxis.diagnostics import rounding
from jaxis.diagnostics.status import Status, flag
from jaxis.engine.loop import Doubts
from jaxis.engine.points import PointSet
from jaxis.engine.summary import Fields
from jaxis.problems import Probability, Quantile, Risk
from jaxis.solver import layout, pilots, risk
from jaxis.solver.evaluator import Evaluator
from jaxis.solver.families.law import Law, Standard
from jaxis.solver.ledger import Chunk, Ledger, Reservoir, outputs_of
from jaxis.solver.programs import Values, heights_of
from jaxis.solver.sampling import systematic
from jaxis.solver.search import Search
from jaxis.targets.regions import Region

_GROUPS, _SMOOTH_GROUPS, _SMOOTH_GAIN = 16, 10, 8.0
"""With fewer groups, skew takes coverage down. Where Sobol points gain this much, their size matters more."""
_NEAR_PERFECT, _EVENING = 0.03, 0.6
"""Below this relative variance, strata get draws by this power of their shares, which costs the core a twentieth."""
_FAR_BELOW = 8.0
"""A draw is far from the mass if its log density is this much below that of any point that holds some."""
_MARGIN = 1.6
"""A run aims this far below the tolerance, so that whether it is kept hardly depends on its draws."""
_FIRST_PILOTS, _MOST_GROWTH = 4, 8
"""The first run is as long as so many pilots. An error may fall faster than a root, so runs grow step by step."""
_MOST_EXCESS = 1e6
"""Keeps the size that a run with no hits asks for finite."""
_FASTEST_RATE = 1.5
"""No point set does better than an error of n to minus this power."""
_LONG_RUN = 2**18
"""A shorter one says too little about the rate to give up on."""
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
    far: np.ndarray | bool = False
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
    fallback: str | None = None
    """The name of the method, if it is not importance sampling."""


def tallied(
    search: Search, evaluator: Evaluator, batches: Iterable[Batch], points: PointSet, weighted: bool = True
) -> Run:
    aim, problem = search.aim, evaluator.problem
    ledger, reservoir = Ledger(evaluator, points), Reservoir(search.rng, evaluator.like.x)
    chunks: list[Chunk] = []
    log_sizes_seen = []
    log_total, forgiven = -math.inf, 0
    for batch in batches:
        chunk = Chunk.of(batch.values, batch.log_s, batch.group)
        if not evaluator.event:
            lost = chunk.not_finite(problem.log) & batch.far
            chunk = chunk.without(lost)
            forgiven += lost.sum()
        seen = evaluator.as_points(batch.z, batch.values)
        log_terms = np.nan_to_num(aim.log_h(seen) - batch.log_s, nan=-np.inf, neginf=-np.inf)
        log_total = np.logaddexp(log_total, log_sum(log_terms))
        log_sizes = 0 if ledger.self_normalized else aim._replace(mean_excesses=None).log_outputs(seen.heights).max(1)
        reservoir.add((batch.values.x, seen.score, _signs(evaluator, chunk)), chunk.log_weight + log_sizes)
        log_sizes_seen.append(_log_far_and_all(evaluator, chunk))
        if isinstance(problem, Risk):
            chunks.append(chunk)
        else:
            ledger.add(chunk, outputs_of(chunk.value, aim, evaluator))
    (x, scores, signs), log_weights = reservoir.sample()
    coarseness = _coarseness(search.rng, evaluator, x, log_weights)
    doubts = Doubts(weighted, coarseness=coarseness, dimension=evaluator.dimension)
    if isinstance(problem, Risk):
        fields, lowest = risk.measured(evaluator, chunks, points, doubts)
        log_weights = log_weights if ledger.self_normalized else np.where(scores >= lowest, log_weights, -np.inf)
    else:
        fields = ledger.concluded(doubts)
    fields["nonfinite"] = fields["nonfinite"] + forgiven
    log_far, log_all = log_sum(np.array(log_sizes_seen), 0)
    fields["status"] |= flag(Status.HEAVY_TAIL, log_far - log_all > math.log(_FAINT))
    return Run(fields, points.n, (x, log_weights, signs), float(log_total) - math.log(points.n), int(forgiven))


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


def _coarseness(rng: np.random.Generator, evaluator: Evaluator, x: Tree, log_weights: np.ndarray) -> float:
    """As `rounding.coarseness`, from the draws that hold the mass."""
    if any(function.blurred for function in evaluator.problem._functions()):
        return math.inf
    target = evaluator.problem.target
    if isinstance(target, Region) and not target._is_box:  # A matrix may have entries that only rounding moves.
        return 0.0
    eps, worst = evaluator.epsilon, 0.0
    if np.count_nonzero(log_weights > -np.inf) <= _FEWEST_MEASURED:
        return 0.0
    heavy = systematic(rng, shares(log_weights), _MEASURED_DRAWS)
    for leaf in jax.tree.leaves(x):
        if leaf.dtype.kind == "f":
            low, high = leaf[heavy].min(0).astype(float), leaf[heavy].max(0).astype(float)
            half_gap = np.abs(low + high) / 2 * eps / 2
            width = (high - low) / _RANGE_IN_WIDTHS
            # A fixed input, or a count held as a float, has no width to resolve.
            worst = np.max(half_gap / width, where=width > 0, initial=worst)
    return worst if worst > rounding.ORDINARY * eps else 0.0


def sampled(search: Search, trial: pilots.Trial, most: int) -> Run:
    """A run of nearly `most` evaluations."""
    evaluator, law = trial.evaluator, trial.law
    most = min(most, risk.MOST_DRAWS) if isinstance(evaluator.problem, Risk) else most
    smooth = not evaluator.event and np.all(trial.independent > _SMOOTH_GAIN * trial.shown)
    groups = _SMOOTH_GROUPS if smooth else _GROUPS
    plan = layout.within(
        most // evaluator.batch * evaluator.batch, groups, _allocation(trial), pilots.width_of(evaluator)
    )
    far_below = _least_log_density(search, law) - _FAR_BELOW if evaluator is search.evaluator else -math.inf

    def batches() -> Iterator[Batch]:
        chunks = plan.draws(search.rng, law, evaluator.dimension)
        for z, log_factor, group in _in_whole_batches(chunks, evaluator.batch):
            log_q = law.log_density(z)
            yield Batch(z, evaluator.values(z), log_q - log_factor, group, log_q < far_below)

    return tallied(search, evaluator, batches(), PointSet("sobol", plan.n, plan.groups), not isinstance(law, Standard))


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


def _least_log_density(search: Search, law: Law) -> float:
    sample = search.sample()
    if sample is None:
        return -math.inf
    return float(law.log_density(sample.z[sample.weights > _FAINT / len(sample.z)]).min())


class Tolerance(NamedTuple):
    rtol: float
    atol: float

    def excess(self, fields: Fields) -> float:
        """The largest ratio of a standard error to what is allowed, even where they underflow."""
        stderr, log_value = on_host(fields["stderr"]), on_host(fields["log_value"])
        log_stderr = np.where(stderr > 0, np.log(stderr), np.log(on_host(fields["rel_stderr"])) + log_value)
        ratios = np.exp(log_stderr - np.maximum(np.log(self.rtol) + log_value, np.log(self.atol)))
        if "log_normalizer_stderr" in fields and self.rtol:
            ratios = np.append(ratios, fields["log_normalizer_stderr"] / self.rtol)
        return float(np.where(np.isnan(ratios), np.inf, ratios).max())


def to_tolerance(search: Search, trial: pilots.Trial, tolerance: Tolerance, *, insist: bool) -> Run:
    """Each run sizes the next. Only one that was sized to succeed may end the search.

    To stop at the first run whose error happens to look small would make the interval too short.
    """
    least = _FIRST_PILOTS * pilots.least_draws(trial.evaluator)
    n, needed = least, math.inf
    while 2 * n <= search.budget.left:
        run = sampled(search, trial, n)
        excess = tolerance.excess(run.fields)
        hopeless = n >= _LONG_RUN and n * excess ** (1 / _FASTEST_RATE) > search.budget.left
        succeeded = n >= needed and excess <= 1
        cannot_improve = run.n < n // 2 or run.fields["status"] & Status.NOT_FINITE  # A risk measure's run is capped.
        if succeeded or cannot_improve or (hopeless and not insist):
            return run
        search.piloted += trial.evaluator.cost(run.n)
        needed = run.n * (_MARGIN * min(excess, _MOST_EXCESS)) ** 2
        n = max(math.ceil(min(needed, _MOST_GROWTH * n)), least)
    return sampled(search, trial, search.budget.left)
