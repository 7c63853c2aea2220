import math

import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm

import jaxis as jx
from jaxis.solver import exploring, space, variational
from jaxis.solver.budget import Budget
from jaxis.solver.evaluator import Evaluator


def test_the_bound_of_a_wide_funnel_comes_near_the_best():
    """The best upright Gaussian gives the first axis a variance of 1 / (1 + k / 2), for k others."""
    k = 200

    def log_funnel(x):
        return norm.logpdf(x[0], -3) + norm.logpdf(x[1:], 2, jnp.exp(x[0] / 2)).sum()

    problem, budget = (
        jx.Integral(log_funnel, np.full(k + 1, -np.inf), np.inf, log=True),
        Budget(10**5, 10**5, lambda _: None),
    )
    evaluator = Evaluator(problem, space.space_of(problem).chart_of, budget, None)
    aim = exploring.first_aim(evaluator)
    cloud = variational.particles(np.random.default_rng(0), evaluator, aim, budget.allow(0.5))
    assert -0.2 < -math.log1p(k / 2) / 2 - cloud.log_integral(aim) < 3
