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

from jaxis.core.arrays import log_sum, product
from jaxis.distributions.autoregressive import Autoregressive
from jaxis.distributions.base import Distribution
from jaxis.distributions.warped import Warped
from jaxis.solver import gaussian, hierarchy
from jaxis.solver.budget import Allowance
from jaxis.solver.clustering import Sample
from jaxis.solver.evaluator import Evaluator
from jaxis.solver.families import ellipsoids
from jaxis.solver.families.base import Defended, Law, Pull
from jaxis.solver.gaussian import Gaussian
from jaxis.solver.points import Aim

MOST_DIMENSIONS = 512
FEWEST_STEPS, _MOST_STEPS = 200, 4000
BATCH = 64
_UNITS = 32
_RATE, _LAST_RATE, _WARM_UP = 0.01, 2e-4, 30
_FORWARD_FROM, _FORWARD_BY = 0.4, 0.7
"""Between these shares of the steps, the power of the weights rises from 0 to 1."""
_STEEPEST = 10.0
"""A draw's gradient counts for at most this many times the batch's geometric mean."""
_MEMORY = 0.9
"""Of the running mean that weights are measured against."""
_MOST_LOG_POWER = 0.9
"""A tail may grow as up to the 2.5th power of a normal. An exponential one needs the square."""
_GUARD_REACH = 0.15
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

    def exported(self) -> Distribution:
        return Warped._make(base=self.base.exported(), chart=self.carrier)


