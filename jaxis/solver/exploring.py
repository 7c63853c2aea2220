"""Finds where the integrand lives, by stages that temper it less and less."""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxis.core import bits
from jaxis.core.pytree import float_type
from jaxis.distributions.base import draws, log_sum
from jaxis.distributions.ellipsoid import MOST_FULL_DIMENSIONS, upright
from jaxis.distributions.gaussian import log_standard
from jaxis.distributions.mixture import Mixture
from jaxis.problems import Problem
from jaxis.solver import climbing, fitting, proposals
from jaxis.solver.fitting import Cloud, Fit
from jaxis.solver.space import Space
from jaxis.tuning import objectives, tempering
from jaxis.tuning.objectives import Integrand, Seen, effective_size

POOLED_STAGES = 8
_ROUNDS = 6
_MOST_TEMPERED_DIMENSIONS = 12
_PEAK_WIDTHS = (0.3, 0.08, 0.02, 0.005, 0.001)
"""The widths tried around a given peak, as shares of the first draws' width."""


class Pool(NamedTuple):
    """The last few stages' draws, weighted as if they came from the mixture of those stages."""

    stages: Mixture
    z: jax.Array
    seen: Seen
    log_densities: jax.Array
    """Each stage's at each point, shape (stages, points)."""
    added: jax.Array
    power: jax.Array
    level: jax.Array

    @property
    def log_s(self) -> jax.Array:
        filled = jnp.arange(POOLED_STAGES) < self.added
        return log_sum(jnp.where(filled[:, None], self.log_densities, -jnp.inf), 0) - jnp.log(filled.sum() * 1.0)


class View(NamedTuple):
    """What the pool shows of the tempered integrand."""

    log_weights: jax.Array
    log_s: jax.Array
    cloud: Cloud
    informed: jax.Array
    arrived: jax.Array
    """Whether that is the real integrand, and resolved."""


@functools.partial(jax.jit, static_argnames="n")
def _draw(problem: Problem, space: Space, stage: Mixture, seed: jax.Array, n: int) -> tuple[jax.Array, Seen]:
    z = draws(stage, seed, n)
    return z, objectives.observe(problem, z, space.chart)


@jax.jit
def _empty_pool(stage: Mixture, z: jax.Array, seen: Seen) -> Pool:
    """Copies of the first stage, of no weight."""
    stages = jax.tree.map(lambda leaf: jax.lax.broadcast(leaf, (POOLED_STAGES,)), stage)
    nothing = jnp.full_like(seen.log_density, -jnp.inf)
    seen = seen._replace(log_density=nothing, score=None if seen.score is None else nothing)
    z, seen = jax.tree.map(lambda leaf: jnp.concatenate([leaf] * POOLED_STAGES), (z, seen))
    return Pool(stages, z, seen, jnp.zeros((POOLED_STAGES, len(z))), jnp.int32(0), jnp.zeros(()), nothing[0])


@functools.partial(jax.jit, static_argnames=("integrand", "proper"))
def _pooled(
    pool: Pool, stage: Mixture, z: jax.Array, seen: Seen, integrand: Integrand, proper: bool
) -> tuple[Pool, View]:
    slot, n = pool.added % POOLED_STAGES, len(z)

    def put(old: jax.Array, new: jax.Array, axis: int = 0) -> jax.Array:
        return jax.lax.dynamic_update_slice_in_dim(old, new, slot * n, axis)

    stages = jax.tree.map(lambda old, new: old.at[slot].set(new), pool.stages, stage)
    all_z, all_seen = jax.tree.map(put, (pool.z, pool.seen), (z, seen))

    def densities(index: jax.Array) -> jax.Array:
        """First the new stage at each stage's points, then each stage at the new points."""
        law, points = jnp.where(
            index < POOLED_STAGES, jnp.stack([slot, index]), jnp.stack([index - POOLED_STAGES, slot])
        )
        mixture = jax.tree.map(lambda leaf: leaf[law], stages)
        return fitting.log_mixture(mixture, jax.lax.dynamic_slice_in_dim(all_z, points * n, n))

    row, columns = jnp.split(jax.lax.map(densities, jnp.arange(2 * POOLED_STAGES, dtype=jnp.int32)), 2)
    log_densities = put(pool.log_densities.at[slot].set(row.ravel()), columns, 1)
    pool = pool._replace(stages=stages, z=all_z, seen=all_seen, log_densities=log_densities, added=pool.added + 1)
    uphill = fitting.uphill_of(z, seen.score) if proper and seen.score is not None else jnp.zeros(z.shape[1])
    pool, log_weights, eased, informed, arrived = _tempered(
        pool, seen, jnp.arange(len(all_z)) // n == slot, integrand, proper
    )
    return pool, View(log_weights, pool.log_s, fitting.cloud_of(pool.z, eased, uphill), informed, arrived)


