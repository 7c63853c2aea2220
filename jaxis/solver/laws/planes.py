"""The target beyond the tangent planes of an event's design points. Hundreds of planes cost one matrix product."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from jaxis.distributions.gaussian import log_standard
from jaxis.distributions.half_spaces import HalfSpaces
from jaxis.solver.laws.ellipsoids import reaching
from jaxis.solver.laws.law import Defended, Pull, in_cache, plural, strata_of

_OFFSETS = np.array([-7, -4, -2, -1, -0.4, -0.05, 0.4, 1.2])
"""The edge may curve either way, so each plane has parallels. Each offset is about the log of the mass that it cuts."""
_FIRST_PROFILE = np.array([0.06, 0.08, 0.1, 0.12, 0.16, 0.36, 0.08, 0.04])
"""How the parallels first share the draws: mostly at the edge itself, and else on its near side."""
_LEAST_PROFILE = np.array([0.05, 0.08, 0.07, 0.05, 0.04, 0.03, 1e-4, 1e-4])
"""The nearer planes keep some draws, since they guard the further ones."""


class Planes(NamedTuple):
    normals: np.ndarray
    depths: np.ndarray
    weights: np.ndarray
    profile: np.ndarray = _FIRST_PROFILE
    """How every plane shares its draws among its parallels."""
    on_cube: bool = False

    @property
    def name(self) -> str:
        return f"a defensive mixture at {plural(len(self.depths), 'design point')}"

    @property
    def shares(self) -> np.ndarray:
        return np.outer(self.weights, self.profile).ravel()

    def draw(self, u: np.ndarray, counts: np.ndarray) -> np.ndarray:
        return self.exported()._carried(ndtri(u), 1 - u[:, 0], strata_of(counts))

    def log_density(self, z: np.ndarray) -> np.ndarray:
        law = self.exported()
        return np.concatenate([law._log_density(z[rows]) for rows in in_cache(len(z), len(self.depths))])

    def refitted(self, pull: Pull) -> "Planes":
        law = self.exported()
        heights, log_unit = law._heights()
        # Each cut's share of a point that passes it is its height over the total there.
        log_totals = self.log_density(pull.z) - log_standard(pull.z) - log_unit
        pulls = np.array([pull.wanted, pull.own]) * np.where(log_totals > -np.inf, np.exp(-log_totals), 0)
        passing = np.zeros((2, *heights.shape))
        for rows in in_cache(len(pull.z), len(self.depths)):
            along = pull.z[rows] @ self.normals.T
            passing += np.stack([pulls[:, rows] @ (along > cuts).astype(float) for cuts in law.cuts.T], -1)
        wanted, own = heights * passing
        weights = self.weights * pull.factors(wanted.sum(1), own.sum(1))
        profile = np.maximum(self.profile * pull.factors(wanted.sum(0), own.sum(0)), _LEAST_PROFILE)
        return self._replace(weights=weights / weights.sum(), profile=profile / profile.sum())

    def exported(self) -> HalfSpaces:
        cuts = self.depths[:, None] + np.outer(1 / np.maximum(self.depths, 1), _OFFSETS)
        return HalfSpaces._make(normals=self.normals, cuts=cuts, weights=self.shares)


def defended(core: Planes) -> Defended:
    guard = reaching(core.normals.shape[1], core.weights @ np.maximum(core.depths, 0) ** 2)
    return Defended(core, lambda _: [guard])