def trained(
    rng: np.random.Generator, evaluator: Evaluator, aim: Aim, sample: Sample, allowance: Allowance
) -> Flow | None:
    """None if training broke down."""
    blocks = hierarchy.blocks(rng, evaluator, aim, sample)
    order, d, count = blocks.order, evaluator.dimension, evaluator.cost(BATCH)
    start, rates = _first_guess(rng, sample._replace(z=sample.z[:, order]), blocks)
    steps = min(allowance.left // count, _MOST_STEPS)
    with jax.enable_x64(True):
        fixed = jax.device_put((start, rates))
        moves = np.zeros(sum(leaf.size for leaf in jax.tree.leaves(start)))
        state = _State(moves, optax.ScaleByAdamState(np.int32(0), moves, moves), np.zeros((count, d)))
    slope, weights, log_mean, unsorted = np.zeros((count, d)), np.zeros(count), None, np.argsort(order)
    for step in range(steps):
        through = step / steps
        rate = min(step / _WARM_UP, 1) * (_LAST_RATE + _RATE * math.cos(math.pi / 2 * through) ** 2)
        normals = rng.standard_normal((count, d))
        with jax.enable_x64(True):
            state, z, log_jacobian, law = _step(*fixed, state, slope, rate * np.ones(1), weights, normals)
        z = np.asarray(z)[:, unsorted]
        if not np.isfinite(z).all():
            return None
        points = evaluator.points(z, aim)
        log_weights = aim.log_h(points) - gaussian.log_standard(normals) + np.asarray(log_jacobian)
        power = float(np.interp(through, [_FORWARD_FROM, _FORWARD_BY], [0, 1]))
        slope, (weights, log_mean) = points.slope[:, order].astype(float), _weights(log_weights, power, log_mean)
    carrier = jax.device_get(law)._replace(order=tuple(order.tolist()))
    standard = ellipsoids.evenly([Gaussian.upright(np.zeros(d), 1.0)])
    return Flow(Defended(standard, lambda core: [ellipsoids.with_tail(core, _GUARD_REACH)]), carrier)


def _weights(log_weights: np.ndarray, power: float, log_mean: float | None) -> tuple[np.ndarray, float | None]:
    """Each draw's weight in the gradient, and the running log mean of the importance weights."""
    alive = log_weights > -np.inf
    if not alive.any():
        return np.zeros(len(alive)), log_mean
    latest = float(log_sum(log_weights)) - math.log(len(alive))
    log_mean = latest if log_mean is None else _MEMORY * log_mean + (1 - _MEMORY) * latest
    weights = np.where(alive, np.exp(np.minimum(power * (log_weights - log_mean), math.log(len(alive)))), 0)
    return weights / len(alive), log_mean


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
    """Learns from the slope of log h at the last draws, and makes the next ones from `normals`."""
    moved = functools.partial(_moved, start, rates)
    (z, _), pull_back = jax.vjp(moved(state.moves)._forward, state.normals)
    # The slope of the log weight, in the normals. Moving the flow is as good as moving them the other way.
    push = pull_back((slope, jnp.ones(len(z))))[0] + state.normals
    lengths = jnp.nan_to_num(jnp.linalg.norm(push, axis=1), nan=jnp.inf)
    typical = jnp.exp(jnp.mean(jnp.log(jnp.clip(lengths, 1e-6, 1e30))))
    push = jnp.nan_to_num(push * (weights / jnp.maximum(lengths / (_STEEPEST * typical), 1))[:, None])
    gradient = jax.grad(lambda moves: jnp.sum(push * moved(moves)._backward(z)[0]))(state.moves)
    update, optimizer = _ADAM.update(jnp.nan_to_num(gradient) / (1 + typical), state.optimizer)
    state = _State(state.moves - rate * update, optimizer, normals)
    law = moved(state.moves)
    return state, *law._forward(normals), law


def _first_guess(
    rng: np.random.Generator, sample: Sample, blocks: hierarchy.Blocks
) -> tuple[Autoregressive, Autoregressive]:
    """A flow fitted by regression, and how fast each of its numbers is to learn. Those that must be zero do not."""
    z, d, levels = sample.z, sample.z.shape[1], blocks.levels
    first, centre, last = np.quantile(z, [0.16, 0.5, 0.84], 0, weights=sample.weights, method="inverted_cdf")
    unit = np.maximum((last - first) / 2, 1e-12 * np.abs(centre) + 1e-30)
    y, inputs = (z - centre) / unit, blocks.inputs
    shift, log_scale, noise = np.zeros((1 + 2 * inputs, d)), np.zeros((1 + inputs + _UNITS, d)), np.zeros_like(y)
    for j, parents in enumerate(blocks.parents):
        rows = np.concatenate([[0], 1 + parents, 1 + inputs + parents])
        fit = hierarchy.regressed(y[:, parents], y[:, j], sample)
        shift[rows, j], log_scale[rows[: 1 + len(parents)], j], noise[:, j] = fit

    unit_levels = 1 + np.arange(_UNITS) % max(levels[:inputs][levels[:inputs] < levels.max()].max(initial=0) + 1, 1)
    always, input_acts = np.ones((1, d)), levels[:inputs, None] < levels
    unit_acts = unit_levels[:, None] <= levels
    sees = np.vstack([np.ones((1, _UNITS)), levels[:inputs, None] < unit_levels])
    each_input = input_acts / np.sqrt(np.maximum(input_acts.sum(0), 1))
    start = Autoregressive._make(
        centre=centre,
        unit=unit,
        hidden=sees * rng.standard_normal(sees.shape) / np.sqrt(sees.sum(0)),
        shift=shift,
        log_scale=log_scale,
        scaled_shift=np.zeros((_UNITS, d)),
        lower=sample._replace(z=noise.clip(-5, 5)).gaussian().lower,
        skew=np.zeros(d),
        powers=np.ones((2, d)),
        order=tuple(range(d)),
    )
    rates = start._replace(
        centre=np.zeros(d),
        unit=np.zeros(d),
        hidden=sees,
        shift=np.vstack([always, each_input, each_input / 2]) * np.exp(log_scale[0]),
        log_scale=np.vstack([always, each_input, unit_acts / math.sqrt(_UNITS)]),
        scaled_shift=unit_acts / math.sqrt(_UNITS),
        lower=np.tri(d, k=-1) / math.sqrt(d),
        skew=np.ones(d),
        powers=np.ones((2, d)),
    )
    return start, rates
