"""What jaxis gains wherever it does not use JAX's own routine."""

import contextlib
from collections.abc import Callable
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
from common import Tables, main, race

import jaxis
from jaxis.core import bits, cube, reducing
from jaxis.diagnostics import rounding
from jaxis.engine import batching, terms


def measure(quick: bool) -> Tables:
    key, n, repeats = jax.random.key(0), 2**17, 1 if quick else 32
    index = jnp.arange(n, dtype=jnp.uint32)
    gamma = jaxis.Gamma(2.5, 1)

    def repeated(function: Callable[..., Any], *arguments: Any) -> Callable[[], Any]:
        compiled = jax.jit(function)
        return lambda: [compiled(*arguments).block_until_ready() for _ in range(repeats)][-1]

    def with_and_without(name: str, *patches: tuple[Any, str, Any]) -> list[Callable[[], Any]]:
        """A gallery problem as it is, and with some routines swapped. A function of its own compiles on its own."""
        example = jaxis.gallery.get(name)
        given, replicates = example.problem, repeats * (8 if name == "asian-call" else 128)

        def job(patches: Any) -> Callable[[], Any]:
            if isinstance(given, jaxis.Probability):
                problem = jaxis.Probability(lambda x: given.score(x), given.target, given.threshold)
            else:
                problem = jaxis.Expectation(lambda x: given.f(x, *given.args), given.target)

            def run() -> Any:
                with contextlib.ExitStack() as stack:
                    for patch in patches:
                        stack.enter_context(mock.patch.object(*patch))
                    return jaxis.replicate(key, problem, example.textbook, n=10_000, replicates=replicates)

            return run

        return [job([]), job(patches)]

    contests = {
        "Threefry, unrolled": (
            repeated(lambda seed: bits.threefry(seed, index, jnp.uint32(0))[0], index[:2]),
            repeated(lambda key: jax.random.bits(key, (n,), jnp.uint32), key),
        ),
        "gamma draws": (
            lambda: gamma.sample(key, n),
            jax.jit(lambda key=key: jax.random.gamma(key, 2.5, (n,))),
        ),
        "13 rounds against 20, in tail-4": with_and_without("tail-4", (bits, "DRAW_ROUNDS", 20)),
        "the normal quantile against `ndtri`, in asian-call": with_and_without(
            "asian-call", (cube, "to_normal", cube.to_far_normal)
        ),
        "scalars against `vmap`, in asian-call": with_and_without("asian-call", (batching, "LONG_RUN", float("inf"))),
        "sums in slabs, in tail-4": with_and_without("tail-4", (reducing, "in_slabs", reducing.plainly)),
        "the checks on rounding, in tail-4": with_and_without(
            "tail-4", (terms, "mark_of", lambda *_: None), (rounding, "coarseness", lambda _: 0.0)
        ),
    }
    rows = []
    for name, (ours, theirs) in list(contests.items())[: 3 if quick else None]:
        warm = race({"ours": ours, "theirs": theirs}, 1 if quick else 25)[0]
        rows.append({"routine": name, "speed-up": warm["theirs"] / warm["ours"]})
    return {"kernels": rows}


if __name__ == "__main__":
    main(measure, "kernels")
