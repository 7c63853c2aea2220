"""All that steers one `solve`, apart from its problem, its key and its budget."""

import dataclasses
from collections.abc import Callable, Iterable

from jax.sharding import Mesh

from jaxis.core.pytree import Tree
from jaxis.distributions.base import Distribution
from jaxis.solver.final_draws import FinalDraws
from jaxis.solver.report import ALGORITHMS
from jaxis.solver.tolerance import Tolerance
from jaxis.solver.warm_start import WarmStart


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options:
    """The arguments of `solve`; and the most that each algorithm may take, as a share of the task's effort."""

    proposal: Distribution | None = None
    peaks: Tree = None
    mesh: Mesh | None = None
    tolerance: Tolerance | None = None
    insist: bool = False
    """Whether a tolerance that is out of reach is still worth the whole budget."""
    covariance: bool = False
    exclude: frozenset[str] = frozenset()
    start: WarmStart | None = None
    """That of a neighbour in a sweep, whose searches also vouch for this problem."""
    hands_on: bool = False
    """Whether to make such a start for the next."""
    keep: Callable[[FinalDraws], object] | None = None
    """Is given each run that may be the final one. The last is."""

    initial_pilot_share: float = 0.12
    laplace_share: float = 0.06
    smc_share: float = 0.3
    subset_share: float = 0.4
    form_share: float = 0.12
    missed_mass_reserve: float = 0.15
    """Of the budget, which earlier stages leave to that search."""
    pilot_share: float = 0.35
    """For all families together."""
    family_share: float = 0.1
    target_family_share: float = 0.2
    curved_share: float = 0.25
    """For local Gaussians, and again for a flow. They get both if that is too little for a flow."""

    def uses(self, name: str) -> bool:
        return name not in self.exclude


def check_exclude(exclude: Iterable[str]) -> frozenset[str]:
    names = list(exclude) if isinstance(exclude, Iterable) and not isinstance(exclude, str) else [exclude]
    optional = [name for name, algorithm in ALGORITHMS.items() if algorithm.optional]
    if unknown := [name for name in names if name not in optional]:
        raise ValueError(f"exclude names {unknown}, but what solve can do without is: {', '.join(optional)}")
    return frozenset(names)
