"""Which optimiser lowers the variance of P(Z > 4) soonest? Each runs 16 keys at once, under vmap."""

import functools

import jax
import numpy as np
import optax

import jaxis

standard = jaxis.Normal(0.0, 1.0)
problem = jaxis.Probability(lambda x: x, standard, threshold=4.0)
optimizers = {"default": None, "adam(0.05)": optax.adam(0.05), "lbfgs": optax.lbfgs()}

print("relative variance, median over keys, at steps 25, 50, 100 and 200")
for name, optimizer in optimizers.items():
    tune = functools.partial(jaxis.tune, optimizer=optimizer, steps=201, n=1000)
    keys = jax.random.split(jax.random.key(0), 16)
    tuned = jax.vmap(tune, (0, None, None))(keys, problem, jaxis.Defensive(standard, standard))
    medians = np.median(tuned.history.relative_variance, axis=0)[[25, 50, 100, 200]]
    print(f"{name:12}{''.join(f'{m:10.2f}' for m in medians)}   {tuned.ok.sum()} of 16 unflagged")
