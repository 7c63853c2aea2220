"""Compiling, with a guard against a fault in XLA's CPU backend.

jaxlib 0.10.2 hands a reduction and its neighbours to the YNNPACK library, which gets some such groups wrong
without any error: `vmap(lambda x: sum((A @ x) ** 2))` over 40,000 points is one (JAX issue 39103). A
reduction with any but the plainest reducer is never handed over, so programs are rewritten to use those.
Unlike a compiler option, that also holds inside a caller's own `jit`. jaxlib 0.12 needs none of this.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import jaxlib.version
from jax import lax
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from jaxis.core.pytree import Tree

F = TypeVar("F", bound=Callable[..., Any])

_AFFECTED = jaxlib.version.__version_info__ < (0, 12)


def _twin(original: core.Primitive, reducer: Callable[[Any, Any], Any], start: float) -> core.Primitive:
    """A primitive that means the same as `original`, and on a CPU is lowered with another reducer."""
    twin = core.Primitive(f"guarded_{original.name}")

    def on_cpu(x: jax.Array, *, axes: Sequence[int], **_: Any) -> jax.Array:
        return lax.reduce(x, jnp.array(start, x.dtype), reducer, axes)

    def jvp(primals: Any, tangents: Any, **params: Any) -> tuple[jax.Array, jax.Array]:
        return twin.bind(*primals, **params), ad.primitive_jvps[original](primals, tangents, **params)[1]

    def batched(operands: Any, dims: Any, *, axes: Sequence[int], **params: Any) -> tuple[jax.Array, int]:
        moved = tuple(int(axis + (axis >= dims[0])) for axis in axes)
        return twin.bind(*operands, axes=moved, **params), int(dims[0] - sum(axis < dims[0] for axis in moved))

    twin.def_impl(original.impl)
    twin.def_effectful_abstract_eval(original.abstract_eval)
    mlir.register_lowering(twin, mlir.lower_fun(original.bind, multiple_results=False))
    mlir.register_lowering(twin, mlir.lower_fun(on_cpu, multiple_results=False), platform="cpu")
    ad.primitive_jvps[twin], batching.primitive_batchers[twin] = jvp, batched
    ad.primitive_transposes[twin] = ad.primitive_transposes.get(original)  # type: ignore[assignment]
    return twin


_TWINS = (
    {
        lax.reduce_sum_p: _twin(lax.reduce_sum_p, lambda a, b: a - (-b), 0.0),
        lax.reduce_max_p: _twin(lax.reduce_max_p, lambda a, b: -lax.min(-a, -b), -jnp.inf),
        lax.reduce_min_p: _twin(lax.reduce_min_p, lambda a, b: -lax.max(-a, -b), jnp.inf),
    }
    if _AFFECTED
    else {}
)


def guarded_program(program: Any) -> Any:
    """A jaxpr, or any parameter of an equation, with its floating-point reductions replaced."""
    if not _TWINS:
        return program
    if type(program) is tuple:
        return tuple(map(guarded_program, program))
    if isinstance(program, core.ClosedJaxpr):
        inner = guarded_program(program.jaxpr)
        return program if inner is program.jaxpr else core.ClosedJaxpr(inner, program.consts)
    if not isinstance(program, core.Jaxpr):
        return program
    equations = [_guarded_equation(equation) for equation in program.eqns]
    unchanged = all(new is old for new, old in zip(equations, program.eqns, strict=True))
    return program if unchanged else program.replace(eqns=equations)


def _guarded_equation(equation: Any) -> Any:
    if equation.primitive in _TWINS and jnp.issubdtype(equation.outvars[0].aval.dtype, jnp.floating):
        return equation.replace(primitive=_TWINS[equation.primitive])
    params = {name: guarded_program(value) for name, value in equation.params.items()}
    pairs = zip(core.jaxprs_in_params(params), core.jaxprs_in_params(equation.params), strict=True)
    return equation if all(new is old for new, old in pairs) else equation.replace(params=params)


def guarded(function: Callable[[], Tree]) -> Tree:
    """`function()`, with its reductions replaced."""
    if not _TWINS:
        return function()
    traced, result = jax.make_jaxpr(function, return_shape=True)()
    return jax.tree.unflatten(
        jax.tree.structure(result), jax.core.eval_jaxpr(guarded_program(traced.jaxpr), traced.consts)
    )


def compiled(*static: str, guard: bool = True, outermost: bool = False) -> Callable[[F], F]:
    """`jax.jit`, guarded.

    `outermost` is for a function that is never nested and holds none of the user's code. It selects XLA's
    older code generator, which compiles in half the time, but on some programs takes minutes.
    """

    def decorate(function: F) -> F:
        @functools.wraps(function)
        def body(*args: Any, **kwargs: Any) -> Tree:
            call = functools.partial(function, *args, **kwargs)
            return guarded(call) if guard else call()

        options = {"xla_cpu_use_fusion_emitters": False} if outermost and _AFFECTED else None
        return cast(F, jax.jit(body, static_argnames=static, compiler_options=options))

    return decorate
