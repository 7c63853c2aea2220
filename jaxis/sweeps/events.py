"""Each member's design points, by FORM, and a proposal beyond their tangent planes."""

import numpy as np
from scipy.special import log_ndtr

from jaxis.algorithms.form import FormResult, Linearization, find_design_points
from jaxis.core.arrays import TINY, log_sum, softmax, squared_length
from jaxis.distributions.half_spaces import HalfSpaces
from jaxis.solver.search.planes import APART, SAME
from jaxis.solver.task import Allowance
from jaxis.sweeps.members import Members
from jaxis.sweeps.regions import Regions, one_by_one

ANCHOR_STARTS, OWN_STARTS = 192, 4
"""An anchor must meet each of a dozen branches several times. The others start mostly from what the anchors found."""
_MOST_PLANES = 32
_MOST_STEPS, _DAMPING = 24, 0.7
"""A step along the surface is shortened so, since on a curve whole ones would circle."""
_ARRIVED, _STRIDE = 0.05, 0.2
"""Distances, in deviations: of a last step, and of the step that tests a face."""
_FLAT = 3e-3
"""The distance from the surface, and the turn of its normal, that count as none."""
_MAX_BETA = 11.5
"""float32 has no tail beyond this."""
_OFFSETS = np.array([-np.inf, -7, -4, -2, -1, -0.45, -0.15, -0.01, 0.3, 1])
"""Of each plane's parallels. Each is about the logarithm of the mass that it cuts off."""
_DEFENSIVE = np.array([0.004, 0, 0, 0.008, 0, 0.008, 0, 0, 0, 0])
"""The least share of each."""
_PROBES = 64
"""The points that show how a surface leaves its planes."""
_CAUTION, _WIDEST = 3.0, 1.5
"""The proposal falls off toward the origin over this many times the probes' spread, and at least as fast as the second.
"""
_BROAD = np.log(0.05)
"""Plain points may do as well on an event this common."""


def search(members: Members, starts: np.ndarray, allowance: Allowance) -> Regions:
    """`starts` has shape (members, starts, d), and is NaN where there is none."""
    ends = _run_form(members, starts, allowance)
    z, normals = ends.z.reshape(starts.shape), ends.planes.normals.reshape(starts.shape)
    betas = np.where(ends.converged, ends.planes.betas, np.nan).reshape(starts.shape[:2])
    gradient_norms = ends.planes.gradient_norms.reshape(betas.shape)
    # Near the origin, directions too are told apart.
    places = normals * np.maximum(abs(betas), 1)[..., None]

    def meet(which: np.ndarray, leaders: np.ndarray) -> np.ndarray:
        gaps = squared_length(places[which] - places[which, leaders, None])
        return gaps + (betas[which] - betas[which, leaders, None]) ** 2 < SAME**2

    log_masses = np.nan_to_num(log_ndtr(-betas), nan=-np.inf, neginf=-np.inf)
    leaders, met = one_by_one(log_masses, _MOST_PLANES, meet)
    each, visits = (np.arange(len(starts))[:, None], leaders), met.sum(2)
    mostly_arrived = 2 * np.isfinite(betas).sum(1) > np.isfinite(starts[..., 0]).sum(1)
    complete = mostly_arrived & (np.sum(softmax(log_masses) * ~met.any(1), 1) < _FLAT)
    # From the middle of a face's points, and away from the others, is well within it for a neighbour too.
    middles = met @ np.nan_to_num(z) / visits[..., None]
    middles = 2 * middles - np.nansum(middles, 1, keepdims=True) / np.sum(visits > 0, 1)[:, None, None]
    log_mass = np.where(visits > 0, log_masses[each], -np.inf)
    # A plane that few starts met hints at others that none did, unless it only touches a surface that many met.
    squares = squared_length(places)
    gaps = squares[each][..., None] + squares[:, None] - 2 * places[each] @ places.transpose(0, 2, 1)
    nearby = np.sum(gaps < APART**2, 2)
    return Regions(middles, log_mass, nearby, (normals[each], betas[each], gradient_norms[each]), complete).sort()


