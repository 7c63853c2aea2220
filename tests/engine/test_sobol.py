import numpy as np
import scipy.special
import scipy.stats

from jaxis.engine import sobol


def test_sobol_directions_give_the_points_of_scipy():
    table, index = sobol.directions(1200), np.arange(2**11)
    gray = index ^ index >> 1
    digits = np.bitwise_xor.reduce([(gray >> bit & 1)[:, None] * table[bit] for bit in range(11)])
    ours = sum((digits >> bit & 1) * 0.5 ** (bit + 1) for bit in range(11))
    np.testing.assert_array_equal(ours, scipy.stats.qmc.Sobol(1200, scramble=False).random(2**11))
