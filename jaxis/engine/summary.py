"""From the moments of the terms to an estimate, its error and its diagnostics."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxis.core.linalg import product
from jaxis.core.pytree import float_type, size, unravel
from jaxis.diagnostics import pareto
from jaxis.diagnostics.status import LEAST_ESS, Status, flag
from jaxis.engine.loop import Doubts, Tally
from jaxis.engine.moments import LOG_TWO, MOST_TAIL_ROWS, Moments, times_power_of_two
from jaxis.engine.points import PointSet
from jaxis.engine.terms import Form

_LANES_PER_TAIL_TERM = 8
_NEGLIGIBLE = 0.25
"""A bias below this share of the error takes less than a point off an interval's coverage."""
_SHIFT_ERRORS, _ROUNDED_ERRORS = 1.5, 3.0
"""How many errors a bound on rounding must exceed to raise the flag. Both bounds are seldom reached."""
_ORDINARY_WIDTHS = 100
"""A bounded integrand has about one float's width of its mass beside a limit, and a singular one far more."""


def conclude(tally: Tally, form: Form, points: PointSet, doubts: Doubts) -> dict[str, Any]:
    """The fields of an `Estimate`."""
    fields = summarize(tally, form, points, doubts)
    khat, heavy = _tail(tally.moments.lanes, _suspects(tally.moments, form, points.n), form, points.n)
    return {**fields, "khat": khat, "status": fields["status"] | heavy}


def summarize(tally: Tally, form: Form, points: PointSet, doubts: Doubts) -> dict[str, Any]:
    """The same, apart from what needs the Pareto fit."""
    raw, outputs = tally.moments, size(form.value)
    n, eps = jnp.asarray(points.n, float_type()), jnp.finfo(float_type()).eps
    m = raw._replace(mean=raw.mean + raw.mean_rest)
    m = _without_controls(m, form, n) if form.control_count else m
    hit = raw.peak[:outputs] != 0
    # Rounding in the log densities is shared by all draws, so no n averages it away.
    rounding = eps * raw.magnitude * (4 + jnp.abs(raw.exponent * LOG_TWO) if doubts.weighted or form.log else 0.5)
    fields: dict[str, Any] = {}

    if tally.pivot is None:
        mean, exponent = m.mean[:outputs], m.exponent[:outputs]
        errors = jnp.maximum(_error(m, points, form.boolean), rounding)
        error = errors[:outputs]
        value, log_value = times_power_of_two(mean, exponent), jnp.log(jnp.abs(mean)) + exponent * LOG_TWO
        relative = error / jnp.abs(mean)
        log_total = jnp.log(n)
    else:
        weight, exponent = m.mean[-1], m.exponent[:outputs] - m.exponent[-1]
        fields["log_normalizer"] = jnp.log(weight) + m.exponent[-1] * LOG_TWO
        errors, log_total = jnp.maximum(_error(m, points, False), rounding), jnp.log(n) + fields["log_normalizer"]
        fields["log_normalizer_stderr"] = errors[-1] / weight
        weight = jnp.where(weight == 0, 1, weight)
        ratio = m.mean / weight
        value = tally.pivot + times_power_of_two(ratio[:outputs], exponent)
        centred = tally.pivot != 0  # Otherwise the value may have underflowed.
        log_value = jnp.log(jnp.abs(jnp.where(centred, value, ratio[:outputs]))) + ~centred * exponent * LOG_TWO
        error = _error(_minus(m, lax.stop_gradient(ratio)[:, None], slice(-1, None)), points, False)[:outputs] / weight
        error = jnp.maximum(error, rounding[:outputs] / weight)
        relative = jnp.maximum(jnp.exp(jnp.log(error) + exponent * LOG_TWO - log_value), eps / 2)
        hit |= centred
    stderr = jnp.maximum(times_power_of_two(error, exponent), jnp.abs(value) * eps / 2)

    # ESS = (sum |t|)² / sum t². Self-normalised estimates report that of the weights.
    ess = n * raw.magnitude**2 / (raw.variance + lax.stop_gradient(raw.mean) ** 2)
    least_ess = jnp.min(jnp.where(_judged(form) & (raw.peak != 0), ess, jnp.inf))
    least_ess = jnp.where(least_ess == jnp.inf, 0, jnp.minimum(least_ess, n))
    # A failed draw moves a probability by at most its weight.
    spoiled = raw.log_failed - log_total > jnp.min(jnp.log(_NEGLIGIBLE * error) + exponent * LOG_TWO)
    value, stderr, log_value, relative = (jnp.where(spoiled, jnp.nan, x) for x in (value, stderr, log_value, relative))
    broken = ~jnp.all(jnp.isfinite(raw.variance)) | ~jnp.all(jnp.isfinite(value) | jnp.isfinite(log_value))
    status = (
        flag(Status.NO_HITS, ~jnp.all(hit))
        | flag(Status.FEW_EFFECTIVE_DRAWS, (least_ess > 0) & (least_ess < LEAST_ESS))
        | flag(Status.NOT_FINITE, broken)
        | flag(Status.SUPPORT_NOT_COVERED, doubts.uncovered)
        | flag(Status.ROUNDING, _too_coarse(raw, form, doubts, errors, n))
    )
    shaped = {
        "value": value,
        "stderr": stderr,
        "log_value": log_value,
        "rel_stderr": jnp.where(hit, relative, jnp.inf),
    }
    return {
        **fields,
        **{name: unravel(flat, form.value) for name, flat in shaped.items()},
        "ess": least_ess if tally.pivot is None else jnp.where(raw.peak[-1] == 0, 0, jnp.minimum(ess[-1], n)),
        "nonfinite": raw.nonfinite,
        "dof": jnp.asarray(degrees_of_freedom(form, points), float_type()),
        "status": status,
    }


