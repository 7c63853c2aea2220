import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from support import Compilations, assert_estimates

import jaxis as jx

Z = jx.Normal(0.0, 1.0)


def assert_members(result, exact, cap, which=slice(None)):
    """Nearly all are unflagged, and those lie within 5 reported errors, which are below the cap."""
    value, stderr, ok = (np.asarray(field)[which] for field in (result.value, result.stderr, result.ok))
    exact = np.asarray(exact)[which]
    assert ok.mean() > 0.95
    assert np.all(np.abs(value - exact)[ok] <= 5 * stderr[ok]) and np.all(stderr[ok] <= cap * np.abs(exact[ok]))


def series(load):
    """Two branches in opposite directions, and two that overlap."""
    inputs = jx.Normal(jnp.array([load, 0, 0]), 1.0)
    return jx.Probability(lambda x: jnp.maximum(x[0] + 0.5 * jnp.maximum(x[1], x[2]) - 7, -x[0] - 7), inputs)


def chance_of_series(loads):
    z = np.linspace(-10, 10, 2001)
    density = 2 * stats.norm.pdf(z) * stats.norm.cdf(z)
    return stats.norm.sf(7 - z / 2 - loads[:, None]) @ density * 0.01 + stats.norm.sf(7 + loads)


@pytest.mark.filterwarnings("ignore::jaxis.ReliabilityWarning")
def test_a_fragility_curve_in_any_order_with_true_error_bars(key):
    loads = np.random.default_rng(0).permutation(np.linspace(-3, 7, 400))
    exact, result = chance_of_series(loads), jx.sweep(key, series, loads)
    assert_members(result, exact, 0.015)
    low, high = result.interval()
    assert 0.92 < np.mean((low < exact) & (exact < high)) < 0.98 and result.evaluations <= 5000 * 400
    with Compilations() as compiled:
        jx.sweep(jax.random.key(1), series, loads)
    assert compiled.count == 0


@pytest.mark.filterwarnings("ignore::jaxis.ReliabilityWarning")
def test_a_system_that_fails_only_when_both_parts_do(key):
    def pose(level):
        return jx.Probability(lambda x: 0.8 * x[0] + 0.6 * x[1:].min(), jx.Normal(np.zeros(3), 1), level)

    levels, z = np.linspace(1, 2.5, 100), np.linspace(-10, 10, 2001)
    exact = stats.norm.sf((levels[:, None] - 0.8 * z) / 0.6) ** 2 @ stats.norm.pdf(z) * 0.01
    assert_members(jx.sweep(key, pose, levels), exact, 0.05)


def test_a_slow_tail_is_not_cut_off_and_a_divergent_one_is_flagged(key):
    powers = np.array([1, 1.1, 1.2, 1.4, 2, 2.5, 3, 4])
    with pytest.warns(jx.ReliabilityWarning, match="1 of 8"):
        result = jx.sweep(key, lambda power: jx.Integral(lambda x: (1 + x) ** -power, 0, np.inf), powers)
    assert_members(result, np.append(np.inf, 1 / (powers[1:] - 1)), 0.01, slice(1, None))


def test_a_table_of_limits_and_resonances_to_a_tolerance_with_one_bad_row(key):
    def pose(row):
        return jx.Integral(lambda x: jnp.prod(1 / ((x - row["centre"]) ** 2 + 1e-4)), jnp.zeros(2), row["top"])

    table = pd.DataFrame({"centre": np.linspace(0.1, 1.2, 60), "top": np.tile([1.0, 2.0], 30)})
    exact = (100 * (np.arctan(100 * (table["top"] - table["centre"])) + np.arctan(100 * table["centre"]))) ** 2
    table.loc[7, "top"] = np.nan
    with pytest.warns(jx.ReliabilityWarning, match="(?s)1 of 60 members.*member 7: high"):
        result = jx.sweep(key, pose, table, rtol=1e-3, progress=True)
    assert_members(result, exact, 1.001e-3, np.arange(60) != 7)
    assert result.flags[7] == jx.Status.NOT_FINITE and "not finite: member 7" in str(result)
    assert len(jx.plot.sweep(table["centre"], result).lines) == 2


@pytest.mark.filterwarnings("ignore::jaxis.ReliabilityWarning")
def test_a_narrow_line_far_out_on_one_axis_is_found(key):
    def pose(centre):
        return jx.Expectation(lambda v: 0.003 / np.pi / ((centre - v) ** 2 + 0.003**2), Z)

    centres = np.linspace(-5, 5, 100)
    result, exact = jx.sweep(key, pose, centres), special.voigt_profile(centres, 1, 0.003)
    assert result.ok.mean() > 0.85
    assert_members(result, exact, 0.02, np.asarray(result.ok))


def test_posteriors_with_two_modes_give_evidences_and_means(key):
    def pose(gap):
        posterior = jx.Unnormalized(lambda x: jnp.logaddexp(-((x - gap) ** 2) / 2, -((x + gap) ** 2) / 2 - 1), 0.0)
        return jx.Expectation(lambda x: {"mean": x}, posterior)

    gaps = np.linspace(2.5, 5, 50)
    result = jx.sweep(key, pose, gaps)
    assert np.all(np.abs(result.value["mean"] - gaps * np.tanh(0.5)) < 5 * result.stderr["mean"])
    assert np.all(result.stderr["mean"] < 0.03)
    assert np.all(np.abs(result.log_normalizer - np.log((1 + np.exp(-1)) * np.sqrt(2 * np.pi))) < 0.005)


