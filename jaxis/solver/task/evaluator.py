"""The one holder of the user's code: coordinates in, and densities, values and gradients out.

It works in float64 within JAX's scoped switch wherever the function allows, so that units, dates and singular limits
need no care. A function compiles one small program, and a second if gradients are asked for.
"""

import contextlib
import copy
import functools
from collections.abc import Callable, Iterable
from typing import Literal

import jax
import numpy as np
from jax.sharding import Mesh

from jaxis.algorithms.gaussian import by_columns
from jaxis.algorithms.points import Points
from jaxis.core import complexes, debugging
from jaxis.core.arrays import narrow, on_host
from jaxis.core.placement import has_float64
from jaxis.core.pytree import Tree, float_type, in_float64, size, unravel
from jaxis.distributions.base import Distribution
from jaxis.distributions.bounds import inward
from jaxis.distributions.transformed import LogBox, latent_size
from jaxis.engine.hosted.batches import (
    MOST_RESPONSES,
    GradientOf,
    Values,
    evaluate_direct,
    evaluate_latent,
    log_magnitudes,
)
from jaxis.engine.hosted.evaluator import BatchEvaluator
from jaxis.engine.moments import ROUNDED
from jaxis.engine.terms import Form
from jaxis.internals import constants
from jaxis.internals.fingerprints import ask_once
from jaxis.problems import Probability, Problem, Scored
from jaxis.solver.task.budget import Budget
from jaxis.solver.task.optimal_density import OptimalDensity
from jaxis.targets.regions import Region


class _HostBox(LogBox):
    """A flat one, in NumPy's float64, that works out its axes once."""

    def _axes(self) -> tuple[np.ndarray, ...]:
        return self._known_axes

    @functools.cached_property
    def _known_axes(self) -> tuple[np.ndarray, ...]:
        return super()._axes()


