"""A product density for each failure mode that the missed-mass search found, fitted by the cross-entropy method.

Each input of each mode is left alone, treated like the others, shifted, given a normal of its own, or made likelier
beyond one cut, whichever the penalised likelihood favours.
So one family covers sums, cut sets, k-of-n systems and single large jumps.
"""

import functools
import math

import numpy as np
from scipy.ndimage import maximum_filter1d
from scipy.special import xlogy

from jaxis.algorithms.em import Sample, responsibilities
from jaxis.algorithms.product_kernels import ProductKernels
from jaxis.core.arrays import TINY, softmax
from jaxis.distributions.gaussian import log_standard
from jaxis.distributions.tilted import Tilted, marks_of, masses, places_of
from jaxis.proposals.base import AlongAxes, DefensiveMixture, Proposal, RefitWeights, defend, plural
from jaxis.proposals.tilted import BINS, spread

_BESIDE, _SHOULDER = 0.5, 0.15
"""A cut may be misplaced. So the bin beside it keeps this share of its height, and that share of draws is spread."""
_MANY_PARTS = 8
"""A lower bin gives the weights a heavy tail, since each part that fails in it raises a weight by the same factor.

With more parts than this, though, it must be lower, or it would waste most draws.
"""
_FLOOR = 1e-30
"""Keeps the logarithm of a chance finite."""
_FEWEST_POINTS = 10
"""Effective ones, for a mode to be refitted."""
_LEAST_PENALTY, _FURTHER_PENALTY = 2.0, 5.0
"""In log likelihood: for a shift, and for a second parameter."""
_SMALL_SAMPLE = 40.0
"""Over the effective points, a further penalty, since few weighted points overstate every gain."""
_LEAST_KEPT = 0.2
"""No bin keeps less of its chance in one refit. One that drew nothing could never show that it was wrongly cut."""
_FEWEST_ALIKE = 5
"""Inputs that may share one table."""
_SHARPER = 1.04
"""A power of a mode's ratio to the standard normal."""
_THIN_TAILS = 0.2
"""The share of a fitted normal that keeps unit width."""
_EVEN_SHARE, _EVEN_SHARE_OF_MODES = 0.05, 0.15
"""Of the draws, which all parts of a mixture share alike. Their weights rest on few points, and must not starve one."""
_MOST_EFFORT = 4.0
"""A mode's weights vary more the more inputs it has, so it draws up to this many times its share of the mass."""
_FAINT = 0.1
"""An input whose table diverges less from the standard normal is let go as soon as the points do not favour it."""


