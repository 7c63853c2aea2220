"""Options for XLA that a verb passes with its own program. Nothing is set for the process."""

import functools
import os
from collections.abc import Callable
from typing import Any, Generic, TypeVar

import jax

from jaxis.core.debugging import under_transformation
from jaxis.core.placement import on_cpu

R = TypeVar("R")
Options = tuple[tuple[str, Any], ...]

_ALWAYS: Options = (("xla_cpu_prefer_vector_width", 512),)
"""XLA otherwise uses half of an AVX-512 register. Other processors ignore it."""
_SMALL_KERNELS: Options = (("xla_cpu_use_fusion_emitters", False),)
"""The older code generator compiles sooner, and on short arrays runs as fast (docs/benchmarks.md)."""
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
    """`jax.jit`, with those options. JAX allows them only where the call is not part of a larger program."""

    def __init__(self, function: Callable[..., R], **jit_arguments: Any) -> None:
        @functools.cache
        def jitted(options: Options) -> Any:
            return jax.jit(function, compiler_options=dict(options) or None, **jit_arguments)

        self._jitted = jitted
        self.lower = jitted(()).lower

    def __call__(self, *args: Any, small: bool, **kwargs: Any) -> R:
        if under_transformation():
            return self._jitted(())(*args, **kwargs)
        return with_options(lambda options: self._jitted(options)(*args, **kwargs), small=small)
