"""The standard-normal coordinates that `solve` works in, and where it starts in them."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxis.core import bits, checks
from jaxis.core.functions import as_arrays
from jaxis.core.pytree import Pytree, Tree, float_type, ravel, unravel
from jaxis.distributions.base import Distribution, NotInvertibleError, batch_shape, corners, draws, shapes
from jaxis.distributions.warped import Box, Warped, chart_width
from jaxis.problems import Probability, Problem
from jaxis.targets import Region

MAX_DIMENSION = 2000
_LINE_WIDTH, _HALF_LINE_WIDTH = 10.0, 2.5
"""How far the first draws range on an axis that gives no scale: in its units, and in its logarithm."""


class Space(Pytree):
    chart: Distribution
    spread: jax.Array
    """The width of the first draws along each axis."""
    proper: bool
    """Whether the chart's own law is a sound proposal: it is the target, or uniform on a finite box."""
    event: bool
    _static = ("proper", "event")

    @property
    def dimension(self) -> int:
        return len(self.spread)

    @property
    def discrete(self) -> bool:
        return any(leaf.dtype.kind != "f" for leaf in jax.tree.leaves(self.chart._template()))

    @property
    def widening(self) -> float:
        """A factor that makes a Gaussian clearly wider, while it still overlaps the original."""
        return 1 + 1.5 / math.sqrt(self.dimension)


def space_of(problem: Problem) -> Space | None:
    """None if the target can only be sampled as it is."""
    target = problem.target
    chart: Distribution | None
    if isinstance(target, Region):
        chart, proper = target._chart(), target.finite
        unbounded = np.isinf(ravel(target.low)).astype(int) + np.isinf(ravel(target.high))
        spread = np.array([1, _HALF_LINE_WIDTH, _LINE_WIDTH])[unbounded]
    else:
        chart, proper = (_fitted_box(target), False) if target._needs_key() else (target, True)
        if chart is None:
            return None
        spread = np.ones(chart_width(chart))
    checks.at_most("for solve, the dimension", len(spread), MAX_DIMENSION)
    event = isinstance(problem, Probability)
    return Space._make(chart=chart, spread=jnp.asarray(spread, float_type()), proper=proper, event=event)


def _fitted_box(target: Distribution) -> Box | None:
    """A chart in the units of a target's draws, unless they are discrete or lie on a surface."""
    x = np.asarray(_flat_draws(target), float)
    first, centre, last = np.quantile(x, [0.16, 0.5, 0.84], axis=0)
    if np.any(np.all(x == np.round(x), 0) | (first == last)):
        return None
    if len(x) > 2 * x.shape[1] > 2 and np.linalg.eigvalsh(np.corrcoef(x.T))[0] < 1e-8:
        return None
    low, high = corners(target)
    return Box(low, high, *(unravel(jnp.asarray(a, float_type()), low) for a in (centre, (last - first) / 2)))


@jax.jit
def _flat_draws(target: Distribution) -> jax.Array:
    return jax.vmap(ravel)(draws(target, jnp.zeros(2, jnp.uint32), 1024))


def draws_of(proposal: Distribution, space: Space, seed: jax.Array, n: int) -> jax.Array | None:
    """Draws of an earlier proposal in these coordinates, or None if its points cannot be traced back to them."""
    if isinstance(proposal, Warped) and not isinstance(space.chart, Box) and proposal._width() == space.dimension:
        return proposal.base.sample(bits.as_key(seed), n)  # This also serves a chart that cannot be inverted.
    try:
        return _to_normal(space.chart, proposal.sample(bits.as_key(seed), n))
    except NotInvertibleError:
        return None


def located(peaks: Any, space: Space) -> np.ndarray:
    """The user's peaks in these coordinates, shape (peaks, d)."""
    template = space.chart._template()
    peaks = as_arrays(peaks)
    if isinstance(peaks, list | tuple) and peaks and all(shapes(peak) == shapes(template) for peak in peaks):
        peaks = jax.tree.map(lambda *leaves: np.stack(leaves), *peaks)
    peaks = jax.tree.map(lambda leaf: checks.real("peaks", leaf), peaks)
    count = math.prod(batch_shape("peaks", peaks, template))
    checks.at_most("the number of peaks", count, 64)
    peaks = jax.tree.map(lambda leaf, like: leaf.reshape(count, *like.shape), peaks, template)
    low, high = map(np.asarray, map(ravel, corners(space.chart)))
    flat = np.asarray(jax.vmap(ravel)(peaks))
    checks.require("peaks", (low <= flat) & (flat <= high), "lie in the problem's domain", flat)
    on_edge = (flat == low) | (flat == high)  # The edge itself is infinitely far away.
    z = np.asarray(_to_normal(space.chart, peaks))
    return np.where(on_edge, 3 * np.sign(z), z)


@jax.jit
def _to_normal(chart: Distribution, points: Tree) -> jax.Array:
    return jax.vmap(chart._to_normal)(points)