class FailureModes(AlongAxes):
    family = "missed_mass"

    @classmethod
    def of(cls, reach: float, chances: np.ndarray, weights: np.ndarray) -> "FailureModes":
        dist = Tilted._make(reach=np.array(reach), chances=chances, weights=weights / weights.sum())
        return cls(dist, on_cube=False)

    @classmethod
    def of_kernels(cls, reach: float, kernels: ProductKernels) -> "FailureModes":
        standard, edges = masses(np.array(reach), BINS)[1], np.linspace(-reach, reach, BINS + 1)
        chances = np.tile(standard, (*kernels.cuts.shape, 1))
        chances[kernels.shifts != 0] = _normals(reach, kernels.shifts[kernels.shifts != 0], 1)
        cuts = kernels.cuts[kernels.chances > 0, None].clip(edges[1], edges[-2])
        beyond = np.where(cuts > 0, edges[1:] > cuts, edges[:-1] < cuts)
        parts = kernels.chances.sum(1, keepdims=True).clip(min=1)[np.nonzero(kernels.chances)[0]]
        chances[kernels.chances > 0] = _steps(reach, beyond, kernels.chances[kernels.chances > 0], parts)
        return cls.of(reach, chances, np.ones(len(chances)))

    @property
    def name(self) -> str:
        return plural(len(self.shares), "product") + " for failure modes"

    @functools.cached_property
    def _table(self) -> np.ndarray:
        return np.log(self.dist.chances / masses(self.dist.reach, BINS)[1])

    @property
    def inputs(self) -> np.ndarray:
        """Shape (modes, d): those that each does not leave alone."""
        return np.asarray(self._table.any(2))

    def log_ratios(self, z: np.ndarray) -> np.ndarray:
        """Of each mode's own density to the standard normal's, along a first axis."""
        table = self._table.reshape(len(self.shares), -1).T
        return (marks_of(places_of(z, self.dist.reach, BINS), BINS) @ table).T

    def log_parts(self, z: np.ndarray) -> np.ndarray:
        return self.log_ratios(z) + np.log(self.shares)[:, None] + log_standard(z)

    def fit(self, samples: dict[int, Sample], weights: np.ndarray) -> "FailureModes":
        """With the modes that have a sample fitted to it."""
        chances = self.dist.chances.copy()
        for k, sample in samples.items():
            if sample.ess >= _FEWEST_POINTS:
                chances[k] = _fit_product(sample, float(self.dist.reach), chances[k])
        return self.of(self.dist.reach, chances, weights)

    def refit(self, refit: RefitWeights) -> "FailureModes":
        parts, sample = responsibilities(self.log_parts(refit.z)), Sample(refit.z, refit.wanted, 1)
        halfway = np.sqrt(self.shares * self.allocate(parts @ refit.wanted).shares)
        return self.fit(dict(enumerate(map(sample.part, parts))), halfway)

    def allocate(self, masses: np.ndarray) -> "FailureModes":
        """With the weights that suit modes of those masses."""
        efforts = np.sqrt(self.inputs.sum(1)).clip(1, _MOST_EFFORT)
        return self.of(self.dist.reach, self.dist.chances, _even_out(masses * efforts + TINY, _EVEN_SHARE_OF_MODES))


def _even_out(weights: np.ndarray, share: float) -> np.ndarray:
    return np.maximum(weights / weights.sum(), share / len(weights))


def _normals(reach: float, means: np.ndarray, widths: np.ndarray | float) -> np.ndarray:
    centres = reach * np.linspace(-1, 1, 2 * BINS + 1)[1::2]
    return softmax(-(((centres - means[:, None]) / np.reshape(widths, (-1, 1))) ** 2) / 2) + _FLOOR


def _steps(reach: float, beyond: np.ndarray, chances: np.ndarray, parts: np.ndarray) -> np.ndarray:
    """For each row, the standard normal with that chance for the bins `beyond`.

    A draw is wasted if any of the `parts` that must fail together falls short of its cut, so they share the caution.
    """
    standard = masses(np.array(reach), BINS)[1]
    far, near = (standard * side / (side @ standard)[:, None] for side in (beyond, ~beyond))
    ratios = (chances[:, None] * far + (1 - chances[:, None]) * near) / standard
    beside = _BESIDE * np.minimum(_MANY_PARTS / parts, 1) ** 0.5
    stepped = standard * np.maximum(ratios, beside * maximum_filter1d(ratios, 3))
    return spread(stepped / stepped.sum(1, keepdims=True), np.array(reach), _SHOULDER / parts) + _FLOOR


