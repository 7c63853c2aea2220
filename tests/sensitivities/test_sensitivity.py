"""Gradients with error bars, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from support import Compilations, identity

import jaxis as jx

Z2 = jx.Normal(np.zeros(2), 1)


def assert_gradient(result, exact, cap):
    """Each entry within 5 errors, and the errors below a share of the gradient's length."""
    found, error, exact = (
        np.hstack(jax.tree.leaves(each)) for each in (result.gradient, result.gradient_stderr, exact)
    )
    assert np.all(abs(found - exact) <= 5 * error), f"{found} ± {error} misses {exact}"
    assert np.linalg.norm(error) < cap * np.linalg.norm(exact), f"{found} ± {error} is too wide"
    np.testing.assert_allclose(np.hstack(jax.tree.leaves(result.log_gradient)), found / result.value, rtol=0.02)


def plane(p):
    return jx.Probability(lambda x: p["slope"] @ x, jx.Normal(jnp.full(2, p["mean"]), 1.0), p["level"])


def test_the_score_the_law_and_the_threshold_and_then_a_warm_start_that_compiles_nothing(key):
    def check(level, **options):
        result = jx.sensitivity(
            key, plane, {"level": level, "mean": 0.0, "slope": [0.6, 0.8]}, budget=50_000, **options
        )
        assert_gradient(result, stats.norm.pdf(level) * np.array([-1, 1.4, 0.6 * level, 0.8 * level]), 0.025)
        assert result.evaluations <= 50_000
        return result

    result = check(4.0)
    with Compilations() as compilations:
        check(4.2, proposal=result.proposal)
    assert compilations.count == 0 and "gradient slope: " in str(result)
    widths = [bar.get_width() for bar in jx.plot.elasticities(result).patches]
    np.testing.assert_allclose(
        sorted(widths), sorted(np.array([4, 0, 0.6, 0.8]) * np.hstack(jax.tree.leaves(result.log_gradient))), rtol=1e-5
    )


def test_a_series_system_in_mixed_units(key):
    def pose(levels):
        return jx.Probability(lambda x: jnp.maximum(1e3 * (x[0] - levels[0]), 1e-3 * (x[1] - levels[1])), Z2)

    assert_gradient(jx.sensitivity(key, pose, [4.0, 4.2]), -stats.norm.pdf([4, 4.2]), 0.02)


def parallel(levels, x):
    return jnp.minimum(1e4 * (x[0] - levels[0]), x[1] - levels[1])


PARALLEL_GRADIENT = -stats.norm.pdf(2) * stats.norm.sf(2) * np.ones(2)


def test_a_parallel_system_in_mixed_units(key):
    result = jx.sensitivity(key, lambda levels: jx.Probability(lambda x: parallel(levels, x), Z2), [2.0, 2.0])
    assert_gradient(result, PARALLEL_GRADIENT, 0.03)


def test_mixed_units_are_flagged_where_the_minimum_is_hidden(key):
    with pytest.warns(jx.ReliabilityWarning, match="like units"):
        jx.sensitivity(key, lambda levels: jx.Probability(lambda x: jnp.tanh(parallel(levels, x)), Z2), [2.0, 2.0])


def test_a_parallel_system_of_two_walks_in_mixed_units(key):
    def pose(drifts):
        walks = jx.Process(lambda x, z, t: x + (z + drifts) / 2, np.zeros(2), 4, noise=Z2)
        return jx.Probability(lambda x: parallel([2, 2], x), walks)

    assert_gradient(jx.sensitivity(key, pose, np.zeros(2), budget=100_000), -2 * PARALLEL_GRADIENT, 0.08)


def test_jax_grad_of_cut_sets_in_mixed_units(key):
    def probability(levels, key):
        inputs = jx.Normal(np.zeros(3), 1)
        problem = jx.Probability(lambda x: jnp.maximum(parallel(levels, x), 1e-3 * (x[2] - levels[2])), inputs)
        return jx.estimate(key, problem, jx.Normal(np.full(3, 1.5), 1.3), n=200_000).value

    levels, keys = jnp.array([2.0, 2.0, 3.0]), jax.random.split(key, 16)
    gradients = np.asarray(jax.jit(jax.vmap(jax.grad(probability), (None, 0)))(levels, keys))
    exact = np.append(PARALLEL_GRADIENT * stats.norm.cdf(3), -stats.norm.pdf(3) * (1 - stats.norm.sf(2) ** 2))
    errors = gradients.std(0, ddof=1) / len(keys) ** 0.5
    assert np.all(abs(gradients.mean(0) - exact) < 5 * errors) and np.all(errors < 0.05 * abs(exact))


def test_a_tolerance_on_a_common_event_bounds_the_gradient_too(key):
    result = jx.sensitivity(key, lambda t: jx.Probability(jnp.sum, Z2, t), -0.5, rtol=0.01)
    assert_gradient(result, -stats.norm(0, 2**0.5).pdf(0.5), 0.0105)


