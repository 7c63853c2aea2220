"""One entry of the gallery."""

import dataclasses

from jaxis.distributions.base import Distribution
from jaxis.problems import Problem


@dataclasses.dataclass(frozen=True)
class Example:
    """A problem with its answer."""

    description: str
    problem: Problem
    exact: float
    start: Distribution | None
    """An uninformed proposal for `tune` to start from. None is the verb's default."""
    textbook: Distribution | None = None
    """The proposal that a textbook or a paper gives, if one does."""
    freeze: tuple[str, ...] = ()
    """Parameters of `start` that are best left alone."""
    log_normalizer: float | None = None
    """For an unnormalised target, the logarithm of its constant."""
