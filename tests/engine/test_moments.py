import jax
import numpy as np
import pytest

from jaxis.engine import moments

pytestmark = pytest.mark.across_versions


@pytest.mark.parametrize(
    ("batch", "rows", "count"),
    [(1, 1, 131_072), (13, 1, 10_000), (1, 3, 40_001), (300, 2, 100), (2, 12, 33_000)],
)
def test_moments_of_a_chunk_agree_with_numpy(batch, rows, count):
    rng = np.random.default_rng(count)
    logs, values = (
        rng.normal(size=(batch, 1, count)).astype("f"),
        rng.normal(1, 2, (batch, rows, count)).astype("f"),
    )
    m = jax.jit(jax.vmap(lambda a, b: moments.of_chunk(moments.scaled_rows(a, b), 1, None, 64, 0)))(logs, values)
    terms = np.exp(logs.astype(float)) * values / 2.0 ** np.asarray(m.exponent)[..., None]
    centred = terms - terms.mean(-1, keepdims=True)
    np.testing.assert_allclose(m.mean + m.mean_rest, terms.mean(-1), rtol=1e-4, atol=1e-7)
    np.testing.assert_allclose(m.variance, terms.var(-1), rtol=1e-4)
    np.testing.assert_allclose(m.magnitude, np.abs(terms).mean(-1), rtol=1e-4)
    np.testing.assert_allclose(m.covariance[..., 0], (centred * centred[:, -1:]).mean(-1), rtol=1e-3, atol=1e-7)
