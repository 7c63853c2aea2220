import contextlib
import gc
import math
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from support import Compilations, assert_estimates, identity

import jaxis as jx
from jaxis import ReliabilityWarning, Status, gallery
from jaxis.engine.hosted import batches
from jaxis.internals import fingerprints

PLANE = jx.Normal([0, 0], 1)


def bump(x, centre, sharpness):
    return jnp.exp(-sharpness * jnp.sum((x - centre) ** 2))


def bump_problem(centre=0.5, sharpness=200.0):
    return jx.Integral(bump, [0, 0], 1, args=(np.broadcast_to(np.float32(centre), 2), sharpness))


def beyond(x, distance):
    return jnp.max(jnp.abs(x)) - distance


@pytest.mark.parametrize(
    ("name", "budget", "cap"),
    [("three-peaks-6", 200_000, 2e-4), ("RP111", 30_000, 0.007), ("linear-100", 30_000, 0.002)],
)
def test_gallery_problems(name, budget, cap, key):
    example = gallery.get(name)
    result = jx.solve(key, example.problem, budget=budget)
    assert_estimates(result, example.exact, cap)
    assert 0.8 * budget < result.evaluations == sum(result.spent.values()) <= budget
    assert "mixture" in result.method and "exploring" in repr(result)


def test_evidence_of_an_ill_conditioned_posterior(key):
    example = gallery.get("regression")
    result = jx.solve(key, example.problem)
    assert abs(result.log_normalizer - example.log_normalizer) < 5 * result.log_normalizer_stderr < 0.01
    assert abs(result.value - example.exact) < 5 * result.stderr < 1e-3


def test_smooth_flat_integrand_keeps_the_untuned_proposal(key):
    result = jx.solve(key, bump_problem(sharpness=1e-3))
    assert_estimates(result, (math.sqrt(math.pi / 1e-3) * math.erf(math.sqrt(1e-3) / 2)) ** 2, 2e-6)
    assert isinstance(result.proposal, jx.Uniform)


def test_a_repeat_compiles_nothing(key):
    jx.solve(key, bump_problem())
    other_key, other = jax.random.key(1), bump_problem(0.4, 500.0)
    with Compilations() as compilations:
        result = jx.solve(other_key, other)
    assert compilations.count == 0
    assert_estimates(result, math.pi / 500, 1e-4)


def test_proposal_serves_other_verbs_and_a_nearby_problem(key, tmp_path):
    first = jx.solve(key, bump_problem(sharpness=1e4))
    jx.save(tmp_path / "proposal.npz", first.proposal)
    loaded = jx.load(tmp_path / "proposal.npz")
    assert_estimates(jx.estimate(key, bump_problem(sharpness=1e4), loaded, n=10_000), math.pi / 1e4, 0.01)
    nearby = jx.solve(key, bump_problem(0.505, 1e4), proposal=loaded)
    assert_estimates(nearby, math.pi / 1e4, 1e-4)
    assert nearby.spent["exploring"] < first.spent["exploring"]


def test_known_peaks_find_a_needle(key):
    assert_estimates(jx.solve(key, bump_problem([0.3, 0.6], 1e8), peaks=[0.3, 0.6]), math.pi / 1e8, 1e-3)


def test_tolerance_is_met_without_shrinking_the_interval():
    results = [jx.solve(jax.random.key(seed), bump_problem(), rtol=1e-4) for seed in range(20)]
    assert all(result.rel_stderr <= 1e-4 and result.evaluations < 1e6 for result in results)
    assert sum(low <= math.pi / 200 <= high for low, high in (result.interval() for result in results)) >= 16
    assert jx.solve(jax.random.key(0), bump_problem(), atol=1e-6).stderr <= 1e-6


def test_tolerance_out_of_reach_is_flagged(key):
    with pytest.warns(ReliabilityWarning, match="not converged"):
        result = jx.solve(key, bump_problem(), rtol=1e-9, budget=200_000)
    assert result.status == Status.NOT_CONVERGED and result.evaluations <= 200_000
    assert_estimates(result, math.pi / 200, 1e-3)


def test_zero_everywhere_stops_with_no_hits(key):
    with pytest.warns(ReliabilityWarning, match="no hits"):
        result = jx.solve(key, bump_problem(50.0))
    assert result.value == 0 and result.evaluations <= 200_000


