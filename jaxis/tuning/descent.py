"""One optax step on a proposal's parameters."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from jaxis.core.pytree import Static, Tree
from jaxis.core.snapshots import snapshot
from jaxis.distributions.base import Distribution
from jaxis.tuning.batch import Batch, Drawn

_LBFGS_UPDATES = 3
"""On each batch. More would fit its noise."""
_MOST_RATE, _JITTER, _MEMORY = 0.15, 0.4, 0.99
"""Jitter adds variance in every coordinate, so the rate falls with the root of the dimension."""
_PATH_RATE, _PATH_MEMORY = 0.1, 0.9
"""The path gradient has little noise, and falls by powers of ten, which a long memory of its size would not follow."""
_LAST_SHARE = 0.05
"""Of the rate, at the end."""


def default_optimizer(dimension: int, steps: int, along_path: bool) -> optax.GradientTransformation:
    """Adam, with rates that the experiment in docs/benchmarks.md chose."""
    rate = _PATH_RATE if along_path else min(_MOST_RATE, _JITTER / math.sqrt(dimension))
    schedule = optax.cosine_decay_schedule(rate, steps, _LAST_SHARE)
    return optax.adam(schedule, b2=_PATH_MEMORY if along_path else _MEMORY)


class Descent(NamedTuple):
    coordinates: Tree
    optimizer_state: optax.OptState


def free_coordinates(proposal: Distribution, freeze: Sequence[str]) -> Tree:
    """The proposal's coordinates, with None for the frozen ones, so that no optimiser can see or move them."""

    def names(path: jax.tree_util.KeyPath) -> set[str]:
        return {name for key in path if isinstance(name := getattr(key, "key", getattr(key, "name", None)), str)}

    coordinates = proposal._coordinates()
    known = set().union(*(names(path) for path, _ in jax.tree.leaves_with_path(coordinates)))
    if unknown := set(freeze) - known:
        raise ValueError(f"freeze names {sorted(unknown)}, but the proposal's parameters are {sorted(known)}")
    return jax.tree.map_with_path(lambda path, leaf: None if names(path) & set(freeze) else leaf, coordinates)


def begin(optimizer: optax.GradientTransformation, coordinates: Tree) -> Descent:
    # Some optimisers start with weakly typed state, which the first step would change.
    return Descent(coordinates, jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x)), optimizer.init(coordinates)))


def descend(
    optimizer: optax.GradientTransformation, proposal: Distribution, state: Descent, drawn: Drawn
) -> tuple[Distribution, Descent, Batch]:
    def moved(coordinates: Tree) -> Distribution:
        return proposal._moved(jax.tree.map(jnp.subtract, coordinates, state.coordinates))

    # The pass that scores the points also gives the gradient.
    scores, pull_back = jax.vjp(lambda coordinates: drawn.scored(moved(coordinates)), state.coordinates)
    batch = drawn.finish(scores, temper=True)

    def value_fn(coordinates: Tree) -> jax.Array:
        return batch.loss.at(drawn.scored(moved(coordinates)) - scores)

    def update(now: Descent, value: jax.Array, grad: Tree) -> Descent:
        extras = {"value": value, "grad": grad, "value_fn": value_fn}
        updates, optimizer_state = _update(optimizer, grad, now, extras)
        return Descent(optax.apply_updates(now.coordinates, updates), optimizer_state)

    def update_afresh(_: int, now: Descent) -> Descent:
        return update(now, *jax.value_and_grad(value_fn)(now.coordinates))

    if uses_lbfgs(state):
        # Gradients of different batches say nothing about curvature, so each batch gets a short run of its own.
        after = jax.lax.fori_loop(0, _LBFGS_UPDATES, update_afresh, begin(optimizer, state.coordinates))
    else:
        after = update(state, batch.loss.value, *pull_back(batch.loss.slope))
    return moved(after.coordinates), after, batch


def uses_lbfgs(state: Descent) -> bool:
    return any(map(_is_lbfgs, jax.tree.leaves(state.optimizer_state, is_leaf=_is_lbfgs)))


def _update(
    optimizer: optax.GradientTransformation, grad: Tree, now: Descent, extras: dict[str, object]
) -> tuple[Tree, optax.OptState]:
    """Some optimisers need the loss or the function behind it, under either of two names. Others refuse them."""
    update = optax.with_extra_args_support(optimizer).update
    failures = []
    for given in (extras, {"obj_fn": extras["value_fn"]}, {}):
        try:
            return update(grad, now.optimizer_state, now.coordinates, **given)
        except (TypeError, ValueError, AttributeError) as error:
            failures.append(error)
    raise TypeError(
        f"optimizer cannot be used: its update raised {failures[0]!r}. tune gives it the gradient, plain parameters, "
        f"and the keywords {', '.join(extras)}. optax.lookahead needs a pair of parameters instead, and "
        "optax.MultiSteps does not pass those keywords on."
    ) from failures[0]


def _is_lbfgs(state: object) -> bool:
    return isinstance(state, optax.ScaleByLBFGSState)


def as_static(optimizer: optax.GradientTransformation | None) -> Static:
    """optax builds an optimiser from closures, so two calls of `optax.adam(0.05)` hold the same, and compile once."""
    if optimizer is not None and not all(callable(getattr(optimizer, name, None)) for name in ("init", "update")):
        raise TypeError(f"optimizer must be an optax optimiser such as optax.adam(0.05), not {optimizer!r}")
    return Static(optimizer, snapshot(optimizer))
