"""The second stage: from the look and the user's hints, to where the mass is and how much each output has."""

from typing import NamedTuple

import numpy as np

from jaxis.problems import Risk
from jaxis.solver.laws import Ellipsoids, Gaussian, clustering, ellipsoids
from jaxis.solver.look import Look
from jaxis.solver.search import densities, events
from jaxis.solver.search.found import Found
from jaxis.solver.task import Task

_PEAK_WIDTHS = 4.0 ** -np.arange(9)
"""With no gradient to measure a given peak's width, each of these is tried."""


class Hints(NamedTuple):
    """In the task's coordinates, as rows."""

    peaks: np.ndarray | None = None
    earlier: np.ndarray | None = None
    """Draws of a proposal for a nearby problem."""


def search(task: Task, look: Look, hints: Hints) -> Found:
    task = task._replace(reserved=task.pilot_draws)
    found = Found(look.aim, look.trials, thorough=look.resolved, hints=_as_mixture(task, hints))
    if not task.space.searchable:
        return found._replace(thorough=True)
    warm = False
    if found.hints is not None and hints.peaks is None and not isinstance(task.problem, Risk):
        found, warm = densities.tried(task, found, found.hints)
    if warm or (look.dense and task.frugal and hints.peaks is None and not task.evaluator.event):
        found = found._replace(thorough=True)
    elif not task.evaluator.event:
        found = densities.explored(task, found, hints.peaks)
    elif not (look.resolved and look.trials.suffice(task)):
        return events.explored(task, found)
    if not task.evaluator.event:
        return densities.with_every_output(task, found)
    assert found.trials.pool.cloud is not None
    return found._replace(aim=found.trials.pool.cloud.balanced(found.aim))


def again(task: Task, found: Found) -> Found:
    """An independent search, whose particles join the first one's."""
    return events.explored(task, found) if task.evaluator.event else densities.tempered(task, found)


def _as_mixture(task: Task, hints: Hints) -> Ellipsoids | None:
    earlier = hints.earlier
    mixture = None if earlier is None else clustering.grown(clustering.Sample(earlier, np.ones(len(earlier)), 1))
    if hints.peaks is None:
        return mixture
    widths = [1.0] if task.evaluator.event else _PEAK_WIDTHS
    around = ellipsoids.evenly([Gaussian.upright(peak, width) for peak in hints.peaks for width in widths])
    return around if mixture is None else mixture.joined(around, share=0.5)
