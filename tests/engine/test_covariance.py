import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxis as jx

Z = jx.Normal(0.0, 1.0)
PLANE = jx.Normal(np.zeros(3), 1.0)


def outputs(x):
    return jnp.stack([jnp.abs(x.sum()), 1e-3 * (jnp.abs(x.sum()) + jnp.abs(x[0] - x[1])), 5 - jnp.abs(x[0] - x[1])])


@pytest.mark.parametrize(
    ("target", "options"),
    [
        (PLANE, {}),
        (PLANE, {"points": "sobol"}),
        (PLANE, {"controls": (lambda x: x @ x, 3.0), "chunk_size": 200}),
        (jx.Unnormalized(lambda x: -x @ x / 2, np.zeros(3)), {}),
    ],
)
def test_the_covariance_is_that_over_replicates(target, options, key):
    problem, proposal = jx.Expectation(outputs, target), jx.Normal(np.zeros(3), 1.2)
    run = jax.vmap(lambda key: jx.estimate(key, problem, proposal, n=512, covariance=True, **options))
    runs = run(jax.random.split(key, 2000))
    reported, seen = np.mean(runs.covariance, 0), np.cov(np.asarray(runs.value, float).T)
    assert np.abs((reported - seen) / np.sqrt(np.outer(np.diag(seen), np.diag(seen)))).max() < 0.1
    assert np.diagonal(runs.covariance, 0, 1, 2) == pytest.approx(np.asarray(runs.stderr) ** 2, rel=1e-5)


def test_solve_sees_that_a_ratio_is_exact(key):
    problem = jx.Expectation(lambda x: {"a": jnp.abs(x @ x - 2), "b": 3 * jnp.abs(x @ x - 2)}, PLANE)
    result = jx.solve(key, problem, budget=5000, covariance=True)
    gradient = np.array([3, -1])
    assert abs(gradient @ result.covariance @ gradient) < 1e-4 * result.covariance[1, 1]
    assert jx.solve(key, problem, budget=5000).covariance is None


def test_what_has_no_covariance_is_refused(key):
    with pytest.raises(TypeError, match="real outputs"):
        jx.estimate(key, jx.Expectation(lambda x: jnp.exp(1j * x), Z), n=10, covariance=True)
    with pytest.raises(ValueError, match="Quantile"):
        jx.solve(key, jx.Quantile(jnp.sum, Z, 0.1), covariance=True)
