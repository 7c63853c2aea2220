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
    index = jnp.arange(n, dtype=jnp.uint32)
    asian, gamma = jaxis.gallery.get("asian-call"), jaxis.Gamma(2.5, 1)

    def repeated(function: Callable[..., Any], *arguments: Any) -> Callable[[], Any]:
        compiled = jax.jit(function)
        return lambda: [compiled(*arguments).block_until_ready() for _ in range(repeats)][-1]

    def patched(module: Any, name: str, value: Any) -> Callable[[], Any]:
        """asian-call with one routine swapped. A function of its own gives it a compilation of its own."""
        problem = jaxis.Expectation(lambda x: asian.problem.f(x, 50), asian.problem.target)

        def run() -> Any:
            with mock.patch.object(module, name, value):
                return jaxis.replicate(key, problem, asian.textbook, n=10_000, replicates=8 * repeats)

        return run

    def either(module: Any, name: str, ours: Any, theirs: Any) -> list[Callable[[], Any]]:
        return [patched(module, name, value) for value in (ours, theirs)]

    contests = {
        "Threefry, unrolled": (
            repeated(lambda seed: bits.threefry(seed, index, jnp.uint32(0))[0], index[:2]),
            repeated(lambda key: jax.random.bits(key, (n,), jnp.uint32), key),
        ),
        "normal quantile, against `ndtri`, in asian-call": either(
            cube, "to_normal", cube.to_normal, cube.to_far_normal
        ),
        "gamma draws": (
            lambda: gamma.sample(key, n),
            jax.jit(lambda key=key: jax.random.gamma(key, 2.5, (n,))),
        ),
        "asian-call written out in scalars, against `vmap`": either(batching, "LONG_RUN", 0, float("inf")),
    }
    rows = []
    for name, (ours, theirs) in contests.items():
        warm = race({"ours": ours, "theirs": theirs}, 1 if quick else 5)[0]
        rows.append({"routine": name, "speed-up": warm["theirs"] / warm["ours"]})
    return {"kernels": rows}


if __name__ == "__main__":
    main(measure, "kernels")
