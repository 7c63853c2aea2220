import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxis as jx
from jaxis.core import polynomials


def test_log_add_is_logaddexp(precision):
    a = jnp.array([0, -3, 40, -np.inf, -np.inf, 1e-3])
    b = jnp.array([0, 2, -40, 1, -np.inf, -1])
    np.testing.assert_allclose(polynomials.log_add(a, b), np.logaddexp(a, b), rtol=4 * np.finfo(precision).eps)
    assert np.all(np.isfinite(jax.grad(lambda a: polynomials.log_add(a, b).sum())(a)))


def test_log1p_keeps_the_digits_of_a_small_argument(precision):
    y = jnp.array([-0.999, -0.3, -1e-6, 1e-20, 0.4, 0.5, 1e8])
    np.testing.assert_allclose(polynomials.log1p(y), np.log1p(np.asarray(y, float)), rtol=4 * np.finfo(precision).eps)


@pytest.mark.across_versions
def test_one_scalar_draw_is_the_first_of_many(key, precision):
    """XLA rearranges the arithmetic of scalars, and not that of vectors."""
    for law in (jx.Normal(0, 1), jx.Uniform(0, 1), jx.Gamma(2, 1), jx.StudentT(3, 0, 1)):
        np.testing.assert_allclose(law.sample(key), law.sample(key, 4)[0], rtol=1e-5)


def test_the_normals_of_a_pair_are_independent_and_normal(key, precision):
    first, second = np.asarray(jx.Normal(0, 1).sample(key, 400_000), float).reshape(-1, 2).T
    for z in (first, second, (first + second) / 2**0.5):
        assert stats.kstest(z, "norm").pvalue > 1e-3
    assert abs(np.corrcoef(first**2, second**2)[0, 1]) < 5 / len(first) ** 0.5
