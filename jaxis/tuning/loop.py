"""The compiled loop of `tune`: draw, temper, step, and keep what is best."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxis.core import bits
from jaxis.core.arrays import effective_size
from jaxis.core.pytree import Static, Tree, select, size
from jaxis.diagnostics import support
from jaxis.diagnostics.status import Status, flag
from jaxis.distributions.base import Distribution, draws
from jaxis.distributions.custom import Family
from jaxis.distributions.vegas import Vegas
from jaxis.distributions.warped import Warped
from jaxis.problems import Problem, matched
from jaxis.results import History, Tuned
from jaxis.tuning import descent, grid, objectives, tempering

_SEARCH_FACTORS = (1.0, 2.0, 0.1, 4.0)
"""While no draw hits, the wide draws cycle through these multiples of their width."""
_GRID_PASSES = 2
"""Lepage's rule is damped, so each batch can serve it twice, reweighted."""
_UNTRUSTED = 1e3
"""Added to the loss of a tempered step, so that it is the best only if all of them are tempered."""


class Settings(NamedTuple):
    optimizer: Static
    steps: int
    n: int
    objective: str
    freeze: tuple[str, ...]


class State(NamedTuple):
    proposal: Distribution
    descent: descent.Descent | None
    average: Distribution
    """Of the last steps, which removes the noise of a constant learning rate."""
    averaged: jax.Array
    best: Distribution
    best_loss: jax.Array
    recent_loss: jax.Array
    recent_tempering: jax.Array
    misses: jax.Array
    broken: jax.Array
    nonfinite: jax.Array
    log_failed: jax.Array
    log_found: jax.Array


