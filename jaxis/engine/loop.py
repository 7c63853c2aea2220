"""The one estimator loop. Its memory does not grow with n."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxis.core import checks, reducing
from jaxis.core.pytree import Tree, size
from jaxis.diagnostics import rounding, support
from jaxis.distributions.base import Distribution
from jaxis.distributions.truncated import prepare_truncation
from jaxis.engine import balancing, derivatives, moments, points, terms
from jaxis.engine.batching import LONG_RUN, Batched, even_parts
from jaxis.engine.moments import Moments
from jaxis.engine.points import Carry, PointSet
from jaxis.engine.terms import Controls, Drawn, Form
from jaxis.problems import Probability, Problem, match_proposal
from jaxis.rng import noise
from jaxis.rng.noise import Indices

Axes = tuple[str, ...]
"""The names of a mesh's axes."""

LANES = 2**15
"""For the largest terms (see `Moments.lanes`). They hold the whole tail of a run of up to a million draws."""
_MOST_LOG_WEIGHT = 30.0
"""A draw that misses an event may outweigh every hit by more, and its square must stay finite."""
_SPARE_DRAWS = 4
"""With fewer draws beyond the number of controls, the regression leaves too little to give an error."""


class RunningMoments(NamedTuple):
    """The state of one estimate."""

    moments: Moments
    pivot: jax.Array | None
    of_proposal: jax.Array | None = None
    """For each row, `derivatives.proposal_term`."""


class Doubts(NamedTuple):
    """What bears on an estimate's error and flags, apart from its terms."""

    weighted: bool = True
    """Whether the terms hold log densities, and so their rounding."""
    uncovered: jax.Array | bool = False
    coarseness: jax.Array | float = 0.0
    dimension: int = 1
    drift: jax.Array | float = 0.0
    """A relative error of the weights that all draws may share."""
    impossible: jax.Array | bool = False
    """Whether a parameter is NaN, as a traced one becomes if it is out of its range."""


class Moving(NamedTuple):
    """What a caller may differentiate in. Nothing is traced for the rest."""

    problem: bool = False
    proposal: bool = False