def test_deep_event_with_four_branches(key):
    result = jx.solve(key, jx.Probability(beyond, PLANE, args=(9.0,)), budget=30_000)
    assert_estimates(result, 4 * stats.norm.sf(9), 0.01)


def test_impossible_event_stops_within_its_budget(key):
    with pytest.warns(ReliabilityWarning) as caught:
        result = jx.solve(key, jx.Probability(lambda x: -jnp.sum(x**2), PLANE, 1), budget=30_000)
    assert "no hits" in str(caught[0].message) and result.value == 0 and result.evaluations <= 30_000


def test_inputs_in_their_own_units_through_a_host_function(key):
    calls = []
    margin = jx.host_function(lambda x: calls.append(len(x["load"])) or x["load"] - x["strength"])
    load, strength = stats.gumbel_r(1500, 120), stats.lognorm(0.08, scale=math.exp(8.1))
    target = jx.Joint({"load": jx.Gumbel(1500, 120), "strength": jx.LogNormal(8.1, 0.08)})
    result = jx.solve(key, jx.Probability(margin, target), budget=30_000)
    assert_estimates(result, strength.expect(load.sf, lb=1000, ub=6000, epsabs=0), 0.005)
    assert sum(calls) == result.evaluations <= 30_000


def test_discrete_inputs(key):
    bits = jx.Bernoulli(np.full(30, 0.1))
    result = jx.solve(key, jx.Probability(jnp.sum, bits, 14.5), budget=100_000)
    assert_estimates(result, stats.binom.sf(14, 30, 0.1), 0.02)
    nearby = jx.solve(key, jx.Probability(jnp.sum, bits, 15.5), budget=100_000, proposal=result.proposal)
    assert_estimates(nearby, stats.binom.sf(15, 30, 0.1), 0.02)


def test_half_line_and_whole_line_with_several_outputs(key):
    def f(x):
        return jnp.array([1, -x[0]]) * x[0] ** 2 * jnp.exp(-x[0] / 2 - jnp.abs(x[1] - 40))

    assert_estimates(jx.solve(key, jx.Integral(f, [0, -np.inf], np.inf)), np.array([32, -192]), 1e-3)


def test_target_that_can_only_be_sampled(key):
    target = jx.Custom(lambda key: jax.random.poisson(key, 3.0), lambda k: jax.scipy.stats.poisson.logpmf(k, 3.0))
    result = jx.solve(key, jx.Expectation(identity, target), budget=20_000)
    assert_estimates(result, 3.0, 0.01)
    assert result.points == "iid"


def test_draws_follow_the_posterior_or_the_event(key):
    posterior = jx.solve(key, gallery.get("two-modes").problem, budget=50_000).draws
    assert len(posterior.log_weights) <= 20_000
    assert_estimates(posterior.mean(), np.full(5, 1.2), 0.03)
    failures = jx.solve(key, gallery.get("tail-4").problem, budget=30_000).draws
    assert failures.points.min() > 4
    assert_estimates(failures.mean(), stats.norm.pdf(4) / stats.norm.sf(4), 1e-3)


def test_unnormalised_target_is_searched_from_its_start(key):
    def log_density(x):
        return jnp.where(jnp.abs(x - 1e6).max() < 50, -jnp.sum((x - 1e6 - 3) ** 2) / 2, -jnp.inf)

    result = jx.solve(key, jx.Expectation(lambda x: 1.0, jx.Unnormalized(log_density, [1e6, 1e6])), budget=50_000)
    assert abs(result.log_normalizer - math.log(2 * math.pi)) < 5 * result.log_normalizer_stderr < 1e-3


def test_event_under_an_unnormalised_target(key):
    target = jx.Unnormalized(lambda x: -jnp.sum((x - 3) ** 2) / 8, [0.0, 0.0])
    assert_estimates(jx.solve(key, jx.Probability(lambda x: x[0], target, 13), budget=50_000), stats.norm.sf(5), 0.02)


