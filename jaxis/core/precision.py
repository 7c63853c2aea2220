"""Keeps the user's float64 data as it is, where float32 would lose what it says."""

import contextlib
from collections.abc import Iterator

import jax
import numpy as np

from jaxis.core.pytree import Tree, float_type

_HARMLESS = 1e-4
"""Rounding by less than this share of a spread moves no estimate that is made from the data."""
_ROUNDINGS = 16
"""A spread within so many of float64's own says nothing."""


def is_lost(data: np.ndarray, spread: float | None = None) -> bool:
    """Whether JAX's type would blur some coordinate of the draws, against `spread` or else its own."""
    held_as = jax.dtypes.canonicalize_dtype(data.dtype)
    if held_as == data.dtype or data.dtype.kind not in "iuf" or not data.ndim or not data.size:
        return False
    with np.errstate(all="ignore"):
        finite = np.isfinite(data)
        error = np.max(np.abs(data.astype(held_as).astype(float) - data), 0, where=finite, initial=0)
        top = np.max(data.astype(float), 0, where=finite, initial=-np.inf)
        width = np.std(np.where(finite, data, top), 0) if spread is None else spread
        return bool(np.any((error > _HARMLESS * width) & (width > _ROUNDINGS * np.spacing(np.abs(top)))))


def is_wide(tree: Tree) -> bool:
    """Whether it holds NumPy's float64 while JAX is set to float32."""
    leaves = jax.tree.leaves(tree)
    return float_type() == np.float32 and any(isinstance(leaf, np.ndarray) and leaf.dtype == float for leaf in leaves)


@contextlib.contextmanager
def of(tree: Tree) -> Iterator[None]:
    with jax.enable_x64(True) if is_wide(tree) else contextlib.nullcontext():
        yield
