"""Named problems with exact answers, for users, tests and benchmarks alike.

example = jaxis.gallery.get("tail-4")
jaxis.estimate(key, example.problem, example.textbook, n=10_000)
"""

import functools

import jax

from jaxis.core import checks
from jaxis.core.pytree import float_type
from jaxis.gallery import evidence, failures, frontier, integrals, posteriors, rare_events, ridges, worked
from jaxis.gallery.example import Example

__all__ = ["Example", "get", "names"]

_TEXTBOOK = worked.BUILDERS | integrals.BUILDERS | rare_events.BUILDERS | evidence.BUILDERS
_FIELD = posteriors.BUILDERS | failures.BUILDERS | ridges.BUILDERS | frontier.BUILDERS
"""These are for `solve`, and have no start that `tune` can be expected to get far from."""
_BUILDERS = _TEXTBOOK | _FIELD


def names() -> tuple[str, ...]:
    """The names that `get` takes."""
    return tuple(_BUILDERS)


def get(name: str) -> Example:
    """The example of that name. Asking again gives the same object, so nothing compiles twice."""
    return _built(checks.one_of("name", name, _BUILDERS), float_type().name)


@functools.cache
def _built(name: str, precision: str) -> Example:
    with jax.ensure_compile_time_eval():
        return _BUILDERS[name]()
