"""Importance sampling in JAX: say what to compute, optionally where to draw, and call a verb."""

from jaxis.diagnostics.status import ReliabilityWarning, Status
from jaxis.core.functions import host_function
from jaxis.distributions.continuous import Exponential, Gumbel, LogNormal, Uniform
from jaxis.distributions.custom import Custom, Family
from jaxis.distributions.discrete import Bernoulli, Categorical
from jaxis.distributions.gamma import Beta, Gamma, StudentT
from jaxis.distributions.gaussian import LowRankNormal, MultivariateNormal, Normal
from jaxis.distributions.joint import Joint
from jaxis.distributions.mixture import Defensive, Mixture
from jaxis.distributions.truncated import Truncated
from jaxis.distributions.vegas import Vegas
from jaxis.estimators import estimate, replicate, sample
from jaxis.problems import Expectation, Integral, Probability
from jaxis.results import Estimate, Replicates, Tuned
from jaxis.targets import Unnormalized
from jaxis.weighted import WeightedSample
from jaxis.tuning.tune import tune
from jaxis.solver.solve import solve