class Tuning:
    """A tuning run, built while tracing. A `Warped` proposal is tuned in its own coordinates."""

    def __init__(self, problem: Problem, proposal: Distribution, settings: Settings) -> None:
        self.problem, self.given, self_normalized = matched(*lax.stop_gradient((problem, proposal)))
        self.settings, self.integrand = settings, objectives.Integrand(self.problem.log, self_normalized)
        self.chart: Distribution | None
        start, self.chart = (
            (self.given.base, self.given.chart) if isinstance(self.given, Warped) else (self.given, None)
        )
        self.refines = grid.grid_of(start) is not None
        self.coordinates = descent.free_coordinates(start, settings.freeze)
        if not self.refines and not jax.tree.leaves(self.coordinates):
            raise ValueError(
                f"proposal has no free parameter to tune: it is a fixed {type(start).__name__}, or freeze names them "
                "all. Use a Normal, a Mixture or a Vegas grid, or pass your own parameters as jaxis.Family."
            )
        dimension = size(self.coordinates if isinstance(start, Family) else start._template())
        self.optimizer = settings.optimizer.value or descent.default_optimizer(max(dimension, 1), settings.steps)
        # A free parameter gets one value for each coordinate, even if it was given as a scalar.
        stepped = start._moved(jax.tree.map(jnp.zeros_like, self.coordinates))
        self.start = jax.tree.map(lambda old, new: old if old.shape == new.shape else new, start, stepped)

    def begin(self) -> State:
        optimizing = None if self.refines else descent.begin(self.optimizer, self.coordinates)
        zero, never = jnp.zeros(()), jnp.full((), jnp.inf, jnp.zeros(()).dtype)
        return State(
            self.start,
            optimizing,
            self.start,
            zero,
            self.start,
            never,
            zero,
            zero,
            jnp.int32(0),
            jnp.array(False),
            zero,
            -never,
            -never,
        )

    def _draw(self, seed: jax.Array, state: State) -> tuple[Tree, jax.Array, jax.Array]:
        """Points, with their log q and log s. A quarter come from a wider q, and show where q is too narrow."""
        n, q = self.settings.n, state.proposal
        if isinstance(q, Vegas):
            return grid.stratified_draws(q, seed, n)
        factor = 1 + 2 / math.sqrt(size(q._template()))
        wide = q._widened(factor * jnp.array(_SEARCH_FACTORS)[state.misses % len(_SEARCH_FACTORS)])
        if all(a is b for a, b in zip(jax.tree.leaves(q), jax.tree.leaves(wide), strict=True)) or n < 4:
            x = draws(q, seed, n)
            log_q = jax.vmap(q._log_prob)(x)
            return x, log_q, log_q
        # Stacked, the two laws share one compiled sampler and density.
        both = jax.tree.map(lambda *pair: jnp.stack(pair), q, wide)
        seeds = jax.vmap(lambda part: bits.derive(seed, bits.Stream.WIDE, part))(jnp.arange(2))
        x = jax.vmap(lambda law, seed: draws(law, seed, n - n // 4))(both, seeds)
        x = jax.tree.map(lambda leaf: jnp.concatenate([leaf[0], leaf[1, : n // 4]]), x)
        log_q, log_wide = jax.vmap(lambda law: jax.vmap(law._log_prob)(x))(both)
        return x, log_q, jnp.logaddexp(log_q + math.log1p(-(n // 4) / n), log_wide + math.log(n // 4 / n))

    def step(self, seed: jax.Array, state: State, index: jax.Array) -> tuple[State, History]:
        q, goal = state.proposal, math.sqrt(self.settings.n)
        x, log_q, log_s = self._draw(bits.derive(seed, bits.Stream.TUNING, index), state)
        seen = objectives.observe(self.problem, x, self.chart)
        true_weights = self.integrand.log_magnitude(seen, log_s) - log_s
        hit = jnp.any(true_weights > -jnp.inf) & (seen.score is None or jnp.any(seen.score > 0))
        ess = effective_size(true_weights)
        record = History(self.integrand.relative_variance(seen, log_s, log_q), ess, self._in_place(q))

        level = (
            jnp.zeros(()) if seen.score is None else tempering.levels_passed_by(seen.score, np.array(round(2 * goal)))
        )
        log_weights = self.integrand.log_magnitude(tempering.at_level(seen, level), log_s) - log_s
        eased, power = tempering.flattened(log_weights, goal)
        tempered = (level < 0) | ((power < 1) & (not self.refines))

        if state.descent is None:
            moved, optimizing = grid.refined(q, x, log_weights, log_s, _GRID_PASSES), None
        else:
            variance = (power == 1) & (self.settings.objective == "variance")

            def loss(candidate: Distribution) -> jax.Array:
                return objectives.loss(eased, jax.vmap(candidate._log_prob)(x) - log_s, log_q - log_s, variance)

            moved, optimizing = descent.descend(self.optimizer, q, state.descent, loss)
        informed = jnp.any(log_weights > -jnp.inf)
        broken = state.broken | (informed & ~self._is_sane(moved, x, log_q))
        moved, optimizing = select(informed & ~broken, (moved, optimizing), (q, state.descent))

        seen_loss = objectives.log_second_moment(true_weights, log_q - log_s)
        if self.settings.objective == "kl":
            seen_loss = jnp.sum(jax.scipy.special.xlogy(*[jax.nn.softmax(true_weights)] * 2))
            seen_loss += objectives.loss(true_weights, log_q - log_s, log_q - log_s, False)
        rank = jnp.where(hit & ~jnp.isnan(seen_loss), seen_loss + _UNTRUSTED * tempered, jnp.inf)
        first_late = self.settings.steps - max(self.settings.steps // 4, 1)
        recency = 1 / jnp.maximum(index - first_late + 1, 1).astype(ess.dtype)
        averaged = jnp.where((index <= first_late) | (state.recent_tempering > 0.5), 1, state.averaged + 1)
        return State(
            proposal=moved,
            descent=optimizing,
            average=select(
                averaged == 1,
                moved,
                jax.tree.map(lambda a, b: _towards(a, b, 1 / averaged), state.average, moved),
            ),
            averaged=averaged,
            best=select(rank < state.best_loss, q, state.best),
            best_loss=jnp.minimum(rank, state.best_loss),
            recent_loss=_towards(state.recent_loss, jnp.minimum(jnp.nan_to_num(seen_loss, nan=30), 30), recency),
            recent_tempering=_towards(state.recent_tempering, tempered * 1.0, jnp.maximum(recency, 0.2)),
            misses=jnp.where(informed, 0, state.misses + 1),
            broken=broken,
            nonfinite=state.nonfinite + jnp.sum(seen.log_failed > -jnp.inf),
            log_failed=jnp.maximum(state.log_failed, jnp.max(seen.log_failed - log_s)),
            log_found=jnp.maximum(state.log_found, jnp.max(true_weights)),
        ), record

    def _is_sane(self, moved: Distribution, x: Tree, log_q: jax.Array) -> jax.Array:
        """Whether a step left the proposal finite, and still within reach of the last one's draws."""
        few = jax.tree.map(lambda leaf: leaf[:16], x)
        divergence = jnp.mean(log_q[:16] - jax.vmap(moved._log_prob)(few))
        return divergence < 100 + size(self.start._template())

    def _in_place(self, proposal: Distribution) -> Distribution:
        return proposal if self.chart is None else Warped(proposal, self.chart)

    def finish(self, state: State, history: History) -> Tuned:
        no_hits = (state.best_loss == jnp.inf) & ~state.broken
        fell_back = (state.best_loss < _UNTRUSTED / 2) & (state.recent_loss > state.best_loss + 2)
        diverged = state.broken | (fell_back & (state.recent_tempering > 0.5) & (not self.refines))
        status = (
            flag(Status.NO_HITS, no_hits)
            | flag(Status.DIVERGED, diverged)
            | flag(Status.NOT_CONVERGED, (state.recent_tempering > 0.5) & ~no_hits & ~diverged)
            | flag(Status.NOT_FINITE, state.log_failed > state.log_found)
            | flag(Status.SUPPORT_NOT_COVERED, support.uncovered(self.problem, self.given))
        )
        proposal = self._in_place(select(no_hits | diverged, state.best, state.average))
        return Tuned(
            proposal=proposal,
            history=history,
            status=status,
            evaluations=self.settings.steps * self.settings.n,
        )


def _towards(old: Any, new: Any, share: jax.Array) -> Any:
    """A running mean, which leaves a value that does not change exactly as it is."""
    if not jnp.issubdtype(old.dtype, jnp.floating):
        return new
    return jnp.where(old == new, new, old + share * (new - old)).astype(old.dtype)
