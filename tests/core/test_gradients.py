import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from support import approx, identity, square

import jaxis as jx
from jaxis import gallery

Z = jx.Normal(0, 1)


def test_probability_in_the_targets_mean(key, precision):
    def probability(mean):
        return jx.estimate(key, jx.Probability(identity, jx.Normal(mean, 1), 4), jx.Normal(4, 1), n=200_000).value

    assert jax.grad(probability)(0.0) == approx(1.3383e-4, rel=0.03)


def test_probability_without_a_proposal(key):
    def probability(mean):
        return jx.replicate(key, jx.Probability(identity, jx.Normal(mean, 1), 1), n=10_000, replicates=300).mean

    assert jax.grad(probability)(0.0) == approx(stats.norm.pdf(1), rel=0.01)


def test_delta_of_the_asian_call_agrees_with_finite_differences(key):
    example = gallery.get("asian-call")

    def price(spot):
        return jx.estimate(
            key,
            jx.Expectation(example.problem.f, example.problem.target, args=(spot,)),
            example.textbook,
            n=100_000,
        ).value

    assert jax.grad(price)(50.0) == approx((price(50.1) - price(49.9)) / 0.2, rel=2e-3)


def test_limits_of_a_box_and_of_a_target(key):
    def both(low, high):
        integral = jx.estimate(key, jx.Integral(square, low, high), jx.Normal(2, 1), n=2**16, points="sobol")
        mean = jx.estimate(key, jx.Expectation(identity, jx.Uniform(low, high)), n=2**16)
        half_line = jx.estimate(key, jx.Integral(lambda x: jnp.exp(-x), low, np.inf), jx.Exponential(0.7), n=2**16)
        return jnp.array([integral.value, mean.value, half_line.value])

    slopes = jax.jacfwd(both, (0, 1))(1.0, 3.0)
    np.testing.assert_allclose(slopes, [[-1, 0.5, -math.exp(-1)], [9, 0.5, 0]], rtol=0.03)


def test_self_normalised_value_and_constant(key):
    def both(precision):
        target = jx.Unnormalized(lambda x, p: -p * x**2 / 2, 0.0, args=(precision,))
        result = jx.estimate(key, jx.Expectation(square, target), Z, n=300_000)
        return jnp.array([result.value, result.log_normalizer])

    np.testing.assert_allclose(jax.jacrev(both)(2.0), [-0.25, -0.25], rtol=0.02)


def test_closed_over_parameter_where_f_is_zero_and_outside_the_domain(key):
    def integral(a):
        return jx.estimate(key, jx.Integral(lambda x: a * jnp.sqrt(x), 0, 1), jx.Normal(0.5, 0.5), n=300_000).value

    assert jax.jit(jax.grad(integral))(0.0) == approx(2 / 3, rel=0.01)


@pytest.mark.parametrize(
    "build",
    [
        lambda t: jx.Probability(identity, Z, t),
        lambda t: jx.Probability(jnp.subtract, Z, args=(t,)),
        lambda t: jx.Expectation(lambda x: jnp.where(x > t, x, 0), Z),
        lambda t: jx.Expectation(lambda x: jnp.floor(x * t), Z),
        lambda t: jx.Integral(lambda x: x > 0.5, 0, t),
        lambda t: jx.Expectation(identity, jx.Mixture([jx.Uniform(0, t), jx.Uniform(0, 3)])),
    ],
    ids=["threshold", "args", "closure", "floor", "limit", "inner edge"],
)
def test_gradient_through_a_moving_jump_is_refused(build, key):
    with pytest.raises(ValueError, match="moves a jump"):
        jax.grad(lambda t: jx.estimate(key, build(t), n=100).value)(1.0)


def test_continuous_branches_and_fixed_jumps_are_allowed(key):
    def f(x, a):
        return jax.nn.elu(x + a) * (x > 0) + jax.scipy.stats.norm.cdf(x + a) + jax.nn.relu(x + a)

    slope = jax.grad(lambda a: jx.estimate(key, jx.Expectation(f, Z, args=(a,)), n=100_000).value)(0.0)
    assert slope == approx(1 + stats.norm(0, 2**0.5).pdf(0), rel=0.01)


def test_error_bar_has_no_misleading_gradient(key):
    assert np.isnan(
        jax.grad(lambda loc: jx.estimate(key, jx.Expectation(square, Z), jx.Normal(loc, 2), n=1000).stderr)(0.5)
    )


def test_gradient_runs_in_bounded_memory(key):
    def mean(loc):
        return jx.estimate(key, jx.Expectation(jnp.sum, jx.Normal(loc, 1)), n=1e8).value

    assert jax.jit(jax.grad(mean)).lower(jnp.zeros(10)).compile().memory_analysis().temp_size_in_bytes < 100e6


def test_error_bar_does_not_spoil_the_other_rows_of_a_jacobian(key):
    def both(loc):
        result = jx.estimate(key, jx.Expectation(identity, jx.Normal(loc, 1)), n=100_000)
        return result.value, result.stderr

    of_value, of_error = jax.jacrev(both)(0.0)
    assert of_value == approx(1, rel=0.03) and np.isnan(of_error)
