"""The compiled loop of `tune`: draw, temper, step, and keep what is best."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import Mesh

from jaxis.core import bits
from jaxis.core.noise import Noise
from jaxis.core.pytree import Static, float_type, ravel, select, size, unravel
from jaxis.diagnostics import support
from jaxis.diagnostics.status import Status, flag
from jaxis.distributions.base import Distribution
from jaxis.distributions.custom import Family
from jaxis.distributions.warped import Warped
from jaxis.problems import Problem
from jaxis.results import History, Tuned
from jaxis.tuning import batch, descent, grid
from jaxis.tuning.batch import Batch, Findings, Setting
from jaxis.tuning.descent import Descent

_SEARCH_FACTORS = (1.0, 2.0, 0.1, 4.0)
"""While no draw hits, the wide draws cycle through these multiples of their width."""
_NOISE_AT_ONCE = 2**17
"""Numbers. A CPU's threads take longer to start on one step's noise than to make it."""
_GRID_PASSES = 2
"""Lepage's rule is damped, so each batch can serve it twice, reweighted."""
_UNTRUSTED = 1e3
"""Added to the loss of a tempered step, so that it is the best only if all of them are tempered."""
_HOPELESS_LOSS, _SETBACK = 30.0, 2.0
"""No step's loss counts for more than this, and a run whose last losses lie so far above its best has fallen back."""
_LATE_SHARE = 4
"""The last of this many parts of the steps is averaged, which removes the noise of a constant learning rate."""
_TEMPERING_MEMORY = 0.2
"""The least weight of the last step in the running share of tempered ones, so that a late arrival counts."""
_CHECKED_POINTS, _LONGEST_LEAP = 16, 100.0
"""A step after which so many draws lose this much log density on average, beyond 1 for each dimension, has diverged."""


class Settings(NamedTuple):
    optimizer: Static
    steps: int
    n: int
    objective: Static
    freeze: tuple[str, ...]
    mesh: Mesh | None = None


class Progress(NamedTuple):
    """What the run has seen, as floats."""

    best_loss: jax.Array | float = jnp.inf
    recent_loss: jax.Array | float = 0.0
    recent_tempering: jax.Array | float = 0.0
    averaged: jax.Array | float = 0.0
    """The steps in the average."""
    misses: jax.Array | float = 0.0
    """Steps in a row with no point to learn from."""
    broken: jax.Array | float = 0.0
    nonfinite: jax.Array | float = 0.0
    log_failed: jax.Array | float = -jnp.inf
    log_found: jax.Array | float = -jnp.inf


class State(NamedTuple):
    """Each law is one vector of the numbers that move, and `Progress` is another: XLA makes a kernel of every array."""

    law: jax.Array
    average: jax.Array
    best: jax.Array
    descent: Descent | None
    progress: jax.Array


