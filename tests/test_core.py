import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
import scipy.stats
from jax.extend.random import threefry_2x32
from support import identity

import jaxis
from jaxis.core import bits, cube, linalg
from jaxis.engine import moments, sobol
from jaxis.engine.loop import Loop, index_words
from jaxis.engine.points import point_set


def test_generator_has_the_bits_of_jax():
    seed, counters = jnp.array([123, 2**32 - 5], jnp.uint32), jnp.arange(2000, dtype=jnp.uint32) * 77_777
    ours = jnp.concatenate(bits.threefry(seed, counters[:1000], counters[1000:]))
    np.testing.assert_array_equal(ours, threefry_2x32(seed, counters))


def test_normal_quantile_agrees_with_scipy(precision):
    least, tolerance = (2.0**-33, 2e-6) if precision == "float32" else (2.0**-65, 1e-12)
    tail = np.concatenate([np.geomspace(least, 0.49, 3000), np.linspace(0.01, 0.49, 3000)]).astype(precision)
    exact = scipy.special.ndtri(tail.astype(float))
    np.testing.assert_allclose(cube.to_normal(jnp.array([tail, -tail])), [exact, -exact], rtol=tolerance)


def test_sobol_directions_give_the_points_of_scipy():
    table, index = sobol.directions(1200), np.arange(2**11)
    gray = index ^ index >> 1
    digits = np.bitwise_xor.reduce([(gray >> bit & 1)[:, None] * table[bit] for bit in range(11)])
    ours = sum((digits >> bit & 1) * 0.5 ** (bit + 1) for bit in range(11))
    np.testing.assert_array_equal(ours, scipy.stats.qmc.Sobol(1200, scramble=False).random(2**11))


@pytest.mark.parametrize(
    ("batch", "rows", "count"),
    [(1, 1, 131_072), (13, 1, 10_000), (1, 3, 40_001), (300, 2, 100), (2, 12, 33_000)],
)
def test_moments_of_a_chunk_agree_with_numpy(batch, rows, count):
    rng = np.random.default_rng(count)
    logs, values = (
        rng.normal(size=(batch, 1, count)).astype("f"),
        rng.normal(1, 2, (batch, rows, count)).astype("f"),
    )
    m = jax.jit(jax.vmap(lambda a, b: moments.of_chunk(moments.scaled_rows(a, b), 1, None, 64, 0)))(logs, values)
    terms = np.exp(logs.astype(float)) * values / 2.0 ** np.asarray(m.exponent)[..., None]
    centred = terms - terms.mean(-1, keepdims=True)
    np.testing.assert_allclose(m.mean + m.mean_rest, terms.mean(-1), rtol=1e-4, atol=1e-7)
    np.testing.assert_allclose(m.variance, terms.var(-1), rtol=1e-4)
    np.testing.assert_allclose(m.magnitude, np.abs(terms).mean(-1), rtol=1e-4)
    np.testing.assert_allclose(m.covariance[..., 0], (centred * centred[:, -1:]).mean(-1), rtol=1e-3, atol=1e-7)


def test_factorisations_have_the_derivatives_of_jax():
    root = np.random.default_rng(0).normal(size=(2, 4, 4)).astype("float32")

    def total(cholesky, invert):
        return jax.jit(jax.vmap(jax.grad(lambda a: jnp.sin(invert(cholesky(a @ a.T + jnp.eye(4)))).sum())))(root)

    ours, theirs = total(linalg.cholesky, linalg.inverse_lower), total(jnp.linalg.cholesky, jnp.linalg.inv)
    np.testing.assert_allclose(ours, theirs, atol=1e-5)


def test_draws_past_two_to_the_32_are_new():
    problem = jaxis.Expectation(identity, jaxis.Uniform(0, 1))

    @jax.jit
    def points(start):
        loop = Loop(problem, None, point_set("iid", 2**33), total_draws=0, chunk_size=3, keep=True)
        return loop.run(jnp.zeros(2, jnp.uint32), 12, start)[1][0]

    first, across, after = (np.asarray(points(index_words(start))) for start in (0, 2**32 - 4, 2**32))
    np.testing.assert_array_equal(across[4:], after[:8])
    assert not set(first) & set(across)
