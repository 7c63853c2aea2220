"""A product of free-form marginals, as in VEGAS: for skew, singular walls, and modes that multiply axis by axis."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from jaxis.distributions import piecewise
from jaxis.distributions.base import Distribution
from jaxis.distributions.warped import Probit
from jaxis.solver.clustering import Sample
from jaxis.solver.families.cube_normals import from_cube
from jaxis.solver.families.law import Defended, Law, Pull
from jaxis.solver.host_gaussian import log_standard

MOST_DIMENSIONS = 128
"""Beyond this, the noise of so many knots outweighs what they gain."""
_POINTS_PER_KNOT, _FEWEST_KNOTS, _MOST_KNOTS = 4, 8, 48
"""The sample must be worth this many points for each knot of each axis, since the axes' errors add up."""
_FINE_PER_KNOT = 16
"""The grid that knots are placed on."""
_LEAST_SPAN, _FINEST = 1e-3, 1e-12
"""They keep knots apart where the points coincide: in the knots' own coordinate, and relative to the centre."""
_OUTER_KNOTS = np.array([0.1, 0.22, 0.4, 0.7, 1.5, 3.0, 6.0])
"""How far past the last point the tails' knots lie."""
_OUTER_FALL = {True: 6.0, False: 2.5}
"""The power that the tails first fall by, for a proper chart and for another."""
_POINTS_BEYOND = 3
"""The inner knots stop short of the last points, where a histogram is all noise."""
_INSIDE = 1e-14
"""Keeps a point on a wall within the knots, whatever the rounding."""
_NEIGHBOURS = 0.1
"""Each knot also gets this share of its neighbours' mass, so that one with no points of its own moves with them."""
_FLATTER = 0.6
"""A guard is the same law to this power."""
_DEEPEST = 60.0
"""How far below the highest a log height may lie, with its mass still a float32."""


class Marginals(NamedTuple):
    """The first four fields are those of `piecewise.Piecewise`."""

    centre: np.ndarray
    unit: np.ndarray
    knots: np.ndarray
    log_heights: np.ndarray
    on_cube: bool = False
    """Whether it is a law of the box itself. That suits an integrand that is smooth up to the walls."""

    @property
    def name(self) -> str:
        return "a defensive product of marginals"

    @property
    def shares(self) -> np.ndarray:
        return np.ones(1)

    def draw(self, u: np.ndarray, counts: np.ndarray) -> np.ndarray:
        t = np.array(list(map(piecewise.quantile, self.knots, self.log_heights, u.T.copy())))
        x = self.centre + self.unit * np.sinh(t.T)
        return from_cube(x) if self.on_cube else x

    def _columns(self, z: np.ndarray) -> np.ndarray:
        x = ndtr(z).clip(_INSIDE, 1 - _INSIDE) if self.on_cube else z
        return ((x - self.centre) / self.unit).T.copy()

    def log_density(self, z: np.ndarray) -> np.ndarray:
        log_density = sum(map(piecewise.log_pdf, self.knots, self.log_heights, self._columns(z)))
        return log_density - np.log(self.unit).sum() + (log_standard(z) if self.on_cube else 0)

    def refitted(self, pull: Pull) -> "Marginals":
        factors = []
        for knots, t in zip(self.knots, np.arcsinh(self._columns(pull.z)), strict=True):
            wanted, own = _at_knots(knots, t, pull.wanted, pull.own)
            factors.append(pull.factors(_spread(wanted), _spread(own)))
        return self.with_heights(self.log_heights + np.log(factors))

    def with_heights(self, log_heights: np.ndarray) -> "Marginals":
        log_heights = np.maximum(log_heights - log_heights.max(1, keepdims=True), -_DEEPEST)
        totals = piecewise.masses(self.knots, log_heights).sum(1, keepdims=True)
        return self._replace(log_heights=log_heights - np.log(totals))

    def exported(self) -> Distribution:
        law = piecewise.Piecewise._make(
            centre=self.centre, unit=self.unit, knots=self.knots, log_heights=self.log_heights
        )
        return Probit._make(law=law) if self.on_cube else law


def _at_knots(knots: np.ndarray, t: np.ndarray, *weights: np.ndarray) -> list[np.ndarray]:
    """Each set of weights, shared out between the two knots around each point."""
    place = np.interp(t, knots, np.arange(len(knots)))
    left = np.minimum(place.astype(int), len(knots) - 2)
    through = place - left
    return [
        np.bincount(left, w - w * through, len(knots)) + np.bincount(left + 1, w * through, len(knots)) for w in weights
    ]


def _spread(masses: np.ndarray) -> np.ndarray:
    places = np.arange(len(masses))
    return _NEIGHBOURS ** np.abs(places - places[:, None]) @ masses


def guess(sample: Sample, proper: bool, guards: list[Law], *, on_cube: bool) -> Defended:
    count = int(np.clip(sample.worth / _POINTS_PER_KNOT / sample.z.shape[1], _FEWEST_KNOTS, _MOST_KNOTS))
    if on_cube:
        axes = [_axis(column, sample, count, None) for column in ndtr(sample.z).T]
    else:
        axes = [_axis(column, sample, count, _OUTER_FALL[proper]) for column in sample.z.T]
    centre, unit, knots, log_heights = map(np.array, zip(*axes, strict=True))
    law = Marginals(centre, unit, knots, log_heights, on_cube)

    def all_guards(core: Marginals) -> list[Law]:
        return [core.with_heights(_FLATTER * core.log_heights), *guards]

    return Defended(law.with_heights(log_heights), all_guards)


def _axis(z: np.ndarray, sample: Sample, count: int, fall: float | None) -> tuple[float, float, np.ndarray, np.ndarray]:
    """The fields of one axis. With no tails to `fall`, it runs from 0 to 1."""
    order = np.argsort(z)
    z, weights = z[order], sample.weights[order] / sample.weights.sum()
    below = np.cumsum(weights) - weights / 2
    first, centre, last = np.interp(ndtr([-1, 0, 1]), below, z)
    unit = max(last - first, _FINEST * abs(centre), float(np.finfo(np.float32).tiny))
    t = np.arcsinh((z - centre) / unit)
    edge = _POINTS_BEYOND / max(sample.worth, 4 * _POINTS_BEYOND)
    if fall is None:
        low, high = np.arcsinh((np.array([0, 1]) - centre) / unit)
    else:
        low, high = np.interp([edge, 1 - edge], below, t) + np.array([-_LEAST_SPAN, _LEAST_SPAN])
    # Half the knots follow the mass, and half are even, for the tails and the gaps.
    fine = np.linspace(low, high, _FINE_PER_KNOT * count)
    rank = np.interp(fine, t, below) + np.linspace(0, 1, len(fine))
    inner = np.interp(np.linspace(rank[0], rank[-1], count), rank, fine)
    within = (t > inner[0]) & (t < inner[-1])
    reaches = np.convolve(np.diff(inner), [0.5, 0.5])
    (masses,) = _at_knots(inner, t[within], weights[within])
    one_point = edge / _POINTS_BEYOND
    log_heights = np.log((masses + one_point) / reaches)
    if fall is None:
        return centre, unit, inner, log_heights
    knots = np.concatenate([inner[0] - _OUTER_KNOTS[::-1], inner, inner[-1] + _OUTER_KNOTS])
    tails = [log_heights[0] - fall * _OUTER_KNOTS[::-1], log_heights, log_heights[-1] - fall * _OUTER_KNOTS]
    return centre, unit, knots, np.concatenate(tails)