def degrees_of_freedom(form: Form, points: PointSet) -> Any:
    return points.dof - form.control_count if points.name == "iid" else points.dof


def _too_coarse(m: Moments, form: Form, doubts: Doubts, errors: jax.Array, n: jax.Array) -> jax.Array:
    """Whether rounding may have moved some row's mean by more than its error."""
    shifted = doubts.coarseness * jnp.sqrt(m.variance) > _SHIFT_ERRORS * errors
    # A draw or two may reach a limit by chance, and each axis has a float's width of mass beside each of its own.
    by_chance = 2 * m.peak / n + _ORDINARY_WIDTHS * doubts.dimension * jnp.finfo(n.dtype).eps * m.magnitude
    changed = m.rounded - by_chance > _ROUNDED_ERRORS * errors
    return jnp.any(_judged(form) & (shifted | changed)) | (doubts.coarseness > 1)


def _error(m: Moments, points: PointSet, jumps: bool) -> jax.Array:
    """The standard error of each row's mean."""
    n = jnp.asarray(points.n, float_type())
    if points.name == "iid":
        return jnp.sqrt(m.variance / (n - 1))
    variance = jnp.sum(m.group_offset**2, -1) * points.groups / (points.groups - 1)
    if jumps:
        # An indicator's edge cuts at least one stratum, yet every group may fall on the same side of it.
        typical_term = (m.variance + lax.stop_gradient(m.mean) ** 2) / jnp.where(m.magnitude == 0, 1, m.magnitude)
        variance = jnp.maximum(variance, jnp.minimum((typical_term / n) ** 2 * points.groups / 4, m.variance / n))
    return jnp.sqrt(variance)


def _minus(m: Moments, coefficients: jax.Array, block: slice) -> Moments:
    """The spread of each row once `coefficients` times the paired rows in `block` are taken off it."""
    paired = m.covariance.shape[1]
    with_block = m.covariance[-paired:][block]
    covariance = m.covariance - product(coefficients, with_block)
    variance = m.variance - jnp.sum(coefficients * (m.covariance + covariance)[:, block], -1)
    return m._replace(
        variance=jnp.maximum(variance, 4 * jnp.finfo(variance.dtype).eps * m.variance),
        covariance=covariance,
        group_offset=m.group_offset - product(coefficients, m.group_offset[-paired:][block]),
    )


