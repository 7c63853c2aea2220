"""Points with log weights, and what can be computed from them."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxis.core import checks
from jaxis.core.arrays import effective_size, relative_weights
from jaxis.core.debugging import public
from jaxis.core.functions import Function, as_arrays
from jaxis.core.pytree import Numbers, Pytree, Tree, is_traced
from jaxis.diagnostics import pareto
from jaxis.diagnostics.status import Status, describe, warn
from jaxis.engine import moments, summary, terms
from jaxis.engine.loop import Doubts, Tally
from jaxis.engine.points import PointSet
from jaxis.results import Estimate


class Histogram(NamedTuple):
    """The target's density in each bin, its standard error, and the bins' edges."""

    density: jax.Array
    stderr: jax.Array
    edges: jax.Array


class WeightedSample(Pytree):
    """`points`, an array or a pytree with a first axis of n draws, and their `log_weights`, shape (n,).

    With `normalized=True` the weights are exact ratios of target to proposal, and means are plain averages.
    Otherwise they may lack a constant, and means self-normalise. A weight of zero is -inf.
    """

    points: Tree
    log_weights: jax.Array
    status: jax.Array
    normalized: bool
    _static = ("normalized",)

    def __init__(self, points: Tree, log_weights: Numbers, *, normalized: bool = False) -> None:
        points, log_weights = as_arrays(points), checks.real("log_weights", log_weights, infinite=True)
        if log_weights.ndim != 1 or len(log_weights) < 2:
            raise ValueError(f"log_weights must be a vector of at least 2 numbers, not shape {log_weights.shape}")
        leaves = jax.tree.leaves(points)
        if not leaves or any(jnp.shape(leaf)[:1] != log_weights.shape for leaf in leaves):
            raise ValueError(f"points must have a first axis of length {len(log_weights)}, as log_weights has")
        if not is_traced(log_weights):
            checks.require("log_weights", np.asarray(log_weights) < np.inf, "not be +inf", log_weights)
        status = _mean(points, log_weights, Function("f", _one), normalized=True).status
        self._set(points=points, log_weights=log_weights, status=status, normalized=bool(normalized))

    @property
    def ok(self) -> jax.Array:
        """Whether no flag is raised: for the problem that was sampled, or else for the weights."""
        return self.status == 0

    @property
    def ess(self) -> jax.Array:
        """(Σw)² / Σw²."""
        return effective_size(self.log_weights)

    @property
    @public
    def khat(self) -> jax.Array:
        """The Pareto shape of the largest weights. NaN if there are too few to fit."""
        return _khat(self.log_weights)

    @public
    def mean(self, f: Callable[[Tree], Tree] | None = None) -> Estimate:
        """The `Estimate` of the target's mean of `f`, a function of one point, or of the point itself."""
        result = _mean(self.points, self.log_weights, Function("f", f or _itself), normalized=self.normalized)
        inherited = self.status & (Status.SUPPORT_NOT_COVERED | Status.ROUNDING).value
        result = Estimate(**{**vars(result), "status": result.status | inherited})
        warn(result.status, result.nonfinite, "weights")
        return result

    @public
    def quantile(self, q: Numbers) -> Tree:
        """The target's quantiles in each coordinate, with the shape of `q` before that of a point."""
        q = checks.satisfying("q", q, lambda q: (q >= 0) & (q <= 1), "lie in [0, 1]")
        return _quantile(self.points, self._usable_log_weights(), q)

    @public
    def histogram(
        self,
        bins: Tree = 30,
        range: tuple[float, float] | None = None,
        *,
        f: Callable[[Tree], Tree] | None = None,
    ) -> Histogram:
        """The density of a scalar point, or of the scalar `f(point)`.

        `bins` is a count or a vector of edges. `range` defaults to that of the points with any weight.
        """
        x = jax.vmap(Function("f, by default the point itself,", f or _itself).scalar)(self.points)
        log_weights = self._usable_log_weights()
        if np.ndim(bins):
            edges = checks.satisfying(
                "bins", bins, lambda e: e.ndim == 1 < e.size and np.all(np.diff(e) > 0), "be rising edges"
            )
        else:
            seen = jnp.where(log_weights > -jnp.inf, x, jnp.nan)
            low, high = (jnp.nanmin(seen), jnp.nanmax(seen)) if range is None else checks.limits(*range, infinite=False)
            pad = jnp.where(low == high, 0.5, 0)
            edges = jnp.linspace(low - pad, high + pad, checks.count("bins", bins, 1, checks.MAX_OUTPUTS) + 1)
        return _histogram(x, log_weights, edges, normalized=self.normalized)

    @public
    def resample(self, key: jax.Array, n: int, *, method: str = "systematic") -> Tree:
        """`n` unweighted points, each chosen with probability proportional to its weight.

        "systematic" adds the least noise, and keeps the points in order. "multinomial" chooses independently.
        """
        n = checks.count("n", n, 1, checks.MAX_KEPT)
        systematic = checks.one_of("method", method, ("systematic", "multinomial")) == "systematic"
        chosen = resampled_indices(checks.key(key), self._usable_log_weights(), n, systematic)
        return jax.tree.map(lambda leaf: leaf[chosen], self.points)

    @public
    def smoothed(self) -> "WeightedSample":
        """The sample with its largest weights Pareto smoothed, which trades a little bias for less variance."""
        return self._replace(log_weights=_smooth(self.log_weights))

    def _usable_log_weights(self) -> jax.Array:
        if not is_traced(top := jnp.max(self.log_weights)) and not np.isfinite(top):
            raise ValueError("log_weights are all -inf, or one is not finite, so they describe no distribution")
        return self.log_weights

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self.log_weights) != 1:
            return "WeightedSample(...)"
        diagnostics = f"ESS {self.ess:,.0f}, khat {self.khat:.2f}: {describe(self.status)}"
        return f"{len(self.log_weights):,} weighted points, {diagnostics}"


