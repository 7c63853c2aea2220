"""What every stage is given: the problem in standard-normal coordinates, and what may be spent on it."""

from jaxis.solver.task.budget import Allowance, Budget
from jaxis.solver.task.clouds import Aim, Cloud, Points
from jaxis.solver.task.evaluator import Evaluator
from jaxis.solver.task.space import Space
from jaxis.solver.task.task import Task, Tolerance

__all__ = ["Aim", "Allowance", "Budget", "Cloud", "Evaluator", "Points", "Space", "Task", "Tolerance"]
