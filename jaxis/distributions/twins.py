"""jaxis's own versions of other libraries' common laws, whose quantiles give `solve` its coordinates."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxis.core.arrays import namespace
from jaxis.core.pytree import is_traced
from jaxis.distributions.base import Distribution
from jaxis.distributions.continuous import Exponential, Gumbel, LogNormal, Uniform, Weibull
from jaxis.distributions.foreign import Foreign
from jaxis.distributions.foreign_supports import Law, library_of
from jaxis.distributions.gamma import Beta, Gamma, StudentT
from jaxis.distributions.gaussian import MultivariateNormal, Normal
from jaxis.distributions.joint import Joint
from jaxis.distributions.truncated import Truncated

_TWINS: dict[str, tuple[Callable[..., Distribution], str]] = {
    "Normal": (Normal, "loc scale"),
    "LogNormal": (LogNormal, "loc scale"),
    "Gumbel": (Gumbel, "loc scale"),
    "StudentT": (StudentT, "df loc scale"),
    "Cauchy": (lambda loc, scale: StudentT(1, loc, scale), "loc scale"),
    "HalfNormal": (lambda scale: Truncated(Normal(0, scale), 0, np.inf), "scale"),
    "Uniform": (Uniform, "low high"),
    "Exponential": (Exponential, "rate"),
    "Weibull": (Weibull, "concentration scale"),
    "Gamma": (Gamma, "concentration rate"),
    "Beta": (Beta, "concentration1 concentration0"),
    "MultivariateNormal": (MultivariateNormal, "loc covariance_matrix"),
}
"""By the name of the class, with the attributes that hold the parameters."""
_WRAPPERS = ("Independent", "ExpandedDistribution")


def with_twins(target: Distribution) -> Distribution:
    """`target` or, if it is a `Joint`, each of its parts, replaced by its twin if it has one."""
    if isinstance(target, Joint):
        return Joint._make(distributions=target._gather([with_twins(part) for part in target._parts()]))
    return (isinstance(target, Foreign) and _twin(target.wrapped.value)) or target


def _twin(law: Law) -> Distribution | None:
    if library_of(law) is None:
        return None
    shape = (*law.batch_shape, *law.event_shape)
    while type(law).__name__ in _WRAPPERS:
        law = law.base_dist if hasattr(law, "base_dist") else law.distribution
    # A user's subclass of the same name may be another law.
    if type(law).__name__ not in _TWINS or not type(law).__module__.startswith(str(library_of(law))):
        return None
    build, names = _TWINS[type(law).__name__]
    parameters = [_parameter(law, name) for name in names.split()]
    if any(parameter is None for parameter in parameters):
        return None
    if build is MultivariateNormal:
        return build(*parameters) if len(shape) == 1 else None
    return build(*(namespace(parameter).broadcast_to(parameter, shape) for parameter in parameters))


def _parameter(law: Law, name: str) -> Any:
    """TFP may hold a parameter's logarithm in its place."""
    value, logarithm = getattr(law, name, None), getattr(law, f"log_{name}", None)
    xp = jnp if is_traced((value, logarithm)) else np
    if value is not None:
        return xp.asarray(value)
    return None if logarithm is None else xp.exp(xp.asarray(logarithm))
