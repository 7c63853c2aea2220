"""Funnels and curved ridges, in Gaussian tiles: given a few scales, or a place on the ridge, h is nearly Gaussian.

Each tile is a variational fit, and so narrow where h bends. Those are its *soft* directions, in which h goes on beyond
it, and new tiles are laid along them as in Bridson's Poisson-disc sampling. Nothing depends on units or rotations.
"""

import heapq
from typing import NamedTuple

import numpy as np

from jaxis.core.arrays import shares
from jaxis.solver.laws import Ellipsoids, Gaussian, gaussians
from jaxis.solver.search import modes
from jaxis.solver.task import Aim, Allowance, Task

SHARE = 0.25
"""The most that tiling may take of the effort."""
_FIRST_STEPS, _STEPS, _DAMPING = 16, 4, 0.75
"""Newton steps for the first tile and for a neighbour. On a ridge, whole steps would swing between two widths."""
_FEW_DIMENSIONS = 16
"""In so few, a tile is long and a ridge turns much within it, so a neighbour gets twice the steps."""
_LEAST_STIFFNESS, _LONGEST_STEP = 0.1, 3.0
"""They bound what one step does: to a variance, and to the centre, in widths along each axis."""
_FIRST_WIDTH, _SETBACK = 0.3, 2.0
"""Of a start at the origin; and the fall in a tile's log mass, beyond noise, for which a step is taken back."""
_SOFT, _MOST_SOFT = 0.6, 3
"""A direction is soft if h curves less than this at the centre, for a tile's 1. More of them take too many tiles."""
_SPACING, _NEAREST, _APART, _TRIES = 2.0, 1.7, 6.0, 8
"""In widths: to a new tile; the least along soft directions; and to another part of the ridge. Each tries so many."""
_NEGLIGIBLE = np.log(1e-5)
"""A tile with less of the heaviest one's mass gets no neighbours."""
_MOST_TILES, _MOST_NUMBERS = 400, 2e6
"""Tiles times the squared dimension set the time of a density."""


class _Tile(NamedTuple):
    law: Gaussian
    log_mass: float
    soft: np.ndarray
    """Rows of unit length, in the law's whitened coordinates."""

    def covers(self, z: np.ndarray) -> np.ndarray:
        y = self.law.whitened(z)
        return (np.linalg.norm(y @ self.soft.T, axis=1) < _NEAREST) & (np.linalg.norm(y, axis=1) < _APART)


def laid(task: Task, aim: Aim, guess: Gaussian, allowance: Allowance) -> Ellipsoids | None:
    """Outwards from the first tile, the heaviest first. None if they cost too much, or find no mass."""
    d, cost = task.dimension, task.evaluator.cost
    if not allowance.covers(3 * _FIRST_STEPS * cost(2 * d)):
        return None
    # In hundreds of dimensions, the particles that a guess comes from may have lost their way.
    starts = guess, Gaussian.upright(np.zeros(d), _FIRST_WIDTH)
    firsts = [_fitted(task, aim, start, np.zeros((0, d)), _FIRST_STEPS) for start in starts]
    tiles = [max(firsts, key=lambda tile: tile.log_mass)]
    steps = _STEPS * (2 if d <= _FEW_DIMENSIONS else 1)
    most = min(_MOST_TILES, _MOST_NUMBERS / d**2, allowance.left // (steps * cost(2 * d) + cost(d) + cost(1)))
    waiting = [(-tiles[0].log_mass, 0)]
    while waiting and len(tiles) < most:
        parent = tiles[heapq.heappop(waiting)[1]]
        if not parent.log_mass > max(tile.log_mass for tile in tiles) + _NEGLIGIBLE:
            break
        places = _around(task.rng, parent)
        free = ~np.any([tile.covers(places) for tile in tiles], 0)
        while free.any() and len(tiles) < most:
            start = Gaussian(places[free.argmax()], parent.law.lower)
            tiles.append(_fitted(task, aim, start, parent.soft @ parent.law.inverse, steps))
            heapq.heappush(waiting, (-tiles[-1].log_mass, len(tiles) - 1))
            free[free.argmax()] = False
            free &= ~tiles[-1].covers(places)
    tiles = [tile for tile in tiles if tile.log_mass > -np.inf]
    if not tiles:
        return None
    return Ellipsoids([tile.law for tile in tiles], shares(np.array([tile.log_mass for tile in tiles])), rigid=True)


def _around(rng: np.random.Generator, tile: _Tile) -> np.ndarray:
    if not 0 < len(tile.soft) <= _MOST_SOFT:
        return tile.soft[:0]
    ways = rng.standard_normal((_TRIES, len(tile.soft))) @ tile.soft
    ways *= _SPACING / np.linalg.norm(ways, axis=1, keepdims=True)
    return tile.law.coloured(np.vstack([ways, -ways]))


def _fitted(task: Task, aim: Aim, law: Gaussian, held: np.ndarray, steps: int) -> _Tile:
    """Newton's steps on the evidence lower bound, which leave `held` @ the centre as it is."""
    last, rate = _measured(task, aim, law), 1.0
    for _ in range(steps - 1):
        new = _measured(task, aim, last.stepped(held, rate))
        last, rate = (new, min(2 * rate, 1)) if new.log_mass > last.log_mass - _SETBACK else (last, rate / 2)
    law = last.stepped(held, rate)
    centre = task.evaluator.points(law.loc[None], aim)
    curvature = modes.curvature(task.evaluator, aim, centre, np.diag(law.inverse.T @ law.inverse) ** -0.5)
    stiffness, vectors = np.linalg.eigh(np.nan_to_num(law.lower.T @ curvature @ law.lower))
    return _Tile(law, last.log_mass, vectors.T[stiffness < _SOFT])


class _Means(NamedTuple):
    """Over a law, in its whitened coordinates."""

    law: Gaussian
    log_mass: float
    slope: np.ndarray
    curvature: np.ndarray

    def stepped(self, held: np.ndarray, rate: float) -> Gaussian:
        stiffness, vectors = np.linalg.eigh(self.curvature)
        stiffness = np.maximum(abs(stiffness), _LEAST_STIFFNESS)
        root = vectors / np.sqrt(stiffness)
        step, fixed = self.slope @ root, held @ self.law.lower @ root
        step = rate * (step - np.linalg.pinv(fixed) @ fixed @ step).clip(-_LONGEST_STEP, _LONGEST_STEP)
        lower = gaussians.root_of(np.ones(len(step)), vectors, stiffness ** (-_DAMPING * rate))
        return Gaussian(self.law.coloured(root @ step), self.law.lower @ lower)


def _measured(task: Task, aim: Aim, law: Gaussian) -> _Means:
    """Mirrored points with an exact covariance keep the third derivatives' noise out of the curvature."""
    pairs = task.evaluator.cost(2 * task.dimension) // 2
    y = np.linalg.qr(task.rng.standard_normal((pairs, task.dimension)))[0] * np.sqrt(pairs)
    y = np.vstack([y, -y])
    points = task.evaluator.points(law.coloured(y), aim)
    slopes = points.slope @ law.lower
    curvature = np.nan_to_num(-(y.T @ slopes + slopes.T @ y) / (2 * len(y)))
    return _Means(law, float(np.mean(aim.log_h(points) - law.log_density(points.z))), slopes.mean(0), curvature)
