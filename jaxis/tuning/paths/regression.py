"""A likelihood's best control depends on each step's data, so it gets a table, which a backward regression fits.

From the last step to the first, what a path is still worth is fitted by a quadratic in its state and its noise, and the
noise is integrated out (Richard and Zhang, 2007; Guarniero, Johansen and Lee, 2017).
"""

import jax
import jax.numpy as jnp
import numpy as np

from jaxis.core.arrays import product, squared_length
from jaxis.core.linalg import cholesky, inverse_lower
from jaxis.core.pytree import select
from jaxis.paths.network import Network, Table, numbers_of
from jaxis.tuning.paths.trails import Steps, Trails

_PATHS_PER_TERM = 4
"""With fewer, the fit is mostly noise."""
_MOST_TERMS = 300
"""Of the quadratic. Its cost grows as their square."""
_RIDGE, _REFINEMENTS = 1e-4, 2
"""States may repeat their numbers. The ridge's bias would add up over the steps, so it is taken out again."""
_LEAST_PRECISION = 0.5
"""One fit widens the noise by no more than the root of its inverse."""


def _terms(network: Network) -> int:
    inputs = 1 + network.dimension + network.width
    return inputs * (inputs + 1) // 2


def suits(network: Network, n: int) -> bool:
    return _terms(network) <= min(_MOST_TERMS, n / _PATHS_PER_TERM)


def refitted(network: Network, trails: Trails, log_h: jax.Array) -> Table:
    """The trails must hold every step."""
    assert network.table is not None
    smooth = jnp.ones(network.width) if network.stepped is None else 1 - network.stepped
    least = _PATHS_PER_TERM * _terms(network)

    def backwards(worth: jax.Array, each: tuple[Table, Steps]) -> tuple[jax.Array, Table]:
        row, steps = each
        alive = steps.peak < jnp.inf
        fitted, new = _fitted(row, steps, smooth, worth, alive / jnp.maximum(alive.sum(), 1))
        sound = (alive.sum() >= least) & jnp.isfinite(fitted).all()
        worth = jnp.where(alive & sound, fitted, worth)
        return worth - worth.mean(), select(sound, new, row)

    return jax.lax.scan(backwards, log_h - log_h.mean(), (network.table, trails.kept), reverse=True)[1]


def _fitted(
    row: Table, steps: Steps, smooth: jax.Array, worth: jax.Array, shares: jax.Array
) -> tuple[jax.Array, Table]:
    """What each path is worth before this step, from its `worth` after it; and the best row."""
    numbers = jnp.nan_to_num(jax.vmap(numbers_of)(steps.state), posinf=0, neginf=0)
    centre = numbers[0] + product(shares, numbers - numbers[0])
    spread = jnp.sqrt(product(shares, (numbers - centre) ** 2))
    inverse_unit = jnp.where(spread > 0, 1 / spread, 0)
    y = jnp.column_stack([jnp.ones(len(shares)), (numbers - centre) * inverse_unit])
    # Measured from the present row, the noise is about standard, and unrelated to the state.
    v = product(steps.choice - row.loc(numbers), inverse_lower(row.lower).T) * smooth
    log_ratio = (squared_length(v) - squared_length(steps.choice * smooth)) / 2 + jnp.log(jnp.diag(row.lower)).sum()
    form, cut = _quadratic(jnp.hstack([y, v]), worth + log_ratio, shares), y.shape[1]

    precision = jnp.eye(len(smooth)) - 2 * form[cut:, cut:]
    precision += jnp.eye(len(smooth)) * (_LEAST_PRECISION - jnp.linalg.eigvalsh(precision)[0]).clip(min=0)
    inverse_root = inverse_lower(cholesky(precision))
    covariance, pull = product(inverse_root.T, inverse_root), 2 * form[:cut, cut:]
    shift = product(pull, covariance)
    before = jnp.sum(product(y, form[:cut, :cut] + product(shift, pull.T) / 2) * y, 1)
    moved = product(shift, row.lower.T)
    new = Table._make(
        centre=centre,
        offset=row.loc(centre) + moved[0],
        gain=row.gain + moved[1:] * inverse_unit[:, None],
        lower=product(row.lower, cholesky(covariance)),
    )
    return before + jnp.log(jnp.diag(inverse_root)).sum(), new


def _quadratic(x: jax.Array, target: jax.Array, shares: jax.Array) -> jax.Array:
    """The symmetric matrix whose quadratic form in `x` fits the target best."""
    first, second = np.triu_indices(x.shape[1])
    features = x[:, first] * x[:, second]
    weighted = features.T * shares
    root = inverse_lower(cholesky(product(weighted, features) + _RIDGE * jnp.eye(len(first))))
    coefficients = jnp.zeros(len(first))
    for _ in range(1 + _REFINEMENTS):
        residuals = jnp.where(shares > 0, target - product(features, coefficients), 0)
        coefficients += product(root.T, product(root, product(weighted, residuals)))
    upper = jnp.zeros((x.shape[1],) * 2).at[first, second].set(coefficients)
    return (upper + upper.T) / 2
