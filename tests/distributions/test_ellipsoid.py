import math

import numpy as np

from jaxis.distributions.ellipsoid import log_height


def test_no_far_shell_holds_any_mass():
    """A mode deep in a funnel's neck has every ordinary point at 1e50 of its widths."""
    d, squares = 100, np.array([1e29, 1e31, 1e100, 1e300])
    log_shells = d / 2 * np.log(math.pi * squares) - math.lgamma(d / 2)
    assert np.all(log_height(squares, np.array(0.1), d) + log_shells < math.log(1e-9))
