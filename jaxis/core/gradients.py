"""What makes the gradient of an estimate right, and what refuses it when it would not be.

Draws are held fixed, so a target's parameters act through the weights. That is right even for an
indicator. Only when the limits of the domain move do the draws move with them.
"""

import functools
import re
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import jaxprs_in_params

from jaxis.core import jaxprs
from jaxis.core.pytree import Tree

_JUMPS = {"lt", "le", "gt", "ge", "sign", "floor", "ceil", "round", "rem", "argmax", "argmin"}
_CONTINUOUS = re.compile(r"jax.(_src.(scipy.special|nn.functions)\.py|.*\b_interp$)")
"""The parts of JAX whose functions branch, but have no jump: matched against "file function"."""


def follow_limits(x: Tree, low: Tree, high: Tree) -> tuple[Tree, jax.Array]:
    """`x` and a log Jacobian of 0, whose derivatives are those of stretching the box with `x` in it."""

    def follow(x: jax.Array, low: jax.Array, high: jax.Array) -> tuple[jax.Array, jax.Array]:
        if not jnp.issubdtype(x.dtype, jnp.floating):
            return x, jnp.zeros(())
        has_low, has_high = jnp.isfinite(low), jnp.isfinite(high)
        low, high, both = jnp.where(has_low, low, 0), jnp.where(has_high, high, 0), has_low & has_high
        d_low, d_high = low - lax.stop_gradient(low), high - lax.stop_gradient(high)
        stretch = jnp.where(both, d_high - d_low, 0) / lax.stop_gradient(jnp.where(both, high - low, 1))
        shift = jnp.where(has_low, d_low, d_high) - stretch * lax.stop_gradient(low)
        return x * (1 + stretch) + shift, jnp.sum(jnp.log1p(stretch))

    leaves, structure = jax.tree.flatten(x)
    moved, logs = zip(*map(follow, leaves, jax.tree.leaves(low), jax.tree.leaves(high)), strict=True)
    return jax.tree.unflatten(structure, moved), jnp.asarray(sum(logs))


@jax.custom_jvp
def slope_only(value: jax.Array) -> jax.Array:
    """Zero, with the derivative of `value`. Unless it is differentiated, `value` is never computed."""
    return jnp.where(False, value, 0)  # Unlike a constant, this is batched as its tangent is.


slope_only.defjvp(lambda primals, tangents: (slope_only(*primals), tangents[0]))


@jax.custom_jvp
def without_derivative(value: jax.Array, inputs: Tree) -> jax.Array:
    """`value`, whose derivative in `inputs` is not computed, and so is NaN in place of a misleading zero."""
    return value


@without_derivative.defjvp
def _not_a_number(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    moved = sum(jnp.sum(t) for t in jax.tree.leaves(tangents[1]) if t.dtype != jax.dtypes.float0)
    return primals[0], moved * jnp.full_like(primals[0], jnp.nan)


def call_refusing_jumps(function: Callable[[Tree], Tree], x: Tree, limits: Tree) -> Tree:
    """`function(x)`, but differentiating it raises an error if that would move a jump across the draws.

    `x` moves when `limits` do.
    """
    traced, result = jax.make_jaxpr(function, return_shape=True)(x)
    program = traced.jaxpr.replace(constvars=[], invars=[*traced.jaxpr.constvars, *traced.jaxpr.invars])
    point = jax.tree.leaves(x)

    @jax.custom_jvp
    def guard(closure: list[jax.Array], limits: Tree) -> list[jax.Array]:
        return closure

    @functools.partial(guard.defjvp, symbolic_zeros=True)
    def check(primals: Any, tangents: Any) -> Any:
        moving = [not isinstance(tangent, SymbolicZero) for tangent in tangents[0]]
        box_moves = any(not isinstance(tangent, SymbolicZero) for tangent in jax.tree.leaves(tangents[1]))
        drawn = [False] * len(moving) + [True] * count
        if jump := _moving_jump(program, moving + [box_moves] * count, drawn):
            raise ValueError(
                f"This gradient would be wrong: it moves a jump ('{jump}') across the draws, as with the "
                "threshold of an indicator, and sampling cannot see that. Make the quantity a parameter of "
                "the target instead, or smooth the jump. If the function is continuous there, write it with "
                "jnp.maximum, or put jax.lax.stop_gradient around both sides of the comparison."
            )
        return primals[0], tangents[0]

    count = len(point)
    outputs = jax.core.eval_jaxpr(program, [], *guard(list(traced.consts), limits), *point)
    return jax.tree.unflatten(jax.tree.structure(result), outputs)


def _moving_jump(program: Any, moving: list[bool], drawn: list[bool]) -> str | None:
    """The name of a discontinuous step that depends both on a draw and on something differentiated."""
    exempt: set[int] = set()
    steps = zip(jaxprs.reached(program, moving, stop={"stop_gradient"}), jaxprs.reached(program, drawn), strict=True)
    for (equation, moves), (_, varies) in steps:
        name, inner = equation.primitive.name, jaxprs_in_params(equation.params)
        if id(equation) in exempt or name.startswith("custom_"):
            exempt.update(id(nested) for called in inner for nested in called.eqns)
        elif moves and varies and jnp.issubdtype(equation.invars[0].aval.dtype, jnp.floating):
            rounds = name == "convert_element_type" and jnp.issubdtype(equation.params["new_dtype"], jnp.integer)
            frames = getattr(equation.source_info.traceback, "frames", ())
            known = (_CONTINUOUS.search(f"{frame.file_name} {frame.function_name}") for frame in frames)
            if (rounds or name in _JUMPS) and not any(known):
                return name
    return None