@pytest.mark.parametrize(("kind", "tail"), [(jx.Quantile, 1e-3), (jx.Quantile, 0.999), (jx.Shortfall, 1e-3)])
def test_a_risk_measure_in_its_holdings_its_law_and_its_tail(kind, tail, key):
    def pose(p):
        return kind(lambda x: p[:2] @ x, jx.Normal(jnp.full(2, p[2]), 1.0), tail + 1e-3 * p[3])

    z = stats.norm.isf(tail)
    factor = z if kind is jx.Quantile else stats.norm.pdf(z) / tail
    of_tail = -1 / stats.norm.pdf(z) if kind is jx.Quantile else (z - factor) / tail
    exact = np.array([0.6 * factor, 0.8 * factor, 1.4, 1e-3 * of_tail])
    assert_gradient(jx.sensitivity(key, pose, np.array([0.6, 0.8, 0, 0]), budget=60_000), exact, 0.03)


def test_a_quantile_on_an_atom(key):
    result = jx.sensitivity(
        key, lambda size: jx.Quantile(lambda k: size * k, jx.Poisson(2.0), 1e-3), 1.5, budget=20_000
    )
    assert_gradient(result, stats.poisson.isf(1e-3, 2), 0.01)


def test_a_posterior_mean_and_a_moving_limit(key):
    def posterior(p):
        return jx.Expectation(lambda x: p[0] * x**2, jx.Unnormalized(lambda x: -p[1] * x**2 / 2, 0.0))

    assert_gradient(jx.sensitivity(key, posterior, [3.0, 2.0], budget=20_000), np.array([0.5, -0.75]), 0.01)
    assert_gradient(jx.sensitivity(key, lambda b: jx.Integral(jnp.exp, 0, b), 2.0, budget=5000), np.exp(2), 0.001)


def test_a_likelihood_that_underflows(key):
    def pose(shift):
        return jx.Expectation(lambda x: -((x - shift) ** 2) / 2 - 1000, jx.Normal(0, 1), log=True)

    result = jx.sensitivity(key, pose, 3.0, budget=10_000)
    assert abs(result.log_gradient + 1.5) < 5 * result.log_gradient_stderr < 0.01


def test_a_black_box_in_its_threshold_is_not_called_again(key):
    calls = []
    margin = jx.host_function(lambda x: calls.append(len(x)) or x.sum(1))
    result = jx.sensitivity(key, lambda t: jx.Probability(margin, Z2, t), 5.0, budget=30_000)
    assert_gradient(result, -stats.norm(0, 2**0.5).pdf(5), 0.03)
    assert sum(calls) <= result.evaluations + 4


@pytest.mark.usefixtures("optimised")
def test_a_process_with_an_early_end(key):
    def pose(p):
        walk = jx.Process(
            lambda n, up, t: n + 2 * up.astype(int) - 1,
            1,
            200,
            noise=jx.Bernoulli(p),
            until=lambda n: (n == 0) | (n == 8),
        )
        return jx.Probability(identity, walk, 7.5)

    odds = 0.7 / 0.3
    exact = -(1 / (odds**8 - 1) - (odds - 1) * 8 * odds**7 / (odds**8 - 1) ** 2) / 0.3**2
    assert_gradient(jx.sensitivity(key, pose, 0.3, budget=100_000), exact, 0.02)


def test_terms_with_no_variance_are_flagged(key):
    with pytest.warns(jx.ReliabilityWarning, match="heavy tail"):
        jx.sensitivity(key, lambda a: jx.Integral(lambda x: 1 + abs(x - a) ** 0.1, 0, 1), 0.3, budget=20_000)


@pytest.mark.parametrize(
    ("pose", "parameters", "message"),
    [
        (lambda t: jx.Probability(jnp.sum, Z2, t), [1.0, 2.0], "one real output"),
        (lambda t: jx.Expectation(lambda x: x[0] > t, Z2), 1.0, "moves a jump.*Probability"),
        (lambda t: jx.Expectation(jnp.sum, jx.MultivariateNormal(jnp.full(2, t), np.ones((2, 2)))), 1.0, "no density"),
        (lambda t: jx.Expectation(lambda x: x[0] * x[1], jx.Joint([jx.Normal(0, 1), t])), 1.0, "plain number"),
        (lambda t: jx.Probability(jnp.sum, Z2, np.exp(t)), 1.0, "cannot trace pose"),
        (lambda t: t, 1.0, "pose must return"),
        (plane, {"level": "high"}, "real numbers"),
        (plane, np.nan, "finite"),
    ],
)
def test_bad_input(pose, parameters, message, key):
    with pytest.raises((TypeError, ValueError), match=message):
        jx.sensitivity(key, pose, parameters, budget=2000)


def test_raw_units_that_float32_cannot_hold_at_the_least_budget(key):
    def pose(start):
        return jx.Expectation(lambda t: (t - 1.7e9) ** 2, jx.Normal(start, 1.0))

    assert_gradient(jx.sensitivity(key, pose, 1.7e9 + 3, budget=1000), 6.0, 0.1)


def test_a_process_with_two_routes_in_the_mean_of_each_noise(key):
    def pose(means):
        def step(state, z, t):
            return state[0] + z[0], jnp.maximum(state[1], z[1])

        process = jx.Process(step, (0.0, 0.0), 9, noise=jx.Normal(means, 1))
        return jx.Probability(lambda state: jnp.maximum(state[0] / 3 - 4, 100 * (state[1] - 4.5)), process)

    result = jx.sensitivity(key, pose, np.zeros(2), budget=60_000)
    assert_gradient(result, np.array([3 * stats.norm.pdf(4), 9 * stats.norm.pdf(4.5)]), 0.05)
    assert "failure modes" in result.method
