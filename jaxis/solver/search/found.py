"""What a search has found."""

import math
from typing import NamedTuple

import numpy as np

from jaxis.core.arrays import shares
from jaxis.solver.laws import Ellipsoids, Gaussian, Planes
from jaxis.solver.runs import Pool, Trials
from jaxis.solver.search.corners import Corners
from jaxis.solver.search.splitting import Level
from jaxis.solver.task import Aim, Cloud

_CHANCE_ERRORS = 3
"""The particles' integral may fall short of the pool's by this many of its rough errors, with nothing amiss."""
_NEAR_MODE = 2
"""Deviations of the squared radius, within which a particle counts as being at a mode."""


class Found(NamedTuple):
    aim: Aim
    trials: Trials
    """The pilot runs so far, the look's among them."""
    thorough: bool = False
    """Whether there is evidence that no more searching would find more."""
    particles: Cloud | None = None
    """From Markov chains, whose failures differ from those of importance sampling."""
    log_error: float = math.inf
    """Roughly, that of the particles' integral. It is infinite if they did not reach h."""
    hints: Ellipsoids | None = None
    """From the user."""
    modes: Ellipsoids | None = None
    lone_modes: tuple[Gaussian, ...] = ()
    """Those that one climb met, and no particle."""
    has_neck: bool = False
    """Whether h rises far above where its mass lies, as in a funnel."""
    levels: tuple[Level, ...] = ()
    like_target: Gaussian | None = None
    """For an event whose target is not the standard normal."""
    planes: Planes | None = None
    corners: Corners | None = None
    unseen_branches: float = 0.0

    @property
    def mode_count(self) -> int:
        return 1 if self.modes is None else len(self.modes.parts)

    @property
    def has_particles(self) -> bool:
        """Whether any of them has mass."""
        return self.particles is not None and self.particles.log_integral(self.aim) > -math.inf

    def with_particles(self, cloud: Cloud, log_error: float) -> "Found":
        """An independent sample of the same thing is averaged with the earlier one."""
        if self.particles is not None and self.log_error < math.inf:
            if log_error == math.inf:
                return self
            both = Cloud.joined([self.particles, cloud])
            cloud = both._replace(log_s=both.log_s + math.log(2))
        return self._replace(particles=cloud, log_error=log_error)

    def particle_weights(self, pool: Pool) -> np.ndarray:
        """Each particle's share of the integral. They sum to less than 1 if pilot runs have found far more."""
        assert self.particles is not None
        weights = shares(self.particles.log_weights(self.aim))
        if pool.cloud is None or not weights.any():
            return weights
        shortfall = pool.cloud.log_integral(self.aim) - self.particles.log_integral(self.aim)
        by_chance = _CHANCE_ERRORS * min(self.log_error, 1) + 1
        return weights * math.exp(-max(shortfall - by_chance, 0))

    def particles_at(self, mode: Gaussian) -> float:
        """Their share of all."""
        return 0.0 if self.particles is None else float(mode.holds(self.particles.points.z, _NEAR_MODE).mean())
