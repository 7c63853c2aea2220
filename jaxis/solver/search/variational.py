"""An upright Gaussian with the highest evidence lower bound, for when tempered particles lose their way.

Climbs slide down a funnel's neck, and in hundreds of dimensions hurried particles do too. Its entropy keeps this out.
"""

import math

import numpy as np

from jaxis.solver.laws import Gaussian
from jaxis.solver.task import Aim, Allowance, Cloud, Evaluator, Task

SHARE = 0.05
"""Of the effort."""
_FEWEST_STEPS, _MOST_STEPS, _BATCH = 100, 600, 32
"""Each step moves a bounded share of a width, so many small batches go further than a few large ones."""
_FIRST_RATE, _LAST_RATE = 0.3, 0.02
"""In the Gaussian's own widths. Steps start long enough to cross a few powers of ten, and end with little jitter."""
_MEMORY = 0.9
"""Of the gradient's size, which falls by powers of ten on the way."""
_DRAWS_PER_AXIS = 8
"""Of the result: enough to stand in for particles."""


def particles(task: Task, aim: Aim, allowance: Allowance) -> Cloud | None:
    """Draws of equal weight, whose integral is the lower bound. None if they cost too much, or some find no mass."""
    rng, evaluator = task.rng, task.evaluator
    count = evaluator.cost(_DRAWS_PER_AXIS * evaluator.dimension)
    steps = min((allowance.left - count) // evaluator.cost(_BATCH), _MOST_STEPS)
    if steps < _FEWEST_STEPS:
        return None
    law = _fitted(rng, evaluator, aim, steps)
    points = evaluator.points(law.coloured(rng.standard_normal((count, evaluator.dimension))))
    log_h = aim.log_h(points)
    bound = np.mean(log_h - law.log_density(points.z))
    return Cloud(points, log_h - bound + math.log(count)) if np.isfinite(bound) else None


def _fitted(rng: np.random.Generator, evaluator: Evaluator, aim: Aim, steps: int) -> Gaussian:
    """RMSprop on the path gradient. It is written out, since optax would compile a program for it."""
    loc, scale = np.zeros(evaluator.dimension), np.ones(evaluator.dimension)
    size = None
    for rate in np.geomspace(_FIRST_RATE, _LAST_RATE, steps):
        normals = rng.standard_normal((evaluator.cost(_BATCH), evaluator.dimension))
        pull = evaluator.points(loc + scale * normals, aim).slope.astype(float) * scale + normals
        gradient = np.stack([pull.mean(0), (pull * normals).mean(0)])
        size = abs(gradient) if size is None else np.hypot(_MEMORY**0.5 * size, (1 - _MEMORY) ** 0.5 * gradient)
        shift, stretch = rate * gradient / (size + np.finfo(float).tiny)
        loc, scale = loc + scale * shift, scale * np.exp(stretch)
    return Gaussian.upright(loc, scale)
