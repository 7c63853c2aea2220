"""A key for a traced program: two programs with equal keys compute the same.

JAX compares jaxprs by identity, so this reads their equations. A parameter of an unknown kind is compared as JAX would
compare it, which at worst compiles again.
"""

import dataclasses
import functools
import types
import weakref
import zlib
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend import core

from jaxis.core.pytree import Same, identity
from jaxis.internals import constants

_WITH_RULES = ("custom_jvp_call", "custom_vjp_call")
_WITH_THUNKS = (*_WITH_RULES, "custom_vmap_call")
"""Apart from the program that they call, their parameters are closures that every trace makes anew."""
_PLAIN = frozenset({type(None), bool, int, str, bytes})
_DEEPEST_CLOSURE = 8
"""A callback may refer to itself."""


class Key(NamedTuple):
    text: Hashable
    """The equations, and the values of the constants."""
    objects: Hashable
    """What has no value to read: callbacks, and the tracers of an enclosing transformation."""


_nested: weakref.WeakKeyDictionary[Any, Key] = weakref.WeakKeyDictionary()
"""Those of jitted functions, whose programs JAX reuses."""
_checksums: dict[int, Hashable] = {}
"""Those of living JAX arrays, by identity. Reading one may mean fetching it from a device."""


def checksum(array: np.ndarray) -> Hashable:
    flat = np.asarray(array, order="C").reshape(-1)
    return array.shape, array.dtype, zlib.crc32(flat.view(np.uint8).data)


def data_key(tree: object) -> Hashable:
    """Equal for pytrees whose NumPy arrays are equal, and whose other leaves are equal or the same."""
    leaves, structure = jax.tree.flatten(tree)
    is_data = [type(leaf) is np.ndarray and not leaf.dtype.hasobject for leaf in leaves]
    return structure, *(checksum(leaf) if data else identity(leaf) for leaf, data in zip(leaves, is_data, strict=True))


class Reader:
    """Reads one program. With `derivatives`, the key also covers the custom derivatives that it calls."""

    def __init__(self, program: Any, *, derivatives: bool = False) -> None:
        self._text: list[Hashable] = []
        self._objects: list[Hashable] = []
        self._derivatives = derivatives
        self.met_narrow_conversion = False
        """Whether JAX's cache held a constant in 32 bits."""
        self._read(program)
        self.key = Key(tuple(self._text), tuple(self._objects))

    def _read(self, program: Any) -> None:
        for constant in getattr(program, "consts", ()):
            self._constant(constant)
        jaxpr = getattr(program, "jaxpr", program)
        numbers: dict[core.Var, int] = {}

        def define(variables: list[core.Var]) -> None:
            for variable in variables:
                numbers[variable] = len(self._text)
                self._text.append(variable.aval)

        def use(atoms: list[Any]) -> None:
            for atom in atoms:
                if isinstance(atom, core.Literal):
                    self._text.append(atom.aval)
                    self._constant(atom.val)
                else:
                    self._text.append(numbers[atom])

        define([*jaxpr.constvars, *jaxpr.invars])
        for equation in jaxpr.eqns:
            self._text.append(equation.primitive.name)
            use(equation.invars)
            self._parameters(equation)
            define(equation.outvars)
        use(jaxpr.outvars)

    def _parameters(self, equation: core.JaxprEqn) -> None:
        name = equation.primitive.name
        for value in equation.params.values():
            if name not in _WITH_THUNKS or isinstance(value, core.Jaxpr | core.ClosedJaxpr):
                self._parameter(value, cached=name == "jit")
        if name in _WITH_RULES and self._derivatives and (derivative := _derivative(equation)) is not None:
            self._include(Reader(derivative))

    def _parameter(self, value: object, cached: bool) -> None:
        if isinstance(value, tuple):
            self._text.append(len(value))
            for item in value:
                self._parameter(item, cached)
        elif type(value) in _PLAIN:
            self._text.append(value)
        elif not isinstance(value, core.Jaxpr | core.ClosedJaxpr):
            self._objects.append(_callback_key(value, _DEEPEST_CLOSURE))
        elif not cached:
            self._include(Reader(value, derivatives=self._derivatives))
        elif value in _nested:
            self._add(_nested[value])
        else:
            _nested[value] = self._include(Reader(value))

    def _include(self, inner: "Reader") -> Key:
        self.met_narrow_conversion |= inner.met_narrow_conversion
        self._add(inner.key)
        return inner.key

    def _add(self, key: Key) -> None:
        self._text.append(key.text)
        self._objects.append(key.objects)

    def _constant(self, value: Any) -> None:
        if constants.evict(value):
            self.met_narrow_conversion |= value.dtype in (np.float32, np.int32, np.uint32, np.complex64)
        if isinstance(value, int | float | complex):
            self._text.append(repr(value))  # Unlike the number, this tells -0.0 from 0.0, and equals itself if NaN.
        elif isinstance(value, np.ndarray | np.generic):
            self._text.append(checksum(np.asarray(value)))
        elif isinstance(value, jax.Array) and not isinstance(value, jax.core.Tracer) and value.is_fully_addressable:
            self._text.append(_device_checksum(value))
        else:
            self._objects.append(Same(value))


def _device_checksum(array: jax.Array) -> Hashable:
    if id(array) not in _checksums:
        with jax.ensure_compile_time_eval():
            is_key = jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)
            _checksums[id(array)] = checksum(np.asarray(jax.random.key_data(array) if is_key else array))
        weakref.finalize(array, _checksums.pop, id(array), None)
    return _checksums[id(array)]


def _derivative(equation: core.JaxprEqn) -> core.ClosedJaxpr | None:
    """The program of one equation's reverse derivative, if it has one."""
    inputs = list(dict.fromkeys(atom for atom in equation.invars if not isinstance(atom, core.Literal)))
    unnamed = jax.make_jaxpr(tuple)(()).jaxpr.debug_info.with_unknown_names()
    alone = core.Jaxpr([], inputs, equation.outvars, [equation], equation.effects, unnamed)

    def differentiate(*operands: jax.Array) -> object:
        results, pull_back = jax.vjp(functools.partial(jax.core.eval_jaxpr, alone, []), *operands)
        return pull_back(results)

    try:
        return jax.make_jaxpr(differentiate)(*(variable.aval for variable in inputs))
    except Exception:  # Libraries refuse a derivative with errors of every type.
        return None


def _callback_key(value: Any, depth: int) -> Hashable:
    """A callback reads mutable things when it runs, so those count by identity, and a new closure by what it holds."""

    def of_each(*parts: object) -> Hashable:
        return type(value), *(_callback_key(part, depth - 1) for part in parts)

    if isinstance(value, jax.core.Tracer):  # It cannot be used once the trace has ended.
        return None
    if depth and isinstance(value, types.FunctionType):
        held = [cell.cell_contents for cell in value.__closure__ or () if cell != types.CellType()]
        return of_each(
            value.__code__, value.__globals__, value.__defaults__, *(value.__kwdefaults__ or {}).values(), *held
        )
    if depth and isinstance(value, types.MethodType):
        return of_each(value.__func__, value.__self__)
    if depth and isinstance(value, functools.partial):
        return of_each(value.func, value.args, *value.keywords.items())
    if depth and isinstance(value, tuple):
        return of_each(*value)
    if depth and dataclasses.is_dataclass(type(value)) and value.__dataclass_params__.frozen:
        return of_each(*(getattr(value, field.name) for field in dataclasses.fields(value) if field.compare))
    return identity(value)