class Evaluator:
    """`transform_of(problem)` carries standard normals to the problem's points. None is the target itself."""

    def __init__(
        self,
        problem: Problem,
        transform_of: Callable[[Problem], Distribution | None],
        budget: Budget,
        population: int,
        mesh: Mesh | None,
    ) -> None:
        self.budget, self.population, self.mesh, self.event = budget, population, mesh, isinstance(problem, Scored)
        self._given, self._transform_of = problem, transform_of
        self._may_narrow = float_type() == np.float32
        self._or_narrower(lambda: self._prepare(wide=has_float64() or not self._may_narrow))

    def _prepare(self, wide: bool) -> None:
        self.dtype = np.dtype(float if wide else np.float32)
        self.widened = float_type() != self.dtype
        if self.widened:
            constants.evict_all()
        with self.precision():
            self.problem = in_float64(self._given) if self.widened else self._given
            transform = self._transform_of(self.problem)
            self.dimension = ask_once(latent_size, transform or self.problem.target)
            self._use_transform(transform)
            point_like, self.self_normalized = ask_once(_of_target, self.problem.target)
        survey = self._survey
        if self.widened and survey.has_fixed_key:
            raise TypeError("a fixed key draws other numbers in float64, so the function would be another one")
        self.like: Values = survey.like._replace(x=point_like)
        self.cheap, self.may_fail = survey.cheap, survey.calls_host

    def _or_narrower(self, attempt: Callable[[], Values | None]) -> Values | None:
        """A function may insist on float32, in its loops' types or in a model that it calls."""
        if self._may_narrow:
            with contextlib.suppress(Exception):  # Any other fault comes again in float32.
                return attempt()
            debugging.raise_interrupt()
            self._may_narrow = False
            self._prepare(wide=False)
            return None
        return attempt()

    @property
    def epsilon(self) -> float:
        return float(np.spacing(np.ones((), self.dtype)))

    def precision(self) -> contextlib.AbstractContextManager[object]:
        return constants.widen() if self.widened else contextlib.nullcontext()

    def _use_transform(self, transform: Distribution | None) -> None:
        # On the device a box would be most of each program, and compiling it would double the cost of a new function.
        self.transform, self._box = transform, None
        if isinstance(transform, LogBox):
            self._box = _HostBox._make(**{name: on_host(vars(transform)[name]) for name in transform._fields})
            self._first = inward(self._box.low.astype(self.dtype), 1)
            self._last = inward(self._box.high.astype(self.dtype), -1)
        point = jax.ShapeDtypeStruct((self.dimension,), self.dtype)
        with self.precision():
            if self._box is None:
                calls = BatchEvaluator.of(evaluate_latent, (self.problem, transform), point)
            else:
                calls = BatchEvaluator.of(evaluate_direct, (self.problem,), point)
            self._survey = calls.survey()
        self._calls = calls.size_calls(self._survey, self.population, self.mesh)
        self.batch = self._calls.program.batch

    def with_transform(self, transform: Distribution | None) -> "Evaluator":
        other = copy.copy(self)
        other._use_transform(transform)
        return other

    def with_population(self, most: int) -> "Evaluator":
        """For calls with few points, which larger batches would pad."""
        other = copy.copy(self)
        other._calls = self._calls.size_calls(self._survey, min(self.population, most), self.mesh)
        other.batch = other._calls.program.batch
        return other

    def narrow(self) -> "Evaluator":
        """The same, in float32."""
        other = copy.copy(self)
        other._prepare(wide=False)
        if isinstance(other.transform, LogBox) and isinstance(self.transform, LogBox):
            other._use_transform(other.transform._replace(reach=self.transform.reach))
        return other

    @property
    def form(self) -> Form:
        """That of the engine's rows."""
        problem, like = self.problem, self.like.value
        like = jax.ShapeDtypeStruct(problem.threshold.shape, bool) if isinstance(problem, Probability) else like
        return Form(like, problem.log, self.self_normalized, may_fail=self.may_fail)

    def outputs(self, value: Tree, optimal: OptimalDensity) -> Tree:
        """What is averaged: an event's indicators in place of its score."""
        if optimal.thresholds is None:
            return value
        if optimal.mean_excesses is not None:
            return np.exp(optimal.log_outputs(value[:, None]))
        like = getattr(self.problem, "threshold", optimal.thresholds)
        return (value[:, None] > optimal.thresholds).reshape(len(value), *like.shape)

    @property
    def response_count(self) -> int:
        return min(size(complexes.one_part(self.like.value)), MOST_RESPONSES)

    def cost(self, count: int) -> int:
        return self._calls.cost(count)

    def values(
        self, z: np.ndarray, gradient: GradientOf | None = None, log_factors: np.ndarray | None = None
    ) -> Values:
        found = self._or_narrower(lambda: self._call(z, gradient, log_factors))
        self._may_narrow = False
        return self._call(z, gradient, log_factors) if found is None else found

    def _call(self, z: np.ndarray, gradient: GradientOf | None, log_factors: np.ndarray | None) -> Values:
        if self._box is None:
            return self._on_device(z, gradient, log_factors)
        x, log_slopes = self._box._along_axes(by_columns(z))
        at_limit = ((x <= self._first) | (x >= self._last)).any(1)
        x = x.clip(self._first, self._last) if at_limit.any() else x
        found = self._on_device(x, gradient, log_factors)
        found = found._replace(log_density=found.log_density + log_slopes @ np.ones(self.dimension))
        if found.gradient is not None:
            return found._replace(gradient=self._box._pull_back(z, log_slopes, found.gradient, gradient != "score"))
        mark = np.where(at_limit, ROUNDED, np.int8(0))
        mark = mark if found.mark is None else np.where(found.mark, found.mark, mark)
        return found._replace(x=unravel(x, self.like.x), mark=mark)

    def _on_device(self, z: np.ndarray, gradient: GradientOf | None, log_factors: np.ndarray | None) -> Values:
        with self.precision():
            return self._calls(z, gradient, log_factors, self.budget.spend)

    def run_loop(self, loop: Callable[..., Tree], arguments: Iterable[tuple[Tree, ...]]) -> list[Tree]:
        """`loop(values_at, *each)` on the device for each of the `arguments`, with one wait for them all."""
        with self.precision():
            return jax.device_get([self._calls.within(loop)(*narrow(each)) for each in arguments])

    def points(self, z: np.ndarray, gradient_of: OptimalDensity | Literal["score"] | None = None) -> Points:
        """With the gradient of the score or of log h, if that is asked for and JAX has it."""
        if gradient_of is None or not self.differentiates(gradient_of):
            return self.as_points(z, self.values(z))
        return self.as_points(z, self.values(z, *_request(gradient_of)))

    def log_h(self, optimal: OptimalDensity, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """With its gradient."""
        points = self.points(z, optimal)
        return optimal.log_h(points), points.gradient

    def as_points(self, z: np.ndarray, values: Values) -> Points:
        responses = values.value[:, None] if self.event else log_magnitudes(values.value, self.problem.log, len(z))
        usable = (values.log_density < np.inf) & (self.event | np.all(responses < np.inf, 1))
        responses = np.where(usable[:, None] & ~np.isnan(responses), responses, -np.inf)
        gradient = z[:, :0] if values.gradient is None else np.where(np.isfinite(values.gradient), values.gradient, 0)
        return Points(z, np.where(usable, values.log_density, -np.inf).astype(float), responses.astype(float), gradient)

    def differentiates(self, gradient_of: OptimalDensity | Literal["score"]) -> bool:
        gradient, log_factors = _request(gradient_of)
        if self.event and gradient not in ("score", "density"):
            return False
        with self.precision():
            return self._calls.differentiates(gradient, log_factors)


def _of_target(target: Distribution | Region) -> tuple[Tree, bool]:
    return target._template(), not target._facts().normalized


def _request(gradient_of: OptimalDensity | Literal["score"]) -> tuple[GradientOf, np.ndarray | None]:
    if not isinstance(gradient_of, OptimalDensity):
        return "score", None
    used = gradient_of.log_factors > -np.inf
    if not used[:-1].any():
        return "density", None
    return ("output", None) if used.tolist() == [True, False] else ("h", gradient_of.log_factors)
