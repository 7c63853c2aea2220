import math

from scipy import stats
from support import approx

import jaxis as jx
from jaxis import gallery


def test_compare_prints_a_table(key):
    example = gallery.get("tail-4")
    table = jx.compare(
        key,
        example.problem,
        {"near": jx.Normal(3, 1), "best": example.textbook},
        n=2000,
        replicates=500,
        exact=example.exact,
    )
    rows = {line[:16].strip(): line[16:].split() for line in str(table).splitlines()}
    assert {"estimate", "bias", "variance", "RMSE", "variance ratio", "time", "efficiency"} <= set(rows)
    second_moments = [math.exp(loc**2) * stats.norm.sf(4 + loc) / example.exact**2 for loc in (3, 4)]
    assert float(rows["variance ratio"][1]) == approx((second_moments[0] - 1) / (second_moments[1] - 1), rel=0.3)
    ratio, efficiency = float(rows["variance ratio"][1]), float(rows["efficiency"][1])
    assert efficiency == approx(ratio * table.seconds["near"] / table.seconds["best"], rel=0.02)
