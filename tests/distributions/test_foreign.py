import math
import warnings

import jax.numpy as jnp
import pytest
import scipy.special
from support import assert_estimates, identity

import jaxis as jx

with warnings.catch_warnings():  # They use parts of JAX that it has deprecated.
    warnings.simplefilter("ignore")
    import distrax
    import flowjax.distributions
    import flowjax.flows
    import numpyro.distributions
    import paramax
    from tensorflow_probability.substrates.jax import distributions as tfd

pytestmark = pytest.mark.filterwarnings(
    "ignore::DeprecationWarning:(tensorflow_probability|distrax|numpyro|flowjax|equinox)"
)

NORMALS = {
    "numpyro": numpyro.distributions.Normal,
    "distrax": distrax.Normal,
    "flowjax": flowjax.distributions.Normal,
    "tfp": tfd.Normal,
}
EXPONENTIALS = {
    "numpyro": lambda: numpyro.distributions.Exponential(2.0),
    "distrax": lambda: distrax.Gamma(1.0, 2.0),
    "flowjax": lambda: flowjax.distributions.Exponential(2.0),
    "tfp": lambda: tfd.Exponential(2.0),
}


@pytest.mark.parametrize("library", NORMALS)
def test_as_target_and_proposal(library, key):
    target, proposal = (NORMALS[library](jnp.full(2, loc), jnp.ones(2)) for loc in (0.0, 2.0))
    result = jx.estimate(key, jx.Probability(jnp.sum, target, 4), jx.Defensive(proposal, target), n=20_000)
    assert_estimates(result, scipy.special.ndtr(-4 / math.sqrt(2)), 0.02)


@pytest.mark.parametrize("library", EXPONENTIALS)
def test_no_density_outside_the_support(library, key):
    assert_estimates(
        jx.estimate(key, jx.Expectation(identity, EXPONENTIALS[library]()), jx.Normal(1, 3), n=100_000),
        0.5,
        0.01,
    )


@pytest.mark.parametrize("library", ["numpyro", "tfp"])
def test_solve_with_another_librarys_target(library, key):
    inputs = jx.Joint({"wait": EXPONENTIALS[library](), "noise": NORMALS[library](jnp.zeros(2), jnp.ones(2))})
    problem = jx.Probability(lambda x: x["wait"] + x["noise"].sum() / 10, inputs, 7.5)
    assert_estimates(jx.solve(key, problem, budget=50_000), math.exp(-15 + 0.04), 0.01)


def test_flow_trained_on_the_variance(key):
    base = paramax.non_trainable(flowjax.distributions.Normal(jnp.zeros(2)))
    flow = flowjax.flows.coupling_flow(key, base_dist=base, flow_layers=2, nn_width=8)
    problem = jx.Expectation(lambda x: jnp.exp(x[0]), jx.Normal([0, 1], 1))
    tuned = jx.tune(key, problem, jx.Family(flow, identity), steps=200, n=500)
    assert_estimates(jx.estimate(key, problem, tuned.proposal, n=10_000), math.exp(0.5), 0.002)
