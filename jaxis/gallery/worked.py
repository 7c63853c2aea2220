"""The worked examples of courses and textbooks."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax.typing import ArrayLike

from jaxis.distributions.continuous import Exponential, Uniform
from jaxis.distributions.custom import Custom
from jaxis.distributions.discrete import Bernoulli
from jaxis.distributions.gamma import Beta, Gamma
from jaxis.distributions.gaussian import Normal
from jaxis.distributions.joint import Joint
from jaxis.distributions.mixture import Defensive, Mixture
from jaxis.distributions.truncated import Truncated
from jaxis.gallery.example import Example
from jaxis.problems import Expectation, Integral, Probability
from jaxis.targets.regions import Unnormalized


def tail() -> Example:
    standard = Normal(0.0, 1.0)
    problem = Probability(lambda x: x, standard, 4.0)
    return Example(
        "P(Z > 4)", problem, float(scipy.special.ndtr(-4.0)), Defensive(standard, standard), Normal(4.0, 1.0)
    )


def two_bumps() -> Example:
    def f(x: jax.Array) -> jax.Array:
        flat_topped = 0.5 * jnp.exp(-90 * (x[0] - 0.5) ** 2 - 45 * (x[1] + 0.1) ** 4)
        return flat_topped + jnp.exp(-45 * (x[0] + 0.4) ** 2 - 60 * (x[1] - 0.5) ** 2)

    bumps = [Normal([0.5, -0.1], np.sqrt([1 / 180, 1 / 20])), Normal([-0.4, 0.5], np.sqrt([1 / 90, 1 / 120]))]
    return Example(
        "two bumps on a square",
        Integral(f, [-1, -1], [1, 1]),
        0.125843999853375,
        start=Mixture([Normal([0.3, 0.0], 0.5), Normal([-0.3, 0.0], 0.5)]),
        textbook=Truncated(Mixture(bumps, [0.464, 0.536]), -1, 1),
    )


def ball(d: int, best_scale: float) -> Example:
    volume = math.pi ** (d / 2) / math.gamma(d / 2 + 1)
    problem = Integral(lambda x: jnp.sum(x**2) <= 1, -np.ones(d), 1)
    start = Normal(np.zeros(d), 1 / math.sqrt(d))
    return Example(
        f"the volume of the unit ball in {d} dimensions",
        problem,
        volume,
        start,
        Normal(np.zeros(d), best_scale),
    )


def ball_moment() -> Example:
    problem = Integral(lambda x: jnp.sum(x**2) * (jnp.sum(x**2) <= 1), -np.ones(4), 1)
    return Example(
        "the integral of |x|² over the unit ball in 4 dimensions",
        problem,
        math.pi**2 / 3,
        Normal(np.zeros(4), 0.5),
    )


def ball_event() -> Example:
    problem = Probability(lambda x: -jnp.sum(x**2), Uniform(-np.ones(20), 1), -1.0)
    exact = ball(20, 1).exact / 2**20
    return Example("P(|X| < 1) for X uniform on a cube in 20 dimensions", problem, exact, Normal(np.zeros(20), 0.5))


def sinc() -> Example:
    problem = Expectation(lambda x: jnp.sin(5 * x) / (5 * x), Uniform(0, 20))
    exact, textbook = float(scipy.special.sici(100)[0]) / 100, Truncated(Exponential(0.3), 0, 20)
    return Example("E[sin(5X) / 5X] for X uniform on [0, 20]", problem, exact, None, textbook)


def folded_normal() -> Example:
    target = Unnormalized(lambda x: -(x**2) / 2, 1.0, low=0.0)
    textbook = Custom(lambda key: jax.random.exponential(key) / 2, lambda x: -2 * x, normalized=False)
    return Example(
        "E[X] under the unnormalised exp(-x²/2) on x ≥ 0",
        Expectation(lambda x: x, target),
        math.sqrt(2 / math.pi),
        Exponential(2.0),
        textbook,
        log_normalizer=math.log(math.pi / 2) / 2,
    )


def constant(family: str) -> Example:
    half_normal = functools.partial(Truncated, low=0, high=np.inf)
    text, f, low, high, exact, start = {
        "half-normal": (
            "3 exp(-x²/2)",
            lambda x: 3 * jnp.exp(-(x**2) / 2),
            0,
            np.inf,
            3 * (math.pi / 2) ** 0.5,
            half_normal(Normal(0, 2)),
        ),
        "normal": (
            "exp(-x²/2)",
            lambda x: jnp.exp(-(x**2) / 2),
            -np.inf,
            np.inf,
            (2 * math.pi) ** 0.5,
            Normal(1, 2),
        ),
        "exponential": ("exp(-5x)", lambda x: jnp.exp(-5 * x), 0, np.inf, 1 / 5, Exponential(1)),
        "beta": ("x³(1 - x)²", lambda x: x**3 * (1 - x) ** 2, 0, 1, 1 / 60, Beta(1, 1)),
        "gamma": ("x³ exp(-x/2)", lambda x: x**3 * jnp.exp(-x / 2), 0, np.inf, 96, Gamma(1, 0.2)),
    }[family]
    return Example(f"the integral of {text} from {low} to {high}", Integral(f, low, high), exact, start)


def _bits() -> Bernoulli:
    return Bernoulli(np.arange(1, 41) / 200)


def latent_bits() -> Example:
    target = Joint({"bits": _bits(), "noise": Normal(0.0, 1.0)})
    problem = Probability(lambda x: jnp.sum(x["bits"]) + x["noise"], target, 16.0)
    return Example("P(X > 16), where X is a sum of 40 unequal bits and a normal", problem, 9.147430096e-7, target)


def latent_bits_posterior() -> Example:
    prior = _bits()

    def log_joint(bits: jax.Array) -> ArrayLike:
        return prior.log_prob(bits) + jax.scipy.stats.norm.logpdf(10 - jnp.sum(bits))

    target = Unnormalized(log_joint, np.zeros(40))
    description = "E[S | X = 10], where X is a sum S of 40 unequal bits plus a normal"
    return Example(description, Expectation(jnp.sum, target), 8.985680343, prior, log_normalizer=-5.084595724)


def asian_call() -> Example:
    def payoff(z: jax.Array, spot: jax.Array) -> jax.Array:
        prices = spot * jnp.exp(0.005 * jnp.arange(1, 17) / 16 + 0.075 * jnp.cumsum(z))
        return math.exp(-0.05) * jnp.maximum(jnp.mean(prices) - 55, 0)

    # Glasserman, Heidelberger and Shahabuddin (1999): the mode of payoff times density, a fixed point.
    drift = np.full(16, 0.5)
    for _ in range(200):
        prices = 50 * np.exp(0.005 * np.arange(1, 17) / 16 + 0.075 * np.cumsum(drift))
        drift += 0.1 * (0.075 * np.cumsum(prices[::-1])[::-1] / 16 / (prices.mean() - 55) - drift)
    target = Normal(np.zeros(16), 1.0)
    problem = Expectation(payoff, target, args=(50.0,))
    return Example("an Asian call on 16 dates", problem, 2.21173, target, Normal(drift, 1.0), freeze=("scale",))


BUILDERS: dict[str, Callable[[], Example]] = {
    "tail-4": tail,
    "two-bumps": two_bumps,
    **{
        f"ball-{d}": functools.partial(ball, d, scale)
        for d, scale in {4: 0.442, 10: 0.301, 20: 0.218, 50: 0.14}.items()
    },
    "ball-4-moment": ball_moment,
    "ball-20-event": ball_event,
    "sinc": sinc,
    "folded-normal": folded_normal,
    **{
        f"constant-{name}": functools.partial(constant, name)
        for name in ("half-normal", "normal", "exponential", "beta", "gamma")
    },
    "latent-bits": latent_bits,
    "latent-bits-posterior": latent_bits_posterior,
    "asian-call": asian_call,
}
