"""Systems that can fail in several ways, each in its own units. The exact answers are those of independent inputs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import stats
from support import assert_estimates

import jaxis as jx
from jaxis.solver.search import missed_mass
from jaxis.solver.task import Allowance, Budget

INPUTS = jx.Joint({"loads": jx.Normal(np.zeros(8), 1), "parts": jx.Bernoulli(np.array([0.003] * 8 + [1e-6]))})
CHANCES = np.array([stats.norm.sf(4.6), stats.norm.sf(3) ** 2, stats.binom.sf(2, 8, 0.003), 1e-6])
"""Of a sum of six loads, of two loads together, of three parts in eight, and of a common cause."""
EXACT = 1 - np.prod(1 - CHANCES)


def score(x, units, order, bend):
    loads, parts = x["loads"][order], x["parts"]
    margins = [loads[:6].sum() / 6**0.5 - 4.6, loads[6:].min() - 3, parts[:8].sum() - 2.5, parts[8] - 0.5]
    worst = jnp.max(units * jnp.stack(margins))
    return jnp.where(bend, jnp.tanh(worst) + worst**3, worst)


def system(units=np.ones(4), order=np.arange(8), bend=False):
    return jx.Probability(score, INPUTS, args=(units, order, np.array(bend)))


@pytest.mark.parametrize("seed", range(10, 16))
def test_the_answer_does_not_depend_on_units_on_an_increasing_function_or_on_the_order(seed):
    rng = np.random.default_rng(seed)
    problem = system(10 ** rng.uniform(-3, 3, 4), rng.permutation(8), bend=bool(seed % 2))
    assert_estimates(jx.solve(jax.random.key(seed), problem, budget=60_000), EXACT, 0.03)


def test_a_tolerance_pays_for_the_search_and_the_report_lists_the_failure_modes(key):
    result = jx.solve(key, system(np.array([1e-2, 1e2, 1, 10])), rtol=0.02)
    assert_estimates(result, EXACT, 0.025)
    modes = result.report().failure_modes
    # The 56 cut sets of three parts in eight may be listed in several groups.
    names = [f"x['loads'][{i}]" for i in range(8)] + [f"x['parts'][{i}]" for i in range(9)]
    ways = dict(zip(names, np.repeat(range(4), [6, 2, 8, 1]), strict=True))
    shares = np.bincount([ways[mode.inputs[0][0]] for mode in modes], [mode.share for mode in modes])
    np.testing.assert_allclose(shares, CHANCES / EXACT, atol=0.04)
    assert [name for name, _ in modes[3].inputs] == ["x['parts'][8]"] and str(modes[0]) in result.report()


def test_single_inputs_that_the_random_rounds_overlook_are_found(monkeypatch):
    def only_the_first_input(search, count, most):
        return 6.0 * np.eye(1, search.dimension), np.full(1, search.known.log_top)

    monkeypatch.setattr(missed_mass.MissedMassSearch, "_draw_hits", only_the_first_input)

    def evaluate(z):
        """A proposal covers the failure of the first input, and those of five others are as likely."""
        fails = (z[:, 1] < -4.5) | (np.delete(z, 1, 1).max(1) > 4.5)
        return np.where(fails, 0, -np.inf), lambda: np.where(z[:, 0] > 4.5, 0, -np.inf)

    known = missed_mass.Coverage(evaluate, stats.norm.logsf(4.5), np.arange(6) == 0, log_top=0.0)
    allowance = Allowance(Budget(10**5, lambda _: None), 0, 10**5)
    with np.errstate(all="ignore"):  # As within `solve`.
        missed = missed_mass.MissedMassSearch(np.random.default_rng(0), known, allowance, 0.01).run()
    assert missed.settled and len(missed.modes.shares) == 5 and abs(missed.share - 5 / 6) < 0.03


@pytest.mark.parametrize("seed", range(8))
def test_inputs_that_a_poor_proposal_moves_by_chance_do_not_hide_a_cut_set(seed):
    chances = np.array([stats.norm.sf(4.6), stats.binom.sf(7, 30, stats.norm.sf(1.8)), stats.norm.sf(2.3) ** 3])

    def evaluate(z):
        fails = (z[:, :40].sum(1) > 4.6 * 40**0.5) | (np.sum(z[:, 40:70] > 1.8, 1) > 7) | (z[:, 70:].min(1) > 2.3)
        return np.where(fails, 0, -np.inf), lambda: np.full(len(z), -np.inf)

    known = missed_mass.Coverage(evaluate, np.log(chances.sum() / 10), np.ones(73, bool), log_top=0.0)
    allowance = Allowance(Budget(10**5, lambda _: None), 0, 10**5)
    with np.errstate(all="ignore"):
        modes = missed_mass.MissedMassSearch(np.random.default_rng(seed), known, allowance, 0.01).run().modes
    assert np.any(modes.inputs[:, 70:].all(1) & (modes.inputs.sum(1) < 10))


def test_a_budget_that_cannot_afford_the_search_is_flagged(key):
    with pytest.warns(jx.ReliabilityWarning) as caught:
        jx.solve(key, system(), budget=1500)
    assert any("not converged" in str(each.message) for each in caught)


def test_a_black_box_and_its_proposal_in_the_other_verbs(key, tmp_path):
    margin = jx.host_function(lambda x: np.maximum(100 * (x[:, 0] - 4.5), 0.01 * (x[:, 1:4].min(1) - 2.1)))
    problem = jx.Probability(margin, jx.Normal(np.zeros(5), 1))
    result, exact = jx.solve(key, problem, budget=40_000), stats.norm.sf(4.5) + stats.norm.sf(2.1) ** 3
    assert_estimates(result, exact, 0.02)
    jx.save(tmp_path / "proposal", result.proposal)
    assert_estimates(jx.estimate(key, problem, jx.load(tmp_path / "proposal"), n=20_000), exact, 0.03)


def test_a_rare_large_loss(key):
    problem = jx.Expectation(lambda x: 1 + 0.1 * x + 1e5 * (x > 4.5), jx.Normal(0, 1))
    assert_estimates(jx.solve(key, problem, rtol=0.01), 1 + 1e5 * stats.norm.sf(4.5), 0.011)


def test_tune_flags_a_common_cause(key):
    inputs = jx.Bernoulli(np.array([1e-7] + [0.02] * 30))
    problem = jx.Probability(lambda x: jnp.maximum(x[1:].sum(), 8 * x[0]), inputs, 7.5)
    with pytest.warns(jx.ReliabilityWarning, match="missed mass.*solve"):
        jx.tune(key, problem, steps=150)


@pytest.mark.filterwarnings("ignore::jaxis.ReliabilityWarning")
def test_a_sweep_in_megapascals_and_metres():
    def pose(stress):
        inputs = jx.Normal(jnp.array([stress, 0.02]), jnp.array([20, 0.002]))
        return jx.Probability(lambda x: jnp.maximum(x[0] - 300, x[1] - 0.03), inputs)

    stresses = np.linspace(190, 210, 20)
    result = jx.sweep(jax.random.key(2), pose, stresses, budget=8000)
    assert_estimates(result, stats.norm.sf((300 - stresses) / 20) + stats.norm.sf(5), 0.05)
    assert result.ok.mean() >= 0.7


def test_a_slow_drift_or_one_large_jump(key, tmp_path):
    process = jx.Process(drift_or_jump, (0.0, 0.0), 9, noise=jx.Normal(np.zeros(2), 1))
    problem = jx.Probability(lambda state: jnp.maximum(state[0] / 3 - 4, 100 * (state[1] - 4.5)), process)
    result, exact = jx.solve(key, problem, budget=60_000), stats.norm.sf(4) + 9 * stats.norm.sf(4.5)
    assert_estimates(result, exact, 0.03)
    jx.save(tmp_path / "proposal", result.proposal)
    assert "failure modes" in result.method
    assert_estimates(jx.estimate(key, problem, jx.load(tmp_path / "proposal"), n=10_000), exact, 0.05)


def test_a_hidden_state_whose_sign_is_free(key):
    seen = np.array([6.0, 5, 0, 4, 7, 0, 0, 6, 5, 0, 4, 6])
    grid, gap = np.linspace(-10, 10, 801, retstep=True)
    move, mass = stats.norm.pdf(grid[:, None], 0.9 * grid) * gap, stats.norm.pdf(grid) * gap
    for y in seen:
        mass = move @ (mass * stats.norm.pdf(y, grid**2))

    def step(state, z, t, seen):
        x = 0.9 * state[0] + z
        return x, state[1] + norm.logpdf(seen[t], x * x)

    problem = jx.Expectation(lambda state: state[1], jx.Process(step, (0.0, 0.0), len(seen), args=(seen,)), log=True)
    assert_estimates(jx.solve(key, problem), mass.sum(), 0.1)


CORRELATED = np.array([[4.0, 0.6, 0], [0.6, 1, 0], [0, 0, 0.01]])


def log_correlated(x):
    return jax.scipy.stats.multivariate_normal.logpdf(x, jnp.full(3, 5.0), CORRELATED)


def draw_correlated(key):
    return jax.random.multivariate_normal(key, jnp.full(3, 5.0), CORRELATED)


@pytest.mark.parametrize(
    "target", [jx.Unnormalized(log_correlated, np.zeros(3)), jx.Custom(draw_correlated, log_correlated)]
)
@pytest.mark.filterwarnings("ignore:heavy tail")
def test_a_target_that_is_known_only_by_its_density(target, key):
    problem = jx.Probability(lambda x: jnp.maximum(100 * (x[2] - 5.45), 0.01 * (-4 - x[0])), target)
    assert_estimates(jx.solve(key, problem, budget=100_000), 2 * stats.norm.sf(4.5), 0.04)


def drift_or_jump(state, z, t):
    return state[0] + z[0], jnp.maximum(state[1], z[1])


def test_a_quantile_of_a_process_with_two_routes(key):
    process = jx.Process(drift_or_jump, (0.0, 0.0), 9, noise=jx.Normal(np.zeros(2), 1))
    tail = stats.norm.sf(4) + 9 * stats.norm.sf(4.5)
    problem = jx.Quantile(lambda state: 1 + jnp.maximum(state[0] / 3 - 4, 100 * (state[1] - 4.5)), process, tail)
    assert_estimates(jx.solve(key, problem, budget=60_000), 1, 0.03)


def test_a_path_that_is_too_long_to_unroll_is_flagged_if_it_misses_a_jump(key, monkeypatch):
    monkeypatch.setattr("jaxis.processes.unrolled.MOST_NUMBERS", 16)
    monkeypatch.setattr("jaxis.solver.processes.cover._BLOCK_NUMBERS", 8)
    process = jx.Process(drift_or_jump, (0.0, 0.0), 16, noise=jx.Normal(np.zeros(2), 1))

    def problem(jump):
        return jx.Probability(lambda x, jump: jnp.maximum(x[0] / 4 - 4, 100 * (x[1] - jump)), process, args=(jump,))

    assert_estimates(jx.solve(key, problem(9.0), budget=40_000), stats.norm.sf(4), 0.02)
    with pytest.warns(jx.ReliabilityWarning) as caught:
        jx.solve(key, problem(4.8), budget=40_000)
    assert any("missed mass" in str(each.message) for each in caught)


def rare_loss(size):
    return jx.Expectation(lambda x, size: 1 + 0.1 * x[0] + size * (x[1] > 5.5), jx.Normal(np.zeros(3), 1), args=(size,))


def test_tune_flags_a_rare_large_loss(key):
    assert jx.tune(key, rare_loss(0.0), steps=50).ok
    with pytest.warns(jx.ReliabilityWarning) as caught:
        jx.tune(key, rare_loss(1e7), steps=50)
    assert any(str(each.message).startswith(("missed mass", "not converged")) for each in caught)


@pytest.mark.filterwarnings("ignore::jaxis.ReliabilityWarning")
def test_a_sweep_in_which_few_members_have_a_rare_large_loss(key):
    sizes = np.where(np.arange(40) % 13 == 5, 1e7, 0)
    result = jx.sweep(key, rare_loss, sizes)
    assert np.all((abs(result.value - 1 - sizes * stats.norm.sf(5.5)) < 5 * result.stderr) | ~result.ok)
    assert result.ok[sizes == 0].mean() > 0.95 and np.median(result.rel_stderr) < 1e-3
