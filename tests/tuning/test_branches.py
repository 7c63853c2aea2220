"""Tuning keeps every branch, or says that it has not."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import stats
from support import assert_estimates, relative_variance

import jaxis as jx

TEN = jx.Normal(np.zeros(10), 1)
EITHER_SIDE = jx.Probability(lambda x: jnp.abs(x.sum()) / 10**0.5, TEN, 4)
TWO_PEAKS = jx.Integral(
    lambda x: jnp.logaddexp(norm.logpdf(x, 1, 0.3).sum(), norm.logpdf(x, -1, 0.3).sum()),
    np.full(10, -np.inf),
    np.inf,
    log=True,
)


@pytest.mark.parametrize(
    ("problem", "start", "objective"),
    [(EITHER_SIDE, TEN, "variance"), (EITHER_SIDE, jx.Defensive(TEN, TEN), "variance"), (TWO_PEAKS, TEN, "reverse_kl")],
    ids=["two sides", "defensive", "two peaks"],
)
def test_a_dropped_branch_is_flagged(problem, start, objective, key):
    with pytest.warns(jx.ReliabilityWarning, match="missed mass.*Mixture"):
        tuned = jx.tune(key, problem, start, objective=objective)
    assert tuned.status == jx.Status.MISSED_MASS


@pytest.mark.parametrize(
    ("problem", "count", "exact"),
    [
        (EITHER_SIDE, 2, 2 * stats.norm.sf(4)),
        (TWO_PEAKS, 2, 2),
        (jx.Probability(lambda x: x[:4].max(), TEN, 4), 4, 1 - stats.norm.cdf(4) ** 4),
    ],
    ids=["two sides", "two peaks", "four branches"],
)
def test_equal_components_part(problem, count, exact, key):
    tuned = jx.tune(key, problem, jx.Mixture([TEN] * count))
    result = jx.estimate(jax.random.key(1), problem, tuned.proposal, n=100_000)
    assert_estimates(result, exact, 0.01)
    assert relative_variance(result) < 5
