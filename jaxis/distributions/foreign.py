"""Distributions of numpyro, distrax, flowjax and TFP, accepted as they are."""

import inspect
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxis.core import bits
from jaxis.core.noise import Noise
from jaxis.core.pytree import Opaque, Tree, float_type
from jaxis.distributions.base import Distribution

_DISTRAX_SUPPORTS = {"Gamma": (0, np.inf), "Beta": (0, 1), "Dirichlet": (0, 1)}


def is_distribution(value: Any) -> bool:
    return all(callable(getattr(value, name, None)) for name in ("sample", "log_prob"))


def as_distribution(name: str, value: Any) -> Distribution:
    if isinstance(value, Distribution):
        return value
    if isinstance(value, type) or not is_distribution(value):
        raise TypeError(f"{name} must be a distribution, with sample and log_prob, not {value!r}")
    return Foreign._make(wrapped=Opaque(value))


class Keyed(Distribution):
    """A law that draws from a key, and whose support is unknown."""

    def _random(self, key: jax.Array) -> Tree:
        raise NotImplementedError

    def _template(self) -> Tree:
        found = jax.eval_shape(lambda words: self._random(bits.as_key(words)), np.zeros(2, np.uint32))
        return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), found)

    def _width(self) -> int:
        return 0

    def _needs_key(self) -> bool:
        return True

    def _fills_bounds(self) -> bool:
        return False

    def _draw(self, noise: Noise) -> Tree:
        assert noise.key is not None
        return self._random(bits.as_key(noise.key))


class Foreign(Keyed):
    """Another library's distribution. Its batch axes count as independent coordinates of one draw."""

    wrapped: Opaque

    def __repr__(self) -> str:
        return repr(self.wrapped.value)

    def _random(self, key: jax.Array) -> Tree:
        sample = self.wrapped.value.sample
        return sample(seed=key) if "seed" in inspect.signature(sample).parameters else sample(key)

    def _log_density(self, x: Tree) -> jax.Array:
        # Outside the support, these libraries may return a finite number or NaN.
        law = self.wrapped.value
        return jnp.where(_supports(law, x), jnp.sum(law.log_prob(x)), -jnp.inf).astype(float_type())


def _supports(law: Any, x: Tree) -> Any:
    library = {kind.__module__.partition(".")[0] for kind in type(law).__mro__}
    if "numpyro" in library:
        return jnp.all(law.support(x))
    if "tensorflow_probability" in library:
        to_support = law.experimental_default_event_space_bijector()
        if to_support is not None:
            return ~jnp.any(jnp.stack([jnp.isnan(y).any() for y in jax.tree.leaves(to_support.inverse(x))]))
    if "distrax" in library:
        while type(law).__name__ == "Independent":
            law = law.distribution
        if type(law).__name__ in _DISTRAX_SUPPORTS:
            low, high = _DISTRAX_SUPPORTS[type(law).__name__]
            return jnp.all((x >= low) & (x <= high))
        if type(law).__name__ == "Transformed":
            return ~jnp.isnan(law.bijector.inverse(x)).any()
    return True
