"""The immutable pytree that distributions and problems are built on."""

from __future__ import annotations

import inspect
import math
from typing import Any, ClassVar, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

Tree: TypeAlias = Any
"""A pytree of arrays."""


class Pytree:
    """Annotated attributes are the children, except those named in `_static`.

    JAX rebuilds an instance without calling `__init__`, so a constructor may validate its arguments while
    `grad` and optax still fill the class with gradients and zeros.
    """

    _static: ClassVar[tuple[str, ...]] = ()
    _fields: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        own = [name for name, kind in inspect.get_annotations(cls).items() if "ClassVar" not in str(kind)]
        cls._fields = tuple(dict.fromkeys([*cls._fields, *own]))
        children = [name for name in cls._fields if name not in cls._static]
        keys = [jax.tree_util.GetAttrKey(name) for name in children]

        def flatten(node: Pytree) -> tuple[list[Any], tuple[Any, ...]]:
            return [vars(node)[name] for name in children], tuple(vars(node)[name] for name in cls._static)

        def flatten_with_keys(node: Pytree) -> tuple[list[Any], tuple[Any, ...]]:
            values, static = flatten(node)
            return list(zip(keys, values, strict=True)), static

        def unflatten(static: tuple[Any, ...], values: Any) -> Pytree:
            return cls._make(**dict(zip([*children, *cls._static], [*values, *static], strict=True)))

        jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)

    @classmethod
    def _make(cls, **fields: Any) -> Self:
        """An instance from its fields, unchecked."""
        node = object.__new__(cls)
        node._set(**fields)
        return node

    def _set(self, **fields: Any) -> None:
        vars(self).update(fields)

    def _replace(self, **changes: Any) -> Self:
        return self._make(**{**vars(self), **changes})

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"{type(self).__name__} is immutable: build a new one to change {name}")

    def __repr__(self) -> str:
        names = [name for name in inspect.signature(type(self)).parameters if hasattr(self, name)]
        shown = ", ".join(f"{name}={describe(getattr(self, name))}" for name in names)
        return f"{type(self).__name__}({shown})"


def describe(value: Any) -> str:
    """A short form of a field, for printing."""
    if isinstance(value, jax.core.Tracer) or not isinstance(value, jax.Array | np.ndarray):
        return getattr(value, "__name__", None) or repr(value)
    text = np.array2string(
        np.asarray(value),
        separator=", ",
        threshold=12,
        edgeitems=2,
        formatter={"float_kind": "{:.4g}".format},
    )
    return " ".join(text.split())


class Opaque(Pytree):
    """Any object, split so that it can cross `jit`: its arrays are traced and the rest is static."""

    arrays: list[jax.Array | None]
    rest: tuple[Any, tuple[Any, ...]]
    _static = ("rest",)

    def __init__(self, value: Any) -> None:
        leaves, structure = jax.tree.flatten(value)
        traced = [isinstance(leaf, jax.Array | np.ndarray) for leaf in leaves]
        pairs = list(zip(leaves, traced, strict=True))
        self._set(
            arrays=[jnp.asarray(leaf) if is_array else None for leaf, is_array in pairs],
            rest=(structure, tuple(None if is_array else Hashable(leaf) for leaf, is_array in pairs)),
        )

    @property
    def value(self) -> Any:
        structure, others = self.rest
        pairs = zip(self.arrays, others, strict=True)
        return jax.tree.unflatten(structure, [array if other is None else other.value for array, other in pairs])


class Hashable:
    """Compares by value where the object allows it, and by identity otherwise."""

    def __init__(self, value: Any) -> None:
        self.value = value
        try:
            hash(value)
            self.identity: Any = (type(value), value)
        except TypeError:
            self.identity = (type(value), id(value))

    def __hash__(self) -> int:
        return hash(self.identity)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Hashable) and self.identity == other.identity


def float_type() -> np.dtype:
    """float32, or float64 when JAX's switch is on."""
    return jax.dtypes.canonicalize_dtype(float)


def size(tree: Tree) -> int:
    """How many numbers a pytree of arrays or shapes holds."""
    return sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(tree))


def ravel(tree: Tree) -> jax.Array:
    """Every number of a pytree, in one vector."""
    return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(tree)])


def unravel(flat: jax.Array, like: Tree) -> Tree:
    """The last axis of `flat`, cut into the structure and shapes of `like`."""
    leaves, structure = jax.tree.flatten(like)
    parts = jnp.split(flat, np.cumsum([size(leaf) for leaf in leaves])[:-1], axis=-1)
    pairs = zip(parts, leaves, strict=True)
    return jax.tree.unflatten(structure, [part.reshape(flat.shape[:-1] + leaf.shape) for part, leaf in pairs])


def select(condition: jax.Array, if_true: Tree, if_false: Tree) -> Tree:
    """`jnp.where` over matching pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def is_traced(tree: Tree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))
