"""Gaussians along the axes of a finite box itself, cut off at its walls.

The probit bends a peak that the walls cut, and leaves it with tails that a Gaussian fits badly.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from jaxis.core.arrays import TINY, log_sum
from jaxis.distributions.base import Distribution
from jaxis.distributions.gaussian import LOG_ROOT_TWO_PI, Normal
from jaxis.distributions.mixture import Mixture
from jaxis.distributions.truncated import Truncated
from jaxis.distributions.warped import Probit
from jaxis.solver.clustering import Sample
from jaxis.solver.families.ellipsoids import Ellipsoids, widening
from jaxis.solver.families.law import MOST_CHANGE, Defended, Law, Pull, Standard, plural, responsibilities
from jaxis.solver.host_gaussian import log_standard

_NARROWEST, _WIDEST = 1e-3, 3.0
"""Narrower peaks feel no wall, and float32 would blur them. Wider ones are flat."""
_MOST_OUTSIDE = 4.0
"""How many widths past a wall a centre may lie, with its mass inside still well resolved."""
_MOST_PARTS = 16
"""A mixture of more is following a curve, which upright components cannot."""
_BESIDE_WALL, _LEAST_VARIANCE = 1e-16, 1e-12
"""They keep a probit and a ratio of variances finite."""


class CubeNormals(NamedTuple):
    loc: np.ndarray
    """Shape (k, d), as is `scale`."""
    scale: np.ndarray
    weights: np.ndarray

    @property
    def name(self) -> str:
        return f"a defensive mixture of {plural(len(self.weights), 'truncated normal')}"

    @property
    def shares(self) -> np.ndarray:
        return self.weights

    def _below_and_within(self) -> tuple[np.ndarray, np.ndarray]:
        below = ndtr(-self.loc / self.scale)
        return below, ndtr((1 - self.loc) / self.scale) - below

    def draw(self, u: np.ndarray, counts: np.ndarray) -> np.ndarray:
        loc, scale, below, within = (np.repeat(a, counts, 0) for a in (self.loc, self.scale, *self._below_and_within()))
        return from_cube(loc + scale * ndtri(below + u * within))

    def _log_parts(self, u: np.ndarray) -> np.ndarray:
        precision = self.scale**-2
        squares = precision @ (u * u).T - 2 * (precision * self.loc) @ u.T
        log_masses = np.log(self.scale * self._below_and_within()[1]) + LOG_ROOT_TWO_PI + precision * self.loc**2 / 2
        return (np.log(self.weights) - log_masses.sum(1))[:, None] - squares / 2

    def log_density(self, z: np.ndarray) -> np.ndarray:
        return log_sum(self._log_parts(ndtr(z)), 0) + log_standard(z)

    def refitted(self, pull: Pull) -> "CubeNormals":
        u = ndtr(pull.z)
        parts = responsibilities(self._log_parts(u))
        wanted_mean, wanted_variance = _moments(u, parts * pull.wanted)
        mean, variance = _moments(u, parts * pull.own)
        growth = np.clip((wanted_variance / variance) ** pull.step, 1 / MOST_CHANGE, MOST_CHANGE)
        # Between walls the mean follows the centre only in part.
        leverage = np.clip(self.scale**2 / variance, 1, MOST_CHANGE)
        loc = self.loc + pull.step * (wanted_mean - mean) * leverage
        return _within_limits(loc, self.scale * np.sqrt(growth), pull.reweighted(self.weights, parts))

    def exported(self) -> Distribution:
        log_weights = np.log(self.weights) - np.log(self._below_and_within()[1]).sum(1)
        whole = Mixture._stacked(Normal._make(loc=self.loc, scale=self.scale), responsibilities(log_weights))
        d = self.loc.shape[1]
        return Probit._make(law=Truncated._make(dist=whole, low=np.zeros(d), high=np.ones(d)))


def from_cube(u: np.ndarray) -> np.ndarray:
    return ndtri(np.clip(u, _BESIDE_WALL, 1 - _BESIDE_WALL))


def _moments(u: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    weights = (weights + TINY) / (weights + TINY).sum(1, keepdims=True)
    mean = weights @ u
    return mean, np.maximum(weights @ (u * u) - mean**2, _LEAST_VARIANCE)


def _within_limits(loc: np.ndarray, scale: np.ndarray, weights: np.ndarray) -> CubeNormals:
    scale = np.clip(scale, _NARROWEST, _WIDEST)
    return CubeNormals(np.clip(loc, -_MOST_OUTSIDE * scale, 1 + _MOST_OUTSIDE * scale), scale, weights)


def guess(sample: Sample, mixture: Ellipsoids) -> Defended | None:
    """One for each component of a mixture."""
    parts = responsibilities(mixture.log_parts(sample.z)) * sample.weights
    parts = parts[parts.sum(1) > 0]
    mean, variance = _moments(ndtr(sample.z), parts)
    if len(parts) > _MOST_PARTS or np.median(variance) < _NARROWEST**2:
        return None
    return Defended(_within_limits(mean, np.sqrt(variance), parts.sum(1) / parts.sum()), _guards)


def _guards(core: CubeNormals) -> list[Law]:
    d = core.loc.shape[1]
    return [core._replace(scale=core.scale * widening(d)), Standard(d)]
