"""The count of evaluations, and how much each stage may spend."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

_EFFORT_PER_WALKER = 384
"""Exploring takes some forty moves of every walker, which should come to about a tenth of the effort."""
_FEWEST_WALKERS, _MOST_WALKERS = 16, 512
"""Fewer cannot show a spread. With more, fitting is no better and takes longer."""
_MOST_BEFORE_FINAL = 0.7
"""The final run keeps the rest of the budget, whatever happens before."""


def power_of_two_below(number: float) -> int:
    return 1 << (max(int(number), 1).bit_length() - 1)


@dataclasses.dataclass
class Budget:
    total: int
    effort: int
    """What the stages before the final run are sized by. It is less than a very large `total`."""
    advance: Callable[[int], object]
    spent: int = 0

    @property
    def left(self) -> int:
        return self.total - self.spent

    @property
    def walkers(self) -> int:
        """How many chains or climbs run side by side. Every other batch is a multiple of this."""
        return min(max(power_of_two_below(self.effort / _EFFORT_PER_WALKER), _FEWEST_WALKERS), _MOST_WALKERS)

    def spend(self, count: int) -> None:
        self.spent += count
        self.advance(count)

    def allow(self, share: float) -> "Allowance":
        """That share of the effort, from now on."""
        return Allowance(self, self.spent, min(self.spent + share * self.effort, _MOST_BEFORE_FINAL * self.total))


class Allowance(NamedTuple):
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
