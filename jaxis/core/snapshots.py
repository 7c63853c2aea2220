"""What a user's object holds at this moment, as a key for JAX's caches.

Tracing bakes an object's attributes, and a function's closure and globals, into the program. JAX knows the object
by its identity alone, and so would answer from the old program after any of those had changed.
"""

import collections
import contextlib
import functools
import os
import sys
import sysconfig
import types
import zlib
from collections.abc import Hashable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

_LIBRARY_DEPTH = 4
"""How far to follow the objects of installed libraries. Further in lie their caches and registries."""
_MOST_ALIASES = 256
"""Enough for the functions in use, while old ones are let go."""

_LIBRARY_FOLDERS = (
    *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")),
    f"{Path(__file__).parent.parent}{os.sep}",
)
_PLAIN = frozenset({type(None), bool, int, float, complex, str, bytes, range})
_aliases: collections.OrderedDict[Hashable, Hashable] = collections.OrderedDict()


class Sealed:
    """An object whose contents never enter a program."""


class Same:
    """Compares by identity, and keeps its object alive so that the identity is not reused."""

    def __init__(self, value: object) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Same) and self.value is other.value


def snapshot(value: object) -> Hashable:
    """Equal for two moments only if nothing that `value` can reach has changed between them."""
    state = _Walk().state(value, _LIBRARY_DEPTH)
    return _aliases.get(state, state) if _aliases else state


def reached(value: object) -> tuple[list[object], set[str]]:
    """The objects that `value` can reach, and the names that the user's functions among them use."""
    walk = _Walk()
    walk.state(value, _LIBRARY_DEPTH)
    objects = [each for _, each in walk.met.values()]
    own = [each for each in objects if isinstance(each, types.FunctionType) and not _is_library(each.__module__)]
    return objects, {name for function in own for name in _names_used(function.__code__)}


@contextlib.contextmanager
def own_changes_ignored(value: object) -> Iterator[None]:
    """What a function does to itself while it is traced, such as counting calls, needs no new trace."""
    before = snapshot(value)
    yield
    if (after := snapshot(value)) != before:
        _aliases[after] = before
        if len(_aliases) > _MOST_ALIASES:
            _aliases.popitem(last=False)


class _Walk:
    def __init__(self) -> None:
        self.met: dict[int, tuple[int, object]] = {}

    def state(self, value: object, depth: int) -> Hashable:
        if type(value) in _PLAIN or isinstance(value, np.number | np.bool_):
            return type(value), value
        if isinstance(value, jax.Array | Sealed):
            return Same(value)
        if isinstance(value, tuple):
            return type(value), self.each(value, depth)
        if id(value) in self.met:
            return self.met[id(value)][0]
        self.met[id(value)] = len(self.met), value
        return self.contents(value, depth)

    def each(self, values: Iterable[object], depth: int) -> Hashable:
        return tuple([self.state(value, depth) for value in values])

    def contents(self, value: object, depth: int) -> Hashable:
        if isinstance(value, types.FunctionType):
            return self.function(value, depth)
        if isinstance(value, types.MethodType):
            return self.each((value.__func__, value.__self__), depth)
        if isinstance(value, functools.partial):
            return self.each((value.func, value.args, value.keywords), depth)
        if isinstance(value, list | set | frozenset | collections.deque):
            return type(value), self.each(list(value), depth)
        if isinstance(value, dict):
            return type(value), self.each(list(value.items()), depth)
        if isinstance(value, jax.tree_util.PyTreeDef):
            return self.each([value.node_data(), *value.children()], depth)
        if isinstance(value, type):
            return self.user_class(value, depth)
        if isinstance(value, types.ModuleType):
            return Same(value)
        if isinstance(value, np.ndarray):
            return self.array(value, depth)
        if hasattr(type(value), "__array__") and _is_library(type(value).__module__):
            return self.array(value, depth), self.labels(value, depth)
        return self.instance(value, depth)

    def array(self, value: object, depth: int) -> Hashable:
        array = np.asarray(value, order="C")
        if array.dtype.hasobject:
            return self.state(array.tolist(), depth)
        return array.shape, array.dtype, zlib.crc32(array.reshape(-1).view(np.uint8).data)

    def labels(self, table: Any, depth: int) -> Hashable:
        """Those of pandas and of xarray."""
        axes = getattr(table, "axes", None) or dict(getattr(table, "indexes", {})).values()
        names = [getattr(table, name, None) for name in ("name", "dims") if hasattr(type(table), name)]
        return tuple(self.array(axis, depth) for axis in axes), self.each(names, depth)

    def function(self, function: types.FunctionType, depth: int) -> Hashable:
        held = [function.__defaults__, function.__kwdefaults__, *map(_cell_contents, function.__closure__ or ())]
        if not _is_library(function.__globals__.get("__name__")):
            names = _names_used(function.__code__)
            held += _named(function.__globals__, names)
            modules = [item for item in held if isinstance(item, types.ModuleType) and not _is_library(item.__name__)]
            held += [_named(vars(module), names) for module in modules]
            held.append(vars(function) or None)
        return Same(function.__code__), self.each(held, depth)

    def user_class(self, kind: type, depth: int) -> Hashable:
        own = [vars(base) for base in kind.__mro__ if not _is_library(base.__module__)]
        members = [member for space in own for name, member in space.items() if name == "__call__" or name[:2] != "__"]
        functions = [getattr(member, "fget", getattr(member, "__func__", member)) for member in members]
        return Same(kind), self.each(functions, depth)

    def instance(self, value: object, depth: int) -> Hashable:
        kind = type(value)
        slots = [name for base in kind.__mro__ for name in vars(base).get("__slots__", ()) if name[:2] != "__"]
        attributes = getattr(value, "__dict__", None)
        if _is_library(kind.__module__) and not kind.__module__.startswith("jaxis."):
            depth -= 1
            if depth < 0 or (not attributes and not slots):
                return Same(value)
        return self.each([kind, attributes, *(getattr(value, name, None) for name in slots)], depth)


def _cell_contents(cell: types.CellType) -> object:
    try:
        return cell.cell_contents
    except ValueError:  # A variable that was never assigned.
        return None


def _named(namespace: Mapping[str, object], names: Iterable[str]) -> list[object]:
    return [namespace[name] for name in names if name in namespace]


@functools.lru_cache(maxsize=4096)
def _names_used(code: types.CodeType) -> tuple[str, ...]:
    """The globals and attributes that a function, or any function within it, refers to."""
    nested = [
        name for constant in code.co_consts if isinstance(constant, types.CodeType) for name in _names_used(constant)
    ]
    return tuple(dict.fromkeys([*code.co_names, *nested]))


@functools.cache
def _is_library(module: str | None) -> bool:
    if module in sys.builtin_module_names:
        return True
    file = getattr(sys.modules.get(module or ""), "__file__", None) or ""
    return module != "__main__" and (file.startswith(_LIBRARY_FOLDERS) or "site-packages" in file)
