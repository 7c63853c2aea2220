"""A problem at points that the host chooses, with a gradient on request. One program serves any number of them."""

import functools
from collections.abc import Callable
from typing import Literal, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import Mesh

from jaxis.core import complexes
from jaxis.core.arrays import Array, largest_of_runs, log_sum, namespace, safe_log
from jaxis.core.pytree import Tree, unravel
from jaxis.distributions.base import Distribution
from jaxis.distributions.bounds import confine
from jaxis.distributions.gaussian import log_standard
from jaxis.distributions.transformed import push
from jaxis.engine import devices, terms
from jaxis.internals import compiling, constants, jaxprs
from jaxis.internals.fingerprints import Fingerprints
from jaxis.problems import Outcome, Problem

MOST_RESPONSES = 64
"""Of more outputs, the largest in each run of neighbours stands for that run while exploring."""
_MOST_TRACES = 128
"""Enough for the functions in use, while old ones are let go."""
_CHEAP_WORK = 10**4
"""Operations for one point. With fewer, steering takes longer than evaluating."""

GradientOf = Literal["score", "density", "output", "h"]


class Values(NamedTuple):
    """The problem at one point, or at many along a first axis."""

    log_density: Array
    value: Tree
    mark: Array | None
    x: Tree
    gradient: Array | None = None


class Specification(NamedTuple):
    """What is fixed for a compilation."""

    function: Callable[..., Values]
    """Of some inputs, and last of a point. For a gradient of "output" or "h", the first input is a problem."""
    structure: jax.tree_util.PyTreeDef
    """That of the inputs, flattened once and not for every call."""
    code: Fingerprints
    gradient: GradientOf | None = None
    batch: int = 1
    stride: int = 1
    """So many batches are evaluated as one, as long as that many are left, and then half as many."""
    mesh: Mesh | None = None

    def for_one_point(self) -> "Specification":
        return self._replace(batch=1, stride=1, mesh=None)


def log_magnitudes(value: Tree, log: bool, count: int) -> Array:
    """log |f| at `count` points, shape (count, at most MOST_RESPONSES)."""
    leaves = jax.tree.leaves(complexes.magnitudes(value))
    xp = namespace(*leaves)
    flat = xp.concatenate([leaf.reshape(count, -1) * 1.0 for leaf in leaves], 1)
    # With several outputs, one that is zero must not spoil the gradient of their sum.
    logarithm = xp.log if flat.shape[1] == 1 else safe_log
    return largest_of_runs(flat if log else logarithm(xp.abs(flat)), MOST_RESPONSES)


def _value(outcome: Outcome) -> Tree:
    return outcome.value if outcome.score is None else outcome.score


@functools.lru_cache(_MOST_TRACES)
def at_point(program: Specification) -> jax.stages.Wrapped:
    return jax.jit(functools.partial(_at_point, program))


def _at_point(program: Specification, leaves: list[jax.Array], log_factors: jax.Array | None, z: jax.Array) -> Values:
    if program.gradient is None:
        with constants.evicting():
            return program.function(*jax.tree.unflatten(program.structure, leaves), z)

    def objective(z: jax.Array) -> tuple[jax.Array, Values]:
        values = at_point(program._replace(gradient=None))(leaves, None, z)
        if program.gradient == "score":
            return values.value, values
        if program.gradient == "density":
            return values.log_density, values
        log_sizes = log_magnitudes(values.value, jax.tree.unflatten(program.structure, leaves)[0].log, 1)[0]
        log_size = log_sizes[0] if log_factors is None else log_sum(jnp.append(log_sizes, 0) + log_factors)
        return values.log_density + log_size, values

    with constants.evicting():
        gradient, values = jax.grad(objective, has_aux=True)(z)
    return values._replace(gradient=gradient, mark=None, x=None)


class Survey(NamedTuple):
    """What a program's text says of it."""

    like: Values
    widest: int
    cheap: bool
    calls_host: bool
    has_fixed_key: bool


@functools.lru_cache(_MOST_TRACES)
def survey(program: Specification, types: tuple[jax.ShapeDtypeStruct, ...]) -> Survey:
    """`types` are those of the leaves, and last of a point."""
    traced = at_point(program).trace(list(types[:-1]), None, types[-1])
    steps = jaxprs.steps(traced.jaxpr.jaxpr, [0] * (len(types) - 1) + [1])
    varying = [step for step in steps if step.marks]
    calls_host = jaxprs.calls_host(varying)
    return Survey(
        like=traced.out_info,
        widest=jaxprs.widest(varying),
        cheap=not calls_host and sum(map(jaxprs.count_operations, varying)) < _CHEAP_WORK,
        calls_host=calls_host,
        has_fixed_key=jaxprs.has_fixed_key(steps),
    )