def _without_controls(m: Moments, form: Form, n: jax.Array) -> Moments:
    """Regresses every row on the controls, and keeps what they do not explain."""
    block = slice(0, form.control_count)
    own = slice(size(form.value), size(form.value) + form.control_count)
    spread = jnp.sqrt(m.variance[own])
    unit = jnp.where(spread > 16 * jnp.finfo(spread.dtype).eps * m.magnitude[own], 1 / spread, 0)
    # A mixture's components are collinear, hence the pseudo-inverse.
    correlation = m.covariance[own, block] * jnp.outer(unit, unit)
    inverse = jnp.linalg.pinv(correlation, rtol=100 * jnp.finfo(unit.dtype).eps, hermitian=True)
    coefficients = product(m.covariance[:, block] * unit, inverse) * unit
    excess = m.mean[own] - times_power_of_two(form.known_means(), -m.exponent[own])
    rest = _minus(m, coefficients, block)
    # The fit uses up degrees of freedom, and its own error grows as the controls' means miss their known values.
    leverage = product(excess * unit, product(inverse, excess * unit))
    inflation = lax.stop_gradient((1 + leverage) * (n - 1) / (n - 1 - jnp.sum(inverse * correlation)))
    return rest._replace(
        mean=m.mean - product(coefficients, excess),
        variance=rest.variance * inflation,
        covariance=rest.covariance * inflation,
        group_offset=rest.group_offset * jnp.sqrt(inflation),
    )


def _judged(form: Form) -> jax.Array:
    """The rows that the diagnostics look at: all but the controls."""
    row = jnp.arange(size(form.value) + form.paired) - size(form.value)
    return (row < 0) | (row >= form.control_count)


def _suspects(m: Moments, form: Form, n: Any) -> jax.Array:
    """Which sets of lanes may hold a heavy tail."""
    found = _judged(form) & pareto.worth_fitting(m.peak, m.magnitude, m.variance, jnp.asarray(n, float_type()))
    return found if len(found) <= MOST_TAIL_ROWS else jnp.any(found, keepdims=True)


def _tail(lanes: jax.Array, suspected: jax.Array, form: Form, n: Any) -> tuple[jax.Array, jax.Array]:
    """The largest Pareto shape among the rows, and the flag for it."""
    count = jnp.asarray(n, float_type())
    exact = isinstance(n, int) and n <= lanes.shape[-1]
    most = lanes.shape[-1] // _LANES_PER_TAIL_TERM
    length = pareto.tail_length(n) if exact else min(pareto.tail_length(n), most) if isinstance(n, int) else most // 2
    wanted = None if isinstance(n, int) else jnp.ceil(jnp.minimum(count / 5, 3 * jnp.sqrt(count))).astype(jnp.int32)
    shapes = jax.vmap(lambda row: pareto.shape_of_tail(jnp.abs(row), length, wanted))(lanes)
    shapes = jnp.where(_judged(form), shapes, jnp.nan) if len(shapes) > 1 else shapes
    return jnp.nanmax(shapes), flag(Status.HEAVY_TAIL, jnp.any(suspected & (shapes > pareto.threshold(count))))


def tail_flags(m: Moments, form: Form, n: int) -> jax.Array:
    """The heavy-tail flag for a batch of replicates. A fit costs more than the draws, so only suspects get one."""
    suspected = jax.vmap(lambda one: _suspects(one, form, n))(m)

    def fit_next(state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        waiting, flags = state
        i = jnp.argmax(waiting)
        lanes = m.lanes[i] * waiting[i]  # Or else XLA would hoist a lone replicate's fit out of the loop.
        return waiting.at[i].set(False), flags.at[i].set(_tail(lanes, suspected[i], form, n)[1])

    start = jnp.any(suspected, -1), jnp.zeros(len(suspected), jnp.int32)
    return lax.while_loop(lambda state: jnp.any(state[0]), fit_next, start)[1]