def _tempered(
    pool: Pool, newest: Seen, is_newest: jax.Array, integrand: Integrand, proper: bool
) -> tuple[Pool, jax.Array, jax.Array, jax.Array, jax.Array]:
    """Raises the event's level and the power as far as the pool resolves the result."""
    seen, log_s, n = pool.seen, pool.log_s, len(newest.log_density)
    log_reference = jax.vmap(log_standard)(pool.z) if proper else jnp.zeros_like(log_s)
    goal = n / 8

    def weights(log_h: jax.Array, power: jax.Array) -> jax.Array:
        return log_reference + tempering.powered(log_h - log_reference, power) - log_s

    level = jnp.zeros(())
    if seen.score is not None and newest.score is not None:
        counts = np.unique(np.geomspace(n / 64, n / 4, 12).astype(int))
        levels = tempering.levels_passed_by(newest.score, counts)
        density = weights(seen.log_density, pool.power)
        sizes = effective_size(jnp.where(seen.score > levels[:, None], density, -jnp.inf))
        level = jnp.maximum(
            jnp.max(jnp.where(sizes >= min(goal, 8 + 12 * pool.z.shape[1]), levels, levels[-1])), pool.level
        )
        seen = tempering.at_level(seen, level)

    log_h = integrand.log_magnitude(seen, log_s)
    if integrand.self_normalized:  # The normalising constant matters as much as the mean.
        log_p = seen.log_density - log_sum(seen.log_density - log_s)
        log_h = jnp.logaddexp(2 * log_p, 2 * (log_h - log_sum(log_h - log_s))) / 2
    informed = jnp.any(log_h > -jnp.inf)
    # Even where the pool cannot resolve a step, one that is small for the newest draws is taken.
    fresh = jnp.where(is_newest, log_h - log_reference, -jnp.inf)
    least = pool.power + tempering.flattened(fresh, jnp.sum(fresh > -jnp.inf) / 2)[1]
    powers = jnp.minimum(least * jnp.array([1, 1.2, 1.5, 2, 3, 4, 6, 10, 30, 1e30]), 1)
    sizes = jax.vmap(lambda power: effective_size(weights(log_h, power)))(powers)
    power = jnp.where(informed, jnp.max(jnp.where(sizes >= 2 * goal, powers, powers[0])), pool.power)
    log_weights = weights(log_h, power)
    eased = tempering.flattened(log_weights, jnp.minimum(goal, jnp.sum(log_h > -jnp.inf) / 2))[0]
    arrived = informed & (power == 1) & (level == 0) & (effective_size(log_weights) >= goal)
    return pool._replace(power=power, level=level), log_weights, eased, informed, arrived


