"""The target beyond the tangent planes of an event's design points. Hundreds of planes cost one matrix product."""

from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtri, ndtri_exp

from jaxis.core.arrays import TINY
from jaxis.distributions.base import Distribution
from jaxis.distributions.half_spaces import HalfSpaces, turned
from jaxis.solver.families.ellipsoids import reaching
from jaxis.solver.families.law import Defended, Pull, plural
from jaxis.solver.host_gaussian import log_standard

_OFFSETS = np.array([-7, -4, -2, -1, -0.4, -0.05, 0.4, 1.2])
"""The edge may curve either way, so each plane has parallels. Each offset is about the log of the mass that it cuts."""
_FIRST_PROFILE = np.array([0.06, 0.08, 0.1, 0.12, 0.16, 0.36, 0.08, 0.04])
"""How the parallels first share the draws: mostly at the edge itself, and else on its near side."""
_LEAST_PROFILE = np.array([0.05, 0.08, 0.07, 0.05, 0.04, 0.03, 1e-4, 1e-4])
"""The nearer planes keep some draws, since they guard the further ones."""
_MOST_NUMBERS = 2**22
"""Of points times planes, at once."""


class Planes(NamedTuple):
    normals: np.ndarray
    depths: np.ndarray
    weights: np.ndarray
    profile: np.ndarray = _FIRST_PROFILE
    """How every plane shares its draws among its parallels."""

    @property
    def name(self) -> str:
        return f"a defensive mixture at {plural(len(self.depths), 'design point')}"

    @property
    def shares(self) -> np.ndarray:
        return np.outer(self.weights, self.profile).ravel()

    @property
    def _units(self) -> np.ndarray:
        return 1 / np.maximum(self.depths, 1)

    @property
    def _cuts(self) -> np.ndarray:
        return self.depths[:, None] + np.outer(self._units, _OFFSETS)

    def draw(self, u: np.ndarray, counts: np.ndarray) -> np.ndarray:
        stratum, z = np.repeat(np.arange(len(counts)), counts), ndtri(u)
        z[:, 0] = -ndtri_exp(np.log1p(-u[:, 0]) + log_ndtr(-self._cuts).ravel()[stratum])
        return turned(z, self.normals[stratum // len(_OFFSETS)])

    def _heights(self) -> tuple[np.ndarray, float]:
        """What each cut adds to the density over the target's, in units of exp of the second result."""
        log_heights = np.log(self.shares).reshape(-1, len(_OFFSETS)) - log_ndtr(-self._cuts)
        return np.exp(log_heights - log_heights.max()), log_heights.max()

    def _passed(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each point and plane whose nearest cut it passes: their indices, and that of the last cut passed."""
        found, length = [], max(_MOST_NUMBERS // len(self.depths), 1)
        for first in range(0, max(len(z), 1), length):
            along = z[first : first + length] @ self.normals.T
            point, plane = np.nonzero(along > self._cuts[:, 0])
            offsets = (along[point, plane] - self.depths[plane]) / self._units[plane]
            found.append((point + first, plane, np.searchsorted(_OFFSETS[1:], offsets)))
        point, plane, cut = map(np.concatenate, zip(*found, strict=True))
        return point, plane, cut

    def log_density(self, z: np.ndarray) -> np.ndarray:
        point, plane, cut = self._passed(z)
        heights, log_unit = self._heights()
        return log_standard(z) + log_unit + np.log(np.bincount(point, heights.cumsum(1)[plane, cut], len(z)))

    def refitted(self, pull: Pull) -> "Planes":
        point, plane, cut = self._passed(pull.z)
        heights, _ = self._heights()
        totals = np.bincount(point, heights.cumsum(1)[plane, cut], len(pull.z))[point] + TINY

        def masses(weights: np.ndarray) -> np.ndarray:
            at_last = np.bincount(plane * len(_OFFSETS) + cut, weights[point] / totals, heights.size)
            return heights * at_last.reshape(heights.shape)[:, ::-1].cumsum(1)[:, ::-1]

        wanted, own = masses(pull.wanted), masses(pull.own)
        weights = self.weights * pull.factors(wanted.sum(1), own.sum(1))
        profile = np.maximum(self.profile * pull.factors(wanted.sum(0), own.sum(0)), _LEAST_PROFILE)
        return self._replace(weights=weights / weights.sum(), profile=profile / profile.sum())

    def exported(self) -> Distribution:
        return HalfSpaces._make(normals=self.normals, cuts=self._cuts, weights=self.shares)


def defended(core: Planes) -> Defended:
    guard = reaching(core.normals.shape[1], core.weights @ np.maximum(core.depths, 0) ** 2)
    return Defended(core, lambda _: [guard])
