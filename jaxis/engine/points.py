"""Point sets: how the noise of an estimate's draws is arranged.

Apart from "iid", the draws form independent *groups* of equal size, and the error bar comes from the spread
between groups. Within a group, each *stratum* (a mixture's component, or a cell of VEGAS+) gets a fixed
count of draws, and the point set is laid out afresh in each. Draws left over are independent.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxis.core import bits, checks, cube, noise
from jaxis.core.noise import Indices, Noise, Stage
from jaxis.core.pytree import float_type
from jaxis.distributions.base import Distribution, unwrap
from jaxis.distributions.vegas import MOST_CELLS, Vegas
from jaxis.engine import sobol

NAMES = ("iid", "antithetic", "latin", "stratified", "sobol")
MAX_DRAWS = 2**31 - 1


class PointSet(NamedTuple):
    name: str
    n: int
    groups: int = 0

    @property
    def size(self) -> int:
        """The draws in a group."""
        return self.n // self.groups

    @property
    def leftover(self) -> bool:
        return self.n % self.groups > 0

    @property
    def dof(self) -> int:
        """The degrees of freedom of the error bar."""
        return self.n - 1 if self.name == "iid" else self.groups - 1


def point_set(name: str, n: int) -> PointSet:
    if name == "iid":
        return PointSet(name, n)
    checks.at_most(f"with points={name!r}, n", n, MAX_DRAWS)
    if name in ("antithetic", "latin"):  # These gain little from larger groups.
        groups = 32
    else:  # Sobol points are best in powers of two.
        groups = max(range(8, 16), key=lambda groups: (n % groups == 0) * ((n // groups) & -(n // groups)))
    return PointSet(name, n, max(min(groups, n // 2), 2))


def check(points: PointSet, proposal: Distribution) -> None:
    if points.name != "iid" and proposal._facts().needs_key:
        raise ValueError(
            f"points={points.name!r} needs a proposal that maps the unit cube to its draws, which a Custom "
            "or another library's distribution does not. Use a distribution of jaxis, or points='iid'."
        )
    if points.name == "sobol":
        checks.at_most("with points='sobol', the dimension", proposal._facts().width, sobol.MAX_DIMENSION)


class Arranged(NamedTuple):
    noise: Noise
    log_factor: jax.Array | None = None
    """Makes up for a stratum that has more or fewer draws than its probability asks for."""
    group: jax.Array | None = None


def arrange(
    points: PointSet, proposal: Distribution, aimed: bool, seed: jax.Array, indices: Indices, stage: Stage
) -> Arranged:
    """The noise of some of an estimate's draws."""
    width = proposal._facts().width
    free = noise.independent(seed, indices, width, stage)
    if points.name == "iid":
        return Arranged(free)
    index = indices.low.astype(jnp.int32)
    extra = index >= points.groups * points.size if points.leftover else jnp.zeros_like(index, bool)
    group = jax.lax.div(index, jnp.int32(points.size))
    position, group = (
        index - group * points.size,
        jnp.where(extra, index - points.groups * points.size, group),
    )

    grid = unwrap(proposal)
    cells = grid if points.name == "stratified" and isinstance(grid, Vegas) else None
    probabilities, shares = (proposal._strata(),) * 2 if cells is None else _cell_shares(cells)
    pick, log_factor, stratum = free.pick, None, None
    place, count = position, jnp.full_like(position, points.size)
    if probabilities is not None and shares is not None and 2 * len(shares) <= points.size:
        ends = _allocate(points, probabilities, shares)
        counts = jnp.diff(ends, prepend=0)
        method = "compare_all" if len(ends) <= 4 else "scan_unrolled"
        stratum = stage(lambda: jnp.searchsorted(ends, position, side="right", method=method))
        place, count = stage(lambda: (position - (ends - counts)[stratum], counts[stratum]))
        pick = jnp.where(extra, pick, (jnp.cumsum(probabilities) - probabilities / 2)[stratum])
        log_factor = jnp.where(extra, 0, jnp.log(probabilities * points.size / counts)[stratum])

    def words(at: jax.Array) -> bits.Words:
        return indices._replace(low=at.astype(jnp.uint32)).words(seed, width)

    def lay_out() -> jax.Array:
        # What is shared within a stratum is seeded at the index of its first draw, past all real indices.
        shared = (index - place).astype(jnp.uint32) | jnp.uint32(2**31)
        if points.name == "antithetic":
            return cube.from_words(words(index - place % 2)) * indices.per_draw(1 - 2 * (place % 2))
        if points.name == "sobol":
            return cube.from_words(sobol.points(place, count, points.size, words(shared), indices))
        if points.name == "latin":
            total = indices.per_draw(count)
            return _within(_shuffled(indices.per_draw(place), total, words(shared)), 1, total, free.cube)
        axes = 1 if aimed and width > 3 else min(width, points.size.bit_length())
        folded = _grid(place, count, free.cube, axes, indices, stage, points.size)
        if cells is None or stratum is None:
            return folded
        strides = indices.per_column(cells._cuts ** jnp.arange(width, dtype=jnp.int32))
        digits = _quotient(indices.per_draw(stratum), strides, MOST_CELLS)
        return _within(digits - cells._cuts * _quotient(digits, cells._cuts, MOST_CELLS), 1, cells._cuts, folded)

    folded = stage(lambda: jnp.where(indices.per_draw(extra), free.cube, lay_out()) if points.leftover else lay_out())
    return Arranged(Noise(folded, stage(lambda: cube.to_normal(folded)), pick), log_factor, group)


