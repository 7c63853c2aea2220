"""The families of proposals: how each is first guessed, refitted, guarded and exported."""

from jaxis.solver.laws.clustering import Sample
from jaxis.solver.laws.ellipsoids import Ellipsoids
from jaxis.solver.laws.gaussians import Gaussian
from jaxis.solver.laws.law import Defended, Law, Pull, Standard, core_of, guarded
from jaxis.solver.laws.marginals import Marginals
from jaxis.solver.laws.planes import Planes

__all__ = [
    "Defended",
    "Ellipsoids",
    "Gaussian",
    "Law",
    "Marginals",
    "Planes",
    "Pull",
    "Sample",
    "Standard",
    "core_of",
    "guarded",
]
