"""What jaxis gains wherever it does not use JAX's own routine."""

from collections.abc import Callable
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
from common import Tables, main, race

import jaxis
from jaxis.core import bits, cube
from jaxis.engine import batching


def measure(quick: bool) -> Tables:
    key, n, repeats = jax.random.key(0), 2**17, 1 if quick else 32
    index, u = jnp.arange(n, dtype=jnp.uint32), jax.random.uniform(key, (n,), minval=1e-6, maxval=0.5)
    asian, gamma = jaxis.gallery.get("asian-call"), jaxis.Gamma(2.5, 1)

    def repeated(function: Callable[..., Any], *arguments: Any) -> Callable[[], Any]:
        compiled = jax.jit(function)
        return lambda: [compiled(*arguments).block_until_ready() for _ in range(repeats)][-1]

    def payoffs(unrolled: bool) -> Callable[[], Any]:
        problem = jaxis.Expectation(lambda x: asian.problem.f(x, 50), asian.problem.target)

        def run() -> Any:
            with mock.patch.object(batching, "_UNROLL_FROM_DRAWS", 0 if unrolled else float("inf")):
                return jaxis.replicate(key, problem, asian.textbook, n=10_000, replicates=8 * repeats)

        return run

    contests = {
        "Threefry, unrolled": (
            repeated(lambda seed: bits.threefry(seed, index, jnp.uint32(0))[0], index[:2]),
            repeated(lambda key: jax.random.bits(key, (n,), jnp.uint32), key),
        ),
        "normal quantile, against `ndtri`": (
            repeated(cube.to_normal, u),
            repeated(jax.scipy.special.ndtri, u),
        ),
        "gamma draws": (
            lambda: gamma.sample(key, n),
            jax.jit(lambda key=key: jax.random.gamma(key, 2.5, (n,))),
        ),
        "asian-call written out in scalars, against `vmap`": (payoffs(True), payoffs(False)),
    }
    rows = []
    for name, (ours, theirs) in contests.items():
        warm = race({"ours": ours, "theirs": theirs}, 1 if quick else 5)[0]
        rows.append({"routine": name, "speed-up": warm["theirs"] / warm["ours"]})
    return {"kernels": rows}


if __name__ == "__main__":
    main(measure, "kernels")
