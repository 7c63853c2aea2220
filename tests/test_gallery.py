import pytest
from support import approx, assert_estimates, relative_variance

import jaxis as jx
from jaxis import gallery


@pytest.mark.parametrize(
    ("name", "textbook", "listed"),
    [
        ("two-bumps", False, 11.55),
        ("two-bumps", True, 0.0446),
        ("ball-10", False, 400.5),
        ("ball-10", True, 1.924),
        ("ball-50", True, 5.319),
        ("sinc", False, 63.16),
        ("sinc", True, 14.51),
    ],
)
def test_worked_examples_have_their_listed_variances(name, textbook, listed, key):
    example = gallery.get(name)
    result = jx.estimate(key, example.problem, example.textbook if textbook else None, n=1e6)
    assert_estimates(result, example.exact, 0.03)
    assert relative_variance(result) == approx(listed, rel=0.1)


def test_ball_moment(key):
    example = gallery.get("ball-4-moment")
    assert_estimates(jx.estimate(key, example.problem, n=1e5), example.exact, 0.01)
