import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import stats
from support import assert_estimates, log_h_of, on_whole_space

import jaxis as jx
from jaxis.algorithms import local_gaussians
from jaxis.algorithms.gaussian import Gaussian


def test_local_gaussians_reach_both_ends_of_a_funnel_in_any_units_and_rotation():
    turn = stats.ortho_group.rvs(12, random_state=0) * np.geomspace(0.1, 10, 12)

    def funnel(x):
        y = jnp.dot(turn, x)
        return norm.logpdf(y[0], 0, 2) + norm.logpdf(y[1:], 0, jnp.exp(y[0] / 2)).sum()

    log_h, guess = log_h_of(on_whole_space(funnel, 12)), Gaussian.upright(np.ones(12), 1.0)
    fits = local_gaussians.fit_local_gaussians(np.random.default_rng(0), log_h, guess, pairs=32, most=60)
    scales = np.array([part.loc for part in fits.parts]) @ turn[0]
    assert scales.min() < -8 and scales.max() > 8
    assert fits.weights @ scales**2 == pytest.approx(4, rel=0.25)


def test_a_failed_fit_seldom_ends_the_chain_along_a_ridge():
    """The root of the chains is normal, with a mean of 1 and a scale of 0.5."""
    log_h, guess = log_h_of(jx.gallery.get("turned-rosenbrock-5").problem), Gaussian.upright(np.zeros(5), 1.0)
    to_root = stats.ortho_group.rvs(5, random_state=4)[0]

    def reaches_both_ends(seed):
        fits = local_gaussians.fit_local_gaussians(np.random.default_rng(seed), log_h, guess, pairs=32, most=100)
        roots = np.array([part.loc for part in fits.parts]) @ to_root
        return roots.min() < -0.5 and roots.max() > 2.5

    assert sum(map(reaches_both_ends, range(40))) >= 33


@pytest.mark.parametrize("name", ["brownian-32", "turned-rosenbrock-5"])
def test_unknown_scales_and_a_rotated_ridge(name, key):
    example = jx.gallery.get(name)
    result = jx.solve(key, example.problem, budget=150_000, exclude="flow")  # It would only compile, and lose.
    assert "local Gaussians" in result.method
    assert_estimates(result, example.exact, 0.01)


def banana():
    return on_whole_space(lambda x: norm.logpdf(x[0], 0, 10) + norm.logpdf(x[1] + 0.03 * (x[0] ** 2 - 100)), 2)


def test_local_gaussians_pass_the_apex_of_a_ridge_and_say_when_they_are_cut_short():
    log_h, guess = log_h_of(banana()), Gaussian.upright(np.zeros(2), 1.0)

    def fit(seed, most):
        return local_gaussians.fit_local_gaussians(np.random.default_rng(seed), log_h, guess, pairs=8, most=most)

    whole = [fit(seed, 100) for seed in range(60)]
    along = [[part.loc[0] for part in fits.parts] for fits in whole]
    assert sum(min(x) < -30 and max(x) > 30 for x in along) >= 52
    assert all(fits.unfinished == 0 for fits in whole)
    assert fit(0, 3).unfinished > 0.1


@pytest.mark.filterwarnings("ignore::jaxis.ReliabilityWarning")
@pytest.mark.parametrize(("budget", "fewest_unflagged"), [(5000, 0), (10_000, 10)])
def test_a_ridge_at_a_small_budget_is_right_or_flagged(budget, fewest_unflagged):
    problem = banana()
    results = [jx.solve(jax.random.key(seed), problem, budget=budget) for seed in range(16)]
    unflagged = [result for result in results if result.ok]
    assert len(unflagged) >= fewest_unflagged
    assert all(abs(result.value - 1) < min(5 * result.stderr, 0.05) for result in unflagged)


def test_local_gaussians_leave_room_for_their_pilot_run():
    """Here the search takes so much that they reach the limit on all that comes before the final run."""
    example = jx.gallery.get("rosenbrock-9")
    result = jx.solve(jax.random.key(5), example.problem, budget=100_000, exclude="flow")
    assert "local Gaussians" in result.method
    assert_estimates(result, example.exact, 0.01)
