"""The chart of a box, on the host.

On the device it would be most of each program, and compiling it would more than double the cost of an edited function.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from jaxis.core.arrays import on_host
from jaxis.distributions.gaussian import LOG_ROOT_TWO_PI
from jaxis.distributions.warped import LogBox


class Pushed(NamedTuple):
    x: np.ndarray
    log_jacobian: np.ndarray
    at_limit: np.ndarray
    """Whether a point is as near a limit as floats go."""


class HostBox:
    """What `LogBox._push` does, for rows of points, and with its derivatives."""

    def __init__(self, box: LogBox, dtype: np.dtype) -> None:
        low, high, centre, unit, self.reach = map(on_host, (box.low, box.high, box.centre, box.unit, box.reach))
        self.finite, self.half = np.isfinite(low) & np.isfinite(high), np.isfinite(low) ^ np.isfinite(high)
        self.start = np.where(np.isfinite(low), low, np.where(self.half, high, centre))
        self.end = np.where(self.finite, high, centre)
        self.length = np.where(self.finite | self.half, self.end - self.start, unit)
        tiny = np.finfo(dtype).tiny  # JAX flushes anything smaller to zero.
        self.first = np.maximum(np.nextafter(low.astype(dtype), np.inf), low + tiny)
        self.last = np.minimum(np.nextafter(high.astype(dtype), -np.inf), high - tiny)

    def push(self, z: np.ndarray) -> Pushed:
        origin, along = self.start, z
        log_jacobian = np.full(len(z), np.log(np.abs(self.length)).sum() - self.finite.sum() * LOG_ROOT_TWO_PI)
        if self.finite.any():  # Each half of an axis is measured from its own end.
            origin = np.where(self.finite & (z > 0), self.end, self.start)
            along = np.where(self.finite, np.copysign(ndtr(-np.abs(z)), 0.0 - z), along)
            log_jacobian -= (z * z) @ self.finite / 2
        if self.half.any():
            below = np.minimum(z, self.reach)
            along = np.where(self.half, np.exp(below) * (1 + z - below), along)
            log_jacobian += below @ self.half
        x = origin + self.length * along
        if not (self.finite | self.half).any():
            return Pushed(x, log_jacobian, np.zeros(len(z), bool))
        at_limit = ((x <= self.first) | (x >= self.last)) @ np.ones(z.shape[1], np.float32) > 0
        return Pushed(x.clip(self.first, self.last) if at_limit.any() else x, log_jacobian, at_limit)

    def pulled(self, z: np.ndarray, slope: np.ndarray, with_jacobian: bool) -> np.ndarray:
        """A gradient in x as one in z, with that of the log Jacobian if it is wanted."""
        log_stretch = np.where(self.finite, -z * z / 2 - LOG_ROOT_TWO_PI, self.half * np.minimum(z, self.reach))
        of_jacobian = np.where(self.finite, -z, self.half & (z < self.reach))
        return slope * self.length * np.exp(log_stretch) + with_jacobian * of_jacobian