def test_a_payoff_that_is_zero_nearly_everywhere_and_underflows(key):
    def pose(strike):
        return jx.Expectation(
            lambda x: jnp.log(jnp.maximum(x.sum() / 2 - strike, 0)) - 200, jx.Normal(np.zeros(4), 1), log=True
        )

    strikes = np.linspace(0, 7, 60)
    result = jx.sweep(key, pose, strikes)
    exact = np.log(stats.norm.pdf(strikes) - strikes * stats.norm.sf(strikes)) - 200
    assert np.all(np.abs(result.log_value - exact) < 5 * result.rel_stderr) and np.all(result.rel_stderr < 0.01)


def test_what_the_device_cannot_serve_goes_to_solve_and_compiles_once(key):
    def pose(date):
        return jx.Expectation(lambda x: jnp.cos(x * (date - 2_459_000)), Z)

    dates = 2_459_000 + np.linspace(0.01, 0.5, 10)
    with Compilations() as compiled:
        result = jx.sweep(key, pose, dates)
    errors = result.value - np.exp(-((dates - 2_459_000) ** 2) / 2)
    assert result.ok.all() and np.linalg.norm(errors) < 5 * np.linalg.norm(result.stderr) < 2e-3
    assert compiled.count < len(dates)


def test_a_simulator_takes_no_more_calls_than_its_budget(key):
    calls = []
    simulator = jx.host_function(lambda x, power: calls.append(len(x)) or special.expit(x) ** power)
    result = jx.sweep(
        key, lambda power: jx.Expectation(simulator, jx.Uniform(-1, 1), args=(power,)), [1.0] * 9, budget=2000
    )
    assert_members(result, np.full(9, 0.5), 1e-3)
    assert sum(calls) == result.evaluations <= 18_000


@pytest.mark.parametrize(
    ("pose", "values", "error", "words"),
    [
        (lambda t: jx.Probability(jnp.sum, Z, t if t > 0 else 0), [1.0, 2.0], TypeError, "cannot trace pose"),
        (lambda t: jx.Probability(jnp.sum, stats.norm(t)), [1.0, 2.0], TypeError, "cannot trace pose"),
        (lambda t: jx.Quantile(jnp.sum, Z, t), [0.1, 0.2], TypeError, "not Quantile"),
        (series, {"a": [1, 2], "b": [1, 2, 3]}, ValueError, "one number of rows"),
        (series, [[1.0, 2.0], [3.0]], ValueError, "unequal length"),
        (series, pd.DataFrame({"name": ["a", "b"]}), TypeError, "name.*must hold numbers"),
        (series, {"load": np.ma.masked_invalid([1.0, np.nan])}, ValueError, "masked array"),
        (series, pd.DataFrame([[1.0, 2.0]], columns=["load", "load"]), ValueError, "more than one column.*load"),
        (series, 3.0, ValueError, "leading axis"),
        (series, np.zeros(0), ValueError, "at least one row"),
    ],
)
def test_bad_input_names_its_cause(pose, values, error, words, key):
    with pytest.raises(error, match=words):
        jx.sweep(key, pose, values)


def test_impossible_rows_are_flagged_and_ties_are_kept(key):
    def at_least(row):
        return jx.Probability(jnp.sum, jx.Bernoulli(jnp.full(4, row["chance"])), row["threshold"])

    chances, counts = np.append(np.full(11, 0.5), 1.5), np.arange(12) % 3 + 1
    with pytest.warns(jx.ReliabilityWarning, match="1 of 12 members"):
        result = jx.sweep(key, at_least, {"chance": chances, "threshold": counts - 1e-9})
    assert not result.ok[-1]
    assert_members(result, stats.binom.sf(counts - 1, 4, 0.5), 0.03, slice(11))


@pytest.mark.parametrize("count", [3, 30])
def test_the_proposals_differentiate_a_likelihood_that_is_summed_over_subjects(count, key):
    def subject(y, spread=2.0):
        return jx.Expectation(lambda x: -8 * jnp.sum((y - x) ** 2), jx.Normal(jnp.zeros(2), spread), log=True)

    seen = np.random.default_rng(0).normal(0, 3, (count, 2)).astype("float32")
    proposals, keys = jx.sweep(key, subject, seen).proposals, jax.random.split(key, count)

    def log_likelihood(spread):
        runs = jax.vmap(lambda key, y, q: jx.estimate(key, subject(y, spread), q, n=2000))(keys, seen, proposals)
        return runs.log_value.sum(), runs

    slope, runs = jax.grad(log_likelihood, has_aux=True)(2.0)
    variance = 4 + 1 / 16
    assert slope == pytest.approx(np.sum(2 * (seen**2 / variance - 1) / variance), rel=0.01, abs=0.02)
    assert runs.ok.all() and runs.rel_stderr.max() < 0.02


def test_the_proposals_of_events(key):
    def pose(level):
        return jx.Probability(jnp.max, jx.LogNormal(jnp.zeros(2), 1.0), jnp.exp(level))

    levels = np.linspace(3, 5, 12, dtype="float32")
    runs = jax.vmap(lambda level, q: jx.estimate(key, pose(level), q, n=10_000))(
        levels, jx.sweep(key, pose, levels).proposals
    )
    assert_estimates(runs, 1 - stats.norm.cdf(levels.astype(float)) ** 2, 0.04)