def _cell_shares(grid: Vegas) -> tuple[jax.Array, jax.Array]:
    """VEGAS+ shares three quarters of the draws by each cell's spread to the power 0.75."""
    equal = jnp.full_like(grid.spreads, 1 / grid.spreads.size)
    damped = grid.spreads ** (0.75 / 2)
    return equal, jnp.where(damped.sum() > 0, 0.25 * equal + 0.75 * damped / damped.sum(), equal)


def _allocate(points: PointSet, probabilities: jax.Array, shares: jax.Array) -> jax.Array:
    """Where each stratum's draws end within a group. Every possible stratum gets some."""
    size, grain = jnp.int32(points.size), jnp.int32(2 if points.name == "antithetic" else 1)
    needed = jnp.cumsum(probabilities > 0, dtype=jnp.int32)
    if points.name == "sobol":
        grain = 1 << (31 - jax.lax.clz(jnp.maximum(size // (16 * needed[-1]), 1)))
    spare, running = size // grain - needed[-1], jnp.cumsum(shares)
    ends = needed + jnp.minimum(jnp.round(running / running[-1] * spare).astype(jnp.int32), spare)
    # A parallel cumulative sum need not be monotonic, nor constant over zeros.
    ends = jax.lax.cummax(jnp.where(probabilities > 0, ends - needed, 0)) + needed
    return jnp.where(needed == needed[-1], size, ends * grain)


def _within(start: jax.Array, length: Any, total: Any, folded: jax.Array) -> jax.Array:
    """A coordinate squeezed into [start, start + length] / total."""
    below, above = cube.tails(folded)
    unit = 1 / jnp.asarray(total, float_type())
    return cube.fold((start + length * below) * unit, (total - start - length + length * above) * unit)


def _quotient(a: jax.Array, b: Any, most: int) -> jax.Array:
    """a // b for 0 <= a <= most. A CPU divides vectors of floats, but integers only one by one."""
    return ((a + 0.5) / b).astype(jnp.int32) if most <= 2**21 else a // b


def _grid(
    place: jax.Array, count: jax.Array, jitter: jax.Array, axes: int, layout: Indices, stage: Stage, most: int
) -> jax.Array:
    """One point in each of `count` boxes of equal volume, for any count up to `most`.

    The first axis is cut into slabs whose widths match their numbers of points, then each slab likewise.
    """

    across = 1 + layout.axis  # Of the coordinates.
    usual = stage(lambda: (jnp.exp(jnp.log(count.astype(jitter.dtype)) / axes) + 0.5).astype(jnp.int32))

    def slab(place: jax.Array, count: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The place within its slab, and the slab's number of points."""
        slabs = jnp.minimum(usual, count)
        least = _quotient(count, slabs, most)
        in_larger = (count - least * slabs) * (least + 1)
        offset, length = jnp.where(place < in_larger, place, place - in_larger), least + (place < in_larger)
        return offset - length * _quotient(offset, length, most), length

    columns = []
    for axis, column in enumerate(jnp.unstack(jax.lax.slice_in_dim(jitter, 0, axes, axis=across), axis=across)):
        within, length = (
            (0 * place, 1 + 0 * place) if axis == axes - 1 else stage(functools.partial(slab, place, count))
        )
        columns.append(layout.per_draw(stage(functools.partial(_within, place - within, length, count, column))))
        place, count = within, length
    return stage(lambda: jnp.concatenate([*columns, jax.lax.slice_in_dim(jitter, axes, None, axis=across)], across))


def _shuffled(place: jax.Array, count: jax.Array, seeds: bits.Words) -> jax.Array:
    """A random permutation of range(count), applied to `place` without storing it.

    A hash permutes the next power of two, and is repeated until it lands in range. A uniform rotation
    then makes every outcome equally likely.
    """
    count = count.astype(jnp.uint32)
    width = 32 - jax.lax.clz(jnp.maximum(count, 2) - 1)
    mask, half = (jnp.uint32(1) << width) - 1, (width + 1) // 2

    def mix(x: jax.Array) -> jax.Array:
        for shift, odd in ((0, 0x9E3779B1), (8, 0x85EBCA6B), (16, 0xC2B2AE35), (24, 0x27D4EB2F)):
            x = ((x + (seeds[0] >> shift | seeds[0] << (32 - shift))) * jnp.uint32(odd)) & mask
            x ^= x >> half
        return x

    x = jax.lax.while_loop(
        lambda x: jnp.any(x >= count),
        lambda x: jnp.where(x >= count, mix(x), x),
        mix(place.astype(jnp.uint32)),
    )
    return ((x + seeds[1] % count) % count).astype(jnp.int32)
