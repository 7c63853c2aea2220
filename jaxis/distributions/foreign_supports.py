"""Where the laws of numpyro, distrax and TFP have mass. Elsewhere their log densities may be finite, or NaN."""

import inspect
import math
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax

from jaxis.core.pytree import Scalar, Tree

Law: TypeAlias = Any
"""Another library's distribution."""

_ROUND_TRIP = 1e-3
"""A point in the range of a map comes back from its inverse to well within this share."""


def library_of(law: Law) -> str | None:
    packages = {kind.__module__.partition(".")[0] for kind in type(law).__mro__ if kind.__name__ == "Distribution"}
    return next((name for name in ("numpyro", "distrax", "tensorflow_probability") if name in packages), None)


def draw(law: Law, key: jax.Array) -> Tree:
    return law.sample(seed=key) if "seed" in inspect.signature(law.sample).parameters else law.sample(key)


def fenced(law: Law, *, for_gradients: bool = False) -> Law:
    """A copy whose `log_prob` is -inf outside the support, as is that of every law that it is built from.

    So a mixture or a transformed law comes out right by its library's own formula. `for_gradients` also keeps
    each formula from being evaluated outside, where its derivative may be NaN.
    """
    if type(law) in (list, tuple):
        return type(law)(fenced(part, for_gradients=for_gradients) for part in law)
    if type(law) is dict:
        return {name: fenced(part, for_gradients=for_gradients) for name, part in law.items()}
    if library_of(law) is None:
        return law
    twin = object.__new__(type(law))
    vars(twin).update({name: fenced(part, for_gradients=for_gradients) for name, part in vars(law).items()})
    unfenced = type(law).log_prob.__get__(twin)

    def masked(x: Tree, *args: object, **kwargs: object) -> jax.Array:
        if _is_a(law, "JointDistribution"):  # Its parts are built on the fly.
            parts = jax.tree.leaves(law.sample_distributions(value=x, seed=jax.random.key(0))[0], is_leaf=_is_law)
            pairs = zip(parts, jax.tree.leaves(x), strict=True)
            return jnp.asarray(sum(jnp.sum(fenced(part).log_prob(value)) for part, value in pairs))
        log_density = unfenced(x, *args, **kwargs)
        inside = _contains(law, x)
        # Outside a map's range its inverse is NaN. And a law of numpyro may lose its support in crossing `jit`.
        if _is_a(law, "Transformed", "TransformedDistribution") or getattr(law, "support", True) is None:
            inside &= ~jnp.isnan(log_density)
        return jnp.where(inside, log_density, -jnp.inf)

    def guarded(x: Tree, *args: object, **kwargs: object) -> jax.Array:
        if not isinstance(x, jax.Array) or not jnp.issubdtype(x.dtype, jnp.floating):
            return masked(x, *args, **kwargs)
        try:
            harmless = lax.stop_gradient(draw(law, jax.random.key(0)))
        except NotImplementedError:
            return masked(x, *args, **kwargs)
        inside = lax.stop_gradient(masked(x, *args, **kwargs)) > -jnp.inf
        moved = jnp.where(inside.reshape(inside.shape + (1,) * len(law.event_shape)), x, harmless)
        return jnp.where(inside, masked(moved, *args, **kwargs), -jnp.inf)

    vars(twin)["log_prob"] = guarded if for_gradients else masked
    return twin


def _is_law(value: object) -> bool:
    return library_of(value) is not None


def _is_a(law: Law, *names: str) -> bool:
    return any(kind.__name__ in names for kind in type(law).__mro__)


def _contains(law: Law, x: Tree) -> jax.Array | bool:
    """For each member of a batch. It need not repeat what the laws within `law` say."""
    if library_of(law) == "numpyro":
        return _numpyro_contains(law, x)
    if not isinstance(x, jax.Array):
        return True
    rule = next((_RULES[kind.__name__] for kind in type(law).__mro__ if kind.__name__ in _RULES), None)
    if rule is not None:
        return _over_event(law, rule(law, x))
    if _is_a(law, "Transformed", "TransformedDistribution"):
        inside = _in_range(law.bijector.forward, law.bijector.inverse, x) if _is_scalar(law.bijector) else True
    else:
        inside = _tfp_contains(law, x) if library_of(law) == "tensorflow_probability" else True
    return _over_event(law, inside)


