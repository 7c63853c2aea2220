import math

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import integrate, stats
from support import approx, identity

import jaxis as jx

Z, TAIL = jx.Normal(0, 1), jx.gallery.get("tail-4").problem


def slope(function, at):
    return (function(at + 1e-4) - function(at - 1e-4)) / 2e-4


def assert_agrees(found, exact, at, tolerance=0.02):
    assert found[0] == approx(exact(at), abs=tolerance) and found[1] == approx(slope(exact, at), abs=tolerance)


def test_variance_of_a_tail_has_its_closed_form(key):
    def exact(mean):
        return mean**2 + stats.norm.logsf(4 + mean) - 2 * stats.norm.logsf(4)

    at_mean = jax.value_and_grad(lambda mean: jx.loss(key, TAIL, jx.Normal(mean, 1), n=400_000))
    values, slopes = jax.jit(jax.vmap(at_mean))(jnp.array([3.5, 4.5]))
    for place, mean in enumerate([3.5, 4.5]):
        assert_agrees((values[place], slopes[place]), exact, mean)


@pytest.mark.parametrize("normalized", [True, False])
def test_variance_of_a_signed_mean(normalized, key):
    def exact(scale):
        def square(x):
            return (stats.norm.pdf(x) * (x + normalized)) ** 2 / stats.norm.pdf(x, 0, scale)

        return math.log(integrate.quad(square, -15, 15)[0] + (not normalized))

    problem = jx.Expectation(lambda x: x + 1, Z if normalized else jx.Unnormalized(lambda x: -(x**2) / 2, 0.0))
    assert_agrees(jax.value_and_grad(lambda s: jx.loss(key, problem, jx.Normal(0, s), n=400_000))(1.1), exact, 1.1)


def renyi(log_h, log_q, log_s, order=1.5):
    log_mean = jax.nn.logsumexp(log_h - log_s) - jnp.log(len(log_s))
    return (jax.nn.logsumexp(order * (log_h - log_mean) + (1 - order) * log_q - log_s) - jnp.log(len(log_s))) / (
        order - 1
    )


@pytest.mark.parametrize(("objective", "factor"), [("kl", 0.5), ("reverse_kl", 0.5), (renyi, 0.75)])
def test_divergences_between_normals(objective, factor, key):
    problem = jx.Integral(Z.log_prob, -np.inf, np.inf, log=True)
    found = jax.value_and_grad(lambda m: jx.loss(key, problem, jx.Normal(m, 1), n=200_000, objective=objective))(0.7)
    assert_agrees(found, lambda mean: factor * mean**2, 0.7)


def test_reverse_divergence_moves_a_mixtures_weights(key):
    parts = [jx.Normal(-5, 1), jx.Normal(5, 1)]
    problem = jx.Expectation(lambda x: 1.0, jx.Mixture(parts, [0.2, 0.8]))

    def at(share):
        return jx.loss(
            key, problem, jx.Mixture(parts, jnp.array([share, 1 - share])), n=100_000, objective="reverse_kl"
        )

    assert_agrees(jax.value_and_grad(at)(0.5), lambda share: stats.entropy([share, 1 - share], [0.2, 0.8]), 0.5)


def test_no_hits_and_the_problems_own_parameters(key):
    def at(mean, shift):
        return jx.loss(key, jx.Probability(identity, jx.Normal(shift, 1), 40), jx.Normal(mean, 1), n=100)

    value, (in_mean, in_shift) = jax.value_and_grad(at, (0, 1))(0.0, 0.0)
    assert value == np.inf and in_mean == 0 and np.isnan(in_shift)


def test_tune_takes_the_users_objective(key):
    tuned = jx.tune(key, TAIL, Z, objective=lambda h, q, s: jax.nn.logsumexp(2 * h - q - s), freeze="scale")
    assert tuned.proposal.loc == approx(4.12, abs=0.05)


@pytest.mark.usefixtures("optimised")
def test_reverse_divergence_fits_a_wide_regression(key):
    example, start = jx.gallery.get("regression-200"), jx.MultivariateNormal(0, np.eye(200))
    tuned = jx.tune(key, example.problem, start, objective="reverse_kl", n=300)
    result = jx.estimate(key, example.problem, tuned.proposal, n=2000)
    assert result.ess > 1000 and abs(result.log_value - math.log(example.exact)) < 5 * result.rel_stderr


@pytest.mark.parametrize(
    ("problem", "proposal"),
    [
        (TAIL, Z),
        (jx.Expectation(lambda x: x > 1, Z), Z),
        (jx.Expectation(lambda x: jnp.floor(x) + 9, Z), Z),
        (jx.Expectation(jx.host_function(np.exp), Z), Z),
        (jx.Expectation(jnp.exp, jx.Poisson(2)), jx.Poisson(2)),
    ],
    ids=["event", "indicator", "steps", "black box", "discrete"],
)
def test_reverse_divergence_refuses_what_it_cannot_differentiate(problem, proposal, key):
    with pytest.raises(ValueError, match="reverse_kl.*use 'variance'"):
        jx.tune(key, problem, proposal, objective="reverse_kl")


def test_reverse_divergence_refuses_a_line_search_on_new_points(key):
    with pytest.raises(ValueError, match="reverse_kl.*lbfgs"):
        jx.tune(key, jx.Expectation(jnp.exp, Z), Z, objective="reverse_kl", optimizer=optax.lbfgs())