def _adjust_together(chances: np.ndarray, standard: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """All inputs' tables, a bin further out or in, or sharper or flatter. Together they show what none does alone."""
    moved = np.any(chances != standard, 1)
    ratios, positive = chances[moved] / standard, chances[moved, BINS // 2 :].sum(1, keepdims=True) > 1 / 2
    up, down = (ratios[:, np.clip(np.arange(BINS) + step, 0, BINS - 1)] for step in (-1, 1))
    outwards, inwards = np.where(positive, up, down), np.where(positive, down, up)
    tables = standard * np.array([ratios, outwards, inwards, ratios**_SHARPER, ratios ** (1 / _SHARPER)])
    tables = tables / tables.sum(2, keepdims=True) + _FLOOR
    gains = np.sum(counts[moved] * np.log(tables), (1, 2)) + _FURTHER_PENALTY * (np.arange(len(tables)) == 0)
    adjusted = chances.copy()
    adjusted[moved] = tables[gains.argmax()]
    return adjusted


def _find_common(chances: np.ndarray, standard: np.ndarray, means: np.ndarray) -> np.ndarray:
    """For each input, the median of a mode's tables, on its own side. Like parts then need no more points than one."""
    moved, negative = np.any(chances != standard, 1), means[:, None] < 0
    if moved.sum() < _FEWEST_ALIKE:
        return chances
    median = np.median(np.where(negative, chances[:, ::-1], chances)[moved], 0)
    return np.where(negative, median[::-1], median) / median.sum()


def _fit_product(sample: Sample, reach: float, old: np.ndarray) -> np.ndarray:
    z, weights, n = sample.z[sample.weights > 0], sample.weights[sample.weights > 0] / sample.weights.sum(), sample.ess
    below, standard, above = masses(np.array(reach), BINS)
    frequencies = (weights @ marks_of(places_of(z, np.array(reach), BINS), BINS)).reshape(-1, BINS)
    means, old = weights @ z, _adjust_together(old, standard, n * frequencies)
    variances = np.maximum(weights @ (z - means) ** 2, (2 * reach / BINS) ** 2)
    lower = np.cumsum(frequencies, 1)[:, :-1].clip(0, 1)
    by_cut = xlogy(lower, lower / (below[1:] + TINY)) + xlogy(1 - lower, (1 - lower) / (above[:-1] + TINY))
    penalty = max(_LEAST_PENALTY, math.log(z.shape[1])) + _SMALL_SAMPLE / n
    common, moved = _find_common(old, standard, means), np.any(old != standard, 1)
    # Each change must win its penalty back, so that a few points do not undo a good start.
    gains = [
        -penalty * (np.sum(xlogy(old, old / standard), 1) > _FAINT),
        n * np.sum(frequencies * np.log(old / standard), 1),
        n * np.sum(frequencies * np.log(common / standard), 1)
        + np.where(moved, _LEAST_PENALTY * (common is not old), -penalty),
        n * means**2 / 2 - penalty,
        n * (means**2 + variances - 1 - np.log(variances)) / 2 - penalty - _FURTHER_PENALTY,
        n * by_cut.max(1) - penalty - _FURTHER_PENALTY,
    ]
    kept, alike, shifted, scaled, stepped = (np.argmax(gains, 0) == choice for choice in range(1, len(gains)))
    chances = np.where(kept[:, None], old, np.where(alike[:, None], common, standard))
    chances[shifted | scaled] = _normals(reach, means[shifted | scaled], 1)
    chances[scaled] += (1 - _THIN_TAILS) * (_normals(reach, means[scaled], variances[scaled] ** 0.5) - chances[scaled])
    cuts = by_cut[stepped].argmax(1)
    shares = (n * (1 - lower[stepped, cuts]) + above[cuts] / 2) / (n + 1 / 2)
    parts = np.maximum(np.abs(old - standard).sum() / 2, 1)
    chances[stepped] = _steps(reach, np.arange(BINS) > cuts[:, None], shares.clip(1e-9, 1 - 1e-9), parts)
    changed = shifted | scaled | stepped
    floored = np.maximum(chances[changed], _LEAST_KEPT * old[changed])
    chances[changed] = floored / floored.sum(1, keepdims=True)
    return chances


class WithFailureModes(DefensiveMixture):
    """The failure modes that another proposal missed, mixed with it. Both are refitted."""

    def __init__(self, modes: Proposal, other: Proposal, weights: np.ndarray) -> None:
        super().__init__(modes, lambda _: [other], _even_out(weights, _EVEN_SHARE))

    @property
    def name(self) -> str:
        return f"{self.core.name}, mixed with {self.parts[1].name}"

    def refit(self, refit: RefitWeights) -> "WithFailureModes":
        shares = responsibilities(self._log_parts(refit.z))
        modes, other = (part.refit(refit.part(share)) for part, share in zip(self.parts, shares, strict=True))
        return WithFailureModes(modes, other, refit.reweight(self.weights, shares))

    def defend(self, share: float) -> "WithFailureModes":
        return WithFailureModes(self.core, defend(self.parts[1], share), self.weights)