def _over_event(law: Law, inside: jax.Array | bool) -> jax.Array | bool:
    return inside if isinstance(inside, bool) else jnp.all(inside, tuple(range(-len(law.event_shape), 0)))


def _numpyro_contains(law: Law, x: Tree) -> jax.Array | bool:
    if _is_a(law, "_MixtureBase", "Independent", "ExpandedDistribution") or law.support is None:
        return True
    inside = law.support(x)
    if _is_a(law, "TransformedDistribution"):
        for transform in reversed(law.transforms):
            if transform.codomain.event_dim or transform.domain.event_dim:
                break
            inside &= _over_event(law, transform.codomain(x))
            x = transform.inv(x)
    return inside


def _is_scalar(bijector: Any) -> bool:
    rank = bijector.event_ndims_in if hasattr(bijector, "event_ndims_in") else bijector.forward_min_event_ndims
    return rank == 0 and getattr(bijector, "_is_injective", True)


def _in_range(
    forward: Callable[[jax.Array], jax.Array], inverse: Callable[[jax.Array], jax.Array], x: jax.Array
) -> jax.Array:
    """The inverse of a square root takes a negative number without complaint."""
    x = lax.stop_gradient(x)
    back = lax.stop_gradient(forward(inverse(x) + 0))  # A new array, since TFP would remember where it came from.
    unit = lax.stop_gradient(jnp.nan_to_num(jnp.abs(forward(jnp.ones_like(x))), posinf=0))
    return ~(jnp.abs(back - x) > _ROUND_TRIP * (jnp.abs(x) + unit))


def _tfp_contains(law: Law, x: jax.Array) -> jax.Array | bool:
    """TFP describes a support by a map onto it. A law that is made of others leaves this to them."""
    if any(map(_is_law, jax.tree.leaves(dict(law.parameters), is_leaf=_is_law))):
        return True
    onto = law.experimental_default_event_space_bijector()
    if onto is None or _is_a(onto, "Identity"):
        return True
    inverse = onto.inverse(x)
    # A comparison, and not a test for NaN, so that a gradient that moves the edge is refused.
    reached = (inverse >= 0) | (inverse < 0)
    if reached.shape == x.shape:
        return reached
    return reached.all(-1).reshape(*reached.shape[:-1], *[1] * len(law.event_shape))


def _whole(x: jax.Array, least: Scalar = 0, most: Scalar = jnp.inf) -> jax.Array:
    return (x == jnp.round(x)) & (x >= least) & (x <= most)


def _counts(x: jax.Array, total: Scalar) -> jax.Array:
    return _whole(x) & (jnp.sum(x, -1) == total)[..., None]


def _on_simplex(x: jax.Array) -> jax.Array:
    return (x >= 0) & (jnp.abs(jnp.sum(x, -1, keepdims=True) - 1) < _ROUND_TRIP)


def _categories(law: Law) -> int:
    if hasattr(law, "cutpoints"):
        return law.cutpoints.shape[-1] + 1
    return law.num_categories if hasattr(law, "num_categories") else law.logits_parameter().shape[-1]


_RULES: dict[str, Callable[[Law, jax.Array], jax.Array]] = {
    name: rule
    for names, rule in {
        "Gamma": lambda law, x: x >= 0,
        "Beta": lambda law, x: (x >= 0) & (x <= 1),
        "VonMises": lambda law, x: jnp.abs(x) <= math.pi,
        "Dirichlet FlatDirichlet RelaxedOneHotCategorical": lambda law, x: _on_simplex(x),
        "Clipped": lambda law, x: (x >= law.minimum) & (x <= law.maximum),
        "Bernoulli ProbitBernoulli": lambda law, x: _whole(x, 0, 1),
        "Binomial BetaBinomial": lambda law, x: _whole(x, 0, law.total_count),
        "Categorical OrderedLogistic StoppingRatioLogistic": lambda law, x: _whole(x, 0, _categories(law) - 1),
        "Geometric NegativeBinomial Poisson PoissonLogNormalQuadratureCompound": lambda law, x: _whole(x),
        "Zipf": lambda law, x: _whole(x, 1),
        "Skellam Quantized QuantizedDistribution": lambda law, x: _whole(x, -jnp.inf),
        "Multinomial DirichletMultinomial": lambda law, x: _counts(x, law.total_count),
        "OneHotCategorical": lambda law, x: _counts(x, 1),
    }.items()
    for name in names.split()
}
"""For the laws of distrax, and those of TFP that have no map onto their support, by the name of the class."""
