"""The parts of an estimate's derivative that its terms do not carry: paths, moving surfaces and the proposal."""

import contextlib
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero

from jaxis.algorithms.boundary_kernel import boundary_kernel
from jaxis.core import gradients
from jaxis.core.arrays import Array, namespace, product
from jaxis.core.pytree import Tree, float_type
from jaxis.distributions.base import Distribution, NotInvertibleError, draws
from jaxis.engine.balancing import PROBES
from jaxis.internals import closures, jumps
from jaxis.problems import Outcome, Problem
from jaxis.processes.held import HeldProcess
from jaxis.processes.process import Process
from jaxis.processes.steered import Steered
from jaxis.rng.noise import Noise

WIDEST = 0.8
"""The most bandwidth, in standard deviations of the inputs. Beyond, a common event's density is no polynomial."""
_SECOND = (
    "an event whose score or threshold moves has no second derivative here: make the quantity a parameter of the "
    "target instead"
)


def _simulate(process: Process, proposal: Distribution, noise: Noise, tap: Tree = None) -> tuple[Tree, jax.Array]:
    held = HeldProcess.of(process, tap)
    return (proposal._replace(process=held) if isinstance(proposal, Steered) else held)._draw_and_score(noise)


def follow_path(problem: Problem, proposal: Distribution, noise: Noise) -> tuple[Tree, Outcome]:
    """A path's last state, and its outcome before any threshold, with its log weight as the log density."""
    process = problem.target
    assert isinstance(process, Process)

    def follow(noise: Noise) -> tuple[Tree, Outcome]:
        state, log_ratio = _simulate(process, lax.stop_gradient(proposal), noise)
        return state, problem._continuous_outcome(state)._replace(log_density=-log_ratio)

    return jumps.call_refusing_jumps(follow, noise, None)


def spreads_of(points: Tree) -> Tree:
    """Each coordinate's standard deviation, over a first axis of points. That of a discrete one is 0."""

    def spread(x: Array) -> Array:
        xp = namespace(x)
        return xp.where(xp.all(x == xp.round(1.0 * x), 0), 0, xp.std(1.0 * x, 0))

    return jax.tree.map(spread, points)


def input_spreads(problem: Problem, otherwise: Callable[[], Tree]) -> Tree:
    """Those of the target, or of a process's noise. `otherwise` gives points, for an unnormalised target."""
    law = problem.target.noise if isinstance(problem.target, Process) else problem.target
    points = (
        draws(lax.stop_gradient(law), jnp.zeros(2, jnp.uint32), PROBES)
        if isinstance(law, Distribution)
        else otherwise()
    )
    return lax.stop_gradient(spreads_of(points))


def probed_score(
    problem: Problem, proposal: Distribution | None, spreads: Tree, tap: jax.Array, source: Tree
) -> jax.Array:
    """At a point, or for a process at its noise. The gradient in `tap` is the squared slope in the inputs."""
    if isinstance(problem.target, Process):
        return problem.function.scalar(_simulate(problem.target, proposal or problem.target, source, (tap, spreads))[0])
    return problem.function.scalar(gradients.probe(tap, source, spreads))


def slopes_of(score: Callable[[jax.Array, Tree], jax.Array], sources: Tree) -> jax.Array | None:
    """The length of the score's gradient at each source, or None if JAX has none.

    A margin over that is a distance, whatever the units of its failure mode.
    """
    try:
        return jnp.sqrt(jax.vmap(jax.grad(score), (None, 0))(jnp.zeros(()), sources))
    except Exception:  # Libraries refuse a derivative with errors of every type.
        return None


def surface_term(
    problem: Problem, proposal: Distribution, noise: Noise, scores: jax.Array, weights: jax.Array, repeats: float
) -> jax.Array:
    """Zeros, one for each threshold, with the derivative of the mean of the weighted hits as the surface moves.

    The draws run along the first axis of `noise`, and `weights` has a row for each threshold.
    """
    fixed = lax.stop_gradient(problem)
    spreads = input_spreads(fixed, lambda: draws(proposal, jnp.zeros(2, jnp.uint32), PROBES))

    def score(tap: jax.Array, noise: Noise) -> jax.Array:
        return probed_score(
            fixed, proposal, spreads, tap, noise if isinstance(fixed.target, Process) else proposal._draw(noise)
        )

    converted, closure = closures.convert(score, jnp.zeros(()), jax.tree.map(lambda leaf: leaf[0], noise))

    @jax.custom_jvp
    def term(margins: jax.Array, given: Tree) -> jax.Array:
        return jnp.where(False, margins[:, 0], 0)

    @functools.partial(term.defjvp, symbolic_zeros=True)
    def move(primals: tuple[jax.Array, Tree], tangents: tuple[jax.Array, Tree]) -> tuple[jax.Array, jax.Array]:
        if isinstance(tangents[0], SymbolicZero):
            return term(*primals), jnp.zeros(len(primals[0]))
        margins, (closure, noise, weights) = gradients.refuse_derivative(primals[0], _SECOND), primals[1]
        slopes = slopes_of(functools.partial(converted, closure), noise)
        widest, slopes = (jnp.inf, jnp.ones(len(scores))) if slopes is None else (WIDEST, slopes)
        kernel = jax.vmap(functools.partial(boundary_kernel, widest=widest, repeats=repeats))(margins / slopes, weights)
        counts = jnp.where(kernel.quadratic == 0, 0, weights * kernel.quadratic / slopes)
        return term(*primals), jnp.where(counts == 0, 0, counts * tangents[0]).mean(1)

    margins = scores - vars(problem)["threshold"].reshape(-1, 1)
    return term(margins, lax.stop_gradient((closure, noise, weights)))


def proposal_term(proposal: Distribution, points: Tree, terms: jax.Array, share: float) -> jax.Array:
    """Zeros, one for each row of terms, with the derivative in the proposal of the expected logarithm of their mean.

    It is the score-function estimator, with the mean of the other terms as its control variate (Liévin, Dittadi,
    Christensen and Winther, 2020), and falls as 1 / n. These draws are that `share` of all.
    """
    if proposal._facts().has_density and proposal._facts().normalized:
        with contextlib.suppress(NotInvertibleError):
            log_densities = jax.vmap(proposal._log_prob, -1)(lax.stop_gradient(points))
            parts = lax.stop_gradient(share * terms / terms.sum(1, keepdims=True))
            counts = jnp.nan_to_num(-jnp.log(abs(1 - parts)) - parts, posinf=0)
            return gradients.slope_only(product(counts, log_densities))
    return jnp.zeros(len(terms), float_type())
