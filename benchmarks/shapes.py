"""The shapes of work that users bring, beside the plain JAX script; and what the main job costs in all."""

import functools
import multiprocessing
import subprocess
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import baselines
import jax
import jax.numpy as jnp
import numpy as np
import optax
from common import Row, Tables, main, peak_megabytes, race, seconds
from jax.scipy.stats import norm

import jaxis

KEY = jax.random.key(0)
TAIL = jaxis.gallery.get("tail-4")
SPAWN = multiprocessing.get_context("spawn")


def peak_memory(n: int, replicates: int) -> float:
    problem = jaxis.Probability(jnp.sum, jaxis.Normal(jnp.zeros(10), 1), 15)
    jaxis.replicate(KEY, problem, jaxis.Normal(jnp.full(10, 1.5), 1), n=n, replicates=replicates)
    return peak_megabytes()


def slow_simulator(x: np.ndarray) -> float:
    time.sleep(0.002)
    return float(x.sum())


def gain_of_workers(budget: int) -> float:
    def solver(executor: ProcessPoolExecutor | None) -> Callable[[], Any]:
        score = jaxis.host_function(slow_simulator, vectorized=False, executor=executor)
        problem = jaxis.Probability(score, jaxis.Normal(np.zeros(4), 1), 8)
        return lambda: jaxis.solve(KEY, problem, budget=budget).value

    with ProcessPoolExecutor(4, SPAWN) as pool:
        runs = {"alone": solver(None), "pool": solver(pool)}
        if runs["alone"]() != runs["pool"]():
            raise RuntimeError("the workers changed the result")
        warm = race(runs, 2)[0]
    return warm["alone"] / warm["pool"]


def replicated(problem: Any, q: Any, n: int, replicates: int) -> tuple[Callable[[], Any], Callable[[], Any]]:
    ours = functools.partial(jaxis.replicate, KEY, problem, q, n=n, replicates=replicates)
    return ours, baselines.plain_jax(problem, q, n, replicates)


def single(n: int) -> tuple[Callable[[], Any], Callable[[], Any]]:
    plain = jax.jit(functools.partial(baselines.plain_estimate, n=n))
    inputs = KEY, TAIL.problem, TAIL.textbook
    return lambda: jaxis.estimate(*inputs, n=n), lambda: plain(*inputs)


def sweep(count: int, n: int) -> list[Callable[[], Any]]:
    example = jaxis.gallery.get("asian-call")

    def over(estimate: Callable[..., Any]) -> Callable[[], Any]:
        def at(key: jax.Array, spot: jax.Array) -> Any:
            return estimate(
                key,
                jaxis.Expectation(example.problem.f, example.problem.target, args=(spot,)),
                example.textbook,
                n=n,
            )

        return functools.partial(jax.jit(jax.vmap(at)), jax.random.split(KEY, count), jnp.linspace(45, 60, count))

    return [over(jaxis.estimate), over(baselines.plain_estimate)]


def plain_tuning(steps: int, n: int) -> Callable[[], Any]:
    """Adam on the log second moment, from a start that already has hits. It has no tempering and no checks."""
    optimizer = optax.adam(0.05)

    def step(state: Any, key: jax.Array) -> tuple[Any, jax.Array]:
        (loc, log_scale), memory = state
        x = loc + jnp.exp(log_scale) * jax.random.normal(key, (n,))
        fixed = jnp.where(x > 4, 2 * norm.logpdf(x) - norm.logpdf(x, loc, jnp.exp(log_scale)), -jnp.inf)
        loss, slope = jax.value_and_grad(lambda p: jax.nn.logsumexp(fixed - norm.logpdf(x, p[0], jnp.exp(p[1]))))(
            state[0]
        )
        updates, memory = optimizer.update(slope, memory)
        return (optax.apply_updates(state[0], updates), memory), loss

    start = jnp.array([4.0, 0.0])
    run = jax.jit(lambda key: jax.lax.scan(step, (start, optimizer.init(start)), jax.random.split(key, steps)))
    return lambda: run(KEY)


