"""The price of an Asian call, and its derivative in the spot price."""

import jax
import jax.numpy as jnp

import jaxis

rate, volatility, strike, dates = 0.05, 0.3, 55.0, 16
shocks = jaxis.Normal(jnp.zeros(dates), 1.0)


def payoff(z, spot):
    returns = (rate - volatility**2 / 2) / dates + volatility / dates**0.5 * z
    return jnp.exp(-rate) * jnp.maximum(jnp.mean(spot * jnp.exp(jnp.cumsum(returns))) - strike, 0)


key = jax.random.key(0)
proposal = jaxis.tune(key, jaxis.Expectation(payoff, shocks, args=(50.0,)), freeze=("scale",)).proposal


def price(spot):
    result = jaxis.estimate(key, jaxis.Expectation(payoff, shocks, args=(spot,)), proposal, n=2**16, points="sobol")
    return result.value, result


delta, result = jax.grad(price, has_aux=True)(50.0)
print(f"price {result.value:.5f} ± {result.stderr:.1g}, delta {delta:.4f}")
