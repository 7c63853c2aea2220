import numpy as np
import pytest
import scipy.special
from support import Compilations, assert_estimates, square

import jaxis as jx

pytestmark = pytest.mark.across_versions


def test_args_arrive_as_given_and_compile_nothing(key, precision):
    received = []
    f = jx.host_function(lambda x, *args: received.append(args) or np.ones(len(x)))

    def run(*args):
        jx.estimate(key, jx.Integral(f, 0, 1, args=args), n=10)
        assert repr(received[-1]) == repr(args)

    run(1.7e9, 1.7e9 + 30, "linear", 10**10, {"grid": np.array([0.1, 1e300])}, [1, 2.5], None)
    with Compilations() as compilations:
        run(0.1, 1e-300, "linear", -3, {"grid": np.array([0.3, 7])}, [4, 0.7], None)
    assert compilations.count == 0


@pytest.mark.parametrize(
    ("function", "error"),
    [(lambda x: np.exp(1j * x), "complex values"), (lambda x: np.ma.masked_less(x, 0.5), "masked values")],
)
def test_nothing_is_dropped_from_a_result(function, error, key):
    with pytest.raises((TypeError, ValueError), match=error):
        jx.estimate(key, jx.Integral(jx.host_function(function), 0, 1), n=100)


def test_exception_is_the_users_own_and_names_the_point(key):
    class Diverged(Exception):
        pass

    def simulate(x):
        raise Diverged("no steady state")

    with pytest.raises(Diverged, match="no steady state") as caught:
        jx.estimate(key, jx.Integral(jx.host_function(simulate, vectorized=False), 2, 3), n=10)
    assert "at the point np.float32(2." in caught.value.__notes__[0]


def test_host_function_in_batches_with_arguments(key):
    batches = []

    def bessel(x, order):
        batches.append(len(x))
        return np.stack([scipy.special.jv(order, x), x], -1)

    problem = jx.Integral(jx.host_function(bessel, shape=(2,)), 0, 2, args=(1,))
    runs = jx.replicate(key, problem, n=1000, replicates=50)
    assert (
        np.all(np.abs(runs.bias([1 - scipy.special.j0(2), 2])) < 5 * np.sqrt(runs.variance / 50))
        and runs.variance.max() < 0.01
    )
    assert batches == [50_000]


def test_host_function_of_one_point_as_a_log_density(key):
    target = jx.Unnormalized(jx.host_function(lambda x: -abs(float(x)), vectorized=False), 0.0)
    assert_estimates(
        jx.sample(key, jx.Expectation(square, target), jx.StudentT(3, 0, 1.5), n=10_000).mean(square),
        2.0,
        0.03,
    )
