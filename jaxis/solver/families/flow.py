"""An autoregressive flow, trained with optax on the path gradient, that carries a guarded Gaussian to h.

It starts on the reverse Kullback-Leibler divergence, whose gradient has little noise but which covers too little, and
ends on the forward one (Vaitl, Nicoli, Nakajima and Kessel).
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree

from jaxis.core.arrays import effective_size, log_sum, product
from jaxis.core.pytree import Tree
from jaxis.distributions.autoregressive import Autoregressive
from jaxis.distributions.base import Distribution
from jaxis.distributions.warped import Warped
from jaxis.solver import hierarchy, host_gaussian
from jaxis.solver.budget import Allowance, power_of_two_below
from jaxis.solver.clouds import Aim
from jaxis.solver.clustering import Sample
from jaxis.solver.evaluator import Evaluator
from jaxis.solver.families import ellipsoids, flow_start
from jaxis.solver.families.law import Defended, Law, Pull, guarded
from jaxis.solver.host_gaussian import Gaussian

MOST_DIMENSIONS = 512
FEWEST_STEPS, _MOST_STEPS = 200, 4000
_LEAST_BATCH = 64
_RATE, _PLATEAU, _WARM_UP = 0.015, 1.5, 30
_LAST_RATES = np.array([1e-4, 2e-6])
"""In general, and for the shifts: a funnel's neck can be no narrower than their jitter."""
_FORWARD_FROM, _FORWARD_BY = 0.4, 0.7
"""Between these shares of the steps, the power of the weights rises from 0 to 1."""
_VERDICT, _PROMISE = 0.2, 0.5
"""After this share of the steps, the variance within batches must be below this share of the one to beat."""
_STEEPEST = 10.0
"""A draw's gradient counts for at most this many times the batch's geometric mean."""
_MEMORY = 0.9
"""Of the running mean that weights are measured against."""
_MOST_LOG_POWER = 0.9
"""A tail may grow as up to the 2.5th power of a normal. An exponential one needs the square."""
_REACH = 2.2
"""How much wider the training draws go, so that the neck of a funnel is learnt before it holds any weight."""
_GUARD_REACH, _LEAST_GUARDS = 0.15, 0.1
"""A flow's tails are extrapolated, however well it fits elsewhere, so its guards keep a large share."""
_MOST_WIDE_PARTS = 3
_ADAM = optax.scale_by_adam(b2=0.99)


class Flow(NamedTuple):
    base: Law
    carrier: Autoregressive

    @property
    def name(self) -> str:
        return "a defensive autoregressive flow"

    @property
    def shares(self) -> np.ndarray:
        return self.base.shares

    def draw(self, u: np.ndarray, counts: np.ndarray) -> np.ndarray:
        return self.carrier._forward(self.base.draw(u, counts))[0]

    def log_density(self, z: np.ndarray) -> np.ndarray:
        normals, log_jacobian = self.carrier._backward(z)
        return np.nan_to_num(self.base.log_density(normals) - log_jacobian, nan=-np.inf, neginf=-np.inf)

    def refitted(self, pull: Pull) -> "Flow":
        return self._replace(
            base=self.base.refitted(pull._replace(z=self.carrier._backward(pull.z)[0].clip(-1e30, 1e30)))
        )

    def guarded(self, share: float) -> "Flow":
        return self._replace(base=guarded(self.base, max(share, _LEAST_GUARDS)))

    def exported(self) -> Distribution:
        return Warped._make(base=self.base.exported(), chart=self.carrier)


def batch_for(dimension: int) -> int:
    """A step's own work grows as the cube of the dimension, so many dimensions take fewer and larger steps."""
    return max(_LEAST_BATCH, power_of_two_below(1.5 * dimension))


