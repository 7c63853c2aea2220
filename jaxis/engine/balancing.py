"""Puts the margins of a parallel system in like units, which changes no event.

Within the event, a much steeper margin is the least only in a layer that no draw falls in. The surface term would then
miss its part of the gradient.
"""

import jax
import jax.numpy as jnp
from jax import lax

from jaxis.core.pytree import Tree
from jaxis.distributions.base import draws
from jaxis.internals.fingerprints import unknown
from jaxis.internals.margins import Margins
from jaxis.problems import Probability, Problem
from jaxis.user.functions import Function

PROBES = 64
"""The draws that measure the size of a margin, or of an input."""


def needs_balancing(problem: Problem) -> bool:
    if not isinstance(problem, Probability) or problem.threshold.size != 1:
        return False
    margins, level = Margins(lambda margin: margin), problem.threshold.reshape(())
    jax.eval_shape(lambda: margins.of(problem.function.scalar, unknown(problem.target._template()), level))
    return margins.takes_least


def measure_units(problem: Probability) -> list[jax.Array]:
    """Each margin's median magnitude."""

    def margins_at(x: Tree) -> list[jax.Array]:
        found: list[jax.Array] = []

        def keep(margin: jax.Array) -> jax.Array:
            found.append(margin)
            return margin

        Margins(keep).of(problem.function.scalar, x, problem.threshold.reshape(()))
        return found

    points = draws(lax.stop_gradient(problem._default_proposal()), jnp.zeros(2, jnp.uint32), PROBES)
    medians = [jnp.nanmedian(abs(each), 0) for each in lax.stop_gradient(jax.vmap(margins_at)(points))]
    return [jnp.where((median > 0) & (median < jnp.inf), median, 1) for median in medians]


def balance(problem: Probability, units: list[jax.Array]) -> Probability:
    """The same event, with its margins in those units."""
    function = Function("score", _balanced_score, (problem.function, problem.threshold.reshape(()), tuple(units)))
    function = function._replace(blurred=problem.function.blurred)
    return problem._replace(function=function, threshold=jnp.zeros_like(problem.threshold))


def _balanced_score(x: Tree, score: Function, level: jax.Array, units: tuple[jax.Array, ...]) -> jax.Array:
    remaining = iter(units)
    return Margins(lambda margin: margin / next(remaining)).of(score.scalar, x, level)
