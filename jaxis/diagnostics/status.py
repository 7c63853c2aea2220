"""The flags that a doubtful result carries, and the warnings that go with them."""

import enum
import inspect
import os
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxis.core.pytree import is_traced

LEAST_ESS = 10
"""Below this many effective draws, a normal interval no longer has its stated coverage."""


class ReliabilityWarning(UserWarning):
    """A result may be wrong by more than its error bar."""


class Status(enum.IntFlag):
    """The bits of a result's `status`. Test one with `result.status & Status.NO_HITS`."""

    NO_HITS = 1
    FEW_EFFECTIVE_DRAWS = 2
    HEAVY_TAIL = 4
    NOT_FINITE = 8
    SUPPORT_NOT_COVERED = 16
    DIVERGED = 32
    NOT_CONVERGED = 64


_MESSAGES = {
    Status.NO_HITS: (
        "no hits",
        "every draw gave zero for some output, which does not show that it is zero. Try jaxis.solve or "
        "jaxis.tune, pose an event as a Probability, or use log=True if values underflow.",
    ),
    Status.FEW_EFFECTIVE_DRAWS: (
        "too few effective draws",
        "a handful of draws carry the estimate, so the error bar is unreliable. Raise n, or tune the proposal.",
    ),
    Status.HEAVY_TAIL: (
        "heavy tail",
        "the variance may be infinite, and the error bar too small. Widen the proposal, give it heavier "
        "tails, or wrap it in jaxis.Defensive.",
    ),
    Status.NOT_FINITE: (
        "not finite",
        "the function or a log density returned NaN or infinity. Check the limits of the problem, and use "
        "log=True if values overflow.",
    ),
    Status.SUPPORT_NOT_COVERED: (
        "support not covered",
        "the proposal does not cover the target's support, so the estimate is biased unless the integrand is "
        "zero there. Use a proposal with a wider support, or wrap it in jaxis.Defensive.",
    ),
    Status.DIVERGED: (
        "diverged",
        "the optimiser left the region of useful proposals, so the best finite one is returned. Lower the "
        "learning rate, or raise n.",
    ),
    Status.NOT_CONVERGED: (
        "not converged",
        "the goal was not reached, and the result is the best so far. Raise steps and n in tune, or budget in solve.",
    ),
}


def flag(which: Status, raised: Any) -> jax.Array:
    return jnp.where(raised, jnp.int32(which.value), jnp.int32(0))


def describe(status: Any) -> str:
    """The flags of one result by name, or those of many with their counts."""
    status = np.asarray(status)
    counts = {name: np.count_nonzero(status & which) for which, (name, _) in _MESSAGES.items()}
    found = [f"{name} ({count:,})" if status.ndim else name for name, count in counts.items() if count]
    return ", ".join(found) or "ok"


def warn(status: jax.Array, nonfinite: Any = 0) -> None:
    """One warning for each flag of a result, or one in all for many replicates. None under a transformation."""
    if is_traced((status, nonfinite)) or not (raised := np.asarray(status)).any():
        return
    texts = []
    for which, (name, advice) in _MESSAGES.items():
        if (raised & which).any():
            count = int(np.sum(nonfinite, dtype=float)) if which is Status.NOT_FINITE else 0
            texts.append(f"{count} values were {name}: {advice}" if count else f"{name}: {advice}")
    if raised.ndim:
        summary = f"{np.count_nonzero(raised)} of {raised.size} replicates were flagged: {describe(raised)}."
        texts = ["\n".join([summary, *texts])]
    for text in texts:
        warnings.warn(text, ReliabilityWarning, stacklevel=_depth_of_caller())


def _depth_of_caller() -> int:
    package = os.path.dirname(os.path.dirname(__file__)) + os.sep
    frame, depth = inspect.currentframe(), 0
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, depth = frame.f_back, depth + 1
    return depth
