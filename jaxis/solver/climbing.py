"""Searches that use derivatives, for what tempering would reach too late or lose on the way.

They only suggest places to draw, so a function that JAX cannot differentiate goes without them.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxis.core.pytree import float_type, ravel
from jaxis.distributions.base import draws, log_sum, safe_log
from jaxis.distributions.gaussian import Normal
from jaxis.distributions.warped import push
from jaxis.problems import Problem
from jaxis.solver.space import Space

_MOST_STEPS = 60
_PROJECTIONS = 8
_FARTHER = 20.0
"""A design point whose squared distance exceeds the nearest one's by this has e^-10 of its density."""


def _differentiable(function: Any, *arguments: Any) -> bool:
    try:
        function.eval_shape(*arguments)
    except (ValueError, TypeError, NotImplementedError):
        return False
    return True


@jax.jit
def _depth(problem: Problem, space: Space, z: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Minus the log integrand, with its gradient and Hessian."""

    def depth(z: jax.Array) -> jax.Array:
        x, log_jacobian = push(space.chart, z)
        outcome = problem._at(x)
        values = ravel(outcome.value).astype(z.dtype)
        log_f = log_sum(values if problem.log else safe_log(jnp.abs(values))) if problem.target._normalized() else 0
        return -(outcome.log_density + log_jacobian + log_f)

    def slope(z: jax.Array) -> tuple[jax.Array, tuple[jax.Array, jax.Array]]:
        value, gradient = jax.value_and_grad(depth)(z)
        return gradient, (value, gradient)

    hessian, (value, gradient) = jax.jacfwd(slope, has_aux=True)(z)
    return value, gradient, hessian


def climb(
    problem: Problem, space: Space, starts: np.ndarray, allowance: int
) -> tuple[list[tuple[np.ndarray, np.ndarray]], int]:
    """The distinct peaks reached, largest mass first, each as a centre and a Cholesky factor; and the cost.

    A Hessian counts as one evaluation for each dimension, and one more.
    """
    cost, spent = space.dimension + 1, 0
    found: list[tuple[float, np.ndarray, np.ndarray]] = []
    if not _differentiable(_depth, problem, space, starts[0]):
        return [], 0

    def at(z: np.ndarray) -> list[np.ndarray]:
        nonlocal spent
        spent += cost
        return [np.asarray(part, float) for part in _depth(problem, space, jnp.asarray(z.astype(float_type())))]

    least_curvature = 1e-6 / float(np.max(space.spread)) ** 2
    for z in starts:
        if spent + 2 * cost > allowance:
            break
        here, length = at(z), 1.0
        for _ in range(_MOST_STEPS):
            if spent + cost > allowance or not all(np.isfinite(part).all() for part in here):
                break
            curvatures, axes = np.linalg.eigh(here[2])
            step = axes @ (axes.T @ here[1] / np.maximum(np.abs(curvatures), least_curvature))
            if step @ here[1] < 0.05 and curvatures[0] > least_curvature:
                if all(np.linalg.norm(np.linalg.solve(lower, z - centre)) > 1 for _, centre, lower in found):
                    lower = np.linalg.qr((axes / np.sqrt(curvatures)).T).R.T
                    found.append((here[0] + np.log(curvatures).sum() / 2, z, lower * np.sign(np.diag(lower))))
                break
            there = at(z - length * step)
            z, here, length = (
                (z - length * step, there, min(2 * length, 1)) if there[0] < here[0] else (z, here, length / 4)
            )
    return [(centre, lower) for _, centre, lower in sorted(found, key=lambda peak: peak[0])], spent


@functools.partial(jax.jit, static_argnames="n")
def _projected(problem: Problem, space: Space, seed: jax.Array, n: int) -> tuple[jax.Array, jax.Array]:
    """Hasofer and Lind's iteration from wide starts, and how far each still was from the event's edge."""

    def step(z: jax.Array, share: jax.Array) -> tuple[jax.Array, jax.Array]:
        score, slope = jax.value_and_grad(lambda z: problem._at(push(space.chart, z)[0]).score)(z)
        steepness = jnp.linalg.norm(slope)
        move = (jnp.sum(slope * z) - score) / steepness**2 * slope - z
        # A long stride along the normal overshoots where the score is curved.
        reach = jnp.minimum(1, 4 * steepness / jnp.abs(score))
        return z + share * reach * move, jnp.abs(score) / steepness

    starts = draws(Normal(jnp.zeros(space.dimension), 2.0), seed, n)
    z, gaps = jax.vmap(lambda z: jax.lax.scan(step, z, jnp.linspace(1, 0.4, _PROJECTIONS)))(starts)
    return z, gaps[:, -1]


def design_points(problem: Problem, space: Space, seed: jax.Array, allowance: int) -> tuple[np.ndarray, int]:
    """Distinct points of an event's edge that are locally nearest the origin, nearest first; and the cost."""
    n, found = allowance // _PROJECTIONS, np.zeros((0, space.dimension))
    if not _differentiable(_projected, problem, space, seed, n):
        return found, 0
    z, gaps = map(np.asarray, _projected(problem, space, seed, n))
    z = z[(gaps < 0.5) & (np.abs(z) < 100).all(1)]
    squares = np.sum(z**2, 1)
    for index in np.argsort(squares):
        if squares[index] < squares.min() + _FARTHER and np.all(np.sum((found - z[index]) ** 2, 1) > 4):
            found = np.vstack([found, z[index]])
    return found, n * _PROJECTIONS
