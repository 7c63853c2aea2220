"""Options for XLA that a verb passes with its own program. Nothing is set for the process."""

import functools
import os
import threading
import types
import weakref
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, Generic, TypeVar

import jax

from jaxis.core.debugging import within_a_program
from jaxis.core.placement import on_cpu

R = TypeVar("R")
Options = tuple[tuple[str, Any], ...]

_ALWAYS: Options = (("xla_cpu_prefer_vector_width", 512),)
"""XLA otherwise uses half of an AVX-512 register. Other processors ignore it."""
_SMALL_KERNELS: Options = (("xla_cpu_use_fusion_emitters", False),)
"""The older code generator compiles sooner, and on short arrays runs as fast."""
_RECENT_FUNCTIONS = 16
"""Each holds some megabytes."""
_lock = threading.Lock()
_refused: set[str] = set()
"""XLA's options change between releases."""


@functools.cache
def _options(small: bool) -> Options:
    users = os.environ.get("XLA_FLAGS", "")
    return tuple(pair for pair in _ALWAYS + _SMALL_KERNELS * small if pair[0] not in _refused and pair[0] not in users)


def with_options(attempt: Callable[[Options], R], *, small: bool) -> R:
    """`attempt(options)`, without any option that this release refuses, or that the user has set."""
    options = _options(small) if on_cpu() else ()
    try:
        return attempt(options)
    except jax.errors.JaxRuntimeError as error:
        named = {name for name, _ in options if name in str(error)}
        if not named:
            raise
        _refused.update(named)
        _options.cache_clear()
    return with_options(attempt, small=small)


class Program(Generic[R]):
    """`jax.jit`, with those options. JAX allows them only where the call is not part of a larger program.

    JAX keeps what it compiles for a user's function for good, and that function too. So each gets a `jit` of its own
    here, which is dropped once others have taken its place. One that then comes back is alive, and is kept.
    """

    def __init__(self, function: Callable[..., R], **jit_arguments: Any) -> None:
        self._function, self._jit_arguments = function, jit_arguments
        self._recent: OrderedDict[Hashable, Callable[[Options], Any]] = OrderedDict()
        self._kept: dict[Hashable, Callable[[Options], Any]] = {}
        self._dropped: weakref.WeakSet[object] = weakref.WeakSet()
        self.lower = self._fresh()(()).lower

    def _fresh(self) -> Callable[[Options], Any]:
        @functools.wraps(self._function)
        def own(*args: Any, **kwargs: Any) -> R:
            return self._function(*args, **kwargs)

        return functools.cache(
            lambda options: jax.jit(own, compiler_options=dict(options) or None, **self._jit_arguments)
        )

    def _jit_for(self, owner: object) -> Callable[[Options], Any]:
        if not isinstance(owner, types.FunctionType):  # Other callables may be equal without being the same.
            owner = None
        with _lock:
            if owner not in self._kept and (owner is None or owner in self._dropped):
                self._kept[owner] = self._fresh()
            if owner in self._kept:
                return self._kept[owner]
            jitted = self._recent.pop(owner) if owner in self._recent else self._fresh()
            self._recent[owner] = jitted
            if len(self._recent) > _RECENT_FUNCTIONS:
                self._dropped.add(self._recent.popitem(last=False)[0])
            return jitted

    def __call__(self, *args: Any, small: bool = False, **kwargs: Any) -> R:
        jitted = self._jit_for(next((each._owner for each in args if hasattr(type(each), "_owner")), None))
        if within_a_program():
            return jitted(())(*args, **kwargs)
        return with_options(lambda options: jitted(options)(*args, **kwargs), small=small)