class Tuning:
    """A tuning run, built while tracing."""

    def __init__(self, problem: Problem, proposal: Distribution, settings: Settings) -> None:
        self.given, self.settings = lax.stop_gradient(proposal), settings
        self.setting, start = Setting.of(problem, self.given, settings.objective.value, settings.n, settings.mesh)
        self.refines = grid.grid_of(start) is not None
        self.setting = self.setting._replace(objective="grid") if self.refines else self.setting
        self.coordinates = descent.free_coordinates(start, settings.freeze)
        if not self.refines and not jax.tree.leaves(self.coordinates):
            raise ValueError(
                f"proposal has no free parameter to tune: it is a fixed {type(start).__name__}, or freeze names them "
                "all. Use a Normal, a Mixture or a Vegas grid, or pass your own parameters as jaxis.Family."
            )
        dimension = size(self.coordinates if isinstance(start, Family) else start._template())
        along_path = settings.objective.value == "reverse_kl"
        default = descent.default_optimizer(max(dimension, 1), settings.steps, along_path)
        self.optimizer = settings.optimizer.value or default
        if along_path and descent.uses_lbfgs(descent.begin(self.optimizer, self.coordinates)):
            raise ValueError(
                "objective='reverse_kl' cannot use optax.lbfgs, whose line search would need the integrand at new "
                "points: use another optimizer, or run lbfgs on jaxis.loss in a loop of your own"
            )
        # A free parameter gets one value for each coordinate, even if it was given as a scalar.
        stepped = start._moved(jax.tree.map(jnp.zeros_like, self.coordinates))
        pairs = list(zip(jax.tree.leaves(start), jax.tree.leaves(stepped), strict=True))
        self.moving = [old.dtype == float_type() and (self.refines or old is not new) for old, new in pairs]
        self.start = jax.tree.map(lambda old, new: old if old.shape == new.shape else new, start, stepped)

    def _packed(self, law: Distribution) -> jax.Array:
        return ravel([leaf for leaf, moves in zip(jax.tree.leaves(law), self.moving, strict=True) if moves])

    def _unpacked(self, numbers: jax.Array) -> Distribution:
        """Leading axes of `numbers` go in front of every array."""
        leaves, structure = jax.tree.flatten(self.start)
        pairs = list(zip(leaves, self.moving, strict=True))
        moved = iter(unravel(numbers, [leaf for leaf, moves in pairs if moves]))
        leaves = [next(moved) if moves else lax.broadcast(leaf, numbers.shape[:-1]) for leaf, moves in pairs]
        return jax.tree.unflatten(structure, leaves)

    def begin(self) -> State:
        law = self._packed(self.start)
        optimizing = None if self.refines else descent.begin(self.optimizer, self.coordinates)
        return State(law=law, average=law, best=law, descent=optimizing, progress=jnp.array(Progress(), float_type()))

    def steps(self, key: jax.Array, state: State, indices: jax.Array) -> tuple[State, jax.Array]:
        """The state after some steps, and their rows of the history."""
        most = _NOISE_AT_ONCE // (self.settings.n * max(self.start._facts().width, 1))
        length = max(length for length in range(1, max(most, 1) + 1) if len(indices) % length == 0)
        noise_of = jax.vmap(functools.partial(batch.noise_of, self.setting, self.start, bits.seed_of(key)))

        def block(state: State, indices: jax.Array) -> tuple[State, jax.Array]:
            return lax.scan(lambda state, each: self._step(state, *each), state, (indices, noise_of(indices)))

        state, rows = lax.scan(block, state, indices.reshape(-1, length))
        return state, rows.reshape(len(indices), -1)

    def _step(self, state: State, index: jax.Array, source: Noise) -> tuple[State, jax.Array]:
        q, before = self._unpacked(state.law), Progress(*state.progress)
        search = jnp.array(_SEARCH_FACTORS)[jnp.int32(before.misses) % len(_SEARCH_FACTORS)]
        drawn = batch.draw(self.setting, q, source, search)
        if state.descent is None:
            seen, optimizing = drawn.finish(drawn.scored(q), temper=True), None
            moved = grid.refined(q, seen.x, seen.log_weights, seen.log_s, _GRID_PASSES)
        else:
            moved, optimizing, seen = descent.descend(self.optimizer, q, state.descent, drawn)

        found = seen.findings
        broken = (before.broken > 0) | (found.informed & ~self._is_sane(moved, seen))
        accepted = found.informed & ~broken
        law, optimizing = select(accepted, (self._packed(moved), optimizing), (state.law, state.descent))
        after = self._progressed(before, found, index)._replace(broken=broken)
        average = _towards(state.average, law, 1 / after.averaged)
        best = jnp.where(after.best_loss < before.best_loss, state.law, state.best)
        row = jnp.concatenate([jnp.stack([found.relative_variance, found.ess]), state.law])
        progress = jnp.array(after, float_type())
        return State(law=law, average=average, best=best, descent=optimizing, progress=progress), row

    def _progressed(self, before: Progress, found: Findings, index: jax.Array) -> Progress:
        first_late = self.settings.steps - max(self.settings.steps // _LATE_SHARE, 1)
        recency = 1 / jnp.maximum(index - first_late + 1, 1).astype(found.ess.dtype)
        tempering_recency = jnp.maximum(recency, _TEMPERING_MEMORY)
        loss = jnp.where(jnp.isnan(found.loss), jnp.inf, found.loss)
        return Progress(
            best_loss=jnp.fmin(before.best_loss, loss + _UNTRUSTED * found.tempered),
            recent_loss=_towards(before.recent_loss, jnp.fmin(loss, _HOPELESS_LOSS), recency),
            recent_tempering=_towards(before.recent_tempering, found.tempered * 1.0, tempering_recency),
            averaged=jnp.where((index <= first_late) | (before.recent_tempering > 0.5), 1, before.averaged + 1),
            misses=jnp.where(found.informed, 0, before.misses + 1),
            nonfinite=before.nonfinite + found.nonfinite,
            log_failed=jnp.maximum(before.log_failed, found.log_failed),
            log_found=jnp.maximum(before.log_found, found.log_found),
        )

    def _is_sane(self, moved: Distribution, seen: Batch) -> jax.Array:
        """Whether a step left the proposal finite, and still within reach of the last one's draws."""
        x, log_q = jax.tree.map(lambda leaf: leaf[-_CHECKED_POINTS:], (seen.x, seen.log_q))
        return jnp.mean(log_q - jax.vmap(moved._log_prob)(x)) < _LONGEST_LEAP + size(self.start._template())

    def _in_place(self, numbers: jax.Array) -> Distribution:
        law, chart = self._unpacked(numbers), self.setting.chart
        if chart is None:
            return law
        return Warped(law, jax.tree.map(lambda leaf: lax.broadcast(leaf, numbers.shape[:-1]), chart))

    def finish(self, state: State, rows: jax.Array) -> tuple[Tuned, jax.Array]:
        """The result, and the count of values that were not finite."""
        last = Progress(*state.progress)
        broken, tempered = last.broken > 0, last.recent_tempering > 0.5
        no_hits = (last.best_loss == jnp.inf) & ~broken
        fell_back = (last.best_loss < _UNTRUSTED / 2) & (last.recent_loss > last.best_loss + _SETBACK)
        diverged = broken | (fell_back & tempered & (not self.refines))
        status = (
            flag(Status.NO_HITS, no_hits)
            | flag(Status.DIVERGED, diverged)
            | flag(Status.NOT_CONVERGED, tempered & ~no_hits & ~diverged)
            | flag(Status.NOT_FINITE, last.log_failed > last.log_found)
            | flag(Status.SUPPORT_NOT_COVERED, support.uncovered(self.setting.problem, self.given))
        )
        tuned = Tuned(
            proposal=self._in_place(jnp.where(no_hits | diverged, state.best, state.average)),
            history=History(rows[:, 0], rows[:, 1], self._in_place(rows[:, 2:])),
            status=status,
            evaluations=self.settings.steps * self.settings.n,
        )
        return tuned, jnp.asarray(last.nonfinite)


def _towards(old: jax.Array | float, new: jax.Array, share: jax.Array | float) -> jax.Array:
    """A running mean, which leaves a value that does not change exactly as it is."""
    return jnp.where((old == new) | (share == 1), new, old + share * (new - old))
