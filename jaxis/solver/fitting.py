"""Fits a mixture of ellipsoids to weighted points by EM. Shapes are fixed: a spare component has weight 0."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxis.core.compiler import compiled
from jaxis.core import bits, cube
from jaxis.core.pytree import select
from jaxis.distributions.base import log_sum, safe_log
from jaxis.distributions.ellipsoid import Ellipsoid
from jaxis.core.linalg import inverse_lower, product, eigh, cholesky
from jaxis.weighted import first_reaching

POINTS = 2048


class Fit(NamedTuple):
    parts: Ellipsoid
    """Stacked."""
    weights: jax.Array


class Cloud(NamedTuple):
    """Equally weighted points, resampled from weighted ones."""

    points: jax.Array
    crowding: jax.Array
    """How many of the points are copies of this one, at least 1."""

    def effective_size(self, shares: jax.Array) -> jax.Array:
        return shares.sum(-1) ** 2 / jnp.maximum(jnp.sum(shares**2 * self.crowding, -1), 1e-10)


def cloud_of(z: jax.Array, log_weights: jax.Array) -> Cloud:
    weights = jax.nn.softmax(log_weights)
    chosen = first_reaching(weights, (jnp.arange(POINTS) + 0.5) / POINTS)
    return Cloud(z[chosen], jnp.maximum(POINTS * weights[chosen], 1))


@compiled(outermost=True)
def cloud_of_draws(z: jax.Array) -> Cloud:
    """Draws outside the domain have no coordinates, or extreme ones, and are left out."""
    return cloud_of(z, jnp.where(jnp.isfinite(z).all(-1), 0.0, -jnp.inf))


def refitted(old: Ellipsoid, cloud: Cloud, shares: jax.Array) -> Ellipsoid:
    """The Gaussian of some shares of the points. Directions that they do not resolve stay as in `old`."""
    d, n = len(old.loc), cloud.effective_size(shares)
    shares = shares / jnp.maximum(shares.sum(), 1e-10)
    loc = old.loc + product(shares, cloud.points - old.loc)
    y = product(cloud.points - loc, inverse_lower(old.lower).T)
    identity = jnp.eye(d)
    scatter = (n * product(y.T * shares, y) + identity) / (n + 1)
    # The axes' variances shrink to a common one, as far as noise explains their differences.
    logs = jnp.log(jnp.diag(scatter))
    offsets = logs - logs.mean()
    kept = jnp.maximum(1 - 4 * (d - 1) / (n * jnp.sum(offsets**2) + 1e-10), 0)
    unit = jnp.exp((logs.mean() + kept * offsets) / 2)
    # Sampling noise alone spreads eigenvalues between Marchenko and Pastur's edges.
    values, vectors = eigh(scatter / jnp.outer(unit, unit))
    reach = jnp.sqrt(d / n) + 1 / jnp.sqrt(n)
    noise = (values > jnp.maximum(1 - reach, 0) ** 2) & (values < (1 + reach) ** 2)
    values = jnp.where(noise, jnp.sum(values * noise) / jnp.maximum(noise.sum(), 1), jnp.maximum(values, 1e-4))
    lower = product(old.lower * unit, cholesky(product(vectors * values, vectors.T)))
    return select(jnp.isfinite(lower).all() & (n > 0.5), old._replace(loc=loc, lower=lower), old)


def _log_parts(fit: Fit, cloud: Cloud) -> jax.Array:
    """Shape (components, points)."""
    return jax.vmap(lambda part: jax.vmap(part._log_density)(cloud.points))(fit.parts) + safe_log(fit.weights)[:, None]


def _seeded(cloud: Cloud, seed: jax.Array, slots: int, active: jax.Array) -> jax.Array:
    """Shares from k-means++: each new centre is a point, chosen by its squared distance from the others."""
    place = jnp.arange(slots, dtype=jnp.uint32)
    levels = cube.unfold(cube.from_words(bits.threefry(seed, place, place)))

    def add(nearest: jax.Array, level: jax.Array) -> tuple[jax.Array, jax.Array]:
        centre = cloud.points[jnp.argmax(jnp.cumsum(nearest) >= level * nearest.sum())]
        distance = jnp.sum((cloud.points - centre) ** 2, -1)
        return jnp.minimum(nearest, distance), distance

    distances = lax.scan(add, jnp.full(POINTS, 1e30, levels.dtype), levels)[1]
    return jax.nn.one_hot(jnp.argmin(jnp.where(place[:, None] < active, distances, jnp.inf), 0), slots, axis=0)


def _merged(fit: Fit, shares: jax.Array) -> jax.Array:
    """The shares, after the two components that overlap most for their size have become one."""
    norms = jnp.sqrt(jnp.sum(shares**2, -1))
    overlap = product(shares, shares.T) / jnp.outer(norms, norms)
    usable = jnp.outer(fit.weights > 0, fit.weights > 0) & ~jnp.eye(len(shares), dtype=bool)
    i, j = jnp.divmod(jnp.argmax(jnp.where(usable, overlap, -1)), len(shares))
    keep, drop = jnp.where(fit.weights[i] >= fit.weights[j], jnp.stack([i, j]), jnp.stack([j, i]))
    return shares.at[keep].add(shares[drop]).at[drop].set(0)


class Refined(NamedTuple):
    fit: Fit
    log_likelihood: jax.Array
    merged: jax.Array
    """Shares to start from with one component fewer."""


@compiled(outermost=True)
def refined(fit: Fit, cloud: Cloud, shares: jax.Array, rounds: int) -> Refined:
    """EM from given shares, shape (components, points)."""

    def one_round(_: int, state: tuple[Fit, jax.Array, jax.Array]) -> tuple[Fit, jax.Array, jax.Array]:
        fit, shares, _ = state
        # A component that rests on a point or two would shrink onto them.
        counts = cloud.effective_size(shares)
        weights = jnp.where((counts >= 3) | (counts == counts.max()), shares.sum(-1), 0)
        fit = Fit(jax.vmap(refitted, (0, None, 0))(fit.parts, cloud, shares), weights / weights.sum())
        logs = _log_parts(fit, cloud)
        total = log_sum(logs, 0)
        return fit, jnp.exp(logs - total), total.mean()

    fit, shares, log_likelihood = lax.fori_loop(0, rounds, one_round, (fit, shares, jnp.zeros(())))
    return Refined(fit, log_likelihood, _merged(fit, shares))


@compiled("slots", outermost=True)
def started(whole: Ellipsoid, cloud: Cloud, seed: jax.Array, slots: int) -> tuple[Ellipsoid, Fit, jax.Array]:
    """One Gaussian for all the points, and a start for EM with as many components as they can bear."""
    everything = jnp.ones(POINTS)
    whole = refitted(whole, cloud, everything)
    active = jnp.maximum(cloud.effective_size(everything) // (4 * len(whole.loc) + 16), 1)
    copies = jax.tree.map(lambda leaf: lax.broadcast(leaf, (slots,)), whole)
    return whole, Fit(copies, jnp.zeros(slots)), _seeded(cloud, seed, slots, active)
