"""Laws that are set in standard-normal coordinates and carried to a problem's own by a chart."""

import math
from typing import Any, Self

import jax
import jax.numpy as jnp

from jaxis.core import cube
from jaxis.core.noise import Noise
from jaxis.core.pytree import Tree, ravel, size, unravel
from jaxis.distributions.base import Bounds, Distribution, floats, strictly_within
from jaxis.distributions.gaussian import LOG_ROOT_TWO_PI, log_standard
from jaxis.distributions.joint import full_width

_BEND = 1000.0
"""On a half-line, the chart is exponential up to this many units and linear beyond, so nothing overflows."""


class Box(Distribution):
    """A chart onto a box: the probit on finite axes, about exp on half-lines, and affine on whole lines.

    z = 0 is the middle of a finite axis, and about `centre` on the others. `unit` scales the whole lines.
    As a distribution it is the image of a standard normal, so it is uniform on a finite box.
    """

    low: Tree
    high: Tree
    centre: Tree
    unit: Tree

    def __init__(self, low: Tree, high: Tree, centre: Tree, unit: Tree = None) -> None:
        self._set(low=low, high=high, centre=centre, unit=jax.tree.map(jnp.ones_like, low) if unit is None else unit)

    def _template(self) -> Tree:
        return jax.tree.map(lambda leaf: floats(leaf.shape), self.low)

    def _bounds(self) -> Bounds:
        return self.low, self.high

    def _axes(self) -> tuple[jax.Array, ...]:
        """For each axis: is it finite; is it a half-line; the points it runs between; its signed length."""
        low, high, centre = ravel(self.low), ravel(self.high), ravel(self.centre)
        finite, half = jnp.isfinite(low) & jnp.isfinite(high), jnp.isfinite(low) ^ jnp.isfinite(high)
        start = jnp.where(jnp.isfinite(low), low, jnp.where(half, high, centre))
        end = jnp.where(finite, high, centre)
        return finite, half, start, end, jnp.where(finite | half, end - start, ravel(self.unit))

    def _push(self, z: jax.Array) -> tuple[Tree, jax.Array]:
        finite, half, start, end, length = self._axes()
        folded, bent = cube.from_normal(z), z - math.log(_BEND)
        along = jnp.where(finite, folded, jnp.where(half, _BEND * jax.nn.softplus(bent), z))
        x = jnp.where(finite & (folded < 0), end, start) + length * along
        on_others = jnp.where(finite, -z * z / 2 - LOG_ROOT_TWO_PI, 0)
        log_slope = jnp.where(half, z - jax.nn.softplus(bent), on_others)
        x = strictly_within(x, ravel(self.low), ravel(self.high))
        return unravel(x, self.low), jnp.sum(log_slope + jnp.log(jnp.abs(length)))

    def _to_normal(self, x: Tree) -> jax.Array:
        finite, half, start, end, length = self._axes()
        along = (ravel(x) - start) / length
        probit = cube.to_far_normal(jnp.where(finite, cube.fold(along, (end - ravel(x)) / length), 0.5))
        bent = jnp.where(half, jnp.maximum(along / _BEND, jnp.finfo(along.dtype).tiny), 1)
        return jnp.where(finite, probit, jnp.where(half, bent + jnp.log(-jnp.expm1(-bent) * _BEND), along))

    def _draw(self, noise: Noise) -> Tree:
        return self._push(noise.normal)[0]

    def _log_density(self, x: Tree) -> jax.Array:
        z = self._to_normal(x)
        return log_standard(z) - self._push(z)[1]


def push(chart: Distribution, z: jax.Array) -> tuple[Tree, jax.Array]:
    """The point that the standard normals `z` draw from `chart`, and log |dx/dz|."""
    if isinstance(chart, Box):
        return chart._push(z)
    whole = Noise(cube.from_normal(z), z, jnp.zeros(()))
    x, log_density = chart._draw_scored(whole.part(0, chart._width(), chart._strata() is not None))
    return x, log_standard(z) - log_density


def chart_width(chart: Distribution) -> int:
    return size(chart.low) if isinstance(chart, Box) else full_width(chart)


class Warped(Distribution):
    """Draws z from `base`, and returns what `chart` draws from those standard normals.

    If the chart is discrete or a mixture, many z give one point. Estimates then weight by the density of
    z, which is valid, but `log_prob` has no closed form and is refused.
    """

    base: Distribution
    chart: Distribution

    def __init__(self, base: Distribution, chart: Distribution) -> None:
        self._set(base=base, chart=chart)

    def _template(self) -> Tree:
        return self.chart._template()

    def _width(self) -> int:
        return self.base._width()

    def _bounds(self) -> Bounds | None:
        return self.chart._bounds()

    def _fills_bounds(self) -> bool:
        return self.chart._fills_bounds()

    def _strata(self) -> jax.Array | None:
        return self.base._strata()

    def _prepared(self) -> Self:
        return self._replace(base=self.base._prepared())

    def _latent(self, noise: Noise) -> tuple[jax.Array, jax.Array]:
        aims = noise.key is None and not isinstance(self.chart, Box)
        return self.base._draw_scored(noise._replace(origin=jnp.zeros(self._width()) if aims else None))

    def _draw_scored(self, noise: Noise) -> tuple[Tree, jax.Array]:
        z, log_base = self._latent(noise)
        x, log_jacobian = push(self.chart, z)
        return x, log_base - log_jacobian

    def _draw(self, noise: Noise) -> Tree:
        return self._draw_scored(noise)[0]

    def _log_density(self, x: Tree) -> jax.Array:
        z = self.chart._to_normal(x)
        return self.base._log_prob(z) - push(self.chart, z)[1]

    def _coordinates(self) -> dict[str, Tree]:
        return self.base._coordinates()

    def _moved(self, step: dict[str, Any]) -> Self:
        return self._replace(base=self.base._moved(step))

    def _widened(self, factor: Any) -> Self:
        return self._replace(base=self.base._widened(factor))


class Probit(Distribution):
    """A law on the unit cube, such as a VEGAS grid, seen in standard-normal coordinates."""

    law: Distribution

    def __init__(self, law: Distribution) -> None:
        self._set(law=law)

    def _template(self) -> Tree:
        return self.law._template()

    def _strata(self) -> jax.Array | None:
        return self.law._strata()

    def _prepared(self) -> Self:
        return self._replace(law=self.law._prepared())

    def _draw_scored(self, noise: Noise) -> tuple[jax.Array, jax.Array]:
        u, log_density = self.law._draw_scored(noise)
        z = cube.to_normal(cube.fold(u, 1 - u))
        return z, log_density + log_standard(z)

    def _draw(self, noise: Noise) -> jax.Array:
        return self._draw_scored(noise)[0]

    def _log_density(self, x: jax.Array) -> jax.Array:
        return self.law._log_density(cube.unfold(cube.from_normal(x))) + log_standard(x)