def test_outputs_far_apart_in_place_and_size(key):
    def f(x):
        return {"near": bump(x, 0.2, 2000.0), "far": 1e-25 * bump(x, 0.8, 2000.0)}

    exact = {"near": math.pi / 2000, "far": 1e-25 * math.pi / 2000}
    assert_estimates(jx.solve(key, jx.Integral(f, [0, 0], 1), budget=50_000), exact, 2e-3)


@pytest.mark.parametrize("name", ["peak-4", "RP107", "four-branch"])
def test_least_budget_solves_an_easy_problem(name, key):
    problem = gallery.get(name).problem
    # An event cannot also pay for the missed-mass search, and says so.
    with pytest.warns(match="not converged") if isinstance(problem, jx.Probability) else contextlib.nullcontext():
        result = jx.solve(key, problem, budget=1000)
    assert_estimates(result, gallery.get(name).exact, 0.1)
    assert result.evaluations <= 1000


@pytest.mark.parametrize(("name", "budget"), [("RP25", 1000), ("three-peaks-6", 3000), ("lognormal-sum-10", 10_000)])
@pytest.mark.filterwarnings("ignore::jaxis.ReliabilityWarning")
def test_a_thin_search_is_right_or_flagged(name, budget):
    example = gallery.get(name)
    for seed in range(6):
        result = jx.solve(jax.random.key(seed), example.problem, budget=budget)
        assert not result.ok or abs(result.value - example.exact) < 5 * result.stderr


@pytest.mark.filterwarnings("ignore::jaxis.ReliabilityWarning")
def test_a_thin_search_along_a_long_curved_edge_is_right_or_flagged():
    problem, exact = jx.Probability(jnp.sum, jx.Exponential(np.ones(4)), 30), stats.gamma.sf(30, 4)
    results = [jx.solve(jax.random.key(seed), problem, budget=4000) for seed in range(12)]
    assert all(not result.ok or abs(result.value - exact) < 3 * result.stderr for result in results)


def test_a_loose_tolerance_costs_little_unless_the_problem_is_hard(key):
    easy, hard = (jx.solve(key, gallery.get(name).problem, rtol=0.05) for name in ("RP107", "rosenbrock-9"))
    assert_estimates(easy, gallery.get("RP107").exact, 0.05)
    assert_estimates(hard, 1.0, 0.05)
    assert easy.evaluations < 9000 and "flow" in hard.method


def test_programs_of_old_functions_are_let_go(key):
    def f(x):
        return x

    jx.solve(key, jx.Integral(f, 0, 1), budget=1000)
    gone = weakref.ref(f)
    del f
    of_programs = batches.in_batches, batches.at_point, batches.survey, batches.differentiates
    for cache in (*of_programs, fingerprints._answer):
        cache.cache_clear()  # As happens once enough others have come.
    gc.collect()
    assert gone() is None


def test_heavy_tailed_target_with_no_quantiles(key):
    def draw(key):
        normals = jax.random.normal(key, (4,))
        return normals[0] / jnp.sqrt(jnp.mean(normals[1:] ** 2))

    target = jx.Custom(draw, jx.StudentT(3, 0, 1).log_prob)
    assert_estimates(jx.solve(key, jx.Probability(identity, target, 300), budget=50_000), stats.t(3).sf(300), 0.005)


def test_a_signed_integrand_has_signed_bins(key):
    result = jx.solve(key, jx.Integral(lambda x: jnp.sin(x) + 0.5, 0, 2 * np.pi), budget=50_000)
    density = result.draws.histogram(4, (0, 2 * np.pi)).density
    assert density[3] / density[0] == pytest.approx((np.pi / 4 - 1) / (np.pi / 4 + 1), abs=0.02)


def test_an_integral_that_cancels_says_so(key):
    assert "atol" in repr(jx.solve(key, jx.Integral(jnp.sin, 0, 2 * np.pi), budget=5000))


@pytest.mark.parametrize("options", [{"budget": 30_000}, {"rtol": 0.01}])
def test_a_given_peak_counts_however_narrow(options, key):
    """A line along one axis, on a continuum."""
    problem = jx.Integral(line_on_a_plane, [0, 0], [3, 1])
    assert_estimates(jx.solve(key, problem, peaks=[math.e, 0.4], **options), 3.5, 0.01)


def line_on_a_plane(x):
    return 1 + x[1] * jax.scipy.stats.norm.pdf(x[0], math.e, 1e-9)