def _run_form(members: Members, starts: np.ndarray, allowance: Allowance) -> FormResult:
    """Each start goes to the surface, and stays if that is flat, since another face may hide its design point."""
    count, each, d = starts.shape
    last_normals, met_surface = np.full((count * each, d), np.nan), np.zeros(count * each, bool)

    def limit_state(which: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        excess, gradient = members.at(which // each, z)
        return -excess, -gradient

    def step_rule(which: np.ndarray, planes: Linearization) -> np.ndarray:
        distance, on_surface, met = np.linalg.norm(planes.offsets, axis=1), abs(planes.gaps) < _FLAT, met_surface[which]
        is_flat = met & (squared_length(planes.normals - last_normals[which]) < _FLAT**2)
        last_normals[which], met_surface[which] = planes.normals, met | on_surface
        shares = np.where(met, _DAMPING, on_surface * np.minimum(_STRIDE / distance, 1))
        stops = on_surface & (is_flat | (distance < _ARRIVED))
        return np.where(stops, np.nan, np.nan_to_num(shares))

    def affords(*counts: int) -> bool:
        return allowance.covers(sum(counts) + _PROBES * count // 2)

    rows = starts.reshape(-1, d)
    return find_design_points(
        limit_state, rows, step_rule=step_rule, max_steps=_MOST_STEPS, max_beta=_MAX_BETA, affords=affords
    )


def is_broad(parts: Regions) -> np.ndarray:
    return (log_sum(parts.log_mass) > _BROAD) | (parts.counts == 0)


def fit(
    rng: np.random.Generator, members: Members, parts: Regions, allowance: Allowance
) -> tuple[HalfSpaces, np.ndarray]:
    """For the members that have parts; and whether each reaches all its mass, as half-spaces always do."""
    log_mass, used, (normals, betas, gradient_norms) = parts.log_mass, parts.log_mass > -np.inf, parts.shape
    normals = np.where(used[..., None], normals, np.eye(members.kind.dimension)[0])
    betas, gradient_norms = np.where(used, betas, 1), np.where(used, gradient_norms, 1)
    units = 1 / np.maximum(betas, 1)
    count = min(_PROBES, allowance.left // len(betas))
    ratios = _density_ratios(
        _probe_surface(rng, members, normals, betas, gradient_norms * units, softmax(log_mass), count)
    )
    cuts = np.clip(betas[..., None] + units[..., None] * _OFFSETS, -_MAX_BETA, _MAX_BETA)
    within = softmax(log_ndtr(-cuts) + np.log(np.diff(ratios, prepend=0))[:, None]) + _DEFENSIVE
    weights = softmax(log_mass)[..., None] * within / within.sum(-1, keepdims=True)
    fitted = HalfSpaces._make(normals=normals, cuts=cuts, weights=weights.reshape(len(cuts), -1))
    return fitted, np.ones(len(cuts), bool)


def _probe_surface(
    rng: np.random.Generator,
    members: Members,
    normals: np.ndarray,
    betas: np.ndarray,
    gradient_norms: np.ndarray,
    weights: np.ndarray,
    count: int,
) -> np.ndarray:
    """At points on the planes, how far beyond them the surface lies. It is NaN where another face has been passed."""
    levels = (np.arange(count) + rng.random()) / max(count, 1)
    plane = np.sum(np.cumsum(weights, 1)[:, None, :-1] < levels[:, None], -1)
    each = np.arange(len(weights))[:, None], plane
    z = rng.standard_normal((len(weights), count, normals.shape[2]))
    z += normals[each] * (betas[each] - np.einsum("msd,msd->ms", z, normals[each]))[..., None]
    beyond = (z @ normals.transpose(0, 2, 1) > betas[:, None] + _FLAT) & (weights > 0)[:, None]
    probed = np.broadcast_to(weights[:, :1] > 0, plane.shape)
    offsets = np.full(probed.shape, np.nan)
    offsets[probed] = -members.at(np.nonzero(probed)[0], z[probed])[0] / gradient_norms[each][probed]
    # Where all faces must be passed, it is beyond the others that a plane is the surface.
    return np.where(beyond.any(-1) & (offsets < -_FLAT), np.nan, offsets)


def _density_ratios(offsets: np.ndarray) -> np.ndarray:
    """Of the proposal over the target's, beyond each parallel. The root of the chance of a hit there is the best."""
    seen = np.isfinite(offsets)
    count, offsets = np.maximum(seen.sum(1, keepdims=True), 1), np.where(seen, offsets, np.inf)
    spread = np.clip(_CAUTION * np.sqrt(np.sum(offsets.clip(max=0) ** 2, 1, keepdims=True) / count), _FLAT, _WIDEST)
    # Each probe also vouches for some way nearer than the surface that it saw.
    shortfalls = (offsets[..., None] - _OFFSETS[2:]).clip(min=0) / spread[..., None]
    chances = np.pad(np.exp(-2 * shortfalls).sum(1) / count, ((0, 0), (1, 1)), constant_values=(0, 1))
    return np.sqrt(chances) + TINY * np.arange(1, len(_OFFSETS) + 1)


def plain(like: HalfSpaces) -> HalfSpaces:
    """Standard normals, in the same shapes."""
    first = np.zeros_like(like.weights)
    first[:, 0] = 1
    normals = np.zeros_like(like.normals) + np.eye(like.normals.shape[2])[0]
    return like._replace(normals=normals, cuts=np.full_like(like.cuts, -_MAX_BETA), weights=first)
