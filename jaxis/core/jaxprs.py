"""Reading a traced function, equation by equation."""

from collections.abc import Collection, Iterator, Sequence
from typing import Any

from jax.extend import core


def reached(jaxpr: Any, marked: Sequence[bool], *, stop: Collection[str] = ()) -> Iterator[tuple[Any, bool]]:
    """Every equation, each before those nested in it, with whether it depends on a marked input of `jaxpr`.

    Dependence ends at the primitives in `stop`. Inside a loop or a branch, one marked input marks them all.
    """
    return _walk(jaxpr, {var for var, mark in zip(jaxpr.invars, marked, strict=True) if mark}, stop)


def _walk(jaxpr: Any, marked: set[Any], stop: Collection[str]) -> Iterator[tuple[Any, bool]]:
    def among(atoms: Sequence[Any], known: set[Any]) -> list[bool]:
        return [not isinstance(atom, core.Literal) and atom in known for atom in atoms]

    for equation in jaxpr.eqns:
        inputs = among(equation.invars, marked)
        yield equation, any(inputs)
        outputs = [any(inputs) and equation.primitive.name not in stop] * len(equation.outvars)
        for called in core.jaxprs_in_params(equation.params):
            exact = equation.primitive.name == "jit"
            marks = inputs if exact else [any(inputs)] * len(called.invars)
            within = {var for var, mark in zip(called.invars, marks, strict=True) if mark}
            yield from _walk(called, within, stop)
            outputs = among(called.outvars, within) if exact else outputs
        marked.update(var for var, mark in zip(equation.outvars, outputs, strict=True) if mark)
