"""Takes apart a score that ends in minima and maxima, as that of a system does, so that its margins can be rescaled.

min(a, b) exceeds a level just when min((a - level) / u, (b - level) / v) exceeds 0, for any positive u and v. Only the
jaxpr shows a and b, so this knows the names of JAX's primitives.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core

from jaxis.core.pytree import Tree

_ORDERING = {"min": {-1}, "reduce_min": {-1}, "max": {1}, "reduce_max": {1}, "sort": {-1, 1}}
"""With the ends that each may pick."""
_MOVING = ("broadcast_in_dim", "concatenate", "convert_element_type", "reshape", "rev", "slice", "squeeze", "stack")
_MOST_ORDERINGS = 32
"""More come from a loop that was written out, whose terms have like units."""

Margin = Callable[[jax.Array, int], jax.Array]
"""From a level and a sign, to what has the sign of a value less that level. The score rises with the value if the sign
is positive."""


class Margins:
    """`rescale` is given each margin in turn, always in the same order."""

    def __init__(self, rescale: Callable[[jax.Array], jax.Array]) -> None:
        self.rescale, self.orderings = rescale, 0
        self.takes_least = False
        """Whether the score is, in some part, the least of some margins."""

    def of(self, score: Callable[[Tree], jax.Array], x: Tree, level: jax.Array) -> jax.Array:
        """What is positive just where the score exceeds the level."""
        traced, inputs = jax.make_jaxpr(score)(x), jax.tree.leaves(x)
        return self._outputs(traced, inputs, [True] * len(inputs), list(map(self._leaf, inputs)))[0](level, 1)

    def _leaf(self, value: jax.Array) -> Margin:
        return lambda level, _: self.rescale(value - level)

    def _outputs(
        self, traced: core.ClosedJaxpr, inputs: Sequence[Any], vary: Sequence[bool], margins: Sequence[Margin]
    ) -> list[Margin]:
        """`vary` says which inputs depend on the draw."""
        program = traced.jaxpr
        every = [*program.constvars, *program.invars, *(var for each in program.eqns for var in each.outvars)]
        unnamed = program.debug_info.with_unknown_names()
        exposed = core.Jaxpr(program.constvars, program.invars, every, program.eqns, program.effects, unnamed)
        values = dict(zip(every, jax.core.eval_jaxpr(exposed, traced.consts, *inputs), strict=True))
        known = dict(zip(program.invars, margins, strict=True))
        varying = {var for var, varies in zip(program.invars, vary, strict=True) if varies}

        def read(atom: Any) -> tuple[Any, bool, Margin]:
            if isinstance(atom, core.Literal):
                return atom.val, False, self._leaf(jnp.asarray(atom.val))
            return values[atom], atom in varying, known.get(atom) or self._leaf(values[atom])

        for equation in program.eqns:
            operands = list(map(read, equation.invars))
            if any(varies for _, varies, _ in operands):
                varying.update(equation.outvars)
                if len(equation.outvars) == 1:
                    known[equation.outvars[0]] = self._through(equation, operands, values[equation.outvars[0]])
        return [read(atom)[2] for atom in program.outvars]

    def _through(self, equation: core.JaxprEqn, operands: list[tuple[Any, bool, Margin]], value: jax.Array) -> Margin:
        name, (values, vary, margins) = equation.primitive.name, zip(*operands, strict=True)
        fixed = [place for place, varies in enumerate(vary) if not varies and not jnp.ndim(values[place])]

        def margin(level: jax.Array, sign: int) -> jax.Array:
            if name == "jit":
                return self._outputs(equation.params["jaxpr"], values, vary, margins)[0](level, sign)
            if any(jnp.result_type(each) != level.dtype for each in (*values, value)):
                return self.rescale(value - level)
            if name in _MOVING or (name in _ORDERING and self.orderings < _MOST_ORDERINGS):
                self.orderings += name in _ORDERING
                self.takes_least |= -sign in _ORDERING.get(name, ())
                result = equation.primitive.bind(*(each(level, sign) for each in margins), **equation.params)
                return result[0] if equation.primitive.multiple_results else result
            if name == "neg":
                return -margins[0](-level, -sign)
            if name == "add" and fixed:
                return margins[1 - fixed[0]](level - values[fixed[0]], sign)
            if name == "sub" and fixed == [1]:
                return margins[0](level + values[1], sign)
            if name == "sub" and fixed == [0]:
                return -margins[1](values[0] - level, -sign)
            return self.rescale(value - level)

        return margin
