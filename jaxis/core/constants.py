"""Keeps a trace in one precision from spoiling later ones in the other.

JAX remembers what it made of a NumPy array for as long as any program holds the result, and without regard to its
64-bit switch. A function that closes over that array then fails in the other precision, in the user's own code too.
"""

import gc
import weakref
from collections.abc import Callable, Iterator

import jax
import numpy as np
from jax.extend import core

from jaxis.core.pytree import Tree


def traced_apart(
    function: Callable[[Tree], Tree], x: Tree, *, thoroughly: bool = False
) -> tuple[core.ClosedJaxpr, Tree]:
    """The program of `function`, with NumPy constants of its own, and the shapes of its result.

    A constant may also live on in JAX's caches, as that of a loop's body does. `thoroughly` then empties those.
    """
    traced, shapes = jax.make_jaxpr(lambda x: function(x), return_shape=True)(x)
    if any(_is_stale(constant) for program in _nested(traced) for constant in program.consts):
        jax.clear_caches()  # It was left by a trace in float64 that did not finish.
        del traced
        gc.collect()
        traced, shapes = jax.make_jaxpr(lambda x: function(x), return_shape=True)(x)
    released = [reference for program in _nested(traced) for reference in _release(program.consts)]
    for let_go in (gc.collect, jax.clear_caches):
        if thoroughly and any(reference() is not None for reference in released):
            let_go()
    return traced, shapes


def called_apart(function: Callable[[Tree], Tree], x: Tree) -> Tree:
    """`function(x)`, within a trace in float64 while the user's own code is in float32."""
    traced, shapes = traced_apart(function, x, thoroughly=True)
    leaves = jax.core.eval_jaxpr(traced.jaxpr, traced.consts, *jax.tree.leaves(x))
    return jax.tree.unflatten(jax.tree.structure(shapes), leaves)


def _nested(program: core.ClosedJaxpr | core.Jaxpr) -> Iterator[core.ClosedJaxpr]:
    if isinstance(program, core.ClosedJaxpr):
        yield program
    for equation in program.eqns:
        for inner in jax.tree.leaves(equation.params):
            if isinstance(inner, core.ClosedJaxpr | core.Jaxpr):
                yield from _nested(inner)


def _is_stale(constant: object) -> bool:
    return isinstance(constant, np.ndarray) and constant.dtype != jax.dtypes.canonicalize_dtype(constant.dtype)


def _release(constants: list[object]) -> Iterator[weakref.ref[np.ndarray]]:
    """Swaps each NumPy array for an equal one, in place, since an inner `jit` keeps the same list."""
    for place, constant in enumerate(constants):
        if isinstance(constant, np.ndarray):
            yield weakref.ref(constant)
            constants[place] = constant.copy()
