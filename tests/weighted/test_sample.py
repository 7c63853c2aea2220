import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from support import approx, assert_estimates, identity, square

import jaxis as jx


def pareto_logs(count):
    return -0.7 * np.log(1 - (np.arange(count) + 0.5) / count)


@pytest.mark.parametrize(
    ("logs", "k", "ess"),
    [
        (pareto_logs(100), 0.6062891, 33.26912),
        (pareto_logs(1000), 0.6706578, 138.93847),
        (pareto_logs(10_000), 0.6899820, 551.13401),
        (np.linspace(-10, -1, 901), -0.590357, None),
    ],
)
def test_pareto_fit_matches_reference_values(logs, k, ess, precision):
    sample, tolerance = jx.WeightedSample(logs, logs), 1e-5 if precision == "float64" else 1e-3
    assert sample.khat == approx(k, abs=tolerance)
    assert ess is None or sample.smoothed().ess == approx(ess, rel=tolerance)


def test_flat_tail_is_left_alone():
    sample = jx.WeightedSample(np.arange(100.0), np.full(100, -3.0))
    assert sample.khat < 0 and sample.ok
    np.testing.assert_array_equal(sample.smoothed().log_weights, sample.log_weights)


def test_effective_sample_size():
    assert jx.WeightedSample([1, 2, 3], [0, 0, np.log(4)]).ess == approx(2)


def test_sample_holds_the_draws_of_estimate(key):
    problem, proposal = jx.Expectation(lambda x: 1.0, jx.Normal(0, 1)), jx.Normal(0, 0.8)
    sample, result = (
        jx.sample(key, problem, proposal, n=300_007),
        jx.estimate(key, problem, proposal, n=300_007),
    )
    np.testing.assert_allclose(
        sample.log_weights,
        stats.norm.logpdf(sample.points) - stats.norm(0, 0.8).logpdf(sample.points),
        atol=1e-4,
    )
    again = sample.mean(problem.f)
    np.testing.assert_allclose(
        [again.value, again.stderr, sample.ess], [result.value, result.stderr, result.ess], rtol=1e-4
    )
    # The estimate finds its tail in bounded memory, and the sample by sorting.
    assert result.khat == approx(sample.khat, abs=0.02)


@pytest.fixture(scope="module")
def posterior():
    target = jx.Unnormalized(lambda x: 300 - (x["a"] - 1) ** 2 / 8 - jnp.sum(x["b"] ** 2) / 2, {"a": 0, "b": [0, 0]})
    proposal = jx.Joint({"a": jx.Normal(0, 3), "b": jx.Normal([0, 0], 1.3)})
    return jx.sample(jax.random.key(0), jx.Expectation(identity, target), proposal, n=100_000)


def test_means_and_quantiles(posterior):
    assert_estimates(posterior.mean(lambda x: square(x["a"])), 5.0, 0.01)
    assert_estimates(posterior.mean(), {"a": 1.0, "b": np.zeros(2)}, 0.01)
    levels = np.array([0.05, 0.5, 0.9])
    found = posterior.quantile(levels)
    assert found["b"].shape == (3, 2)
    assert np.all(
        np.abs(stats.norm(1, 2).cdf(found["a"]) - levels) < 5 * np.sqrt(levels * (1 - levels) / posterior.ess)
    )


@pytest.mark.parametrize("normalized", [False, True])
def test_histogram_has_true_errors(normalized):
    x = np.random.default_rng(0).normal(0, 2, 200_000)
    sample = jx.WeightedSample(
        x, stats.norm.logpdf(x) - stats.norm(0, 2).logpdf(x) + 5 * (not normalized), normalized=normalized
    )
    density, stderr, edges = sample.histogram(200, (-3, 3))
    scores = (density - np.diff(stats.norm.cdf(edges)) / np.diff(edges)) / stderr
    assert np.abs(scores).max() < 5 and 0.8 < scores.std() < 1.2 and stderr.max() < 0.02


@pytest.mark.parametrize("method", ["systematic", "multinomial"])
def test_resampling_follows_the_weights(method, posterior, key):
    draws = np.asarray(posterior.resample(key, 2000, method=method)["a"])
    assert stats.kstest(draws, stats.norm(1, 2).cdf).pvalue > 1e-3


@pytest.mark.parametrize("method", ["systematic", "multinomial"])
def test_resampling_never_draws_a_weight_of_zero(method, key):
    index = np.arange(7_000_000)
    drawn = jx.WeightedSample(index, np.where(index < 5e6, 0, -np.inf)).resample(key, 1e6, method=method)
    assert 4_990_000 < drawn.max() < 5_000_000 and np.mean(np.asarray(drawn)) == approx(2.5e6, rel=3e-3)
