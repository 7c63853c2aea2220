import numpy as np
import pytest
from matplotlib import pyplot
from support import approx

import jaxis as jx

TAIL, BUMPS = jx.gallery.get("tail-4"), jx.gallery.get("two-bumps")


@pytest.fixture
def ax():
    figure, axes = pyplot.subplots()
    yield axes
    figure.canvas.draw()
    pyplot.close(figure)


def test_convergence_ends_at_the_estimate(ax, key):
    assert jx.plot.convergence(key, TAIL.problem, TAIL.textbook, n=2000, exact=TAIL.exact, ax=ax) is ax
    assert ax.lines[0].get_ydata()[-1] == approx(jx.estimate(key, TAIL.problem, TAIL.textbook, n=2000).value, rel=1e-4)


def test_replicates_are_all_counted(ax, key):
    assert (
        jx.plot.replicates(jx.replicate(key, TAIL.problem, TAIL.textbook, n=2000, replicates=500), TAIL.exact, ax=ax)
        is ax
    )
    assert sum(bar.get_height() for bar in ax.patches) == 500


def test_history_and_grid(ax, key):
    tuned = jx.tune(key, BUMPS.problem, steps=5)
    np.testing.assert_array_equal(jx.plot.history(tuned, ax=ax).lines[0].get_ydata(), tuned.history.relative_variance)
    ax.clear()
    assert len(jx.plot.grid(tuned.proposal, lines=16, ax=ax).collections[0].get_segments()) == 17
    assert len(jx.plot.grid(jx.Vegas(0, 1), lines=8, ax=ax).patches) == 8


def test_proposal_in_one_and_two_dimensions(ax):
    x, density = jx.plot.proposal(TAIL.problem, TAIL.textbook, limits=(0, 8), ax=ax).lines[0].get_data()
    assert np.trapezoid(density, x) == approx(1, abs=1e-3)
    ax.clear()
    assert jx.plot.proposal(BUMPS.problem, jx.Normal([0, 0], 0.5), ax=ax).collections[0].get_array().mean() == approx(
        1 / 4
    )


def test_tail_names_its_shape(ax):
    logs = -0.7 * np.log(1 - (np.arange(1000) + 0.5) / 1000)
    assert "k = 0.67" in jx.plot.tail(jx.WeightedSample(logs, logs), ax=ax).lines[1].get_label()


def test_exceedance_curve_and_its_band(ax, key):
    problem = jx.Probability(lambda x: x, jx.Normal(0, 1), [2, 0, 1])
    result = jx.estimate(key, problem, n=2000)
    t, probability = jx.plot.exceedance(problem, result, ax=ax).lines[0].get_data()
    assert list(t) == [0, 1, 2] and list(probability) == sorted(result.value, reverse=True)
    assert ax.collections[0].get_paths()[0].vertices[:, 1].max() == approx(result.interval()[1][1])
