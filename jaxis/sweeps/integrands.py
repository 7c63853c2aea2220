"""Each member's modes, and a proposal with the profile that h has along each axis through them (Geweke, 1989)."""

import functools

import numpy as np
from scipy.special import ndtri

from jaxis.algorithms.laplace import laplace_approximation
from jaxis.algorithms.lbfgs import Iterates, maximize
from jaxis.core.arrays import TINY, relative_weights, softmax, squared_length
from jaxis.core.pytree import float_type
from jaxis.solver.estimate.final import EVENING
from jaxis.solver.search.modes import SAME_MODE
from jaxis.solver.task import Allowance
from jaxis.sweeps.members import Members
from jaxis.sweeps.regions import Regions, one_by_one
from jaxis.sweeps.sliced import KNOTS, Sliced

ANCHOR_STARTS, OWN_STARTS = 96, 2
"""An anchor must meet each mode several times. The others start mostly from what the anchors found."""
_MOST_MODES, _MOST_STEPS = 8, 200
_STRAGGLERS = 0.2
"""The runs of L-BFGS are stopped when this share is left, since each step costs a call whatever their number."""
_OUTWARDS, _MOST_PUSHES = 1.6, 6
"""A start where h is zero is pushed out by this factor, up to so many times."""
_NEGLIGIBLE = 25.0
"""An end this far below a member's highest is left alone."""
_STEP, _EPSILON = 0.02, float(np.finfo(np.float32).eps)
"""The step of a difference of gradients, in widths of the mode, and the rounding that it must be clear of."""
_FINEST = 100
"""A mode that is fewer gaps between floats wide is left to `solve`, which works in float64."""
_ARRIVED = 1.0
"""An end with a longer squared Newton step is not a mode."""
_UPRIGHT = 0.02
"""With smaller correlations, the axes are the coordinates' own, along which h may be a product."""
_PLACES = np.linspace(-1, 1, 24)
_SLICE = np.sinh(3 * _PLACES + 6 * _PLACES**5)
"""In widths. Half lie within two of the mode, and the last reach a Cauchy distribution's far tails."""
_MOST_SLICED = 12
"""Further axes are normal."""
_BESIDE, _DEFENSIVE = 0.05, 0.02
"""A segment keeps the first share of its neighbour's mass, since an edge may move. Cauchy tails get the second."""
_LEAST_REACH, _FAINT = 5.0, 1e-10
"""Those reach past so many widths only while h keeps this much of its greatest value. Further out it may overflow."""
_MOST_AT_ENDS = 3e-4
"""A Cauchy density has a quarter of this share at a slice's ends. A slower tail has mass that no run would draw."""
_CORNERS, _CORNER_AXES, _OFF_AXIS = 8, 4, np.flatnonzero((abs(_SLICE) > 1.5) & (abs(_SLICE) < 5))
"""So many points, a few widths out along so many axes at once, show whether h falls there as a product would."""
_TAIL = 0.25
"""Over the root of the dimension, the weight of the tail that covers the diagonals if it does not."""
_BROAD = 3.0
"""Plain points may do as well on a mode that takes no more than this logarithm off the transform's volume."""


def search(members: Members, starts: np.ndarray, allowance: Allowance) -> Regions:
    """`starts` has shape (members, starts, d), and is NaN where there is none."""
    count, each, d = starts.shape
    ends, widths = _maximize(members, starts, allowance.at_most(allowance.left - count * (2 * d + len(_SLICE))))
    z, values, gradients = (field.reshape(count, each, *field.shape[1:]) for field in ends)
    roots, log_masses = [], []

    def meet(which: np.ndarray, leaders: np.ndarray) -> np.ndarray:
        root, log_mass = np.zeros((count, d, d)) + np.eye(d), np.full(count, -np.inf)
        roots.append(root)
        log_masses.append(log_mass)
        if not allowance.covers(2 * d * len(which)):
            return np.zeros((len(which), each), bool)
        best = Iterates(z[which, leaders], values[which, leaders], gradients[which, leaders])
        root[which], log_mass[which] = _fit_modes(members, which, best, widths[which * each + leaders])
        pulls = gradients[which] @ root[which]
        offsets = (z[which] - z[which, leaders, None]) @ np.linalg.inv(root[which]).transpose(0, 2, 1)
        return squared_length(offsets + pulls) < SAME_MODE

    merits = np.where(values > values.max(1, keepdims=True) - _NEGLIGIBLE, values, -np.inf)
    leaders, met = one_by_one(merits, _MOST_MODES, meet)
    log_mass, visits = np.column_stack(log_masses), met.sum(2)
    unexplained = np.any((visits > 0) & ~(log_mass > -np.inf), 1) | np.any((merits > -np.inf) & ~met.any(1), 1)
    log_mass, centres = np.nan_to_num(log_mass, nan=-np.inf, neginf=-np.inf), z[np.arange(count)[:, None], leaders]
    complete = ~unexplained & (log_mass.max(1) > -np.inf)
    return Regions(centres, log_mass, visits, (np.stack(roots, 1),), complete).sort()