@functools.lru_cache(_MOST_TRACES)
def differentiates(program: Specification, types: tuple[jax.ShapeDtypeStruct, ...], factors: tuple[int, ...]) -> bool:
    log_factors = jax.ShapeDtypeStruct(factors, types[-1].dtype) if factors else None
    try:
        at_point(program).trace(list(types[:-1]), log_factors, types[-1])
    except Exception:  # Libraries refuse a derivative with errors of every type.
        return False
    return True


def evaluate_direct(problem: Problem, x: jax.Array) -> Values:
    """At a point in the problem's own coordinates, from a transform on the host."""
    outcome = problem._outcome(unravel(x, problem.target._template()))
    return Values(outcome.log_density, _value(outcome), terms.mark_of(None, None, outcome), None)


def evaluate_latent(problem: Problem, transform: Distribution | None, z: jax.Array) -> Values:
    x, log_jacobian = push(transform or cast(Distribution, problem.target), z)
    inside, x = confine(x, None if transform is None else problem.target._bounds())
    outcome = problem._outcome(x)
    log_density = log_standard(z) if transform is None else outcome.log_density + log_jacobian
    outcome = outcome._replace(log_density=jnp.where(inside, log_density, -jnp.inf))
    return Values(outcome.log_density, _value(outcome), terms.mark_of(problem.target._bounds(), x, outcome), x)


@functools.lru_cache(_MOST_TRACES)
def in_batches(program: Specification) -> Callable[..., Values]:
    """Each has a `jit` of its own, since JAX would keep a shared one's programs, and their functions, for good."""
    return functools.partial(compiling.Program(functools.partial(_in_batches, program)), small=True)


def _in_batches(
    program: Specification, leaves: list[jax.Array], log_factors: jax.Array | None, z: jax.Array, batches: jax.Array
) -> Values:
    """The values at the first few batches of `z`. Their number is traced, so one program serves every size."""
    mesh, one = program.mesh, program.for_one_point()

    def on_device(leaves: list[jax.Array], log_factors: jax.Array | None, z: jax.Array, batches: jax.Array) -> Values:
        z = z.reshape(-1, program.batch, z.shape[1])
        if mesh is not None:
            each = program.batch // mesh.size
            z = lax.dynamic_slice_in_dim(z, lax.axis_index(mesh.axis_names) * each, each, 1)
        at_batch = jax.jit(jax.vmap(lambda point: at_point(one)(leaves, log_factors, point)))

        def add(count: int, turn: jax.Array, found: Values) -> Values:
            points = lax.dynamic_slice_in_dim(z, turn * count, count).reshape(-1, z.shape[2])

            def place(whole: jax.Array, part: jax.Array) -> jax.Array:
                return lax.dynamic_update_slice_in_dim(whole, part.reshape(count, *whole.shape[1:]), turn * count, 0)

            return jax.tree.map(place, found, at_batch(points))

        like = jax.eval_shape(at_batch, jax.ShapeDtypeStruct(z.shape[1:], z.dtype))
        found = jax.tree.map(lambda leaf: jnp.zeros((len(z), *leaf.shape), leaf.dtype), like)
        done = jnp.int32(0)
        half = 1 if program.stride % 2 else program.stride // 2
        for count in dict.fromkeys([program.stride, half, 1]):
            found = lax.fori_loop(done // count, batches // count, functools.partial(add, count), found)
            done = batches - batches % count
        found = found if mesh is None else lax.all_gather(found, mesh.axis_names, axis=1, tiled=True)
        return jax.tree.map(lambda leaf: leaf.reshape(len(z) * program.batch, *leaf.shape[2:]), found)

    return devices.on_each(mesh, on_device, leaves, log_factors, z, batches)


@functools.lru_cache(_MOST_TRACES)
def around(program: Specification, loop: Callable[..., Tree]) -> compiling.Program[Tree]:
    """`loop(values_at, *arrays)` as a program of the leaves and the arrays. `values_at` takes rows of points."""

    def run(leaves: list[jax.Array], *arrays: Array) -> Tree:
        return loop(jax.vmap(lambda point: at_point(program)(leaves, None, point)), *arrays)

    return compiling.Program(run)
