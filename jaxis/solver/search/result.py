"""What a search has found."""

import math
from typing import NamedTuple

import numpy as np

from jaxis.algorithms.gaussian import Gaussian
from jaxis.algorithms.subset_simulation import Level
from jaxis.core.arrays import softmax
from jaxis.proposals.gaussian_mixture import GaussianMixture
from jaxis.proposals.half_spaces import HalfSpaceMixture
from jaxis.solver.pilot_sample import PilotSample
from jaxis.solver.pilots import Candidates
from jaxis.solver.task import OptimalDensity, WeightedPoints

_CHANCE_ERRORS = 3
"""The particles' integral may fall short of the multiple sample's by this many of its rough errors, with nothing amiss.
"""
_NEAR_MODE = 2
"""Deviations of the squared radius, within which a particle counts as being at a mode."""


class SearchResult(NamedTuple):
    optimal: OptimalDensity
    candidates: Candidates
    """The pilot runs so far, the initial pilot's among them."""
    complete: bool = False
    """Whether there is evidence that no more searching would find more."""
    particles: WeightedPoints | None = None
    """From Markov chains, whose failures differ from those of importance sampling."""
    log_error: float = math.inf
    """Roughly, that of the particles' integral. It is infinite if they did not reach h."""
    hints: GaussianMixture | None = None
    """From the user."""
    modes: GaussianMixture | None = None
    lone_modes: tuple[Gaussian, ...] = ()
    """Those that one run of L-BFGS met, and no particle."""
    has_funnel: bool = False
    """Whether h rises far above where its mass lies, as in a funnel."""
    levels: tuple[Level, ...] = ()
    like_target: Gaussian | None = None
    """For an event whose target is not the standard normal."""
    half_spaces: HalfSpaceMixture | None = None
    unseen_branches: float = 0.0
    unfinished_ridge: float = 0.0
    """The share of the mass that may lie beyond the local Gaussians, if they ran out of evaluations."""
    settled: bool | None = None
    """Whether the missed-mass search ended by finding nothing more. None if it has not run."""

    @property
    def mode_count(self) -> int:
        return 1 if self.modes is None else len(self.modes.parts)

    @property
    def has_particles(self) -> bool:
        """Whether any of them has mass."""
        return self.particles is not None and self.particles.log_integral(self.optimal) > -math.inf

    def with_particles(self, weighted: WeightedPoints, log_error: float) -> "SearchResult":
        """An independent sample of the same thing is averaged with the earlier one."""
        if self.particles is not None and self.log_error < math.inf:
            if log_error == math.inf:
                return self
            both = WeightedPoints.join([self.particles, weighted])
            weighted = both._replace(log_s=both.log_s + math.log(2))
        return self._replace(particles=weighted, log_error=log_error)

    def particle_weights(self, mis: PilotSample) -> np.ndarray:
        """Each particle's share of the integral. They sum to less than 1 if pilot runs have found far more."""
        assert self.particles is not None
        weights = softmax(self.particles.log_weights(self.optimal))
        if mis.weighted is None or not weights.any():
            return weights
        shortfall = mis.weighted.log_integral(self.optimal) - self.particles.log_integral(self.optimal)
        by_chance = _CHANCE_ERRORS * min(self.log_error, 1) + 1
        return weights * math.exp(-max(shortfall - by_chance, 0))

    def particles_at(self, mode: Gaussian) -> float:
        """Their share of all."""
        return 0.0 if self.particles is None else float(mode.holds(self.particles.points.z, _NEAR_MODE).mean())
