import math

import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from support import evaluator_of

from jaxis.solver.search import variational


def test_the_bound_of_a_wide_funnel_comes_near_the_best():
    """The best upright Gaussian gives the first axis a variance of 1 / (1 + k / 2), for k others."""
    k = 200

    def log_funnel(x):
        return norm.logpdf(x[0], -3) + norm.logpdf(x[1:], 2, jnp.exp(x[0] / 2)).sum()

    evaluator = evaluator_of(log_funnel, k + 1, 10**5)
    aim = exploring.first_aim(evaluator)
    cloud = variational.particles(np.random.default_rng(0), evaluator, aim, evaluator.budget.allow(0.5))
    assert -0.2 < -math.log1p(k / 2) / 2 - cloud.log_integral(aim) < 3
