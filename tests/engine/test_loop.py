"""Seeded checks of what must not matter. Parameters are traced, so each property compiles once or twice."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from support import approx, identity

import jaxis as jx
from jaxis.engine.loop import Loop, index_words
from jaxis.engine.points import point_set

TARGET, PROPOSAL = ([0.0, 1.0], 1.0), ([0.5, 0.5], 1.5)


def wavy(x, scale=1.0):
    return scale * (2 + jnp.sin(x[0]) * x[1])


def test_scaling_f_scales_the_estimate(key):
    def at(scale):
        return jx.estimate(key, jx.Expectation(wavy, jx.Normal(*TARGET), args=(scale,)), jx.Normal(*PROPOSAL), n=5000)

    base, rng = at(1.0), np.random.default_rng(0)
    for scale in rng.choice([-1, 1], 25) * 10 ** rng.uniform(-30, 30, 25):
        scaled = at(scale)
        assert scaled.value == approx(scale * float(base.value), rel=1e-5, abs=0)
        assert scaled.stderr == approx(abs(scale) * float(base.stderr), rel=1e-4, abs=0)


def test_shifting_a_log_density_changes_nothing(key, precision):
    def log_density(x, shift):
        return shift - jnp.sum(x**2) / 2

    def at(shift):
        return jx.estimate(
            key,
            jx.Expectation(wavy, jx.Unnormalized(log_density, [0, 0], args=(shift,))),
            jx.Normal(*PROPOSAL),
            n=5000,
        )

    base = at(0.0)
    for shift in [-1000.0, 1000.0, *np.random.default_rng(0).uniform(-1000, 1000, 10)]:
        shifted = at(shift)
        np.testing.assert_allclose([shifted.value, shifted.ess], [base.value, base.ess], rtol=1e-5)
        assert shifted.stderr == approx(base.stderr, rel=1e-3)
        assert shifted.log_normalizer - shift == approx(base.log_normalizer, abs=3e-4)


@pytest.mark.parametrize(("points", "normalized"), [("iid", True), ("iid", False), ("sobol", True)])
def test_chunk_size_changes_nothing(points, normalized, key):
    target = jx.Normal(*TARGET) if normalized else jx.Unnormalized(jx.Normal(*TARGET).log_prob, [0, 0])
    proposal = jx.Defensive(jx.Normal(*PROPOSAL), jx.Normal(*TARGET))
    whole, cut = (
        jx.estimate(key, jx.Expectation(wavy, target), proposal, n=40_009, points=points, chunk_size=size)
        for size in (None, 777)
    )
    np.testing.assert_allclose([cut.value, cut.ess], [whole.value, whole.ess], rtol=2e-6)
    assert cut.stderr == approx(whole.stderr, rel=2e-3)
    assert cut.khat == approx(whole.khat, abs=1e-3 if normalized else 0.05)


def test_adding_an_output_changes_no_other(key):
    def more(x):
        return wavy(x), 1e25 * x[0] ** 2, 1e-25 * (x[1] > 2)

    alone, among = (
        jx.estimate(key, jx.Expectation(f, jx.Normal(*TARGET)), jx.Normal(*PROPOSAL), n=5000) for f in (wavy, more)
    )
    np.testing.assert_allclose([among.value[0], among.stderr[0]], [alone.value, alone.stderr], rtol=1e-6)


@pytest.mark.parametrize("points", ["iid", "sobol"])
def test_a_replicate_is_an_estimate_with_a_folded_key(points, key):
    problem, proposal = jx.Expectation(wavy, jx.Normal(*TARGET)), jx.Normal(*PROPOSAL)
    runs = jx.replicate(key, problem, proposal, n=5000, replicates=521, points=points)
    for i in (0, 17, 520):
        one = jx.estimate(jax.random.fold_in(key, i), problem, proposal, n=5000, points=points)
        np.testing.assert_allclose(runs.values[i], one.value, rtol=1e-6)
        np.testing.assert_allclose(runs.stderrs[i], one.stderr, rtol=1e-3)
    assert len(set(np.asarray(runs.values).tolist())) > 400


def test_legacy_and_typed_keys_agree_and_other_generators_work():
    problem = jx.Expectation(identity, jx.Uniform(0, 1))
    keys = jax.random.key(3), jax.random.PRNGKey(3), jax.random.key(3, impl="rbg")
    typed, legacy, other = (jx.estimate(key, problem, n=1000) for key in keys)
    assert typed.value == legacy.value and abs(other.value - 0.5) < 5 * other.stderr < 0.05


@pytest.mark.filterwarnings("ignore:not converged")
def test_tuning_and_estimation_share_no_draws(key):
    seen = []
    f = jx.host_function(lambda x: seen.append(x) or 1 + x[:, 0] ** 2)
    problem, start = jx.Expectation(f, jx.Normal(*TARGET)), jx.Normal(*TARGET)

    def points(verb, **options):
        seen.clear()
        result = jax.block_until_ready(verb(key, problem, start, n=300, **options))
        assert result.evaluations == sum(map(len, seen))
        return {tuple(point) for point in np.concatenate(seen)}

    # An optimiser that stands still keeps the proposal, so shared noise would give shared points.
    tuning = points(jx.tune, steps=4, optimizer=optax.sgd(0.0))
    assert len(tuning) == sum(map(len, seen)) > 1200
    assert not tuning & (points(jx.estimate) | points(jx.replicate, replicates=7))


def test_draws_past_two_to_the_32_are_new():
    problem = jx.Expectation(identity, jx.Uniform(0, 1))

    @jax.jit
    def points(start):
        loop = Loop(problem, None, point_set("iid", 2**33), total_draws=0, chunk_size=3, keep=True)
        return loop.run(jnp.zeros(2, jnp.uint32), 12, start)[1][0]

    first, across, after = (np.asarray(points(index_words(start))) for start in (0, 2**32 - 4, 2**32))
    np.testing.assert_array_equal(across[4:], after[:8])
    assert not set(first) & set(across)
