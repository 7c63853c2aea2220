"""What the user's code computes at this moment, as a key for compiled programs.

JAX knows a function by its identity, and would answer from an old program after something that the function reads had
changed. So each call of a verb traces the user's code afresh, and programs are kept by the result.
"""

import collections
import dataclasses
import functools
import weakref
from collections.abc import Callable, Hashable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxis.core import debugging
from jaxis.core.pytree import Opaque, Pytree, Tree, float_type, statically
from jaxis.internals import constants
from jaxis.internals.jaxpr_keys import Key, Reader

T = TypeVar("T")

_RECENT = 32
"""Fingerprints that are kept although no program holds them."""


class UserCode(Pytree):
    """A node that holds some of the user's code."""

    def _run_user_code(self) -> Tree:
        """What that code returns for `unknown` inputs. The code of other nodes, here or in the result, is run apart."""
        raise NotImplementedError

    @property
    def _code_name(self) -> str:
        """For messages."""
        return type(self).__name__


def unknown(like: Tree) -> Tree:
    """Within a trace: arrays of those shapes and types, whose values JAX cannot see."""
    return jax.lax.optimization_barrier(jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), like))


@dataclasses.dataclass(eq=False)
class Fingerprint:
    """There is one for each distinct program, so they compare by identity."""

    digest: int
    """It outlasts this object, but may collide."""


Fingerprints = tuple[Fingerprint, ...]

_known: weakref.WeakValueDictionary[Hashable, Fingerprint] = weakref.WeakValueDictionary()
_recent: collections.deque[Fingerprint] = collections.deque(maxlen=_RECENT)


def of(tree: Tree, *, derivatives: bool = False) -> Fingerprints:
    """One for each node of `tree` that holds user code. Each is traced once in a call of the library."""
    found, memo = [], debugging.memo_of_call()
    for node in _holders(tree):
        leaves, structure = jax.tree.flatten(node)
        types = tuple(map(_type_of, leaves))
        signature = structure, types, float_type(), derivatives
        if signature not in memo:
            example = jax.tree.unflatten(structure, types)
            memo[signature] = of_function(node._code_name, _run_all, example, derivatives=derivatives)
        found.append(memo[signature])
    return tuple(found)


def of_function(
    name: str, function: Callable[[Tree], Tree], example: Tree, *, derivatives: bool = False
) -> Fingerprint:
    """That of `function`, for an argument with the shapes and types of `example`."""
    trace = functools.partial(_trace, function, example, derivatives)
    key, rounded = trace()
    if rounded:  # That conversion has been evicted now.
        key, _ = trace()
    program = key.text, key.objects
    fingerprint = _known.get(program)
    if fingerprint is None:
        if trace()[0].text != key.text:
            raise ValueError(
                f"{name} differs from one call to the next, as when it draws random noise on the host, and tracing "
                "would freeze it. Make the noise an input, as a part of a jaxis.Joint target, or wrap the function in "
                "jaxis.host_function."
            )
        fingerprint = _known[program] = Fingerprint(hash(program))
        _recent.append(fingerprint)
    return fingerprint


def ask_once(question: Callable[[Tree], T], tree: Tree) -> T:
    """`statically`, which takes a millisecond, asked only once for each program. `question` must not be a lambda."""
    leaves, structure = jax.tree.flatten(tree)
    return _answer(question, structure, tuple(map(_type_of, leaves)), float_type(), of(tree))


@functools.lru_cache(256)
def _answer(question: Callable[[Tree], Any], structure: Any, types: Tree, *_: np.dtype | Fingerprints) -> Any:
    with constants.evicting():
        return statically(question, jax.tree.unflatten(structure, types))


def _type_of(leaf: Tree) -> jax.ShapeDtypeStruct:
    aval = jax.typeof(leaf)
    return _struct(aval.shape, aval.dtype, aval.weak_type)


@functools.lru_cache(1024)
def _struct(shape: tuple[int, ...], dtype: np.dtype, weak_type: bool) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(shape, dtype, weak_type=weak_type)


def _holders(tree: Tree) -> Iterator[UserCode]:
    for node in jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, UserCode | Opaque)):
        if isinstance(node, UserCode):
            yield node
            yield from _holders(node._children())


def _run_all(node: UserCode) -> Tree:
    result = node._run_user_code()
    return result, [_run_all(inner) for inner in _holders(result)]


def _trace(function: Callable[[Tree], Tree], example: Tree, derivatives: bool) -> tuple[Key, bool]:
    """The key, and whether a trace in float64 was given an array that another had rounded."""
    structures = []
    leaves, like = jax.tree.flatten(example)  # JAX would keep the structure, and the user's function in it.

    def numbers_of(*numbers: jax.Array) -> list[Tree]:
        argument = jax.tree.unflatten(like, numbers)
        # A result may hold new closures. They count by what they compute, and not by their identity.
        parts, structure = jax.tree.flatten(function(argument), is_leaf=lambda node: isinstance(node, Opaque))
        structures.append(structure)
        return [leaf for leaf in jax.tree.leaves(parts) if isinstance(leaf, jax.Array)]

    try:
        reader = Reader(jax.make_jaxpr(numbers_of)(*leaves), derivatives=derivatives)
    except Exception:
        constants.evict_all()
        raise
    rounded = reader.met_narrow_conversion and float_type() == np.float64
    return reader.key._replace(objects=(reader.key.objects, *structures)), rounded