class Explorer:
    """Steers the stages from Python. Every array keeps its shape, so nothing compiles twice."""

    def __init__(self, problem: Problem, space: Space, seed: jax.Array, n: int, slots: int) -> None:
        self.problem, self.space, self.seed, self.n, self.slots = problem, space, seed, n, slots
        self.integrand = Integrand(problem.log, not problem.target._normalized())
        self.whole = upright(jnp.zeros(space.dimension), space.spread)
        self.first_lower = np.asarray(self.whole.lower)
        self.stages = self.climbing = 0
        self.pool: Pool
        self.view: View

    def _stage(self, centres: np.ndarray, lowers: np.ndarray, size: int) -> Fit:
        """Equal Gaussians, padded to `size`. Built on the host, where a new shape compiles nothing."""
        leaves = {
            "loc": np.resize(centres, (size, self.space.dimension)),
            "lower": np.resize(lowers, (size, *self.whole.lower.shape)),
        }
        weights = (np.arange(size) < len(centres)) / min(len(centres), size)
        fit = Fit(self.whole._replace(**leaves), weights)  # type: ignore[arg-type]
        return jax.tree.map(lambda leaf: jnp.asarray(np.asarray(leaf, float_type())), fit)

    def around(self, centres: np.ndarray, width: float) -> Mixture:
        parts, weights = self._stage(centres, width * self.first_lower, 2 * self.slots + 1)
        light = None if self.space.proper else jnp.asarray(np.zeros(len(weights), float_type()))
        return Mixture._stacked(parts._replace(tail=light), weights)

    def _climbed(self, allowance: int) -> Mixture | None:
        """A stage on the peaks that Newton's method reaches from the best point so far, and from a few others."""
        z, log_h = np.asarray(self.pool.z), np.asarray(self.view.log_weights) + np.asarray(self.view.log_s)
        starts = np.stack([z[np.argmax(log_h)], 0 * z[0], *z[log_h > -np.inf][: self.slots]])
        peaks, self.climbing = climbing.climb(self.problem, self.space, starts, allowance)
        if not peaks:
            return None
        centres, lowers = map(np.stack, zip(*peaks, strict=True))
        fit = self._stage(centres, lowers, self.slots)
        self.whole = jax.tree.map(lambda leaf: jnp.asarray(np.asarray(leaf)[0]), fit.parts)
        self.pool = self.pool._replace(power=jnp.asarray(np.ones((), float_type())))
        return proposals.for_exploring(fit, self.space)

    def _projected(self) -> Mixture | None:
        """A stage on the event's design points, among which are branches that tempering has lost."""
        seed = bits.derive(self.seed, bits.Stream.PROJECTING, 0)
        centres, self.climbing = climbing.design_points(self.problem, self.space, seed, self.n // 2)
        return self.around(centres, 1.0) if len(centres) else None

    def fitted(self, cloud: Cloud, rounds: int = _ROUNDS, attempt: int = 0) -> fitting.Refined:
        seed = bits.derive(self.seed, bits.Stream.FITTING, 8 * self.stages + attempt)
        # The parts of an event are near unit width in most directions, so fewer points can place one.
        points_each = self.space.dimension + 8 if self.space.event else 4 * self.space.dimension + 16
        self.whole, start, shares = fitting.started(self.whole, cloud, seed, self.slots, points_each)
        return fitting.refined(start, cloud, shares, rounds)

    def draw(self, stage: Mixture) -> None:
        seed = bits.derive(self.seed, bits.Stream.EXPLORING, self.stages)
        z, seen = _draw(self.problem, self.space, stage, seed, self.n)
        pool = self.pool if self.stages else _empty_pool(stage, z, seen)
        self.pool, self.view = _pooled(pool, stage, z, seen, self.integrand, self.space.proper)
        self.stages += 1

    def _openings(self, peaks: np.ndarray | None, earlier: jax.Array | None) -> Iterator[Mixture]:
        origin = np.zeros((1, self.space.dimension))
        if earlier is not None:
            cloud = fitting.cloud_of_draws(earlier)
            for _ in range(4):  # Each fit can shrink the first guess at the width only so far.
                fit = self.fitted(cloud).fit
            yield proposals.for_exploring(fit, self.space)
        else:
            yield self.around(origin, 1.0)
            if self.space.proper:
                yield self.around(origin, self.space.widening if self.space.event else 1.0)
        if peaks is not None:
            yield from (self.around(peaks, width) for width in _PEAK_WIDTHS)

    def _search(self) -> Mixture:
        """With nothing found, widths above and below the first take turns."""
        step = self.space.widening if self.space.proper else 10.0
        turn = self.stages % 8
        return self.around(np.zeros((1, self.space.dimension)), step ** ((turn // 2 + 1) * (-1) ** turn))

    def explore(
        self,
        usual: int,
        most: int,
        peaks: np.ndarray | None,
        earlier: jax.Array | None,
        advance: Callable[[int], object],
    ) -> None:
        """Runs stages until enough are untempered. Past the `usual` number, two of those are enough."""
        openings, settled, d = self._openings(peaks, earlier), 0, self.space.dimension
        # Tempering is the better way to find several modes, but its stages grow with the dimension.
        patience = usual // 2 if d <= _MOST_TEMPERED_DIMENSIONS else 0
        projects = self.space.event and self.space.proper
        searched = self.space.discrete or (not projects and (self.space.event or d > MOST_FULL_DIMENSIONS))
        while self.spent + self.n <= most * self.n and settled < (POOLED_STAGES - 2 if self.stages < usual else 2):
            stage, spare = next(openings, None), (most - self.stages - 1) * self.n
            if stage is None and self.view.informed:
                due = self.stages >= patience
                if not searched and spare > 0 and (due or self.untempered if projects else due and not self.untempered):
                    stage, searched = self._projected() if projects else self._climbed(spare // 4), True
                    advance(self.climbing)
                settled += bool(self.view.arrived)
                stage = stage or proposals.for_exploring(self.fitted(self.view.cloud).fit, self.space)
            self.draw(stage or self._search())
            advance(self.n)

    @property
    def spent(self) -> int:
        return self.stages * self.n + self.climbing

    @property
    def untempered(self) -> bool:
        return float(self.pool.power) == 1 and float(self.pool.level) == 0

    def first_guess(self) -> Fit:
        return self._stage(np.zeros((1, self.space.dimension)), self.first_lower, self.slots)

    def final_fits(self) -> list[Fit]:
        """The fit with the best penalised likelihood, and the richest fit if that is another."""
        cloud, d = self.view.cloud, self.space.dimension
        count = 1 / np.mean(np.asarray(cloud.crowding)) * fitting.POINTS
        tries = [self.fitted(cloud, 3 * _ROUNDS, attempt) for attempt in (1, 2)]
        ladder = [max(tries, key=lambda tried: float(tried.log_likelihood))]
        while np.count_nonzero(np.asarray(ladder[-1].fit.weights)) > 1 and len(ladder) < self.slots:
            ladder.append(fitting.refined(ladder[-1].fit, cloud, ladder[-1].merged, _ROUNDS))

        def criterion(tried: fitting.Refined) -> float:
            parameters = np.count_nonzero(np.asarray(tried.fit.weights)) * (d + 1) * (min(d, 10) + 2) / 2
            return count * float(tried.log_likelihood) - parameters * np.log(count) / 2

        best = max(ladder, key=criterion)
        return [best.fit] if best is ladder[0] else [best.fit, ladder[0].fit]
