"""Calling a user's function: with its arguments, with clear errors, and on the host if need be."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxis.core.pytree import Opaque, Pytree, Tree, float_type

_UNTRACEABLE = (
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
)


class Function(Pytree):
    """A user's function and its traced `args`. `name` is the argument that it came in by."""

    callable: Opaque
    arguments: Opaque
    name: str
    _static = ("name",)

    def __init__(self, name: str, function: Callable[..., Any], args: Any = ()) -> None:
        if not callable(function):
            raise TypeError(f"{name} must be a function, not {function!r}")
        if not isinstance(args, tuple | list):
            raise TypeError(f"args must be a tuple: write args=(value,), not args={args!r}")
        self._set(callable=Opaque(function), arguments=Opaque(as_arrays(tuple(args))), name=name)

    def __call__(self, x: Tree) -> Any:
        try:
            return self.callable.value(x, *self.arguments.value)
        except _UNTRACEABLE as error:
            raise TypeError(
                f"JAX cannot trace {self.name}. Write it with jax.numpy in place of NumPy or math, and "
                "jnp.where in place of `if`, or wrap it in jaxis.host_function."
            ) from error

    def scalar(self, x: Tree) -> jax.Array:
        value = self(x)
        if not isinstance(value, jax.Array | np.ndarray | np.number | int | float) or jnp.shape(value):
            found = f"shape {value.shape}" if hasattr(value, "shape") else type(value).__name__
            raise ValueError(f"{self.name} must return a scalar for one point, but it returned {found}")
        return self.real(value).astype(float_type())

    def real(self, value: Any) -> Tree:
        """What the function returned, as a pytree of float or boolean arrays."""
        value = as_arrays(value)
        leaves = jax.tree.leaves(value)
        if not leaves or not all(isinstance(leaf, jax.Array) for leaf in leaves):
            raise TypeError(f"{self.name} must return numbers, but it returned {value!r}")
        if any(jnp.iscomplexobj(leaf) for leaf in leaves):
            raise TypeError(f"{self.name} must return real numbers: return the two parts of a complex one")
        return jax.tree.map(lambda leaf: leaf if leaf.dtype == bool else leaf.astype(float_type()), value)


def as_arrays(tree: Any) -> Tree:
    """Numbers, and lists of them, as arrays whose type does not depend on how they were written."""

    def numeric(node: Any) -> bool:
        if isinstance(node, list):
            return bool(node) and all(map(numeric, node)) and len({np.shape(item) for item in node}) == 1
        return isinstance(node, int | float | complex | np.generic)

    def convert(leaf: Any) -> Any:
        if isinstance(leaf, jax.Array):
            return jax.lax.convert_element_type(leaf, leaf.dtype) if leaf.weak_type else leaf
        if numeric(leaf) or isinstance(leaf, np.ndarray):
            with jax.ensure_compile_time_eval():
                return jnp.asarray(np.asarray(leaf))
        return leaf

    return jax.tree.map(convert, tree, is_leaf=numeric)


def host_function(
    function: Callable[..., Any], *, shape: tuple[int, ...] = (), vectorized: bool = True
) -> Callable[..., jax.Array]:
    """Wraps a function that JAX cannot trace, so that it can serve as `f`, a score or a log density.

    `function(x, *args)` gets NumPy arrays: a batch of points, shape (batch, ...), and `args` as they were
    given. It returns shape (batch, *shape). With `vectorized=False` it gets one point at a time. It must
    be free of side effects that matter, and no gradient passes through it.
    """
    if not callable(function):
        raise TypeError(f"function must be callable, not {function!r}")
    shape = tuple(shape)

    def on_host(dtype: np.dtype, x: Tree, args: Tree) -> np.ndarray:
        x, args = jax.tree.map(np.array, (x, args))
        batch = len(jax.tree.leaves(x)[0])
        if vectorized:
            values = function(x, *args)
        else:
            values = [function(jax.tree.map(lambda leaf, i=i: leaf[i], x), *args) for i in range(batch)]
        if np.shape(values) != (batch, *shape):
            raise ValueError(
                f"host_function expected shape {(batch, *shape)} for {batch} points, but got "
                f"{np.shape(values)}: set shape=, or vectorized=False if the function takes one point"
            )
        return np.asarray(values, dtype)

    @jax.custom_batching.custom_vmap
    def on_batch(x: Tree, args: Tree) -> jax.Array:
        result = jax.ShapeDtypeStruct((len(jax.tree.leaves(x)[0]), *shape), float_type())
        return jax.pure_callback(lambda *inputs: on_host(result.dtype, *inputs), result, x, args)

    @on_batch.def_vmap
    def merge_batches(count: int, batched: list[Tree], x: Tree, args: Tree) -> tuple[jax.Array, bool]:
        def spread(tree: Tree, has_axis: Tree) -> Tree:
            return jax.tree.map(lambda a, has: a if has else jax.lax.broadcast(a, (count,)), tree, has_axis)

        x = spread(x, batched[0])
        if any(jax.tree.leaves(batched[1])):
            return jax.lax.map(lambda pair: on_batch(*pair), (x, spread(args, batched[1]))), True
        merged = on_batch(jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), x), args)
        return merged.reshape(count, -1, *shape), True

    def on_point(x: Tree, *args: Tree) -> jax.Array:
        return on_batch(jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], x), args)[0]

    return on_point
