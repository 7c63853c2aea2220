"""`WeightedSample`."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxis.core import checks
from jaxis.core.arrays import effective_size, relative_weights
from jaxis.core.debugging import public
from jaxis.core.pytree import Numbers, Pytree, Tree, is_traced
from jaxis.diagnostics import chains as markov
from jaxis.diagnostics import pareto
from jaxis.diagnostics.status import Status, describe, warn
from jaxis.internals import constants
from jaxis.results import Estimate
from jaxis.user import precision, tables
from jaxis.user.functions import TypedFunction, as_arrays, one_row
from jaxis.weighted import averages, ordering
from jaxis.weighted.averages import Histogram

_NEGLIGIBLE = 30
"""The rounding of a log weight so far below the largest does not matter."""
_OF_CHAINS = (Status.FEW_EFFECTIVE_DRAWS | Status.NOT_CONVERGED).value


def _in_own_precision(method: Callable[..., Any]) -> Callable[..., Any]:
    """A sample that keeps NumPy's float64 works in that, and answers in NumPy's arrays."""

    @functools.wraps(method)
    def chosen(self: "WeightedSample", *args: Tree, **kwargs: Tree) -> Tree:
        if not self._is_wide:
            return method(self, *args, **kwargs)
        with constants.widen():
            return jax.device_get(method(self, *args, **kwargs))

    return public(chosen)


class WeightedSample(Pytree):
    """`points`, an array, a pytree or a pandas table with a first axis of n draws, and their `log_weights`, shape (n,).

    With `normalized=True` the weights are exact ratios of target to proposal, and means are plain averages.
    Otherwise they may lack a constant, and means self-normalise. A weight of zero is -inf.

    With `chains`, the draws are that many Markov chains of one length, end to end. Errors and the ESS then allow for
    autocorrelation, and there is a flag if the chains disagree or are too short.

    Data that float32 would blur stays in NumPy's float64, and so do the results.
    """

    points: Tree
    log_weights: jax.Array
    status: jax.Array
    _signs: jax.Array | None
    """Of an integrand whose magnitude the weights follow."""
    normalized: bool
    chains: int | None
    _static = ("normalized", "chains")

    def __init__(
        self, points: Tree, log_weights: Numbers, *, normalized: bool = False, chains: int | None = None
    ) -> None:
        points, log_weights = _hold(*tables.drop_labels((points, log_weights)))
        if log_weights.ndim != 1 or len(log_weights) < 2:
            raise ValueError(f"log_weights must be a vector of at least 2 numbers, not shape {log_weights.shape}")
        leaves = jax.tree.leaves(points)
        if not leaves or any(np.shape(leaf)[:1] != log_weights.shape for leaf in leaves):
            raise ValueError(f"points must have a first axis of length {len(log_weights)}, as log_weights has")
        if any(isinstance(leaf, np.ndarray) and leaf.dtype.kind not in "biufc" for leaf in leaves):
            raise TypeError("points must be numbers: leave out the columns of text and of dates")
        if not is_traced(log_weights):
            checks.require("log_weights", np.asarray(log_weights) < np.inf, "not be +inf", log_weights)
        self._set(points=points, log_weights=log_weights, _signs=None, normalized=bool(normalized))
        self._set(chains=None if chains is None else _check_chains(chains, len(log_weights)))
        status = self._mean(_one, normalized=True).status
        self._set(status=status | self._mean(_itself, normalized=False).status & _OF_CHAINS if chains else status)

    @classmethod
    def _of(cls, points: Tree, log_weights: Tree, status: Tree, *, normalized: bool, signs: Tree = None) -> Self:
        return cls._make(
            points=points, log_weights=log_weights, status=status, _signs=signs, normalized=normalized, chains=None
        )

    @property
    def _is_wide(self) -> bool:
        return precision.is_wide(self.log_weights)

    def _mean(self, f: Callable[[Tree], Tree], *, normalized: bool) -> Estimate:
        with precision.of(self.log_weights):
            function = self._of_points("f", f)
            result = averages.mean(self.points, self.log_weights, function, normalized=normalized, chains=self.chains)
        return jax.device_get(result) if self._is_wide else result

    def _of_points(self, name: str, f: Callable[[Tree], Tree]) -> TypedFunction:
        function = TypedFunction(name, f, one_row(self.points))
        if constants.is_widened():
            constants.evict_all()
        return function

    @property
    @public
    def ok(self) -> jax.Array:
        """Whether no flag is raised: for the problem that was sampled, or else for the weights."""
        return self.status == 0

    @property
    @public
    def ess(self) -> jax.Array:
        """(Σw)² / Σw², and for chains, over the longest autocorrelation time of any coordinate."""
        if self.chains:
            return self._mean(_itself, normalized=False).ess
        with np.errstate(all="ignore"):
            return effective_size(self.log_weights)

    @property
    @_in_own_precision
    def khat(self) -> jax.Array:
        """The Pareto shape of the largest weights. NaN if there are too few to fit."""
        return _khat(self.log_weights)

    @public
    def mean(self, f: Callable[[Tree], Tree] | None = None) -> Estimate:
        """The `Estimate` of the target's mean of `f`, a function of one point, or of the point itself."""
        result = self._mean(f or _itself, normalized=self.normalized)
        inherited = Status.SUPPORT_NOT_COVERED | Status.ROUNDING | (Status.NOT_CONVERGED if self.chains else 0)
        result = dataclasses.replace(result, status=result.status | self.status & inherited.value)
        warn(result.status, result.nonfinite, "weights")
        return result

    @_in_own_precision
    def quantile(self, q: Numbers) -> Tree:
        """The target's quantiles in each coordinate, with the shape of `q` before that of a point."""
        q = checks.satisfying("q", q, lambda q: (q >= 0) & (q <= 1), "lie in [0, 1]")
        return ordering.quantile(self.points, self._usable_log_weights(), q)

    @_in_own_precision
    def histogram(
        self,
        bins: Tree = 30,
        range: tuple[float, float] | None = None,
        *,
        f: Callable[[Tree], Tree] | None = None,
    ) -> Histogram:
        """The density of a scalar point, or of the scalar `f(point)`.

        `bins` is a count or a vector of edges. `range` defaults to that of the points with any weight. In the
        draws of a solution, bins where the integrand is negative are so too.
        """
        x = averages.scalars(self.points, self._of_points("f, by default the point itself,", f or _itself))
        log_weights = self._usable_log_weights()
        if np.ndim(bins):
            edges = checks.satisfying(
                "bins", bins, lambda e: e.ndim == 1 < e.size and (e[1:] > e[:-1]).all(), "be rising edges"
            )
        else:
            seen = jnp.where(log_weights > -jnp.inf, x, jnp.nan)
            low, high = (jnp.nanmin(seen), jnp.nanmax(seen)) if range is None else checks.limits(*range, infinite=False)
            pad = jnp.where(low == high, 0.5, 0)
            edges = jnp.linspace(low - pad, high + pad, checks.count("bins", bins, 1, checks.MAX_OUTPUTS) + 1)
        return averages.histogram(x, log_weights, self._signs, edges, normalized=self.normalized, chains=self.chains)

    @_in_own_precision
    def resample(self, key: jax.Array, n: int, *, method: str = "systematic") -> Tree:
        """`n` unweighted points, each chosen with probability proportional to its weight.

        "systematic" adds the least noise, and keeps the points in order. "multinomial" chooses independently.
        """
        n = checks.count("n", n, 1, checks.MAX_KEPT)
        systematic = checks.one_of("method", method, ("systematic", "multinomial")) == "systematic"
        chosen = ordering.resample_indices(checks.key(key), self._usable_log_weights(), n, systematic)
        return jax.tree.map(lambda leaf: jnp.asarray(leaf)[chosen], self.points)

    @_in_own_precision
    def smoothed(self) -> "WeightedSample":
        """The sample with its largest weights Pareto smoothed, which trades a little bias for less variance."""
        return self._replace(log_weights=_smooth(self.log_weights))

    def _usable_log_weights(self) -> jax.Array:
        if not is_traced(top := jnp.max(self.log_weights)) and not np.isfinite(top):
            raise ValueError("log_weights are all -inf, or one is not finite, so they describe no distribution")
        return self.log_weights

    @public
    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self.log_weights) != 1:
            return "WeightedSample(...)"
        diagnostics = f"ESS {self.ess:,.0f}, khat {self.khat:.2f}: {describe(self.status)}"
        return f"{len(self.log_weights):,} weighted points, {diagnostics}"