def _itself(x: Tree) -> Tree:
    return x


def _one(x: Tree) -> bool:
    return True


_smooth = jax.jit(pareto.smooth)


@jax.jit
def _khat(log_weights: jax.Array) -> jax.Array:
    return pareto.shape_of_tail(relative_weights(log_weights), pareto.tail_length(len(log_weights)))


@functools.partial(jax.jit, static_argnames="normalized")
def _mean(points: Tree, log_weights: jax.Array, f: Function, *, normalized: bool) -> Estimate:
    n = len(log_weights)
    values = jax.vmap(lambda x: f.real(f(x)), out_axes=-1)(points)
    drawn = terms.Drawn(log_weights, values)
    form = terms.Form(
        jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[:-1], a.dtype), values), False, not normalized
    )
    pivot = None if normalized else terms.pivot(form, drawn)
    tally = Tally(moments.of_chunk(terms.rows(form, drawn, pivot), form.paired, None, n, 0), pivot)
    return Estimate(**summary.conclude(tally, form, PointSet("iid", n), Doubts()), evaluations=n)


def _running_total(weights: jax.Array) -> jax.Array:
    """A cumulative sum that ends at 1, never falls, and is level over zeros. A parallel float sum is not."""
    total = jax.lax.cummax(jnp.where(weights > 0, jax.lax.associative_scan(jnp.add, weights), 0))
    return total / total[-1]


def first_reaching(weights: jax.Array, levels: jax.Array) -> jax.Array:
    total = _running_total(weights)
    return jnp.searchsorted(total, jnp.clip(levels, jnp.finfo(levels.dtype).tiny, total[-1]))


@functools.partial(jax.jit, static_argnames=("n", "systematic"))
def resampled_indices(key: jax.Array, log_weights: jax.Array, n: int, systematic: bool) -> jax.Array:
    u = (jnp.arange(n) + jax.random.uniform(key)) / n if systematic else jax.random.uniform(key, (n,))
    return first_reaching(relative_weights(log_weights), u)


@jax.jit
def _quantile(points: Tree, log_weights: jax.Array, q: jax.Array) -> Tree:
    def of_coordinate(x: jax.Array) -> jax.Array:
        x, weights = jax.lax.sort_key_val(x, relative_weights(log_weights))
        return x[first_reaching(weights, q)]

    def of_leaf(leaf: jax.Array) -> jax.Array:
        return jax.vmap(of_coordinate, 1, -1)(leaf.reshape(len(leaf), -1)).reshape(q.shape + leaf.shape[1:])

    return jax.tree.map(of_leaf, points)


@functools.partial(jax.jit, static_argnames="normalized")
def _histogram(x: jax.Array, log_weights: jax.Array, edges: jax.Array, *, normalized: bool) -> Histogram:
    n, count = len(x), len(edges) - 1
    index = jnp.where(x == edges[-1], count - 1, jnp.searchsorted(edges, x, side="right") - 1)
    weights = relative_weights(log_weights)

    def per_bin(values: jax.Array) -> jax.Array:
        # Summing block by block keeps a float32 total from drifting.
        blocks = min(1024, max(2**22 // count, 1))
        cells = jnp.where((index >= 0) & (index < count), index * blocks + jnp.arange(n) % blocks, -1)
        return jax.ops.segment_sum(values, cells, count * blocks).reshape(count, blocks).sum(-1)

    total, square = per_bin(weights), per_bin(weights**2)
    if normalized:
        unit, variance = jnp.exp(jnp.max(log_weights)) / n, (square - total**2 / n) * n / (n - 1)
    else:
        unit = 1 / jnp.sum(weights)
        variance = square * (1 - total * unit) ** 2 + (jnp.sum(weights**2) - square) * (total * unit) ** 2
    per_length = unit / jnp.diff(edges)
    return Histogram(total * per_length, jnp.sqrt(jnp.maximum(variance, 0)) * per_length, edges)
