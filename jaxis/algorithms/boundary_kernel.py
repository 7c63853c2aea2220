"""The density of a weighted sample at 0, from one side, by a boundary kernel (Gasser and Müller, 1979).

The derivative of P(g > 0) is that density, times the mean rate at which g moves there (Uryasev, 1995). A rare event's
density falls exponentially, so the kernel is exact for a polynomial times an exponential (Hjort and Jones, 1996).
It serves the host and the device.
"""

import functools
from typing import NamedTuple

import chex
import numpy as np

from jaxis.core.arrays import Array, namespace

_WINDOW, _AMPLE = 2.0, 30_000
"""The bandwidth, in mean distances. Beyond so many effective points it falls with their seventh root."""
_RUNGS, _RATIO = 5, 4.0
"""The bandwidths that are tried, each so many times narrower than the last."""
_FEWEST_POINTS, _ERRORS = 50, 4.0
"""A window needs so many effective points to overrule another, and must differ from it by so many errors."""
_TILTS = np.linspace(8, -4, 49)
"""The range of the exponential's fall over the window."""


class KernelValues(NamedTuple):
    """For each point, what its weight counts for in the density."""

    quadratic: Array
    cubic: Array
    """Noisier, and less biased. The difference between the two shows the bias of the first."""


@functools.cache
def _tables(degree: int) -> tuple[np.ndarray, np.ndarray]:
    """For each tilt a: the mean of u under exp(-a u) on [0, 1], and the polynomial K with ∫ K uʲ exp(-a u) = 0ʲ."""
    nodes, weights = np.polynomial.legendre.leggauss(32)
    u = (nodes + 1) / 2
    measures, powers = weights / 2 * np.exp(-_TILTS[:, None] * u), u[:, None] ** np.arange(degree + 1)
    grams = np.einsum("an,nj,nk->ajk", measures, powers, powers)
    return measures @ u / measures.sum(1), np.linalg.inv(grams)[:, 0].T


def _kernel(distances: Array, weights: Array, bandwidth: Array, degree: int) -> Array:
    xp, (means, polynomials) = namespace(distances), _tables(degree)
    inside = (distances > 0) & (distances < bandwidth)
    u = xp.where(inside, distances / bandwidth, 0)
    mean = xp.nan_to_num((weights * u).sum(-1, keepdims=True) / (weights * inside).sum(-1, keepdims=True))
    value = functools.reduce(lambda total, row: total * u + xp.interp(mean, means, row), polynomials[::-1], 0)
    return xp.where(inside, value / bandwidth, 0)


def _choose(distances: Array, weights: Array, widest: Array) -> Array:
    """The widest bandwidth whose estimate agrees with all narrower ones (Lepskii, 1991)."""
    bandwidths = widest * _RATIO ** -np.arange(_RUNGS, dtype=distances.dtype)[:, None]
    terms = weights * _kernel(distances, weights, bandwidths, 2)
    estimates, variances = terms.sum(1), (terms**2).sum(1)
    has_enough = abs(terms).sum(1) ** 2 > _FEWEST_POINTS * variances
    can_overrule = np.tri(_RUNGS, k=-1, dtype=bool).T & has_enough
    differs = (estimates[:, None] - estimates) ** 2 > _ERRORS**2 * variances
    return bandwidths[(can_overrule & differs).any(1).argmin(), 0]


def boundary_kernel(distances: Array, weights: Array, *, widest: Array = np.inf, repeats: float = 1.0) -> KernelValues:
    """Σ w K over the points estimates the density of `distances` just above 0, the side where a proposal draws most.

    The estimate will be averaged with others, of so many `repeats` in all.
    """
    chex.assert_equal_shape([distances, weights])
    xp, is_near = namespace(distances), (distances > 0) & (distances < widest)
    weights = xp.where(is_near, weights, 0)
    weights = weights / weights.max()
    mean = (weights * xp.where(is_near, distances, 0)).sum() / weights.sum()
    ess = repeats * weights.sum() ** 2 / (weights**2).sum()
    widest = xp.nan_to_num(xp.minimum(_WINDOW * mean, widest) * xp.minimum(_AMPLE / ess, 1) ** (1 / 7), nan=1.0)
    bandwidth = _choose(distances, weights, widest)
    return KernelValues(*(_kernel(distances, weights, bandwidth, degree) for degree in (2, 3)))
