"""Options for XLA that a verb passes with its own program. Nothing is set for the process."""

import contextlib
import functools
import os
import threading
import types
import weakref
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Generic, TypeVar

import jax

from jaxis.core.placement import on_cpu
from jaxis.core.pytree import Tree
from jaxis.internals import constants, fingerprints
from jaxis.internals.fingerprints import Fingerprints
from jaxis.internals.transformations import under_transformation, within_a_program

R = TypeVar("R")
Options = tuple[tuple[str, Any], ...]

_ALWAYS: Options = (("xla_cpu_prefer_vector_width", 512),)
"""XLA otherwise uses half of an AVX-512 register. Other processors ignore it."""
_SMALL_KERNELS: Options = (("xla_cpu_use_fusion_emitters", False),)
"""The older code generator compiles sooner, and on short arrays runs as fast."""
_RECENT_FUNCTIONS = 16
"""Each holds some megabytes."""
_lock = threading.Lock()


def _options(small: bool) -> Options:
    """Without any that the user has set, or that this release refuses."""
    wanted, users = _ALWAYS + _SMALL_KERNELS * small if on_cpu() else (), os.environ.get("XLA_FLAGS", "")
    return tuple(pair for pair in wanted if pair[0] not in users and _is_accepted(*pair))


@functools.cache
def _is_accepted(name: str, value: object) -> bool:
    """XLA's options change between releases."""
    try:
        jax.jit(lambda: None).lower().compile({name: value})  # type: ignore[dict-item]
    except jax.errors.JaxRuntimeError:
        return False
    return True


def compile_lowered(lowered: jax.stages.Lowered, *, small: bool) -> jax.stages.Compiled:
    return lowered.compile(dict(_options(small)))


class Program(Generic[R]):
    """`jax.jit`, with those options, and with one program for each state of the user's code among its arguments.

    JAX allows options only where the call is not part of a larger program. It keeps what it compiles for a user's
    function for good, and that function too. So each gets a `jit` of its own here, which is dropped once others have
    taken its place. One that then comes back is alive, and is kept.

    `differentiates` says that the function takes derivatives of the user's code.
    """

    def __init__(self, function: Callable[..., R], *, differentiates: bool = False, **jit_arguments: Any) -> None:
        self._function, self._differentiates, self._jit_arguments = function, differentiates, jit_arguments
        self._recent: OrderedDict[tuple[object, Fingerprints], Callable[[Options], Any]] = OrderedDict()
        self._kept = {(Program, ()): self._fresh()}
        self._dropped: weakref.WeakKeyDictionary[Any, set[Hashable]] = weakref.WeakKeyDictionary()

    def _fresh(self) -> Callable[[Options], Any]:
        @functools.wraps(self._function)
        def own(*args: Any, **kwargs: Any) -> R:
            with constants.evicting():
                return self._function(*args, **kwargs)

        return functools.cache(
            lambda options: jax.jit(own, compiler_options=dict(options) or None, **self._jit_arguments)
        )

    def _jit_for(self, args: tuple[Any, ...]) -> Callable[[Options], Any]:
        code = fingerprints.of(args, derivatives=self._differentiates or under_transformation())
        owner = next((each._owner for each in args if hasattr(type(each), "_owner")), None)
        # Other callables may be equal without being the same.
        key: Any = owner if isinstance(owner, types.FunctionType) else Program, code
        with _lock:
            if key not in self._kept and _digests(code) in self._dropped.get(key[0], ()):
                self._kept[key] = self._fresh()
            if key in self._kept:
                return self._kept[key]
            jitted = self._recent.pop(key) if key in self._recent else self._fresh()
            self._recent[key] = jitted
            if len(self._recent) > _RECENT_FUNCTIONS:
                oldest, its_code = self._recent.popitem(last=False)[0]
                self._dropped.setdefault(oldest, set()).add(_digests(its_code))
            return jitted

    def lower(self, *args: Any, **kwargs: Any) -> jax.stages.Lowered:
        return self._jit_for(args)(()).lower(*args, **kwargs)

    def __call__(self, *args: Any, small: bool = False, **kwargs: Any) -> R:
        return self._jit_for(args)(() if within_a_program() else _options(small))(*args, **kwargs)


@contextlib.contextmanager
def concurrently() -> Iterator[Callable[..., Tree]]:
    """Yields `prepare(program, *args, **kwargs)`, which traces that call, and returns the shapes of its result.

    Other threads compile meanwhile, and the calls find their programs ready afterwards. Any error is left to them.
    """

    def prepare(program: Program[R], *args: Any, small: bool = False, **kwargs: Any) -> Tree:
        if under_transformation():
            return None
        lowered = program._jit_for(args)(_options(small)).lower(*args, **kwargs)
        pool.submit(lowered.compile)
        return jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=a.weak_type), lowered.out_info)

    with ThreadPoolExecutor() as pool:
        yield prepare


def _digests(code: Fingerprints) -> Hashable:
    return tuple(each.digest for each in code)
