"""Integrals that defeat a grid along the axes: ridges, shells, singular walls and many dimensions.

The references of resonance-6 and sphere-6 are quadratures in one dimension.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special

from jaxis.gallery.example import Example
from jaxis.problems import Integral


def _on_cube(description: str, f: Callable[[jax.Array], jax.Array], d: int, exact: float) -> Example:
    return Example(description, Integral(f, np.zeros(d), 1), exact, None)


def keister() -> Example:
    def f(x: jax.Array) -> jax.Array:
        square = jnp.sum(x**2)
        return jnp.cos(jnp.sqrt(square)) * jnp.exp(-square)

    exact = math.pi**12.5 * float(scipy.special.hyp1f1(12.5, 0.5, -0.25))
    return Example(
        "Keister's oscillating integral in 25 dimensions", Integral(f, np.full(25, -np.inf), np.inf), exact, None
    )


def _peaks(description: str, centres: np.ndarray, sharpness: float) -> Example:
    """Scaled to an integral of 1."""
    within = scipy.special.erf(sharpness**0.5 * centres) + scipy.special.erf(sharpness**0.5 * (1 - centres))
    log_total = math.log(np.prod(within * math.sqrt(math.pi / sharpness) / 2, 1).sum())

    def f(x: jax.Array) -> jax.Array:
        return jnp.exp(-sharpness * jnp.sum((x - centres) ** 2, 1) - log_total).sum()

    return _on_cube(description, f, centres.shape[1], 1.0)


def far_peaks() -> Example:
    centres = np.where(np.arange(20) < 5, [[0.23], [0.39], [0.74]], 0.45)
    return _peaks("three peaks in 20 dimensions", centres, 100)


def ridge() -> Example:
    return _peaks("50 peaks that merge along the diagonal", np.outer(np.linspace(0.25, 0.75, 50), np.ones(4)), 400)


def powers() -> Example:
    exponents = np.array([0.5, 0.6, 0.7, 0.8])
    return _on_cube(
        "singular at the lower walls", lambda x: jnp.prod(x**-exponents), 4, 1 / float(np.prod(1 - exponents))
    )


def resonance() -> Example:
    return _on_cube("a Breit-Wigner ridge across the diagonal", lambda x: 1 / ((x.sum() - 2) ** 2 + 1e-4), 6, 68.12885)


def sphere() -> Example:
    def f(x: jax.Array) -> jax.Array:
        return jnp.exp(-0.5 * ((jnp.linalg.norm(x - 0.5) - 0.35) / 0.01) ** 2)

    return _on_cube("a thin shell in 6 dimensions", f, 6, 4.115428e-3)


BUILDERS: dict[str, Callable[[], Example]] = {
    "keister-25": keister,
    "peaks-20": far_peaks,
    "ridge-4": ridge,
    "powers-4": powers,
    "resonance-6": resonance,
    "sphere-6": sphere,
}
