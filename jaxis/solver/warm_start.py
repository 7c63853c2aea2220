"""What one member of a sweep hands to the next: its proposal, and a weighted sample of the last few members' events."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri_exp

from jaxis.algorithms import resampling
from jaxis.core.arrays import effective_size, softmax
from jaxis.proposals.base import Proposal, RefitWeights

_MEMORY, _MOST_POINTS = 0.7, 4096
"""One run alone would teach a proposal its noise. So earlier points keep this share of their weight each time."""
_AHEAD = 4
"""A refit aims so many members along the trend, since a cut that is too far out costs far more than one too near.

A cut moves only once many points lie beyond it, so it lags behind its aim.
"""
_MOST_TREND = 1.05
"""Members that differ by more are unlikely to differ in scale alone."""


class WarmStart(NamedTuple):
    proposal: Proposal
    z: np.ndarray
    log_weights: np.ndarray
    beta: float
    """The reliability index of the last member. A neighbour's event is about this one, scaled by the ratio of those."""
    trend: float
    """The last such ratio."""

    @classmethod
    def after(
        cls,
        rng: np.random.Generator,
        earlier: "WarmStart | None",
        proposal: Proposal,
        sample: tuple[np.ndarray, np.ndarray],
        log_probability: float,
    ) -> "WarmStart":
        """From the points of a final run, and their log weights."""
        z, log_weights = sample[0], np.log(softmax(sample[1]) * effective_size(sample[1]))
        beta, trend = float(np.fmax(-ndtri_exp(log_probability), 1)), 1.0
        if earlier is not None:
            trend = float(np.clip(beta / earlier.beta, 1 / _MOST_TREND, _MOST_TREND))
            z = np.vstack([trend * earlier.z, z])
            log_weights = np.append(earlier.log_weights + np.log(_MEMORY), log_weights)
        kept, floor = resampling.select_by_priority(resampling.draw_priorities(rng, log_weights), _MOST_POINTS)
        return cls(proposal, z[kept], np.maximum(log_weights[kept], floor), beta, trend)

    def refit(self, rng: np.random.Generator) -> Proposal:
        """By one step of cross-entropy. Its own draws, which cost no evaluation, show where the proposal is now."""
        counts = resampling.systematic_resampling(rng, self.proposal.shares, _MOST_POINTS)
        counts = np.bincount(counts, minlength=len(self.proposal.shares))
        own = self.proposal.draw(rng.random((_MOST_POINTS, self.z.shape[1])), counts)
        wanted = np.append(softmax(self.log_weights), np.zeros(len(own)))
        drawn = np.append(np.zeros(len(self.z)), np.full(len(own), 1 / len(own)))
        noise = float(wanted @ wanted + drawn @ drawn)
        ahead = self.z * min(self.trend, 1) ** _AHEAD
        return self.proposal.refit(RefitWeights(np.vstack([ahead, own]), wanted, drawn, step=1, noise=noise))
