import math

import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_estimates

import jaxis as jx

TRIANGLE = jx.Integral(lambda x: x[0] * jnp.sqrt(x[0] - x[1]), [0, 0], [1, lambda x: x[0]])


def test_ordered_coordinates(key):
    problem = jx.Integral(lambda x: jnp.exp(-x.sum()), [0] + [lambda x: x[-1]] * 9, 1)
    assert_estimates(jx.solve(key, problem), (1 - math.exp(-1)) ** 10 / math.factorial(10), 1e-3)


@pytest.mark.parametrize("proposal", [None, jx.Uniform([0, 0], 1)], ids=["its own", "the whole square"])
def test_estimate_never_counts_what_lies_outside(proposal, key):
    assert_estimates(jx.estimate(key, TRIANGLE, proposal, n=20_000), 4 / 21, 0.02)


def test_open_ends_and_empty_ranges(key):
    def f(x):
        return jnp.exp(x[2] - x[1])

    open_ended = jx.Integral(f, [0, lambda x: x[0], -np.inf], [1, np.inf, lambda x: -x[0]])
    assert_estimates(jx.solve(key, open_ended, budget=40_000), (1 - math.exp(-2)) / 2, 1e-3)
    partly_empty = jx.Integral(lambda x: 1.0, [0, lambda x: x[0]], [1, 0.5])
    assert_estimates(jx.estimate(key, partly_empty, n=20_000), 1 / 8, 0.02)
