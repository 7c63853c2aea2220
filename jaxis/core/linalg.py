"""Factorisations that are safe under `vmap`."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxis.core.arrays import product
from jaxis.core.placement import on_cpu

_BY_ROWS = range(17, 257)
"""At these sizes BLAS starts threads, which gain nothing, and spin against XLA's own when the cores are busy."""


def _one_at_a_time(factorise: Callable[[jax.Array], jax.Array]) -> Callable[[jax.Array], jax.Array]:
    """On a CPU, a batched LAPACK call waits for XLA's threads while holding one. Two at once can deadlock."""
    looped = jax.custom_batching.sequential_vmap(factorise)

    @functools.wraps(factorise)
    def chosen(matrix: jax.Array) -> jax.Array:
        return (looped if on_cpu() else factorise)(matrix)

    return chosen


@jax.custom_jvp
@_one_at_a_time
def inverse_lower(lower: jax.Array) -> jax.Array:
    identity = jnp.eye(len(lower), dtype=lower.dtype)
    if not on_cpu() or len(lower) not in _BY_ROWS:
        return jax.scipy.linalg.solve_triangular(lower, identity, lower=True)

    def with_row(i: jax.Array, inverse: jax.Array) -> jax.Array:
        return inverse.at[i].set((identity[i] - product(lower[i], inverse)) / lower[i, i])

    return jax.lax.fori_loop(0, len(lower), with_row, jnp.zeros_like(lower))


@inverse_lower.defjvp
def _inverse_lower_jvp(primals: tuple[jax.Array, ...], tangents: tuple[jax.Array, ...]) -> tuple[jax.Array, jax.Array]:
    inverse = inverse_lower(*primals)
    return inverse, -product(product(inverse, jnp.tril(tangents[0])), inverse)


@jax.custom_jvp
@_one_at_a_time
def cholesky(matrix: jax.Array) -> jax.Array:
    return jnp.linalg.cholesky(matrix)


@cholesky.defjvp
def _cholesky_jvp(primals: tuple[jax.Array, ...], tangents: tuple[jax.Array, ...]) -> tuple[jax.Array, jax.Array]:
    lower = cholesky(*primals)
    inverse = inverse_lower(lower)
    inner = product(product(inverse, (tangents[0] + tangents[0].T) / 2), inverse.T)
    return lower, product(lower, jnp.tril(inner) * (1 - jnp.eye(len(lower)) / 2))
