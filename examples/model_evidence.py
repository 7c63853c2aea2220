"""The evidence of a numpyro model, and its posterior means. Needs numpyro."""

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from numpyro.infer.util import log_density

import jaxis

x = jnp.linspace(-1, 1, 20)
y = 0.5 + 2 * x + 0.3 * jnp.sin(9 * x)


def model(x, y):
    line = numpyro.sample("line", dist.Normal(jnp.zeros(2), 3).to_event(1))
    noise = numpyro.sample("noise", dist.HalfNormal(1))
    numpyro.sample("y", dist.Normal(line[0] + line[1] * x, noise), obs=y)


def log_joint(parameters, x, y):
    return log_density(model, (x, y), {}, parameters)[0]


start, low = {"line": jnp.zeros(2), "noise": 1.0}, {"line": -jnp.inf, "noise": 0.0}
posterior = jaxis.Unnormalized(log_joint, start, low=low, args=(x, y))
# "log normalizer" in the output is the log evidence.
print(jaxis.solve(jax.random.key(0), jaxis.Expectation(lambda parameters: parameters, posterior)))
