import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm

import jaxis as jx
from jaxis.solver import exploring, hierarchy, space
from jaxis.solver.budget import Budget
from jaxis.solver.clustering import Sample
from jaxis.solver.evaluator import Evaluator


def test_spreads_come_first_though_every_coefficient_is_linked_to_every_other():
    rng = np.random.default_rng(0)
    features, targets = rng.normal(size=(15, 12)), rng.normal(size=15)

    def log_joint(x):
        slopes, (spread, noise) = x[:12], jnp.exp(x[12:])
        return norm.logpdf(slopes, 0, spread).sum() + norm.logpdf(targets, features @ slopes, noise).sum()

    problem = jx.Integral(log_joint, np.full(14, -np.inf), np.inf, log=True)
    evaluator = Evaluator(problem, space.space_of(problem).chart_of, Budget(10_000, 10_000, lambda _: None), None)
    sample = Sample(0.3 * rng.normal(size=(500, 14)) - np.eye(14)[12], np.ones(500), 1)
    blocks = hierarchy.blocks(rng, evaluator, exploring.first_aim(evaluator), sample)
    assert set(blocks.order[:2]) == {12, 13} and blocks.spreads.sum() == 2