class Loop:
    """Everything about a run that does not depend on its key. It is built while tracing, inside `jit`."""

    def __init__(
        self,
        problem: Problem,
        proposal: Distribution | None,
        point_set: PointSet,
        *,
        total_draws: int,
        controls: Controls | None = None,
        chunk_size: int | None = None,
        keep: bool = False,
        pivot: jax.Array | None = None,
        covariance: bool = False,
        carry: Carry | None = None,
        moving: Moving = Moving(),
    ) -> None:
        """`pivot` is that of an earlier run, whose moments these are to be merged with."""
        self.pivot, self.carry = pivot, carry
        given, impossible = proposal is not None, checks.has_nan(lax.stop_gradient((problem, proposal)))
        problem, proposal, self_normalized = match_proposal(problem, proposal)
        self.problem = problem if moving.problem and isinstance(problem, Probability) else None
        """If its surface may move. Its margins are in like units."""
        balanced = None
        if self.problem is not None and balancing.needs_balancing(self.problem):
            self.problem = balanced = balancing.balance(self.problem, balancing.measure_units(self.problem))
        self.live = proposal if moving.proposal and point_set.name == "iid" else None
        self.proposal, self.points = prepare_truncation(lax.stop_gradient(proposal)), point_set
        self.weighted = proposal is not problem.target
        points.check(point_set, self.proposal)
        fixed = lax.stop_gradient(problem)
        self.doubts = Doubts(
            weighted=self.weighted or carry is not None,
            uncovered=support.misses_support(fixed, self.proposal) if given else False,
            coarseness=jnp.inf if any(f.blurred for f in problem._functions()) else rounding.coarseness(self.proposal),
            dimension=size(problem.target._template()),
            drift=rounding.drift(self.proposal),
            impossible=impossible,
        )
        aims = given and point_set.name != "iid" and isinstance(fixed.target, Distribution)
        origin = fixed.target._centre() if aims else None  # type: ignore[union-attr]
        self.aimed = origin is not None

        def one(noise: noise.Noise) -> Drawn:
            aimed = noise._replace(origin=origin)
            return terms.draw(
                problem,
                self.proposal,
                controls,
                from_target=not self.weighted,
                keep=keep or self.live is not None,
                noise=aimed,
                differentiable=moving.problem,
                balanced=balanced,
            )

        coordinates = jnp.zeros(self.proposal._facts().width)
        key = jnp.zeros(2, jnp.uint32) if point_set.name == "iid" else None
        example = noise.Noise(cube=coordinates, normal=coordinates, pick=jnp.zeros(()), key=key)
        self.batched = Batched(one, example, total_draws, point_set.groups, differentiable=moving.problem)
        self.capacity = chunk_size or self.batched.capacity
        drawn = self.batched.result
        self.form = Form(
            drawn.value, problem.log, self_normalized, controls, size(drawn.controls), self.batched.calls_host
        ).with_covariance(covariance)
        least = self.form.control_count + _SPARE_DRAWS
        if controls is not None and point_set.n < least:
            raise ValueError(f"with {self.form.control_count} controls, n must be at least {least}, not {point_set.n}")
        self.lanes = min(point_set.n, LANES)
        self.keep, self.long_run = keep, total_draws >= LONG_RUN

    def chunk(
        self,
        seed: jax.Array,
        start: jax.Array,
        count: int,
        before: RunningMoments | None,
        axes: Axes | None = None,
        *,
        even: bool = False,
    ) -> tuple[RunningMoments, Tree]:
        """Adds `count` draws, from the 64-bit index `start`, to the running moments.

        It is quicker if both are `even`.
        """

        def arrange(stage: noise.Stage) -> points.Arranged:
            low = start[0] + jnp.arange(count, dtype=jnp.uint32)
            past_a_word = self.points.n > 2**32 and self.points.name == "iid"
            high = start[1] + (low < start[0]) if past_a_word else jnp.zeros(1, jnp.uint32)
            indices = Indices(low, high, self.batched.axis, whole_pairs=even)
            return points.arrange(self.points, self.proposal, self.aimed, seed, indices, stage)

        at_once = self.batched.brief and self.points.name == "iid"
        arranged = noise.materialize(lambda: arrange(noise.fuse)) if at_once else arrange(noise.materialize)
        if self.carry is not None:
            arranged = points.carry_noise(arranged, self.carry, self.batched.axis)
        drawn = self.batched(arranged.noise)
        if arranged.log_factor is not None:
            drawn = drawn._replace(log_weight=drawn.log_weight + arranged.log_factor)
        drawn, marks = terms.without_failures(self.form, drawn)

        def guess() -> jax.Array:
            own = terms.pivot(self.form, drawn)
            return lax.all_gather(own, axes)[0] if axes else own

        pivot = self.pivot
        if self.form.self_normalized and pivot is None:
            pivot = guess() if before is None else lax.cond(before.moments.draws == 0, guess, lambda: before.pivot)
        present, membership = (None, None) if arranged.group is None else points.membership(self.points, arranged.group)
        reduce = reducing.for_length(count, long_run=self.long_run)
        whole = count == self.points.n
        first_lane = 0 if whole else (start[0] % self.lanes).astype(jnp.int32)
        rows = terms.rows(self.form, drawn, pivot, arranged.log_factor, reduce)
        new = moments.of_chunk(rows, self.form.paired, membership, self.lanes, first_lane, marks, reduce)
        new = new if present is None else moments.among_all(new, present, self.points.groups)
        if self.problem is not None:
            new = new._replace(mean=new.mean + self._surface_term(arranged.noise, drawn, rows))
        of_proposal = None
        if self.live is not None:
            of_proposal = derivatives.proposal_term(self.live, drawn.point, rows.terms, count / self.points.n)
            of_proposal += 0 if before is None else jnp.asarray(before.of_proposal)
        running = RunningMoments(new if before is None else moments.merge(before.moments, new), pivot, of_proposal)
        return running, (drawn.point, drawn.log_weight) if self.keep else None

    def _surface_term(self, source: noise.Noise, drawn: Drawn, rows: moments.Rows) -> jax.Array:
        """For every row, in its own units."""
        assert self.problem is not None and drawn.score is not None
        outputs, count = size(self.form.value), len(drawn.log_weight)
        weights = jnp.exp(
            jnp.minimum(drawn.log_weight - moments.LOG_TWO * rows.exponent[:outputs, None], _MOST_LOG_WEIGHT)
        )
        source = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, self.batched.axis, 0), source)
        term = derivatives.surface_term(
            self.problem, self.proposal, source, drawn.score, weights, self.points.n / count
        )
        return jnp.pad(term, (0, self.form.rows - outputs))

    def empty(self) -> RunningMoments:
        pivot = jnp.zeros(size(self.form.value)) if self.form.self_normalized else None
        return RunningMoments(
            moments.empty(self.form.rows, self.form.paired, self.points.groups, self.lanes),
            pivot,
            None if self.live is None else jnp.zeros(self.form.rows),
        )

    def run(
        self, seed: jax.Array, count: int, start: jax.Array | None = None, axes: Axes | None = None
    ) -> tuple[RunningMoments, Tree]:
        """The running moments of `count` draws, and with `keep`, their points and log weights along a last axis.

        `start` is a multiple of `count`.
        """
        start = jnp.zeros(2, jnp.uint32) if start is None else start
        if count <= self.capacity:
            return self.chunk(seed, start, count, None, axes, even=count % 2 == 0)
        length = even_parts(count, self.capacity)
        steps, remainder = divmod(count, length)
        if steps >= 2**31:
            raise ValueError(f"n = {count:,} needs 2**31 chunks or more: lower it, or raise chunk_size")

        # A gradient recomputes each chunk, in place of storing them all.
        @functools.partial(jax.checkpoint, prevent_cse=False)
        def step(state: tuple[RunningMoments, jax.Array], _: None) -> tuple[tuple[RunningMoments, jax.Array], Tree]:
            running, kept = self.chunk(seed, state[1], length, state[0], axes, even=count % 2 == length % 2 == 0)
            return (running, _advance(state[1], length)), kept

        (running, start), kept = lax.scan(step, (self.empty(), start), length=steps)
        kept = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -2).reshape(*leaf.shape[1:-1], -1), kept)
        if remainder:
            running, last = self.chunk(seed, start, remainder, running)
            kept = jax.tree.map(lambda *parts: jnp.concatenate(parts, -1), kept, last)
        return running, kept


def index_words(index: int) -> np.ndarray:
    return np.array([index % 2**32, index >> 32], np.uint32)


def _advance(start: jax.Array, count: int) -> jax.Array:
    low = start[0] + jnp.uint32(count)
    return jnp.stack([low, start[1] + (low < start[0])])
