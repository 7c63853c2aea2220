"""Each flag is raised where it should be, with its warning, and not elsewhere."""

import warnings

import jax.numpy as jnp
import numpy as np
import optax
import pytest
from support import assert_estimates, identity, square

import jaxis as jx
from jaxis import ReliabilityWarning, Status

Z = jx.Normal(0, 1)


def tail(threshold):
    return jx.Probability(identity, Z, threshold)


def test_zero_everywhere(key):
    problem = jx.Expectation(lambda x: 0 * x, Z)
    with pytest.warns(ReliabilityWarning, match="no hits"):
        result, tuned = jx.estimate(key, problem, n=1000), jx.tune(key, problem, jx.Normal(0.5, 2), steps=20)
    assert result.value == 0 and result.status == tuned.status == Status.NO_HITS
    assert (tuned.proposal.loc, tuned.proposal.scale) == (0.5, 2)


def test_no_hits_is_not_certainty(key):
    with pytest.warns(ReliabilityWarning, match="no hits.*Try") as caught:
        result = jx.estimate(key, tail(6), Z, n=10_000)
    assert not result.ok and result.interval()[1] == np.inf and caught[0].filename == __file__


def test_few_effective_draws(key):
    with pytest.warns(ReliabilityWarning, match="too few effective draws"):
        assert jx.estimate(key, tail(3.3), Z, n=10_000).status == Status.FEW_EFFECTIVE_DRAWS


def test_impossible_event_in_tune(key):
    with pytest.warns(ReliabilityWarning, match="no hits"):
        tuned = jx.tune(key, jx.Probability(lambda x: -(x**2), Z, 1), Z)
    assert tuned.status == Status.NO_HITS and tuned.proposal.scale == 1


@pytest.mark.parametrize(
    "problem",
    [
        jx.Integral(lambda x: jnp.log(x - 0.5), 0, 1),
        jx.Probability(lambda x: jnp.log(x - 0.5), jx.Uniform(0, 1), -1),
    ],
    ids=["value", "score"],
)
def test_values_that_are_not_finite_are_counted(problem, key):
    with pytest.warns(ReliabilityWarning, match=r"\d+ values were not finite") as caught:
        result = jx.estimate(key, problem, n=10_000, chunk_size=2500)
    assert np.isnan(result.value) and result.status == Status.NOT_FINITE and abs(result.nonfinite - 5000) < 250
    assert str(caught[0].message).startswith(str(int(result.nonfinite)))
    with pytest.warns(ReliabilityWarning, match="not finite"):
        assert jx.tune(key, problem, steps=2).status & Status.NOT_FINITE


def test_infinite_variance_is_flagged_with_one_warning(key):
    with pytest.warns(ReliabilityWarning, match=r"\d+ of 100 replicates were flagged.*heavy tail") as caught:
        runs = jx.replicate(key, jx.Expectation(square, Z), jx.Normal(0, 0.3), n=1e5, replicates=100)
    assert len(caught) == 1 and np.mean(runs.status & Status.HEAVY_TAIL > 0) > 0.9


def test_equal_laws_through_different_formulas_raise_no_alarm(key):
    problem = jx.Expectation(lambda x: 1.0, jx.Normal(np.ones(5), 3))
    runs = jx.replicate(key, problem, jx.MultivariateNormal(np.ones(5), 9 * np.eye(5)), n=1000, replicates=200)
    assert runs.ok.all() and runs.coverage(1.0) == 1


@pytest.mark.parametrize(
    ("target", "proposal"),
    [
        (Z, jx.Exponential(1)),
        (jx.Uniform(0, 3), jx.Mixture([jx.Uniform(0, 1), jx.Uniform(2, 3)])),
        (jx.Unnormalized(Z.log_prob, 0.0), jx.Exponential(1)),
        (jx.Bernoulli(0.5), jx.Bernoulli(1.0)),
    ],
    ids=["half-line", "gap", "unnormalised", "discrete"],
)
def test_support_not_covered(target, proposal, key):
    with pytest.warns(ReliabilityWarning, match="does not cover the target's support"):
        assert jx.estimate(key, jx.Expectation(square, target), proposal, n=1000).status == Status.SUPPORT_NOT_COVERED


def test_huge_learning_rate_diverges_to_the_best_finite_proposal(key):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        tuned = jx.tune(key, tail(4), jx.Normal(3, 1), optimizer=optax.adam(1e3), steps=50)
    assert tuned.status == Status.DIVERGED and "diverged" in str(caught[0].message)
    assert (tuned.proposal.loc, tuned.proposal.scale) == (3, 1)


def test_too_few_steps_do_not_converge(key):
    with pytest.warns(ReliabilityWarning, match="not converged"):
        assert jx.tune(key, tail(4), Z, optimizer=optax.adam(1e-3), steps=50).status == Status.NOT_CONVERGED


def test_failed_draws_that_cannot_matter_are_only_counted(key):
    problem = jx.Probability(lambda x: x[0] / jnp.sqrt(x[1]), jx.Normal([1, 1], [0.1, 0.14]), 1.9)
    proposal = jx.Normal([1.1, 0.35], [0.1, 0.14])
    result = jx.estimate(key, problem, proposal, n=100_000, chunk_size=30_000)
    assert_estimates(result, 1.17482e-6, 0.03)
    assert result.ok and 400 < result.nonfinite < 900
    assert jx.tune(key, problem, proposal, steps=20).ok
