import jax.numpy as jnp
import numpy as np
from support import approx

import jaxis as jx

WAVE = (np.exp(1j) - 1) / 1j


def test_complex_and_real_outputs_side_by_side(key):
    problem = jx.Integral(lambda x: {"wave": jnp.exp(1j * x), "real": x + 0j, "plain": x}, 0, 1)
    for result in (jx.estimate(key, problem, n=10_000), jx.solve(key, problem, budget=10_000)):
        for name, exact in {"wave": WAVE, "real": 0.5, "plain": 0.5}.items():
            assert abs(result.value[name] - exact) < 5 * result.stderr[name] < 0.02
            assert result.log_value[name] == approx(np.log(abs(result.value[name])), abs=1e-5)
        assert result.ok and "j ± " in repr(result)
        assert result.interval()[0]["wave"].imag < result.value["wave"].imag


def test_error_is_the_typical_distance_from_the_truth(key):
    runs = jx.replicate(key, jx.Integral(lambda x: jnp.exp(1j * x), 0, 1), n=500, replicates=1000)
    assert runs.rmse(WAVE) == approx(np.mean(runs.stderrs), rel=0.1) and runs.coverage(WAVE) > 0.93
