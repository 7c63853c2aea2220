"""Keeps a trace in one precision from spoiling later ones in the other.

JAX caches its conversion of a NumPy array for as long as any program holds the result. That cache ignores the 64-bit
switch, and changes made in place. So after a trace in float64 the user's own float32 code would get float64 constants
and fail, and after their `jit` a trace in float64 would get rounded ones.

The cache has no public handle. Each entry is removed by the callback of a weak reference to the converted array, so
that callback is called early. Compiled programs are left alone. The tests notice if this stops working.
"""

import contextlib
import contextvars
import gc
import weakref
from collections.abc import Iterator

import jax
import numpy as np
from jax.extend.core import array_types

_CONVERTED = tuple(kind for kind in array_types if issubclass(kind, np.ndarray) and kind is not np.ndarray)
"""What JAX turns a NumPy array into while it traces."""
_CACHES = [each for each in gc.get_objects() if type(each).__name__ == "WeakKeyWeakValueCache"]
"""Found once, since a search of the heap grows slower with every program that JAX keeps."""
_widened = contextvars.ContextVar("whether jaxis has turned float64 on", default=False)


def evict(constant: object) -> bool:
    """Takes a constant of a traced program out of the cache, and says whether it was there."""
    references = weakref.getweakrefs(constant) if isinstance(constant, _CONVERTED) else []
    for reference in references:
        if reference.__callback__ is not None:
            reference.__callback__(reference)
    return bool(references)


def evict_all() -> None:
    """Empties the cache. Call it before user code is traced in float64, since a `jit` within keeps what it meets."""
    for held in gc.get_referents(*_CACHES):
        if isinstance(held, weakref.ref):
            evict(held())


@contextlib.contextmanager
def evicting() -> Iterator[None]:
    """Around a trace of user code, which must leave none of its NumPy arrays in the cache."""
    try:
        yield
    finally:
        evict_all()


@contextlib.contextmanager
def widen() -> Iterator[None]:
    """float64, while the user's own code is in float32."""
    token = _widened.set(True)
    try:
        with jax.enable_x64(True):
            yield
    finally:
        _widened.reset(token)


def is_widened() -> bool:
    return _widened.get()
