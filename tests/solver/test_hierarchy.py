import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from support import evaluator_of

from jaxis.solver import exploring, hierarchy
from jaxis.solver.clustering import Sample


def test_spreads_come_first_though_every_coefficient_is_linked_to_every_other():
    rng = np.random.default_rng(0)
    features, targets = rng.normal(size=(15, 12)), rng.normal(size=15)

    def log_joint(x):
        slopes, (spread, noise) = x[:12], jnp.exp(x[12:])
        return norm.logpdf(slopes, 0, spread).sum() + norm.logpdf(targets, features @ slopes, noise).sum()

    evaluator = evaluator_of(log_joint, 14, 10_000)
    sample = Sample(0.3 * rng.normal(size=(500, 14)) - np.eye(14)[12], np.ones(500), 1)
    blocks = hierarchy.blocks(rng, evaluator, exploring.first_aim(evaluator), sample)
    assert set(blocks.order[:2]) == {12, 13} and blocks.spreads.sum() == 2
