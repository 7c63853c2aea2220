"""Every draw of every pilot run, weighted as one mixture (Veach and Guibas), to refit and judge laws at no cost."""

import math

import numpy as np

from jaxis.core.arrays import effective_size, log_sum, shares
from jaxis.solver import sampling
from jaxis.solver.families.base import Law, Pull
from jaxis.solver.points import Aim, Cloud, Points

_POWERS = (2.0, 1.0, 0.6, 0.35, 0.2, 0.1, 0.03, 0.01, 1e-3)
"""A refit aims at q (h / q)^power. 2 lowers the variance itself, and less is for points that do not yet resolve h."""
_MOST_REFITS, _LEAST_GAIN = 12, 0.03
_MOST_POINTS = 12_000
"""For a refit. They are those that matter most."""
_SEEN_MASS = 0.9
"""If the points see less of a law's mass than this, the rest is taken to be wasted."""


class Pool:
    def __init__(self, rng: np.random.Generator) -> None:
        self.rng = rng
        self._runs: list[tuple[Law, int]] = []
        self.cloud: Cloud | None = None
        self._log_factors = np.zeros(0)

    def add(self, law: Law, points: Points, log_q: np.ndarray, log_factors: np.ndarray) -> None:
        under_all = [earlier.log_density(points.z) + math.log(n) for earlier, n in self._runs]
        log_s = log_sum(np.array([*under_all, log_q + math.log(len(points))]), 0)
        if self.cloud is not None:
            old = self.cloud.points
            under_new = law.log_density(old.z) + math.log(len(points))
            log_s = np.append(np.logaddexp(self.cloud.log_s + self._log_factors, under_new), log_s)
            points = Points.joined([old, points])
        self._runs.append((law, len(log_q)))
        self._log_factors = np.append(self._log_factors, log_factors)
        self.cloud = Cloud(points, log_s - self._log_factors)

    def informs(self, aim: Aim) -> bool:
        return self.cloud is not None and self.cloud.log_integral(aim) > -np.inf

    def variance(self, law: Law, aim: Aim) -> float:
        """The relative variance of h / q for one draw."""
        if self.cloud is None or not self.informs(aim):
            return math.inf
        return relative_variance(self.cloud.log_weights(aim), law.log_density(self.cloud.points.z) - self.cloud.log_s)

    def polished(self, law: Law, aim: Aim) -> Law:
        """After natural-gradient steps on the points that are already here."""
        if self.cloud is None or not self.informs(aim):
            return law
        z, log_h, log_s = self._most_telling(law, aim, self.cloud)
        log_q = law.log_density(z) - log_s
        power = _power(log_h, log_q, z.shape[1])
        # Below a power of 1, the goal stays where the first law put it.
        goal = log_h if power >= 1 else _tilted(log_h, log_q, power)
        best = math.inf, law
        for _ in range(_MOST_REFITS if power >= 1 else _MOST_REFITS // 3):
            wanted, own = shares(_tilted(goal, log_q, max(power, 1))), shares(log_q)
            law = law.refitted(Pull(z, wanted, own, 1 / max(power, 1), float(np.sum((wanted - own) ** 2))))
            log_q = law.log_density(z) - log_s
            loss = relative_variance(goal, log_q) if power > 1 else _divergence(goal, log_q)
            if loss > (1 - _LEAST_GAIN) * best[0]:
                return law if loss < best[0] else best[1]
            best = loss, law
        return law

    def _most_telling(self, law: Law, aim: Aim, cloud: Cloud) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Points, their log h / s, and their log s."""
        z, log_h = cloud.points.z, cloud.log_weights(aim)
        log_q = law.log_density(z) - cloud.log_s
        importance = np.log(shares(log_h) + shares(log_q) + shares(_tilted(log_h, log_q, 2)))
        kept, floor = sampling.by_priority(sampling.priorities(self.rng, importance), _MOST_POINTS)
        boost = np.maximum(floor - importance[kept], 0)
        return z[kept], log_h[kept] + boost, cloud.log_s[kept] - boost


def _tilted(log_h: np.ndarray, log_q: np.ndarray, power: float) -> np.ndarray:
    # No run reaches a point where q is this far below its top, so going on down would only overflow.
    log_q = np.maximum(log_q, log_q.max() - 700)
    return np.where(log_h == -np.inf, log_h, power * log_h + (1 - power) * log_q)


def _power(log_h: np.ndarray, log_q: np.ndarray, dimension: int) -> float:
    enough = min(30 + dimension, effective_size(_tilted(log_h, log_q, 0)) / 3)
    return next((power for power in _POWERS if effective_size(_tilted(log_h, log_q, power)) >= enough), _POWERS[-1])


def _unseen(log_q: np.ndarray) -> float:
    return max(math.log(_SEEN_MASS) - float(log_sum(log_q)), 0)


def relative_variance(log_h: np.ndarray, log_q: np.ndarray) -> float:
    """From log h / s and log q / s. Both are normalised over the points, so that their noise cancels."""
    log_moment = log_sum(_tilted(log_h, log_q, 2)) + log_sum(log_q) - 2 * log_sum(log_h) + _unseen(log_q)
    return math.expm1(min(float(log_moment), 700)) + 1e-14 if log_moment == log_moment else math.inf


def _divergence(log_h: np.ndarray, log_q: np.ndarray) -> float:
    wanted = shares(log_h)
    gaps = np.log(wanted) - np.maximum(log_q - log_sum(log_q), -700)
    return float(wanted[wanted > 0] @ gaps[wanted > 0]) + _unseen(log_q)
