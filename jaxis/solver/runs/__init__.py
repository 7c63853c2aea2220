"""Draws from a law, and what is kept of them."""

from jaxis.solver.runs.pilots import Trial, Trials
from jaxis.solver.runs.pool import Pool

__all__ = ["Pool", "Trial", "Trials"]
