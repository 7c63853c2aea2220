"""Inputs on which importance samplers tend to fail quietly, all in float32."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import approx, assert_estimates, identity

import jaxis as jx

Z = jx.Normal(0, 1)


def tail(threshold):
    return jx.Probability(identity, Z, threshold)


def test_probability_whose_square_underflows(key):
    result = jx.estimate(key, tail(10), jx.Normal(10, 1), n=10_000)
    assert_estimates(result, 7.619853e-24, 0.05)
    assert result.stderr > 0


def test_probability_that_underflows(key):
    result = jx.estimate(key, tail(15), jx.Normal(15, 1), n=10_000)
    assert abs(result.log_value + 116.131385) < 5 * result.rel_stderr < 0.25
    assert repr(result).startswith("exp(-116.")


def test_mean_of_a_far_truncated_normal(key):
    assert_estimates(jx.estimate(key, jx.Expectation(identity, jx.Truncated(Z, 5.5, np.inf)), n=1e5), 5.671410, 2e-4)


@pytest.mark.parametrize("target", [Z, jx.Unnormalized(Z.log_prob, 0.0)], ids=["plain", "self-normalised"])
def test_large_offset(target, key):
    result = jx.estimate(key, jx.Expectation(lambda x: 10_000 + x, target), None if target is Z else Z, n=1e6)
    assert_estimates(result, 10_000.0, 1.1e-7)
    assert result.stderr == approx(1e-3, rel=0.01)


@pytest.mark.parametrize("points", ["iid", "sobol"])
def test_long_sum_does_not_drift(points, key):
    assert jx.estimate(key, jx.Expectation(lambda x: 0.1, Z), n=2**25, points=points).value == approx(0.1, rel=2e-7)


def test_integer_limits_and_a_prime_count(key):
    result = jx.estimate(key, jx.Integral(identity, 0, 1), n=1_000_003)
    assert_estimates(result, 0.5, 1e-3)
    assert result.evaluations == 1_000_003


@pytest.mark.parametrize("points", ["iid", "latin"])
def test_exactly_n_calls(points, key):
    counts = []
    f = jx.host_function(lambda x: counts.append(len(x)) or x)
    jx.estimate(key, jx.Integral(f, 0, 1), n=10_007, points=points, chunk_size=1000)
    assert sum(counts) == 10_007


def test_outputs_of_very_different_sizes(key):
    result = jx.estimate(key, jx.Integral(lambda x: jnp.array([1, 1e30]), [0, 0], [1, 1]), n=1000)
    assert_estimates(result, np.array([1, 1e30]), 1e-4)


@pytest.mark.usefixtures("optimised")
def test_large_array_output(key):
    scales = np.outer(np.arange(1.0, 501), np.arange(1.0, 501))
    assert_estimates(jx.estimate(key, jx.Integral(lambda x: x * scales, 0, 1), n=400), scales / 2, 0.04)


def test_values_outside_the_box_do_not_count(key):
    assert_estimates(jx.estimate(key, jx.Integral(jnp.log, 0, 1), jx.Normal(0.3, 0.5), n=1e5), -1.0, 0.01)


def test_draws_never_land_on_a_singular_limit(key):
    problem = jx.Integral(lambda x: jnp.log(1001 - x) + jnp.log(x - 1000), 1000, 1001)
    assert_estimates(jx.estimate(key, problem, n=1e6), -2.0, 1e-3)


def test_certain_event(key):
    assert jx.estimate(key, jx.Probability(jnp.negative, Z, -5000), n=1000).value == 1


def test_mixture_with_a_weight_of_zero():
    def log_prob(weights, locs):
        return jx.Mixture([jx.Normal(loc, 1) for loc in locs], weights).log_prob(0.3)

    value, slopes = jax.value_and_grad(log_prob, (0, 1))(jnp.array([0, 0.5, 0.5]), jnp.arange(3.0))
    assert value == approx(-1.593803, abs=1e-6) and np.isfinite(slopes).all()


@pytest.mark.parametrize("steps", [5, 60])
@pytest.mark.usefixtures("optimised")
def test_vegas_on_a_thin_sliver_is_right_or_flagged(steps):
    problem, start = jx.Integral(lambda x: x < 3e-4, 0, 1), jx.Vegas(0, 1)

    def run(key):
        return jx.estimate(key, problem, jx.tune(key, problem, start, n=1000, steps=steps).proposal, n=20_000)

    result = jax.jit(jax.vmap(run))(jax.random.split(jax.random.key(0), 40))
    assert np.all((np.abs(result.value - 3e-4) <= 5 * result.stderr) | ~result.ok)
    assert steps == 5 or (result.ok.all() and result.rel_stderr.max() < 0.01)
