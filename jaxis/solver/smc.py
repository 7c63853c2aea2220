"""Tempered sequential Monte Carlo: particles follow a bridge from a wide Gaussian to h (Del Moral, Doucet, Jasra)."""

import math
from typing import NamedTuple

import numpy as np

from jaxis.core.arrays import effective_size, log_sum, relative_weights
from jaxis.solver import host_gaussian, moves
from jaxis.solver.budget import Allowance
from jaxis.solver.clouds import Aim, Cloud, Points
from jaxis.solver.evaluator import Evaluator
from jaxis.solver.host_gaussian import Gaussian
from jaxis.solver.moves import Bridge
from jaxis.solver.sampling import systematic
from jaxis.solver.space import Space

_SEARCH_WIDTHS = (1, 1, 2**-2, 2**2, 2**-4, 2**4, 2**-8, 2**8, 2**-16, 2**16, 2**-32, 2**32, 2**-64, 2**64)
"""While no draw hits, the reference tries these multiples of its width."""
_SEARCH_SHARE = 0.25
"""Of the allowance, for collecting the first hits."""
_WIDEST_BOUNDED = 4.0
"""A chart that is proper has next to no mass further out."""
_KEPT_SHARES = ((0.5, 0.5), (0.75, 0.2), (math.inf, 0.05))
"""Until so much of the allowance is used, a stage keeps this share of its effective size. So a long way is hurried."""
_HURRIED = 100.0
"""Particles that were hurried lag behind their bridge, and their integral may be off by this many times more."""
_EDGE = 3.0
"""Once most particles are this many widths from the reference's centre, the mass lies beyond it."""
_FIRST_GROWTH = 10.0
_MOST_MOVES = 6
_LAST_MOVES = 2
"""Moves on h itself, whose particles are all kept."""
_MANY_DIMENSIONS = 24
"""Beyond this, or on unbounded axes, the way is long, so there are half as many particles."""


class Stage(NamedTuple):
    """A move on one bridge, with all that was tuned for it."""

    bridge: Bridge
    spread: Gaussian
    root: np.ndarray | None
    """None where there are no gradients."""
    step: float

    def moved(self, rng: np.random.Generator, evaluator: Evaluator, points: Points) -> tuple[Points, float]:
        """The particles, and the step that would have suited them better."""
        count = move_cost(evaluator.dimension)
        if self.root is not None:
            points, acceptance = moves.hamiltonian(rng, evaluator, points, self.bridge, self.root, self.step, count)
            return points, moves.adapted(self.step, acceptance, "hamiltonian")
        rates = []
        for _ in range(count):
            points, rate = moves.crank_nicolson(rng, evaluator, points, self.bridge.log_density, self.spread, self.step)
            rates.append(rate)
        return points, moves.adapted(self.step, float(np.mean(rates)), "crank_nicolson")


class Tempered(NamedTuple):
    cloud: Cloud
    stages: list[Stage]
    log_error: float
    """Roughly, that of the cloud's integral. It is infinite if the particles did not reach h."""


def move_cost(dimension: int) -> int:
    """The evaluations of one move. A leapfrog step must shrink with the fourth root of the dimension."""
    return math.ceil(2.8 * dimension**0.25)


def temper(
    rng: np.random.Generator,
    evaluator: Evaluator,
    space: Space,
    aim: Aim,
    allowance: Allowance,
    reference: Gaussian | None = None,
) -> Tempered | None:
    """None if no draw found any mass."""
    count = evaluator.budget.walkers * (2 if space.proper and space.dimension <= _MANY_DIMENSIONS else 1)
    reference = reference or Gaussian.upright(np.zeros(space.dimension), space.spread)
    growth, found = _FIRST_GROWTH, None
    while (start := _first_hits(rng, evaluator, space, reference, aim, count, allowance)) is not None:
        reference, cloud = start
        found = follow(rng, evaluator, reference, cloud, aim, count, allowance, stop_at_edge=not space.proper)
        beyond = _beyond(reference, found.cloud.points.z)
        if space.proper or not beyond.any() or allowance.used > 0.5:
            break
        # Each new start widens far more than the last, so that any scale is reached in a few.
        widths = np.linalg.norm(reference.lower, axis=1) * np.where(
            beyond, np.where(space.spread > _EDGE, growth, _EDGE), 1
        )
        reference, growth = Gaussian.upright(reference.loc, widths), growth**2
    return found


def _beyond(reference: Gaussian, z: np.ndarray) -> np.ndarray:
    return np.median(np.abs(reference.whitened(z)), 0) > _EDGE


