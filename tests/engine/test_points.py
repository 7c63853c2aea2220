import math

import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_estimates, identity

import jaxis as jx
from jaxis import gallery

POINT_SETS = ["antithetic", "latin", "stratified", "sobol"]


@pytest.mark.parametrize("points", POINT_SETS)
def test_point_sets_cover_and_help(points, key):
    example = gallery.get("two-bumps")
    runs = jx.replicate(key, example.problem, example.textbook, n=4099, replicates=400, points=points)
    assert 0.90 <= runs.coverage(example.exact) <= 0.99
    assert abs(runs.bias(example.exact)) < 5 * math.sqrt(runs.variance / 400)
    # Antithetic pairs of a symmetric integrand repeat each other.
    assert 4099 * runs.variance / example.exact**2 < 0.0446 * (2.2 if points == "antithetic" else 0.5)
    assert runs.evaluations == 400 * 4099


@pytest.mark.parametrize("points", ["stratified", "sobol"])
def test_point_sets_cover_a_single_jump(points, key):
    problem = jx.Probability(identity, jx.Uniform(0, 1), 1 - 100.1 / 256)
    assert jx.replicate(key, problem, n=2048, replicates=400, points=points).coverage(100.1 / 256) >= 0.93


def test_aimed_sobol_points_on_the_asian_call(key, precision):
    example = gallery.get("asian-call")
    plain = jx.estimate(key, example.problem, n=65_536)
    runs = jx.replicate(key, example.problem, example.textbook, n=65_536, replicates=24, points="sobol")
    assert abs(runs.mean - example.exact) < 5 * math.sqrt(runs.variance / 24) + 2e-5
    assert plain.stderr**2 / runs.variance > 10_000


def test_sobol_points_in_1000_dimensions(key):
    problem = jx.Integral(lambda x: jnp.mean(x**2), np.zeros(1000), 1)
    assert_estimates(jx.estimate(key, problem, n=1024, points="sobol"), 1 / 3, 1e-5)


def test_mixture_components_get_fixed_counts(key):
    law = jx.Mixture([jx.Uniform(0, 1), jx.Uniform(1, 2), jx.Uniform(2, 3)], [0.2, 0.7, 0.1])
    assert_estimates(jx.estimate(key, jx.Expectation(jnp.floor, law), n=3200, points="latin"), 0.9, 1e-6)
