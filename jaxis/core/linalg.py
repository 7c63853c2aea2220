"""Factorisations that are safe under `vmap`."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxis.core.arrays import product


def _one_at_a_time(factorise: Callable[[jax.Array], jax.Array]) -> Callable[[jax.Array], jax.Array]:
    """On a CPU, a batched LAPACK call waits for XLA's threads while holding one. Two at once can deadlock."""
    looped = jax.custom_batching.sequential_vmap(factorise)

    @functools.wraps(factorise)
    def chosen(matrix: jax.Array) -> jax.Array:
        return (looped if jax.default_backend() == "cpu" else factorise)(matrix)

    return chosen


@jax.custom_jvp
@_one_at_a_time
def inverse_lower(lower: jax.Array) -> jax.Array:
    return jax.scipy.linalg.solve_triangular(lower, jnp.eye(len(lower), dtype=lower.dtype), lower=True)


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
