"""From one draw's noise to what it contributes, and from a chunk of those to rows of terms."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxis.core import checks, gradients
from jaxis.core.arrays import Array, constant, namespace, softmax
from jaxis.core.complexes import has_complex
from jaxis.core.pytree import Pytree, Tree, ravel, size
from jaxis.core.reducing import Reducer, plainly
from jaxis.diagnostics import rounding
from jaxis.distributions.base import Distribution, shapes, unwrap
from jaxis.distributions.bounds import Bounds, confine
from jaxis.distributions.mixture import Mixture
from jaxis.engine import derivatives, moments
from jaxis.engine.moments import FAILED, ROUNDED, Marks, Rows
from jaxis.internals import jumps
from jaxis.internals.fingerprints import ask_once
from jaxis.problems import Outcome, Problem
from jaxis.processes.process import Process
from jaxis.rng.noise import Noise
from jaxis.user.functions import Function, TypedFunction, as_arrays

GivenControls = str | tuple[Callable[[Tree], Tree], Tree]

MAX_CONTROLS = 1000
"""Their covariance is held and inverted whole."""
_UNMARKED = np.int8(0)


class Controls(Pytree):
    """Control variates: a function and its known mean, or with no function, a mixture's components."""

    function: Function | None
    mean: Tree

    def __init__(self, controls: GivenControls, problem: Problem) -> None:
        if isinstance(controls, str) and controls == "components":
            self._set(function=None, mean=None)
        elif isinstance(controls, tuple | list) and len(controls) == 2 and callable(controls[0]):
            mean = jax.tree.map(lambda leaf: checks.real("the mean in controls", leaf), as_arrays(controls[1]))
            like = ask_once(_template_of, problem.target)
            self._set(function=TypedFunction("controls", controls[0], like), mean=mean)
        else:
            raise ValueError(f"controls must be 'components' or a pair (function, its mean), not {controls!r}")

    def at(self, x: Tree, problem: Problem, proposal: Distribution, log_proposal: jax.Array) -> jax.Array:
        if self.function is None:
            mixture = unwrap(proposal)
            if not isinstance(mixture, Mixture):
                raise ValueError(
                    f"controls='components' needs a mixture as the proposal, not {type(proposal).__name__}"
                )
            values = jnp.where(mixture.weights > 0, jnp.expm1(mixture._log_parts(x) - log_proposal), 0)
        else:
            function, bounds = self.function, problem.target._bounds()
            x = x if bounds is None else gradients.follow_limits(confine(x, bounds)[1], *bounds)[0]
            value = jumps.call_refusing_jumps(lambda x: function.real(function(x)), x, bounds)
            if shapes(value) != shapes(self.mean):
                raise ValueError(f"controls returns shape {shapes(value)}, but its mean has shape {shapes(self.mean)}")
            values = ravel(value).astype(log_proposal.dtype)
        checks.at_most("the number of controls", values.size, MAX_CONTROLS)
        return values


def _template_of(target: Tree) -> Tree:
    return target._template()


class Drawn(NamedTuple):
    """What one draw contributes. In a chunk, each leaf has the draws along its last axis."""

    log_weight: Array
    value: Tree
    controls: jax.Array | None = None
    point: Tree = None
    mark: Array | None = None
    """FAILED, ROUNDED or 0. None if no draw of this problem can be either."""
    score: Array | None = None


def draw(
    problem: Problem,
    proposal: Distribution,
    controls: Controls | None,
    *,
    from_target: bool,
    keep: bool,
    noise: Noise,
    differentiable: bool = False,
    balanced: Problem | None = None,
) -> Drawn:
    """If it is `differentiable`, so are paths, and the caller adds the derivative of an event's surface.

    The score that it gets for that is the `balanced` problem's, if there is one.
    """
    if differentiable and isinstance(problem.target, Process):
        x, outcome = derivatives.follow_path(problem, proposal, noise)
        outcome, log_proposal = problem._decide(outcome), jnp.zeros(())
    else:
        x, log_proposal = lax.stop_gradient(proposal._draw_and_score(noise))
        outcome = problem._at(x, from_target=from_target, surface_moves=differentiable)
    log_weight = outcome.log_density
    if not from_target:
        log_weight = jnp.where(log_weight == -jnp.inf, log_weight, log_weight - log_proposal)
    extra = None if controls is None else controls.at(x, problem, proposal, log_proposal)
    mark = mark_of(lax.stop_gradient(problem.target._bounds()), x, outcome)
    score = (outcome if balanced is None else balanced._at(x, surface_moves=True)).score
    return Drawn(
        log_weight,
        outcome.value,
        controls=extra,
        point=x if keep else None,
        mark=mark,
        score=score if keep or differentiable else None,
    )


