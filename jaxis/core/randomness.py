"""Finds noise that a function draws on the host. Tracing would freeze it at one value, and give a wrong answer."""

import contextlib
import random
from collections.abc import Callable, Iterator

import jax
import numpy as np

from jaxis.core import snapshots

_GENERATORS = np.random.Generator, np.random.RandomState, random.Random
_MAKERS = frozenset({"default_rng", "RandomState", "Random", "SystemRandom", "urandom"})


@contextlib.contextmanager
def refused(name: str, held: object, call: Callable[[], object]) -> Iterator[None]:
    """Around one trace of `call`, which runs what is `held`. Only a suspect is traced again, to see if it differs."""
    before = _global_states()
    yield
    objects, names = snapshots.reached(held)
    suspect = _global_states() != before or names & _MAKERS or any(isinstance(each, _GENERATORS) for each in objects)
    if suspect and _program(call) != _program(call):
        raise ValueError(
            f"{name} draws random noise on the host, which tracing would freeze at one value. Make the noise an "
            "input, as a part of a jaxis.Joint target, or wrap the function in jaxis.host_function."
        )


def _global_states() -> tuple[object, ...]:
    state = np.random.get_state(legacy=False)
    return snapshots.snapshot(state), random.getstate()


def _program(call: Callable[[], object]) -> tuple[object, ...]:
    traced = jax.make_jaxpr(lambda: call())()
    constants = [np.asarray(each).tobytes() for each in traced.consts if _is_data(each)]
    literals = [atom.val for step in traced.eqns for atom in step.invars if hasattr(atom, "val")]
    literals += [atom.val for atom in traced.jaxpr.outvars if hasattr(atom, "val")]
    return constants, [np.asarray(each).tobytes() for each in literals if _is_data(each)]


def _is_data(value: object) -> bool:
    is_key = isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
    return not isinstance(value, jax.core.Tracer) and not is_key
