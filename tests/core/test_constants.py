"""`solve` traces in float64. The same NumPy arrays must serve float32 before and after that."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import Compilations, approx, assert_estimates

import jaxis as jx

pytestmark = pytest.mark.across_versions


def plain(data):
    return lambda x: jnp.sum(x * data)


def jitted(data):
    return jax.jit(plain(data))


def looped(data):
    def body(total, _):
        return total + jnp.sum(total * data), None

    return lambda x: jax.lax.scan(body, x, length=1)[0] - x


@pytest.mark.parametrize("build", [plain, jitted, looped])
def test_closed_over_array_serves_both_precisions(build, key):
    f = build(np.array([1.0, 3]))
    problem = jx.Integral(f, 0, 1)
    assert_estimates(jx.solve(key, problem, budget=4000), 2.0, 1e-3)
    with Compilations() as compilations:
        jx.solve(key, problem, budget=4000)
    assert compilations.count == 0
    assert jax.jit(jax.grad(f))(jnp.ones(())) == approx(4)


@pytest.mark.parametrize("build", [plain, jitted])
def test_solve_is_in_float64_after_an_estimate_in_float32(build, key):
    # The two add up to 3, and to 2 once rounded to float32.
    problem = jx.Integral(build(np.array([2.0**24 + 1, 2 - 2.0**24])), 0, 1)
    assert jx.estimate(key, problem, n=1000).value < 1.25
    assert_estimates(jx.solve(key, problem, budget=4000), 1.5, 1e-3)


def test_function_that_fails_halfway_in_float64(key):
    inner = jitted(np.array([1.0, 3]))

    def f(x):
        return jax.lax.fori_loop(0, 1, lambda _, total: total + x, inner(x).astype("float32"))

    assert_estimates(jx.solve(key, jx.Integral(f, 0, 1), budget=4000), 2.5, 1e-3)