def vmap_over_loop(rounds: int) -> float:
    def run(key: jax.Array) -> Any:
        return jaxis.tune(key, TAIL.problem, TAIL.start)

    keys = jax.random.split(KEY, 8)
    warm = race({"vmap": lambda: jax.vmap(run)(keys), "loop": lambda: [run(key) for key in keys]}, rounds)[0]
    return warm["vmap"] / warm["loop"]


def busy_over_idle(rounds: int) -> float:
    problem, start = jaxis.gallery.get("linear-100").problem, jaxis.MultivariateNormal(0, np.eye(100))
    run = {"tune": lambda: jaxis.tune(KEY, problem, start, steps=50)}
    idle = race(run, rounds)[0]["tune"]
    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as spinning:
        try:
            return race(run, rounds)[0]["tune"] / idle
        finally:
            spinning.kill()


def measure(quick: bool) -> Tables:
    less, rounds = (100, 1) if quick else (1, 3)
    wide, bumps = jaxis.gallery.get("linear-100").problem, jaxis.gallery.get("two-bumps").problem
    ring = [jaxis.Normal([0.5 * np.cos(angle), 0.5 * np.sin(angle)], [0.2, 0.2]) for angle in np.arange(16) * np.pi / 8]
    full = jaxis.MultivariateNormal(np.full(100, 0.5), np.eye(100) - 0.003)
    steps = 2000 // less
    contests = {
        "one estimate of 50,000,000 draws": single(50_000_000 // less),
        "100,000 replicates of 100 draws": replicated(TAIL.problem, TAIL.textbook, 100, 100_000 // less),
        "100 dimensions, full covariance, 128 × 10,000": replicated(wide, full, 10_000 // less, 128),
        "16 components, 256 × 10,000": replicated(bumps, jaxis.Mixture(ring), 10_000 // less, 256),
        "1,000 values of args, 2,000 draws each": sweep(1000 // less, 2000),
        "one small call of 1,000 draws": single(1000),
        "2,000 tuning steps of 2,000 draws": (
            lambda: jaxis.tune(KEY, TAIL.problem, TAIL.textbook, steps=steps),
            plain_tuning(steps, 2000),
        ),
    }
    rows: list[Row] = []
    for name, (ours, plain) in list(contests.items())[-3 if quick else 0 :]:
        warm, compiling = race({"jaxis": ours, "plain": plain}, rounds * (100 if "small" in name else 5))
        times = {
            "jaxis, ms": 1e3 * warm["jaxis"],
            "plain JAX, ms": 1e3 * warm["plain"],
            "speed-up": warm["plain"] / warm["jaxis"],
        }
        rows.append(
            {
                "shape": name,
                **times,
                "jaxis compile, s": compiling["jaxis"],
                "plain compile, s": compiling["plain"],
            }
        )

    if quick:
        return {"shapes": rows}
    warm = race({n: replicated(TAIL.problem, TAIL.textbook, n, 256)[0] for n in (100_000, 1_000_000)}, rounds)[0]
    with ProcessPoolExecutor(1, SPAWN) as new_process:
        peak = new_process.submit(peak_memory, 100_000, 4096).result()
    main_job = functools.partial(subprocess.check_output, [sys.executable, "-m", "jaxis"])
    costs = {
        "`python -m jaxis`, with compiling, s": min(seconds(main_job) for _ in range(rounds)),
        "peak host memory of 4,096 × 100,000 draws in 10 dimensions, MB": peak,
        "time of 256 × 1,000,000 draws over that of 256 × 100,000": warm[1_000_000] / warm[100_000],
        "time of `tune` under `vmap` over 8 keys, over that of a Python loop": vmap_over_loop(rounds),
        "time of tuning a full covariance in 100 dimensions beside a busy core, over that alone": busy_over_idle(
            rounds
        ),
        "speed-up of `solve` on 4 workers, for a simulator that sleeps 2 ms a point": gain_of_workers(5000),
    }
    return {"shapes": rows, "costs": [{"what": what, "measured": value} for what, value in costs.items()]}


if __name__ == "__main__":
    main(measure, "shapes")