def _maximize(members: Members, starts: np.ndarray, allowance: Allowance) -> tuple[Iterates, np.ndarray]:
    """With all members' starts along one axis."""
    z = starts.reshape(-1, starts.shape[2]).copy()
    values, gradients, widths = np.full(len(z), -np.inf), np.zeros_like(z), np.ones(len(z))
    lost = np.flatnonzero(np.isfinite(z[:, 0]))
    for push in range(_MOST_PUSHES + 1):
        lost = lost[: allowance.left // 2]
        z[lost] *= _OUTWARDS if push else 1
        values[lost], gradients[lost] = members.at(lost // starts.shape[1], z[lost])
        lost = lost[values[lost] == -np.inf]
    alive = np.flatnonzero(values > -np.inf)
    owners, steps = alive // starts.shape[1], iter(range(_MOST_STEPS))

    def go_on(going: np.ndarray) -> bool:
        all_have_an_end = np.isin(owners[going], np.delete(owners, going)).all()
        only_stragglers = len(going) < _STRAGGLERS * len(alive) and all_have_an_end
        return next(steps, None) is not None and not only_stragglers and allowance.covers(len(going))

    def objective(which: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return members.at(owners[which], z)

    ends, widths[alive], unfinished = maximize(objective, Iterates(z[alive], values[alive], gradients[alive]), go_on)
    z[alive], values[alive], gradients[alive] = ends
    # One that was stopped on its way is dropped, unless it is its member's highest.
    highest = values.reshape(starts.shape[:2]).max(1)[owners[unfinished]]
    values[alive[unfinished][ends.value[unfinished] < highest]] = -np.inf
    return Iterates(z, values, gradients), widths


def _fit_modes(members: Members, which: np.ndarray, at: Iterates, widths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The axes of the Laplace approximation at each point, the most unusual first; and its mass, or NaN if none."""
    d = at.z.shape[1]
    log_h = functools.partial(members.at, np.repeat(which, 2 * d))
    fit = laplace_approximation(log_h, at, widths[:, None], central=True, step=_STEP, epsilon=_EPSILON)
    whitening = np.linalg.inv(fit.lower)
    precision = whitening.mT @ whitening
    units = np.diagonal(precision, 0, 1, 2) ** -0.5
    upright = abs(precision * units[:, None] * units[..., None] - np.eye(d)).max((1, 2), keepdims=True) < _UPRIGHT
    curvatures, axes = np.linalg.eigh(np.where(upright, precision * np.eye(d), precision))
    resolved = np.all(units > _FINEST * np.finfo(float_type()).eps * np.maximum(abs(at.z), 1), 1)
    valid = (fit.decrement < _ARRIVED) & resolved & (curvatures[:, 0] > 0)
    curvatures = np.where(curvatures > 0, curvatures, 1)
    order = np.argsort(-abs(np.log(curvatures)), 1)
    roots = np.take_along_axis(axes / np.sqrt(curvatures)[:, None], order[:, None], 2)
    return roots, np.where(valid, fit.log_integral, np.nan)


def is_broad(parts: Regions) -> np.ndarray:
    narrowing = squared_length(parts.z) / 2 - np.linalg.slogdet(parts.shape[0])[1]
    return np.all((narrowing < _BROAD) | (parts.log_mass == -np.inf), 1)


def fit(rng: np.random.Generator, members: Members, parts: Regions, allowance: Allowance) -> tuple[Sliced, np.ndarray]:
    """With whether some part of each member reaches the end of its mass. A narrow part's slices may end within it."""
    used, d = parts.log_mass > -np.inf, members.kind.dimension
    loc, frame = np.where(used[..., None], parts.z, 0), np.where(used[..., None, None], parts.shape[0], np.eye(d))
    quantiles, tails = np.zeros((*used.shape, min(d, _MOST_SLICED), len(KNOTS))) + KNOTS, np.zeros(used.shape)
    axes = min(quantiles.shape[2], (allowance.left // max(used.sum(), 1) - _CORNERS - 1) // len(_SLICE))
    reaches = used.copy()

    def log_h_at(y: np.ndarray) -> np.ndarray:
        """At points whose first few coordinates, in each part's own frame, are the rows of `y`."""
        z = loc[used][:, None] + y @ frame[used][..., : y.shape[1]].transpose(0, 2, 1)
        return members.at(np.repeat(np.nonzero(used)[0], len(y)), z.reshape(-1, d))[0].reshape(z.shape[:2])

    if axes > 0:
        slices = log_h_at(np.kron(np.eye(axes), _SLICE[:, None])).reshape(-1, axes, len(_SLICE))
        reaches[used] = np.all(_share_at_ends(slices) < _MOST_AT_ENDS, 1)
        quantiles[used, :axes] = _quantiles(slices, _DEFENSIVE / axes)
        places = rng.choice(_OFF_AXIS, (_CORNERS, min(axes, _CORNER_AXES)))
        top, *corners = log_h_at(np.vstack([0 * places[0], _SLICE[places]])).T
        # How far h at each corner is above what it would be, were it a product.
        excess = corners - top - (slices[:, np.arange(places.shape[1]), places].T - top).sum(0)
        tails[used] = np.nan_to_num(excess, posinf=0).max(0).clip(0, 1) * _TAIL / np.sqrt(d)
    weights = softmax(EVENING * parts.log_mass)
    fitted = Sliced(weights, loc, frame, np.linalg.inv(frame), np.linalg.slogdet(frame)[1], quantiles, tails.max(1))
    return fitted, np.asarray(reaches.any(1))


def _share_at_ends(log_h: np.ndarray) -> np.ndarray:
    """Of each slice's mass, about what lies at its outermost points."""
    masses = softmax(log_h + np.log(np.hypot(1, _SLICE)))
    return masses[..., 0] + masses[..., -1]


def _quantiles(log_h: np.ndarray, defensive: float) -> np.ndarray:
    """At `KNOTS`, from log h along a last axis of `_SLICE`."""
    t = np.arcsinh(_SLICE)
    values = relative_weights(log_h + np.log(np.cosh(t)))
    masses = np.diff(t) * (values[..., 1:] + values[..., :-1]) / 2
    beside = np.pad(masses, [(0, 0)] * (masses.ndim - 1) + [(1, 1)])
    masses = np.maximum(masses, _BESIDE * np.maximum(beside[..., 2:], beside[..., :-2]))
    matters = (values > _FAINT) | (abs(_SLICE) < _LEAST_REACH)
    cauchy = softmax(-np.log(np.cosh(t[1:] + t[:-1])) / 2) * (matters[..., 1:] & matters[..., :-1])
    masses = masses / (masses.sum(-1, keepdims=True) + TINY) + defensive * cauchy
    below = np.cumsum(masses, -1) / masses.sum(-1, keepdims=True)
    normals = ndtri(np.concatenate([np.zeros_like(below[..., :1]), below], -1).clip(1e-9, 1 - 1e-9))
    segment = np.sum(normals[..., None, 1:-1] <= KNOTS[:, None], -1)
    start, end = (np.take_along_axis(normals, segment + k, -1) for k in (0, 1))
    return _SLICE[segment] + np.diff(_SLICE)[segment] * (KNOTS - start) / (end - start)


def plain(like: Sliced) -> Sliced:
    """Standard normals, in the same shapes."""
    zero = Sliced(*map(np.zeros_like, like))
    first, identity = np.eye(like.loc.shape[1])[0], zero.frame + np.eye(like.loc.shape[2])
    return zero._replace(
        weights=zero.weights + first, frame=identity, inverse=identity, quantiles=zero.quantiles + KNOTS
    )
