"""A score is taken apart at its minima and maxima, however they are written, and its event stays the same."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxis.internals.margins import Margins

pytestmark = pytest.mark.across_versions
POINTS = np.random.default_rng(0).normal(size=(256, 3)).astype("float32")
SCORES = {
    "minimum": (lambda x: jnp.minimum(x[0], 5 * x[1]) + 0.5, True),
    "cut sets": (lambda x: jnp.maximum(jnp.stack([x[0], 9 * x[1]]).min(), x[2] - 1), True),
    "limit states": (jax.jit(lambda x: 0.2 - jnp.max(jnp.array([x[0], x[1] * x[2]]))), True),
    "negated": (lambda x: -x.max(), True),
    "two of three": (lambda x: jnp.sort(x)[-2] - 0.1, True),
    "series": (lambda x: -jnp.minimum(x[0], x[1]), False),
    "counts": (lambda x: 1.0 * jnp.minimum(jnp.sum(x > 0), 2), False),
}


@pytest.mark.parametrize(("score", "takes_least"), SCORES.values(), ids=SCORES)
def test_the_event_is_the_same_in_any_units(score, takes_least):
    rng = np.random.default_rng(1)
    margins = Margins(lambda margin: margin * 10 ** rng.uniform(-3, 3, margin.shape))
    both = jax.jit(jax.vmap(lambda x: (margins.of(score, x, jnp.float32(0.25)), score(x))))
    rescaled, scores = map(np.asarray, both(POINTS))
    np.testing.assert_array_equal(rescaled > 0, scores > 0.25)
    assert margins.takes_least == takes_least and 0 < np.mean(rescaled > 0) < 1


def test_a_long_loop_that_is_written_out_does_not_exhaust_the_stack():
    def least(x):
        lowest = x[0]
        for shift in range(400):
            lowest = jnp.minimum(lowest, x[1] + shift)
        return lowest

    margins = Margins(lambda margin: margin)
    assert jax.eval_shape(lambda x: margins.of(least, x, jnp.float32(0)), POINTS[0]).shape == ()
    assert margins.takes_least
