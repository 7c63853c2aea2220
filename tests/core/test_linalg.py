import jax
import jax.numpy as jnp
import numpy as np

from jaxis.core import linalg


def test_factorisations_have_the_derivatives_of_jax():
    root = np.random.default_rng(0).normal(size=(2, 4, 4)).astype("float32")

    def total(cholesky, invert):
        return jax.jit(jax.vmap(jax.grad(lambda a: jnp.sin(invert(cholesky(a @ a.T + jnp.eye(4)))).sum())))(root)

    ours, theirs = total(linalg.cholesky, linalg.inverse_lower), total(jnp.linalg.cholesky, jnp.linalg.inv)
    np.testing.assert_allclose(ours, theirs, atol=1e-5)