def trained(
    rng: np.random.Generator, evaluator: Evaluator, aim: Aim, sample: Sample, allowance: Allowance, to_beat: float
) -> Law | None:
    """None if training broke down, or showed no promise of a relative variance below `to_beat`."""
    blocks = hierarchy.blocks(rng, evaluator, aim, sample)
    order, d, count = blocks.order, evaluator.dimension, evaluator.cost(batch_for(evaluator.dimension))
    start, rates = flow_start.first_guess(rng, sample._replace(z=sample.z[:, order]), blocks)
    steps = min(allowance.left // count, _MOST_STEPS)
    trainer = _Trainer(start, rates, count)
    slope, weights, log_mean, unsorted = np.zeros((count, d)), np.zeros((count, d)), None, np.argsort(order)
    drivers = max(np.count_nonzero(blocks.levels < blocks.levels.max()), 1)
    effective = []
    for step in range(steps):
        through = step / steps
        rate = min(step / _WARM_UP, 1) * _RATE * (_LAST_RATES / _RATE) ** through**_PLATEAU
        normals, log_ordinary = _reaching_out(rng, count, d, drivers)
        z, log_jacobian = trainer.step(slope, weights, rate, normals)
        z = z[:, unsorted]
        if not np.isfinite(z).all():
            return None
        points = evaluator.points(z, aim)
        log_weights = aim.log_h(points) - host_gaussian.log_standard(normals) + log_jacobian
        effective.append(effective_size(log_weights[count // 2 :]) / (count - count // 2))
        if step == int(_VERDICT * steps) and 1 / np.mean(effective[-FEWEST_STEPS // 10 :]) - 1 > _PROMISE * to_beat:
            return None
        power = float(np.interp(through, [_FORWARD_FROM, _FORWARD_BY], [0, 1]))
        tilts, log_mean = _tilts(log_weights, log_ordinary, power, log_mean)
        # The last block is right for any law of those before it, so it learns from far draws at their full weight.
        weights = np.where(np.arange(d) < drivers, np.exp(log_ordinary)[:, None], 1) * tilts[:, None]
        slope = points.slope[:, order].astype(float)
    carrier = trainer.law()._replace(order=tuple(order.tolist()))
    return guarded(_around(carrier, drivers), 0)


def _around(carrier: Autoregressive, drivers: int) -> Flow:
    d = len(carrier.order)
    # One guard is wide in each of the first drivers alone, and in all the others together.
    groups = np.minimum(np.arange(drivers), _MOST_WIDE_PARTS - 1) == np.arange(min(drivers, _MOST_WIDE_PARTS))[:, None]
    widths = [
        np.pad(np.where(group, ellipsoids.widening(group.sum()), 1), (0, d - drivers), constant_values=1)
        for group in groups
    ]
    wider = ellipsoids.evenly([Gaussian.upright(np.zeros(d), width) for width in widths])
    standard = ellipsoids.evenly([Gaussian.upright(np.zeros(d), 1.0)])
    return Flow(Defended(standard, lambda core: [ellipsoids.with_tail(core, _GUARD_REACH), wider]), carrier)


def _reaching_out(rng: np.random.Generator, count: int, d: int, drivers: int) -> tuple[np.ndarray, np.ndarray]:
    """Normals, half of them wider in one driving coordinate, and the log weights that make them standard again."""
    normals, half = rng.standard_normal((count, d)), count // 2
    normals[np.arange(half), rng.integers(drivers, size=half)] *= _REACH
    wider = np.exp(normals[:, :drivers] ** 2 * (1 - _REACH**-2) / 2).mean(1) / _REACH
    return normals, -np.log((1 + wider) / 2)


def _tilts(
    log_weights: np.ndarray, log_ordinary: np.ndarray, power: float, log_mean: float | None
) -> tuple[np.ndarray, float | None]:
    """Each draw's weight in the gradient, and the running log mean of the importance weights."""
    alive = log_weights > -np.inf
    if not alive.any():
        return np.zeros(len(alive)), log_mean
    latest = float(log_sum(log_weights + log_ordinary)) - math.log(len(alive))
    log_mean = latest if log_mean is None else _MEMORY * log_mean + (1 - _MEMORY) * latest
    weights = np.where(alive, np.exp(np.minimum(power * (log_weights - log_mean), math.log(len(alive)))), 0)
    return weights / len(alive), log_mean


class _Trainer:
    """Holds the flow on the device. It is in float32 there, which is far faster, and so in standardised units."""

    def __init__(self, start: Autoregressive, rates: Autoregressive, count: int) -> None:
        self.centre, self.unit = start.centre, start.unit
        start = start._replace(centre=0 * start.centre, unit=np.ones_like(start.unit))
        moves = np.zeros(sum(leaf.size for leaf in jax.tree.leaves(start)), np.float32)
        self.fixed = jax.device_put(_narrow((start, rates)))
        self.state = _State(
            moves, optax.ScaleByAdamState(np.int32(0), moves, moves), _narrow(np.zeros((count, len(self.unit))))
        )

    def step(
        self, slope: np.ndarray, weights: np.ndarray, rate: np.ndarray, normals: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Learns from the slope of log h at the last draws, and returns the next draws and their log Jacobians."""
        with jax.enable_x64(False):
            self.state, y, log_jacobian, self.latest = _step(
                *self.fixed, self.state, *_narrow((slope * self.unit, rate, weights, normals))
            )
        return self.centre + self.unit * np.asarray(y), np.asarray(log_jacobian) + np.log(self.unit).sum()

    def law(self) -> Autoregressive:
        return jax.tree.map(lambda leaf: np.asarray(leaf, float), self.latest)._replace(
            centre=self.centre, unit=self.unit
        )


def _narrow(tree: Tree) -> Tree:
    return jax.tree.map(lambda leaf: leaf.astype(np.float32), tree)


class _State(NamedTuple):
    moves: Any
    """One vector, which makes Adam a few kernels and not a few for each array."""
    optimizer: Any
    normals: Any


def _moved(start: Autoregressive, rates: Autoregressive, moves: jax.Array) -> Autoregressive:
    steps = jax.tree.map(jnp.multiply, rates, ravel_pytree(start)[1](moves))
    return jax.tree.map(jnp.add, start, steps)._replace(
        lower=start.lower + product(start.lower, steps.lower),
        powers=jnp.exp(_MOST_LOG_POWER * jnp.tanh(steps.powers)),
    )


@jax.jit
def _step(
    start: Autoregressive,
    rates: Autoregressive,
    state: _State,
    slope: jax.Array,
    rate: jax.Array,
    weights: jax.Array,
    normals: jax.Array,
) -> tuple[_State, jax.Array, jax.Array, Autoregressive]:
    moved = functools.partial(_moved, start, rates)
    (z, _), pull_back = jax.vjp(moved(state.moves)._forward, state.normals)
    # The slope of the log weight, in the normals. Moving the flow is as good as moving them the other way.
    push = pull_back((slope, jnp.ones(len(z))))[0] + state.normals
    lengths = jnp.nan_to_num(jnp.linalg.norm(push, axis=1), nan=jnp.inf)
    typical = jnp.exp(jnp.mean(jnp.log(jnp.clip(lengths, 1e-6, 1e15))))
    push = jnp.nan_to_num(push * weights / jnp.maximum(lengths / (_STEEPEST * typical), 1)[:, None])
    gradient = jax.grad(lambda moves: jnp.sum(push * moved(moves)._backward(z)[0]))(state.moves)
    update, optimizer = _ADAM.update(jnp.nan_to_num(gradient) / (1 + typical), state.optimizer)
    each = jax.tree.map(lambda leaf: jnp.full_like(leaf, rate[0]), start)._replace(
        shift=jnp.full_like(start.shift, rate[1])
    )
    state = _State(state.moves - ravel_pytree(each)[0] * update, optimizer, normals)
    law = moved(state.moves)
    return state, *law._forward(normals), law
