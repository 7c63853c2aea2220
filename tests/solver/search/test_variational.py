import math

import jax.numpy as jnp
from jax.scipy.stats import norm
from support import on_whole_space, task_of

from jaxis.solver.look import first_aim
from jaxis.solver.search import variational


def test_the_bound_of_a_wide_funnel_comes_near_the_best():
    """The best upright Gaussian gives the first axis a variance of 1 / (1 + k / 2), for k others."""
    k = 200

    def log_funnel(x):
        return norm.logpdf(x[0], -3) + norm.logpdf(x[1:], 2, jnp.exp(x[0] / 2)).sum()

    task = task_of(on_whole_space(log_funnel, k + 1), 10**5)
    aim = first_aim(task.evaluator)
    cloud = variational.particles(task, aim, task.allow(0.5))
    assert -0.2 < -math.log1p(k / 2) / 2 - cloud.log_integral(aim) < 3