def _hold(points: Tree, log_weights: Tree) -> tuple[Tree, Tree]:
    """In JAX's types, unless those would lose something."""
    given = points, log_weights
    if not is_traced(given) and not all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(given)):
        with jax.enable_x64(True):
            wide = jax.device_get((as_arrays(points), checks.real("log_weights", log_weights, infinite=True)))
        data = [leaf for leaf in jax.tree.leaves(wide[0]) if isinstance(leaf, np.ndarray)]
        heaviest = wide[1].max(keepdims=True)
        near = wide[1][wide[1] > heaviest - _NEGLIGIBLE]
        if any(map(precision.is_lost, data)) or precision.is_lost(near, spread=1):
            return wide
    return as_arrays(points), checks.real("log_weights", log_weights, infinite=True)


def _check_chains(chains: int, n: int) -> int:
    chains = checks.count("chains", chains, 1, checks.MAX_KEPT)
    if n % chains or n < markov.SHORTEST * chains:
        raise ValueError(f"{n:,} draws are not {chains:,} chains of one length, each of at least {markov.SHORTEST}")
    return chains


def _itself(x: Tree) -> Tree:
    return x


def _one(x: Tree) -> bool:
    return True


_smooth = jax.jit(pareto.smooth)


@jax.jit
def _khat(log_weights: jax.Array) -> jax.Array:
    return pareto.shape_of_tail(relative_weights(log_weights), pareto.tail_length(len(log_weights)))
