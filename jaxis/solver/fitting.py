"""Fits a mixture of ellipsoids to weighted points by EM. Shapes are fixed: a spare component has weight 0."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxis.core import bits, cube
from jaxis.core.linalg import cholesky, eigh, product
from jaxis.distributions.base import log_sum, safe_log
from jaxis.distributions.ellipsoid import Ellipsoid, log_densities
from jaxis.distributions.mixture import Mixture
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
    uphill: jax.Array
    """The unit vector along which an event's score rises, or zeros."""

    def effective_size(self, shares: jax.Array) -> jax.Array:
        return shares.sum(-1) ** 2 / jnp.maximum(jnp.sum(shares**2 * self.crowding, -1), 1e-10)


def log_mixture(mixture: Mixture, points: jax.Array) -> jax.Array:
    """The log density of a stack of ellipsoids."""
    (stack,) = mixture.stacks
    assert isinstance(stack, Ellipsoid)
    return log_sum(log_densities(stack, points) + safe_log(mixture.weights)[:, None], 0)


def cloud_of(z: jax.Array, log_weights: jax.Array, uphill: jax.Array) -> Cloud:
    weights = jax.nn.softmax(log_weights)
    chosen = first_reaching(weights, (jnp.arange(POINTS) + 0.5) / POINTS)
    return Cloud(z[chosen], jnp.maximum(POINTS * weights[chosen], 1), uphill)


@jax.jit
def cloud_of_draws(z: jax.Array) -> Cloud:
    """Draws outside the domain have no coordinates, or extreme ones, and are left out."""
    return cloud_of(z, jnp.where(jnp.isfinite(z).all(-1), 0.0, -jnp.inf), jnp.zeros(z.shape[1]))


def uphill_of(z: jax.Array, score: jax.Array) -> jax.Array:
    """The direction of the least-squares slope, which in many dimensions is far less noisy than a mean."""
    used = jnp.isfinite(score)
    z, score = jnp.where(used[:, None], z - jnp.mean(z, 0, where=used[:, None]), 0), jnp.where(used, score, 0)
    right = product(score / jnp.max(jnp.abs(score)), z)
    slope = jax.scipy.sparse.linalg.cg(lambda v: product(product(z, v), z) + v, right, maxiter=12)[0]
    return jnp.nan_to_num(slope / jnp.linalg.norm(slope))


def refitted(old: Ellipsoid, cloud: Cloud, shares: jax.Array, least: float = 4) -> Ellipsoid:
    """The Gaussian of some shares of the points. Directions that they do not resolve stay as in `old`."""
    d, n = len(old.loc), cloud.effective_size(shares)
    shares = shares / jnp.maximum(shares.sum(), 1e-10)
    loc = old.loc + product(shares, cloud.points - old.loc)
    y = jax.vmap(old._whiten)(cloud.points - loc)
    # The axes' variances shrink to a common one, as far as noise explains their differences.
    logs = jnp.log((n * product(shares, y**2) + 1) / (n + 1))
    offsets = logs - logs.mean()
    kept = jnp.maximum(1 - 4 * (d - 1) / (n * jnp.sum(offsets**2) + 1e-10), 0)
    unit = jnp.exp((logs.mean() + kept * offsets) / 2)
    lower = old.lower * unit
    if lower.ndim == 2:
        # Sampling noise alone spreads eigenvalues between Marchenko and Pastur's edges.
        values, vectors = eigh((n * product(y.T * shares, y) + jnp.eye(d)) / (n + 1) / jnp.outer(unit, unit))
        reach = jnp.sqrt(d / n) + 1 / jnp.sqrt(n)
        noise = (values > jnp.maximum(1 - reach, 0) ** 2) & (values < (1 + reach) ** 2)
        values = jnp.where(noise, jnp.sum(values * noise) / jnp.maximum(noise.sum(), 1), jnp.maximum(values, 1e-4))
        lower = product(lower, cholesky(product(vectors * values, vectors.T)))
    # The mean shrinks to the line uphill from the origin, as far as noise explains its distance from it.
    aside = loc - jnp.sum(loc * cloud.uphill) * cloud.uphill
    noise_share = 1.2 * jnp.sum(lower**2) * max(1 - 3 / d, 0) / (n * jnp.sum(aside**2) + 1e-10)
    loc -= aside * jnp.minimum(noise_share, 1) * jnp.any(cloud.uphill != 0)
    # A point or two may be the first sign of a mode: they place a component, but must not shrink it.
    return old._replace(loc=loc, lower=jnp.where(jnp.isfinite(lower).all() & (n >= least), lower, old.lower))


def _log_parts(fit: Fit, cloud: Cloud) -> jax.Array:
    """Shape (components, points)."""
    return log_densities(fit.parts, cloud.points) + safe_log(fit.weights)[:, None]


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


@jax.jit
def refined(fit: Fit, cloud: Cloud, shares: jax.Array, rounds: int) -> Refined:
    """EM from given shares, shape (components, points)."""

    def refit_if_used(entry: tuple[Ellipsoid, jax.Array, jax.Array]) -> Ellipsoid:
        part, shares, weight = entry
        return lax.cond(weight > 0, lambda: refitted(part, cloud, shares), lambda: part)

    def one_round(index: int, state: tuple[Fit, jax.Array, jax.Array]) -> tuple[Fit, jax.Array, jax.Array]:
        fit, shares, _ = state
        weights = jnp.where(shares.sum(-1) > 0.5, shares.sum(-1), 0)
        fit = Fit(lax.map(refit_if_used, (fit.parts, shares, weights)), weights / weights.sum())
        logs = _log_parts(fit, cloud)
        total = log_sum(logs, 0)
        return fit, jnp.exp(logs - total), total.mean()

    needed = jnp.where(jnp.count_nonzero(shares.sum(-1)) > 1, rounds, 1)
    fit, shares, log_likelihood = lax.fori_loop(0, needed, one_round, (fit, shares, jnp.zeros(())))
    return Refined(fit, log_likelihood, _merged(fit, shares))


@functools.partial(jax.jit, static_argnames="slots")
def started(
    whole: Ellipsoid, cloud: Cloud, seed: jax.Array, slots: int, points_each: int
) -> tuple[Ellipsoid, Fit, jax.Array]:
    """One Gaussian for all the points, and a start for EM with as many components as they can bear."""
    everything = jnp.ones(POINTS)
    whole = refitted(whole, cloud, everything, least=0)
    active = jnp.maximum(cloud.effective_size(everything) // points_each, 1)
    copies = jax.tree.map(lambda leaf: lax.broadcast(leaf, (slots,)), whole)
    return whole, Fit(copies, jnp.zeros(slots)), _seeded(cloud, seed, slots, active)