def _first_hits(
    rng: np.random.Generator,
    evaluator: Evaluator,
    space: Space,
    reference: Gaussian,
    aim: Aim,
    count: int,
    allowance: Allowance,
) -> tuple[Gaussian, Cloud] | None:
    """A reference whose draws find some mass, and those draws."""
    enough, cost = min(count // 4, 16 + 2 * space.dimension), evaluator.cost(count)
    for factor in _SEARCH_WIDTHS:
        if space.proper and not 2**-8 <= factor <= _WIDEST_BOUNDED:
            continue
        law, parts, hits = reference.widened(factor), [], 0
        while hits < enough and allowance.covers(cost) and (not parts or allowance.used < _SEARCH_SHARE):
            parts.append(evaluator.points(law.coloured(rng.standard_normal((count, space.dimension))), aim))
            hits += np.count_nonzero(aim.log_h(parts[-1]) > -np.inf)
            if not hits and len(parts) >= (4 if factor == 1 else 1):
                break
        if hits:
            points = Points.joined(parts)
            return law, Cloud(points, law.log_density(points.z) + math.log(len(points)))
    return None


def follow(
    rng: np.random.Generator,
    evaluator: Evaluator,
    reference: Gaussian,
    start: Cloud,
    aim: Aim,
    count: int,
    allowance: Allowance,
    stop_at_edge: bool = False,
) -> Tempered:
    """Carries draws of the reference to h, in `count` particles."""
    points, cost = start.points, evaluator.cost(count) * move_cost(evaluator.dimension)
    bridge, step, log_mass, variance = Bridge(reference, aim, 0.0), 1.0, 0.0, 0.0
    stages: list[Stage] = []
    kept: list[Points] = []
    while len(kept) < _LAST_MOVES and allowance.covers(cost):
        log_ratios = aim.log_h(points) - reference.log_density(points.z)
        rise = _rise(log_ratios, 1 - bridge.power, next(kept for used, kept in _KEPT_SHARES if allowance.used < used))
        log_weights = np.where(log_ratios == -np.inf, log_ratios, rise * log_ratios)
        log_mass += log_sum(log_weights) - math.log(len(points))
        effective = float(effective_size(log_weights))
        variance += 1 / effective - 1 / len(points)

        bridge = bridge._replace(power=1.0 if rise == 1 - bridge.power else bridge.power + rise)
        points = points[systematic(rng, relative_weights(log_weights), count)]
        stages.append(_tuned(bridge, points, step, stages[-1].spread if stages else reference))
        # Copies of a few ancestors take more moves to part.
        for _ in range(min(max(int(count / effective / 2), 1), _MOST_MOVES, max(allowance.left // cost // 4, 1))):
            points, step = stages[-1]._replace(step=step).moved(rng, evaluator, points)
        if bridge.power == 1:
            kept.append(points)
        if stop_at_edge and allowance.used <= 0.5 and _beyond(reference, points.z).any():
            break
    if not stages:
        return Tempered(Cloud(points.without_slope(), start.log_s), stages, math.inf)
    points = Points.joined(kept or [points]).without_slope()
    cloud = Cloud(points, bridge.log_density(points) - log_mass + math.log(len(points)))
    # One move leaves much of a stage's error to the next, so errors add up more than independent ones would.
    hurried = allowance.used > _KEPT_SHARES[0][0]
    log_error = math.sqrt(len(stages) * (max(variance, 0) + 1 / count)) * (_HURRIED if hurried else 1)
    return Tempered(cloud, stages, log_error if kept else math.inf)


def _rise(log_ratios: np.ndarray, most: float, share: float) -> float:
    """The largest rise in power that keeps `share` of the particles that have any weight effective."""
    alive = log_ratios[log_ratios > -np.inf]
    alive, goal = alive - alive.max(), share * len(alive)
    if effective_size(most * alive) >= goal:
        return most
    low, high = -math.log(-alive.min()) - 3, math.log(most)
    while high - low > 0.05:
        middle = (low + high) / 2
        low, high = (middle, high) if effective_size(math.exp(middle) * alive) >= goal else (low, middle)
    return min(math.exp(low), most)


def _tuned(bridge: Bridge, points: Points, step: float, before: Gaussian) -> Stage:
    distinct = len(np.unique(points.z[:, 0]))
    # Too few particles show no width, and then the last one stands.
    spread = host_gaussian.fitted(points.z, np.ones(len(points)), distinct / 2) if distinct > 8 else before
    root = moves.metric(spread, bridge.slope(points), distinct / 2) if points.slope.size else None
    return Stage(bridge, spread, root, step)
