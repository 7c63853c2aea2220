"""The count of evaluations, which is the one thing that the stages share and change."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple


@dataclasses.dataclass
class Budget:
    total: int
    advance: Callable[[int], object]
    spent: int = 0
    piloted: int = 0
    """The part of `spent` that went on pilot runs."""

    @property
    def left(self) -> int:
        return self.total - self.spent

    def spend(self, count: int) -> None:
        self.spent += count
        self.advance(count)


class Allowance(NamedTuple):
    """What one step may spend."""

    budget: Budget
    start: int
    end: float

    @property
    def left(self) -> int:
        return max(int(self.end) - self.budget.spent, 0)

    @property
    def used(self) -> float:
        return (self.budget.spent - self.start) / max(self.end - self.start, 1)

    def covers(self, cost: int) -> bool:
        return cost <= self.left

    def at_most(self, count: float) -> "Allowance":
        """No more than `count` from now on."""
        return self._replace(end=min(self.end, self.budget.spent + count))
