"""What `solve` returns."""

from jaxis.distributions.base import Distribution
from jaxis.results import Estimate, result, static
from jaxis.weighted.sample import WeightedSample


@result
class Solution(Estimate):
    """The `Estimate` that `solve` returns, with how it was reached."""

    proposal: Distribution
    """What the final run drew from. After a fallback it is only the best that was found."""
    draws: WeightedSample
    """From the final run: of an unnormalised target, and otherwise of the integrand's magnitude."""
    method: str = static()
    """What was chosen, in words."""
    points: str = static()
    """The point set of the final run, as `estimate` takes it."""
    stages: tuple[tuple[str, int], ...] = static()

    @property
    def spent(self) -> dict[str, int]:
        """The evaluations that went on exploring, on pilot runs and on the final run."""
        return dict(self.stages)

    @property
    def _draws(self) -> int:
        return self.spent["final"]

    def _lines(self) -> list[str]:
        spent = ", ".join(f"{count:,} {stage}" for stage, count in self.stages)
        return [*super()._lines(), f"{self.method}, {self.points} points; {spent}"]
