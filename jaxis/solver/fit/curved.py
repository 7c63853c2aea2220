"""What local Gaussian fits and the flow may spend, for funnels and curved ridges."""

import functools

import numpy as np

from jaxis.algorithms import local_gaussians
from jaxis.algorithms.em import Sample
from jaxis.algorithms.local_gaussians import LocalGaussians
from jaxis.core.arrays import power_of_two_below
from jaxis.proposals.base import Proposal
from jaxis.proposals.flow import hierarchy, training
from jaxis.solver.task import Allowance, OptimalDensity, Task

FLOW_PILOTS = 3
"""The pilot runs that training leaves, for weighing the flow's defensive components."""
_MOST_DIMENSIONS = 512
"""Beyond this a step takes too long, since it holds a whole Cholesky factor."""
_FEWEST_STEPS, _MOST_STEPS = 200, 4000
"""Fewer leave the flow's first guess much as it was, and more gain nothing that a final run would show."""
_FEWEST_POINTS, _POINTS_PER_AXIS = 100, 4
"""Effective ones, for the first guess. Training undoes the bias of flattened weights, but not a fit to a few points."""
_LEAST_BATCH, _BATCH_PER_AXIS = 64, 1.5
"""A step's own work grows as the cube of the dimension, so many dimensions take fewer and larger steps."""


def suits(task: Task, optimal: OptimalDensity) -> bool:
    continuous = not task.space.discrete and not task.evaluator.event
    return continuous and 1 < task.dimension <= _MOST_DIMENSIONS and task.evaluator.differentiates(optimal)


def fit_locally(task: Task, optimal: OptimalDensity, sample: Sample) -> LocalGaussians:
    d, cost = task.dimension, task.evaluator.cost
    before_pilot = task._replace(reserved=task.reserved + task.pilot_draws)  # With no pilot run, they would be lost.
    shares = 1 if affords_flow(task) else 2
    allowance = before_pilot.allow(shares * task.options.curved_share)
    if not allowance.covers(3 * local_gaussians.FIRST_STEPS * cost(2 * d)):
        return LocalGaussians([], np.zeros(0), unfinished=1.0)
    first, each = (
        n * cost(2 * d) + cost(d) + cost(1) for n in (local_gaussians.FIRST_STEPS, local_gaussians.steps_for(d))
    )
    log_h, most = functools.partial(task.evaluator.log_h, optimal), (allowance.left - 2 * first) // each
    with task.budget.record("local_gaussians"):
        return local_gaussians.fit_local_gaussians(
            task.rng,
            log_h,
            sample.gaussian(),
            pairs=cost(2 * d) // 2,
            most=most,
            draws=task.final_draws,
            epsilon=task.evaluator.epsilon,
        )


def _batch_for(task: Task) -> int:
    return task.evaluator.cost(max(_LEAST_BATCH, power_of_two_below(_BATCH_PER_AXIS * task.dimension)))


def affords_flow(task: Task) -> bool:
    probing = (3 * hierarchy.PROBES + 1) * task.evaluator.cost(task.dimension)
    cost = probing + _FEWEST_STEPS * _batch_for(task) + FLOW_PILOTS * task.pilot_draws
    is_wanted = task.options.uses("flow") or task.options.uses("local_gaussians")  # Both need that room.
    return is_wanted and task.allow(task.options.curved_share).covers(cost)


def train_flow(
    task: Task, optimal: OptimalDensity, sample: Sample, allowance: Allowance, to_beat: float
) -> Proposal | None:
    if not task.options.uses("flow"):
        return None
    log_h, count = functools.partial(task.evaluator.log_h, optimal), _batch_for(task)
    sample = sample.flatten(_FEWEST_POINTS + _POINTS_PER_AXIS * task.dimension)
    with task.budget.record("flow", draws_per_step=count) as settings:
        blocks = hierarchy.find_blocks(task.rng, log_h, sample, epsilon=task.evaluator.epsilon)
        settings["steps"] = steps = min(allowance.left // count, _MOST_STEPS)
        return training.train(task.rng, log_h, sample, blocks, steps=steps, count=count, to_beat=to_beat)