def mark_of(bounds: Bounds | None, x: Tree, outcome: Outcome) -> jax.Array | None:
    mark = None if bounds is None else jnp.where(rounding.at_a_limit(x, bounds), ROUNDED, _UNMARKED)
    if outcome.score is not None:
        # An infinite score is the usual trace of a probability that was rounded to 0 or 1 on the way.
        suspect = (outcome.score == jnp.inf) & ~outcome.says_infinity
        mark = jnp.where(suspect, ROUNDED, _UNMARKED if mark is None else mark)
        mark = jnp.where(jnp.isnan(outcome.score), FAILED, mark)
    if mark is None or bounds is None:
        return mark
    return jnp.where(outcome.log_density == -jnp.inf, _UNMARKED, mark)


class Form(NamedTuple):
    """What the rows mean: first the outputs, then the controls, then the weight if estimates self-normalise."""

    value: Tree
    """The shapes of the outputs."""
    log: bool
    self_normalized: bool
    controls: Controls | None = None
    control_count: int = 0
    may_fail: bool = False
    """Whether the values come from the host, where a NaN is a failed run of a simulator, and is left out."""
    covariance: bool = False
    """Whether that of the outputs is wanted."""

    @property
    def rows(self) -> int:
        return size(self.value) + self.control_count + self.self_normalized

    @property
    def paired(self) -> int:
        """The last so many rows have their covariance with every row kept."""
        return self.rows if self.covariance else self.rows - size(self.value)

    def with_covariance(self, wanted: bool) -> "Form":
        if wanted and has_complex(self.value):
            raise TypeError("covariance=True needs real outputs: return the real and imaginary parts as two")
        checks.at_most("with covariance=True, the size of the value of f", wanted * size(self.value), MAX_CONTROLS)
        return self._replace(covariance=wanted)

    @property
    def boolean(self) -> bool:
        return all(leaf.dtype == bool for leaf in jax.tree.leaves(self.value))

    def known_means(self) -> jax.Array:
        """What the rows of the controls average to."""
        if self.controls is None or self.controls.function is None or self.self_normalized:
            return jnp.zeros(self.control_count)
        return ravel(self.controls.mean)


def _values(drawn: Drawn) -> Array:
    xp = namespace(drawn.log_weight)
    return xp.concatenate([leaf.reshape(-1, leaf.shape[-1]) for leaf in jax.tree.leaves(drawn.value)])


def without_failures(form: Form, drawn: Drawn) -> tuple[Drawn, Marks | None]:
    """The draws that count, and the marks of all. Those that failed on the host get no weight."""
    xp, mark = namespace(drawn.log_weight), drawn.mark
    if not form.may_fail:
        return drawn, None if mark is None else Marks(mark, drawn.log_weight)
    failed = xp.isnan(_values(drawn)).any(0) & (drawn.log_weight > -xp.inf)
    mark = xp.where(failed, FAILED, _UNMARKED if mark is None else mark)
    counted = drawn._replace(log_weight=xp.where(mark == FAILED, -xp.inf, drawn.log_weight))
    return counted, Marks(mark, drawn.log_weight)


def pivot(form: Form, drawn: Drawn) -> Array:
    """A first guess at a self-normalised estimate. Taking it off the values keeps the error from cancelling."""
    xp = namespace(drawn.log_weight)
    weights = softmax(drawn.log_weight)
    guess = xp.sum(xp.where(weights > 0, weights * _values(drawn), 0), -1)
    return constant(xp.where(xp.isfinite(guess) & (not form.log), guess, 0))


def rows(
    form: Form, drawn: Drawn, pivot: Array | None, log_factor: Array | None = None, reduce: Reducer = plainly
) -> Rows:
    """`log_factor` is a point set's part in the log weights."""
    xp = namespace(drawn.log_weight)
    log_weight, values = drawn.log_weight[None], _values(drawn)
    scaled_rows = functools.partial(moments.scaled_rows, reduce=reduce)
    if form.log:
        blocks = [scaled_rows(xp.where(log_weight == -xp.inf, log_weight, log_weight + values), None)]
    else:
        blocks = [scaled_rows(log_weight, values if pivot is None else values - pivot[:, None])]
    if form.controls is not None and drawn.controls is not None:
        if form.controls.function is None:
            unweighted = xp.zeros_like(log_weight) if log_factor is None else log_factor[None]
            blocks.append(scaled_rows(unweighted, drawn.controls))
        else:
            mean = ravel(form.controls.mean)[:, None] if form.self_normalized else 0
            blocks.append(scaled_rows(log_weight, drawn.controls - mean))
    if form.self_normalized:
        blocks.append(scaled_rows(log_weight, None))
    if len(blocks) == 1:
        return blocks[0]
    *arrays, signed = zip(*blocks, strict=True)
    return Rows._make([*map(xp.concatenate, arrays), any(signed)])
