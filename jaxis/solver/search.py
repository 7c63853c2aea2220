"""What `solve` has learnt about a problem so far."""

import dataclasses
import math
import operator
from collections.abc import Callable

import numpy as np

from jaxis.core.arrays import TINY, effective_size, shares
from jaxis.distributions.base import Distribution
from jaxis.problems import Problem
from jaxis.solver import pilots, sampling
from jaxis.solver.budget import Allowance, Budget
from jaxis.solver.clouds import Aim, Cloud
from jaxis.solver.clustering import Sample, distinct
from jaxis.solver.evaluator import Evaluator
from jaxis.solver.families.ellipsoids import Ellipsoids
from jaxis.solver.families.law import Law
from jaxis.solver.families.planes import Planes
from jaxis.solver.host_gaussian import Gaussian
from jaxis.solver.pilots import Trial
from jaxis.solver.pool import Pool
from jaxis.solver.space import Space
from jaxis.solver.splitting import Level

_PARTICLE_WORTH = 0.35
"""Particles share ancestors and follow each other in chains, so each is worth about this much of a fresh draw."""
_CHANCE_ERRORS = 3
"""The particles' integral may fall short of the pool's by this many of its rough errors, with nothing amiss."""
_MOST_SAMPLED = 4096
"""More points would slow every fit, and refits see the whole pool anyway."""
_THINNED_WORTH = 0.7
"""Thinning parts the particles that followed each other, and leaves each point worth at least this much."""
_ENOUGH_PAIRS = 8
"""Dimensions that give enough pairs of coordinates for a median."""
_MEDIAN_SQUARE = 0.455
"""Of a standard normal."""


@dataclasses.dataclass
class Search:
    problem: Problem
    """As it was given. The evaluator's may be in another precision."""
    rng: np.random.Generator
    space: Space
    evaluator: Evaluator
    aim: Aim
    pool: Pool
    trials: list[Trial] = dataclasses.field(default_factory=list)
    particles: Cloud | None = None
    """From Markov chains, whose failures differ from those of importance sampling."""
    log_error: float = math.inf
    """Roughly, that of the particles' integral. It is infinite if they did not reach h."""
    levels: list[Level] = dataclasses.field(default_factory=list)
    like_target: Gaussian | None = None
    """For an event whose target is not the standard normal."""
    modes: Ellipsoids | None = None
    lone_modes: Ellipsoids | None = None
    """Those that one climb met, and no particle."""
    has_neck: bool = False
    """Whether h rises far above where its mass lies, as in a funnel."""
    hints: Ellipsoids | None = None
    """From the user."""
    planes: Planes | None = None
    unseen_branches: float = 0.0
    rivals: dict[str, Distribution] = dataclasses.field(default_factory=dict)
    """By name, the proposals whose trials are in coordinates of their own."""
    piloted: int = 0
    """The evaluations spent on pilot runs."""
    _judged: dict[int, tuple[tuple[object, ...], float]] = dataclasses.field(default_factory=dict)

    def judged(self, law: Law, judge: Callable[[], float]) -> float:
        """`judge()`, worked out again only when there is something new to judge the law by."""
        evidence = law, self.pool.cloud, self.particles, self.aim
        known = self._judged.get(id(law))
        if known is None or any(map(operator.is_not, evidence, known[0])):
            known = self._judged[id(law)] = evidence, judge()
        return known[1]

    def pilot(self, law: Law, n: int, evaluator: Evaluator | None = None) -> Trial:
        """One pilot run. With an `evaluator` of its own, its points are in other coordinates than the pool's."""
        spent, pool = self.budget.spent, self.pool if evaluator is None else None
        self.trials.append(pilots.pilot(self.rng, evaluator or self.evaluator, self.aim, law, n, pool))
        self.piloted += self.budget.spent - spent
        return self.trials[-1]

    def adapt(self, law: Law, allowance: Allowance, hopeless: float = math.inf) -> Trial | None:
        """As `pilots.adapted`, keeping the trial."""
        spent = self.budget.spent
        trial = pilots.adapted(self.rng, self.evaluator, self.aim, law, self.pool, allowance, hopeless)
        self.trials += [] if trial is None else [trial]
        self.piloted += self.budget.spent - spent
        return trial

    @property
    def budget(self) -> Budget:
        return self.evaluator.budget

    def add_particles(self, cloud: Cloud, log_error: float) -> None:
        """An independent sample of the same thing is averaged with the earlier one."""
        if self.particles is not None and self.log_error < math.inf:
            if log_error == math.inf:
                return
            both = Cloud.joined([self.particles, cloud])
            cloud = both._replace(log_s=both.log_s + math.log(2))
        self.particles, self.log_error = cloud, log_error

    def particle_weights(self) -> np.ndarray:
        """Each particle's share of the integral. They sum to less than 1 if pilot runs have found far more."""
        assert self.particles is not None
        weights = shares(self.particles.log_weights(self.aim))
        if self.pool.cloud is None or not weights.any():
            return weights
        shortfall = self.pool.cloud.log_integral(self.aim) - self.particles.log_integral(self.aim)
        by_chance = _CHANCE_ERRORS * min(self.log_error, 1) + 1
        return weights * math.exp(-max(shortfall - by_chance, 0))

    def sample(self) -> Sample | None:
        """Of h, from the particles and the pilot runs, each as far as it can be trusted."""
        z, weights, worth = [], [], 0.0
        if self.particles is not None:
            points, share = distinct(self.particles.points.z, self.particle_weights())
            worth += self._worth_of(points, share) * share.sum()
            z, weights = [points], [worth * share / max(share.sum(), TINY)]
        if self.pool.cloud is not None:
            log_weights = self.pool.cloud.log_weights(self.aim)
            z.append(self.pool.cloud.points.z)
            weights.append(effective_size(log_weights) * shares(log_weights))
            worth += effective_size(log_weights)
        if not worth:
            return None
        log_weights = np.log(np.concatenate(weights))
        independence = worth / effective_size(log_weights)
        kept, floor = sampling.by_priority(sampling.priorities(self.rng, log_weights), _MOST_SAMPLED)
        log_weights = np.maximum(log_weights[kept], floor)
        independence = min(worth / effective_size(log_weights), max(independence, _THINNED_WORTH), 1)
        return Sample(np.concatenate(z)[kept], shares(log_weights), independence)

    def _worth_of(self, z: np.ndarray, weights: np.ndarray) -> float:
        """Most of an event's many coordinates are unrelated, so their chance correlations show a sample's true size."""
        worth = _PARTICLE_WORTH * float(effective_size(np.log(weights)))
        d = z.shape[1]
        if not self.evaluator.event or d < _ENOUGH_PAIRS or worth < 1:
            return worth
        z = z if self.like_target is None else self.like_target.whitened(z)
        covariance = np.cov(z[weights > 0].T, aweights=weights[weights > 0])
        variances = np.diag(covariance)
        squared_correlations = (covariance**2 / np.outer(variances, variances))[np.triu_indices(d, 1)]
        implied = _MEDIAN_SQUARE / np.median(squared_correlations)
        return float(np.fmin(worth, implied / 2))  # The few directions that matter mix more slowly than the rest.
