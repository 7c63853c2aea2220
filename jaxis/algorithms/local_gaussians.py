"""A mixture of local Gaussian fits, for funnels and curved ridges: given a few scales, h is nearly Gaussian.

Each is a variational fit (Opper and Archambeau, 2009), and so narrow where h bends. Those are its *soft* directions, in
which h goes on beyond it, and new fits are placed along them as in Poisson-disc sampling (Bridson, 2007). Nothing
depends on units or rotations.
"""

import functools
import heapq
import math
from collections.abc import Callable
from typing import NamedTuple

import chex
import numpy as np

from jaxis.algorithms import gaussian
from jaxis.algorithms.gaussian import Gaussian
from jaxis.algorithms.laplace import negative_hessians
from jaxis.algorithms.points import Differentiable
from jaxis.core.arrays import log_sum, softmax

FIRST_STEPS, _STEPS, _DAMPING = 16, 4, 0.75
"""Newton steps for the first fit and for a neighbour. On a ridge, whole steps would swing between two widths."""
_FEW_DIMENSIONS = 16
"""In so few, a fit is long and a ridge turns much within it, so a neighbour gets twice the steps."""
_LEAST_STIFFNESS, _LONGEST_STEP = 0.1, 3.0
"""They bound what one step does: to a variance, and to the centre, in widths along each axis."""
_FIRST_WIDTH, _SETBACK = 0.3, 2.0
"""Of a start at the origin; and the fall in a fit's log mass, beyond noise, for which a step is taken back."""
_SOFT, _MOST_SOFT = 0.6, 3
"""A direction is soft if h curves less than this at the centre, for a fit's 1.

More of them take too many local Gaussians.
"""
_SPACING, _NEAREST, _APART, _TRIES = 2.0, 1.7, 6.0, 8
"""In widths: to a new fit; the least along soft directions; and to another part of the ridge. Each tries so many."""
_BACKTRACKING, _COLLAPSE = (1.0, 0.85, 0.7, 0.55), 4.0
"""Shares of the way to a new fit. The next is tried if a fit has no soft direction, or its log mass falls by so much.

Such a fit has seldom converged, and would end the chain of fits along a ridge. A step of half the way or less leaves
the new fit's own neighbours under its parent.
"""
_NEGLIGIBLE = 1e-5
"""A fit with less of the heaviest one's mass gets no neighbours, however long the run that they are for."""
_MOST_FITS, _MOST_NUMBERS = 400, 2e6
"""Local Gaussians times the squared dimension set the time of a density."""


class LocalGaussians(NamedTuple):
    parts: list[Gaussian]
    weights: np.ndarray
    unfinished: float
    """The weight of the fits that lacked neighbours when no more could be made. About so much mass lies beyond."""


class _Local(NamedTuple):
    q: Gaussian
    log_mass: float
    soft: np.ndarray
    """Rows of unit length, in the Gaussian's whitened coordinates."""

    def covers(self, z: np.ndarray, parent: Gaussian) -> np.ndarray:
        """Which steps from `parent` to `z` need no fit of their own.

        Where a ridge turns, the next place may seem to lie beside a fit that is in truth behind the parent.
        """
        y = self.q.whiten(z)
        near = (np.linalg.norm(y @ self.soft.T, axis=1) < _NEAREST) & (np.linalg.norm(y, axis=1) < _APART)
        ahead = parent.whiten(z) @ parent.whiten(self.q.loc[None])[0] > 0
        return near & ahead


def steps_for(dimension: int) -> int:
    return _STEPS * (2 if dimension <= _FEW_DIMENSIONS else 1)


