"""The chance that an insurer is ever ruined, with a picture of how that happens."""

import jax
import numpy as np

import jaxis

CAPITAL, PREMIUM = 40.0, 1.5


def step(capital, noise, t):
    """Premiums come in until the next claim is paid."""
    return capital + PREMIUM * noise["wait"] - noise["claim"]


noise = jaxis.Joint({"wait": jaxis.Exponential(1.0), "claim": jaxis.Exponential(1.0)})
insurer = jaxis.Process(step, CAPITAL, 500, noise=noise, until=lambda capital: capital < 0)

key = jax.random.key(0)
ruin = jaxis.solve(key, jaxis.Probability(lambda capital: -capital, insurer), budget=40_000)
print(ruin)
print(f"Lundberg's formula gives {np.exp(-CAPITAL * (1 - 1 / PREMIUM)) / PREMIUM:.4g}")

axes = jaxis.plot.paths(key, ruin.proposal)
axes.set(xlabel="claims", ylabel="capital", xlim=(0, 200), ylim=(-5, 120))
axes.figure.savefig("ruin.png")
