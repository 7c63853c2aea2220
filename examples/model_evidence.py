"""The evidence of a numpyro model, and its posterior in ArviZ. Needs numpyro and arviz."""

import arviz
import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist

import jaxis

x = jnp.linspace(-1, 1, 20)
y = 0.5 + 2 * x + 0.3 * jnp.sin(9 * x)


def model(x, y):
    line = numpyro.sample("line", dist.Normal(jnp.zeros(2), 3).to_event(1))
    noise = numpyro.sample("noise", dist.HalfNormal(1))
    numpyro.sample("y", dist.Normal(line[0] + line[1] * x, noise), obs=y)


result = jaxis.solve(jax.random.key(0), jaxis.Expectation(lambda sites: sites, jaxis.from_numpyro(model, x, y)))
print(result)  # "log normalizer" is the log evidence.
print(arviz.summary(jax.tree.map(lambda a: a[None], result.draws.resample(jax.random.key(1), 4000)), kind="stats"))