def fit_local_gaussians(
    rng: np.random.Generator,
    log_density: Differentiable,
    guess: Gaussian,
    *,
    pairs: int,
    most: int = _MOST_FITS,
    draws: float = math.inf,
    epsilon: float = float(np.finfo(float).eps),
) -> LocalGaussians:
    """Outwards from a first fit, the heaviest first, each weighted by its evidence lower bound, if that is finite.

    Each Newton step takes E[∇ log h] and E[-∇² log h] from `pairs` antithetic pairs, at least one for each dimension.
    The fits go on until they are too light for a run of `draws` to reach.
    """
    d = len(guess.loc)
    chex.assert_scalar_in(pairs, d, np.inf)
    fit = functools.partial(_fit, functools.partial(_measure, rng, log_density, pairs), log_density, epsilon)
    # In hundreds of dimensions, the particles that a guess comes from may have lost their way.
    starts = guess, Gaussian.upright(np.zeros(d), _FIRST_WIDTH)
    fits = [max((fit(start, np.zeros((0, d)), FIRST_STEPS) for start in starts), key=lambda local: local.log_mass)]
    left = min(_MOST_FITS, math.ceil(_MOST_NUMBERS / d**2), most) - 1
    waiting, log_unfinished = [(-fits[0].log_mass, 0)], -np.inf
    log_negligible = math.log(max(_NEGLIGIBLE, 1 / draws))
    while waiting:
        parent = fits[heapq.heappop(waiting)[1]]
        if not parent.log_mass > max(local.log_mass for local in fits) + log_negligible:
            break
        places = _neighbours(rng, parent)
        free = ~np.any([local.covers(places, parent.q) for local in fits], 0)
        while free.any() and left > 0:
            way = places[free.argmax()] - parent.q.loc
            for share in _BACKTRACKING[:left]:
                start = Gaussian(parent.q.loc + share * way, parent.q.lower)
                child = fit(start, parent.soft @ parent.q.inverse, steps_for(d))
                left -= 1
                if len(child.soft) and child.log_mass > parent.log_mass - _COLLAPSE:
                    break
            heapq.heappush(waiting, (-child.log_mass, len(fits)))
            fits.append(child)
            free[free.argmax()] = False
            free &= ~child.covers(places, parent.q)
        if free.any():
            log_unfinished = np.logaddexp(log_unfinished, parent.log_mass + np.log(free.mean()))
    fits = [local for local in fits if local.log_mass > -np.inf]
    if not fits:  # Each straddles an edge of h.
        return LocalGaussians([], np.zeros(0), unfinished=0.0)
    log_masses = np.array([local.log_mass for local in fits])
    unfinished = math.exp(log_unfinished - log_sum(log_masses))
    return LocalGaussians([local.q for local in fits], softmax(log_masses), unfinished)


def _neighbours(rng: np.random.Generator, local: _Local) -> np.ndarray:
    if not 0 < len(local.soft) <= _MOST_SOFT:
        return local.soft[:0]
    tries = _TRIES if len(local.soft) > 1 else 1  # One direction has only two ways.
    ways = rng.standard_normal((tries, len(local.soft))) @ local.soft
    ways *= _SPACING / np.linalg.norm(ways, axis=1, keepdims=True)
    return local.q.colour(np.vstack([ways, -ways]))


def _fit(
    measure: Callable[[Gaussian], "_Expectations"],
    log_density: Differentiable,
    epsilon: float,
    q: Gaussian,
    held: np.ndarray,
    steps: int,
) -> _Local:
    """Newton's steps on the evidence lower bound, which leave `held` @ the centre as it is."""
    last, rate = measure(q), 1.0
    for _ in range(steps - 1):
        new = measure(last.step(held, rate))
        last, rate = (new, min(2 * rate, 1)) if new.log_mass > last.log_mass - _SETBACK else (last, rate / 2)
    q = last.step(held, rate)
    centre, widths = q.loc[None], np.diag(q.inverse.T @ q.inverse) ** -0.5
    (curvature,) = negative_hessians(log_density, centre, widths, gradient=log_density(centre)[1], epsilon=epsilon)
    stiffness, vectors = np.linalg.eigh(np.nan_to_num(q.lower.T @ curvature @ q.lower))
    return _Local(q, last.log_mass, vectors.T[stiffness < _SOFT])


class _Expectations(NamedTuple):
    """Over a Gaussian, in its whitened coordinates."""

    q: Gaussian
    log_mass: float
    gradient: np.ndarray
    curvature: np.ndarray

    def step(self, held: np.ndarray, rate: float) -> Gaussian:
        stiffness, vectors = np.linalg.eigh(self.curvature)
        stiffness = np.maximum(abs(stiffness), _LEAST_STIFFNESS)
        root = vectors / np.sqrt(stiffness)
        step, fixed = self.gradient @ root, held @ self.q.lower @ root
        step = rate * (step - np.linalg.pinv(fixed) @ fixed @ step).clip(-_LONGEST_STEP, _LONGEST_STEP)
        lower = gaussian.root_of(np.ones(len(step)), vectors, stiffness ** (-_DAMPING * rate))
        return Gaussian(self.q.colour(root @ step), self.q.lower @ lower)


def _measure(rng: np.random.Generator, log_density: Differentiable, pairs: int, q: Gaussian) -> _Expectations:
    """Antithetic points with an exact covariance keep the third derivatives' noise out of the curvature."""
    y = np.linalg.qr(rng.standard_normal((pairs, len(q.loc))))[0] * np.sqrt(pairs)
    y = np.vstack([y, -y])
    log_h, gradients = log_density(z := q.colour(y))
    gradients = gradients @ q.lower
    curvature = np.nan_to_num(-(y.T @ gradients + gradients.T @ y) / (2 * len(y)))
    return _Expectations(q, float(np.mean(log_h - q.log_density(z))), gradients.mean(0), curvature)
