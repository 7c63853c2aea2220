"""A proposal for each member.

A few anchors search widely, and the others start from what their nearest anchors found.
"""

from collections.abc import Sequence
from types import ModuleType
from typing import NamedTuple

import jax
import numpy as np
from scipy.spatial import KDTree

from jaxis.core.arrays import side_by_side
from jaxis.core.pytree import Tree
from jaxis.diagnostics.status import Status
from jaxis.engine.summary import Fields
from jaxis.solver.task import Allowance
from jaxis.sweeps import events, integrands
from jaxis.sweeps.members import Kind, Members
from jaxis.sweeps.regions import Regions
from jaxis.sweeps.rows import take
from jaxis.sweeps.runs import Runs

_NEIGHBOURS = 2
"""The anchors that a member starts from."""
_WIDTHS = {True: (0.7, 2.0), False: (0.3, 4.0)}
"""The range of the starts' widths, on a proper transform and on one that gives no scale."""
_STEPS_OF_A_START = {True: 8, False: 32}
"""About what a run of FORM and one of L-BFGS take."""
_CLEARLY = 2
"""Plain points must show an error this many times smaller, since a pilot run's is rough."""
_FEWEST_STARTS = 24
"""An anchor with fewer cannot show that it met every part."""
_EFFECTIVE_SHARE = 1 / 16
"""Of a pilot run's draws. With fewer, the proposal does not fit, or plain points do not resolve the integrand."""
_LINE, _MOST_MAXIMA = np.linspace(-3.5, 3.5, 160), 4
"""The grid that looks along a single axis, in units of the widest start, and the starts that it gives."""


class Anchors(NamedTuple):
    places: np.ndarray
    parts: Regions


class Proposals(NamedTuple):
    dists: Tree
    pilots: Fields
    trusted: np.ndarray


def _family(kind: Kind) -> ModuleType:
    return events if kind.event else integrands


def _random_starts(rng: np.random.Generator, members: Members, count: int) -> np.ndarray:
    narrowest, widest = _WIDTHS[members.kind.proper]
    widths = narrowest * (widest / narrowest) ** rng.random((members.size, count, 1))
    starts = widths * rng.standard_normal((members.size, count, members.kind.dimension))
    return starts if members.kind.has_gradient else np.full_like(starts, np.nan)


def _grid_maxima(members: Members, allowance: Allowance) -> np.ndarray:
    """Starts from a grid. On one axis that is cheap, and shows narrow peaks far out, which L-BFGS leaps over."""
    kind, count = members.kind, members.size
    if kind.event or kind.dimension > 1 or not kind.has_gradient or not allowance.covers(2 * count * len(_LINE)):
        return np.zeros((count, 0, kind.dimension))
    z = _LINE * _WIDTHS[kind.proper][1]
    log_h = members.at(np.repeat(np.arange(count), len(z)), np.tile(z, count)[:, None])[0].reshape(count, -1)
    inner = log_h[:, 1:-1]
    crests = np.where((inner > log_h[:, :-2]) & (inner >= log_h[:, 2:]), inner, -np.inf)
    highest = np.argsort(-crests, 1)[:, :_MOST_MAXIMA]
    return np.where(np.take_along_axis(crests, highest, 1) > -np.inf, z[1 + highest], np.nan)[..., None]


def search_anchors(rng: np.random.Generator, members: Members, places: np.ndarray, allowance: Allowance) -> Anchors:
    family, affordable = _family(members.kind), allowance.left // members.size // _STEPS_OF_A_START[members.kind.event]
    count = int(np.clip(affordable, 1, family.ANCHOR_STARTS))
    parts = family.search(members, _random_starts(rng, members, count), allowance)
    return Anchors(places, parts._replace(complete=parts.settled & (count >= _FEWEST_STARTS)))


def _neighbours(anchors: Anchors, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Starts from the nearest anchors that found anything, and whether one of those found everything."""
    useful = np.flatnonzero(anchors.parts.counts) if anchors.parts.counts.any() else np.zeros(1, int)
    nearest = useful[KDTree(anchors.places[useful]).query(places, range(1, min(_NEIGHBOURS, len(useful)) + 1))[1]]
    starts = np.where(anchors.parts.log_mass[..., None] > -np.inf, anchors.parts.z, np.nan)[nearest]
    return starts.reshape(len(places), -1, starts.shape[-1]), anchors.parts.complete[nearest].any(1)


def choose_proposals(
    runs: Runs, anchors: Anchors, places: np.ndarray, allowance: Allowance, sizes: Sequence[int]
) -> Proposals:
    """The fitted proposal or plain points, by a pilot run of each. `sizes` are that run's, and any later one's."""
    (members, rng), pilot = runs, sizes[0]
    family, everyone = _family(members.kind), np.arange(members.size)
    known, vouched = _neighbours(anchors, places)
    starts = np.hstack([known, _grid_maxima(members, allowance), _random_starts(rng, members, family.OWN_STARTS)])
    parts = family.search(members, starts, allowance)
    fitted, reaches = family.fit(rng, members, parts.pad(), allowance)
    plain = family.plain(fitted)
    dists = _either(parts.counts > 0, fitted, plain)
    runs.compile(dists, sizes)
    pilots = runs.of(everyone, dists, pilot)
    broad = family.is_broad(parts) & members.kind.proper
    trusted = _fits(pilots, pilot) & np.where(parts.counts > 0, parts.complete & vouched & reaches, broad)

    rivals = np.flatnonzero(broad & (parts.counts > 0))
    if len(rivals):
        theirs = runs.of(rivals, plain, pilot)
        better = _fits(theirs, pilot) & (
            ~trusted[rivals] | (_CLEARLY * worst_error(theirs) < worst_error(pilots)[rivals])
        )
        place(pilots, rivals[better], take(theirs, better))
        dists = _either(np.isin(everyone, rivals[better]), plain, dists)
        trusted[rivals[better]] = True
    return Proposals(dists, pilots, trusted)


def _fits(pilots: Fields, n: int) -> np.ndarray:
    needs_float64 = pilots["status"] & Status.ROUNDING.value > 0
    return (pilots["ess"] > _EFFECTIVE_SHARE * n) & np.isfinite(worst_error(pilots)) & ~needs_float64


def _either(condition: np.ndarray, if_true: Tree, if_false: Tree) -> Tree:
    return jax.tree.map(lambda a, b: np.where(condition, a.T, b.T).T, if_true, if_false)


def place(fields: Fields, which: np.ndarray | int, new: Fields) -> None:
    for name in fields:
        jax.tree.map(lambda whole, part: whole.__setitem__(which, part), fields[name], new[name])


def worst_error(fields: Fields) -> np.ndarray:
    """Each member's largest relative error."""
    return side_by_side((fields["rel_stderr"], fields["log_normalizer_stderr"]), len(fields["status"])).max(1)
