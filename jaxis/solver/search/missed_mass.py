"""The search for mass that a proposal misses. It never reads a score, so it shares no weakness with what it checks.

Each round draws widely, reduces some hits to minimal cut sets, and measures the mass around those by importance
sampling. What matters is fitted, and later rounds look elsewhere. f is the integrand over the standard normal density.
"""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxis.algorithms import cut_sets
from jaxis.algorithms.cut_sets import CutSets
from jaxis.algorithms.product_kernels import fit_kernels
from jaxis.core.arrays import log_sum, softmax
from jaxis.engine.missed_mass import LEAST_THAT_MATTERS
from jaxis.proposals.failure_modes import FailureModes
from jaxis.solver.search.mode_fitting import LOG_HOPE, fit_modes
from jaxis.solver.task import Allowance

_HITS, BATCH = 64, 16
"""The hits that a round reduces; and the batch that it should evaluate in, since few go on to the end."""
_DRAWS_PER_AXIS, _FEWEST_DRAWS, _MOST_DRAWS = 48, 128, 1536
"""Of a round. Two rounds meet a cut set of five parts, among a hundred inputs, a few times."""
_SHORT_ROUND, _FEW_HITS = 512, 16
"""The draws of a short round, and the hits that it reduces."""
_FREE_DRAWS, _KNOWN_HITS = 1 / 8, 1 / 4
"""Of a round: the draws that may fall anywhere, and the most hits that may be of known modes."""
_SPARED = (-0.5, 2.5), (-2, 1)
"""The range of the share of known inputs that a draw leaves alone; and the same if all inputs are known."""
_HEEDS_PROPOSAL = 0.5
"""The share of draws that take the inputs that the proposal moves as known."""
_CANDIDATES = 6
"""For each draw of a round. Those that are known to hit cost no evaluation."""
_DEEPEST = 36.0
"""The normal tail ends here in float64."""
_FEWEST_STEPS, _MOST_STEPS = 12, 96
"""Of a reduction. Twelve reduce a hit to one input, and the most to about eight."""
_MOST_NUMBERS = 2**15
"""Failure modes times inputs, which bounds the memory of their tables."""
LOG_LOST = math.log(1000)
"""A final run would not meet points whose weights are this many times the mean, and its error bar would not show them.

A round has found nothing if such points hold less than the least share that matters, or less than the answer's error.
"""
_WORST_ERROR = 0.02
"""A proposal that seems to give a larger one may well be mended, so the search allows for no more."""
_WORTH_MIXING, _LEAST_MIXED = 0.3, 3e-4
"""Modes are mixed in if the mass that was lost is this share of the error, and that share of the answer."""
_POORLY_COVERED = 0.01
"""So they are too if this share was missed."""


class Coverage(NamedTuple):
    """What is known of the integrand before the search. The `cover` is the estimate times q / φ, which is near f."""

    evaluate: Callable[[np.ndarray], tuple[np.ndarray, Callable[[], np.ndarray]]]
    """From rows of standard normals to log f, and a function that gives log cover there. Most calls need only f."""
    log_integral: float
    involved: np.ndarray
    """The inputs that the proposal moves."""
    log_top: float | None = None
    """For an event, the greatest log f."""
    screen: Callable[[np.ndarray], np.ndarray] | None = None
    """log cover, at no cost, and without the defensive components, which would seem to cover every wide draw."""
    log_reach: float = math.log(30)
    """A point is missed if f is over this many times the cover: its weight is then so many times the mean."""
    level: Callable[[np.ndarray], np.ndarray] | None = None
    """The log f that hits are judged by, if that is quicker, or if the target is only roughly normal."""
    reduce: Callable[[np.ndarray, int], CutSets] | None = None
    """From hits and the most steps to their cut sets, if the device can find those in a loop of its own."""


class MissedMass(NamedTuple):
    modes: FailureModes | None
    """None unless they are worth mixing in."""
    weight: float
    """The share of the draws that they should get."""
    share: float
    """Of the answer, that had been missed."""
    settled: bool
    """Whether the last rounds found nothing more."""

    @property
    def settings(self) -> dict[str, object]:
        """For a report."""
        return {"share_missed": round(self.share, 4), "settled": self.settled}


class MissedMassSearch:
    """`error` is the relative error that the answer will have."""

    def __init__(self, rng: np.random.Generator, known: Coverage, allowance: Allowance, error: float) -> None:
        self.rng, self.known, self.allowance = rng, known, allowance
        self.error = float(np.fmin(error, _WORST_ERROR))
        self.log_least = math.log(max(self.error, LEAST_THAT_MATTERS))
        log_probability = 0.0 if known.log_top is None else known.log_integral - known.log_top
        self.largest = float(cut_sets.largest_magnitude(np.array(log_probability)))
        self.dimension = len(known.involved)
        self.involved = np.zeros(self.dimension, bool)
        """The inputs of the cut sets and the modes that the search itself has found."""
        self.seen: list[tuple[np.ndarray, np.ndarray]] = []
        """The inputs and the signed cuts of each minimal cut set so far."""
        self.modes: FailureModes | None = None
        self.log_masses, self.log_missed, self.log_lost = np.zeros(0), -np.inf, -np.inf

    @property
    def log_total(self) -> float:
        return float(np.logaddexp(self.log_missed, self.known.log_integral))

    def run(self, least_draws: int = 0) -> MissedMass:
        """Until two rounds in a row find nothing, and then for the cut sets of one input."""
        count = max(int(np.clip(_DRAWS_PER_AXIS * self.dimension, _FEWEST_DRAWS, _MOST_DRAWS)), least_draws)
        return self._conclude(self._run_rounds(count, _HITS, quiet_rounds=2) and self._try_each_input(count))

    def glance(self) -> MissedMass:
        """Until one short round finds nothing. It is for a problem whose neighbours have been searched."""
        self.known = self.known._replace(log_reach=LOG_LOST)
        count = min(_DRAWS_PER_AXIS * self.dimension, _SHORT_ROUND)
        return self._conclude(self._run_rounds(count, _FEW_HITS, quiet_rounds=1))

    @property
    def _is_common(self) -> bool:
        """So common an event is seen whole by plain draws."""
        return self.known.log_top is not None and self.known.log_top < self.log_total + self.known.log_reach

    def _run_rounds(self, count: int, most_hits: int, quiet_rounds: int) -> bool:
        """Whether the search settled."""
        if self._is_common:
            return True
        quiet = 0
        while quiet < quiet_rounds and self.allowance.affords(*[count] * (quiet_rounds - quiet)):
            # A round that only confirms the last needs fewer hits, and so does a function with no boundary to follow.
            most = most_hits // 2 if quiet or self.known.log_top is None else most_hits
            before, (hits, log_values) = self.log_lost, self._draw_hits(count, most)
            if not len(hits) and self.log_total == -np.inf and self.largest < _DEEPEST:
                self.largest = min(2 * self.largest, _DEEPEST)
                continue
            if len(hits) and not self._explore(hits, log_values):
                break
            quiet = 0 if self.log_lost > np.logaddexp(before, self.log_total + self.log_least) else quiet + 1
        return quiet == quiet_rounds

    def _try_each_input(self, most: int) -> bool:
        """Sends each input far out alone, and says whether it could afford to follow the hits that were missed.

        Among dozens of like failure modes, random draws find the last few only by luck. So this is done once an event
        has one that is a single input, if it takes at most so many evaluations.
        """
        single = {(inputs[0], cuts[0] > 0) for inputs, cuts in self.seen if len(inputs) == 1}
        if self.known.log_top is None or not single or 2 * self.dimension > most:
            return True
        untried = [pair for pair in itertools.product(range(self.dimension), (True, False)) if pair not in single]
        if not untried:
            return True
        if not self.allowance.affords(len(untried)):
            return False
        inputs, upper = np.array(untried).T
        z = np.eye(self.dimension)[inputs] * np.where(upper, self.largest, -self.largest)[:, None]
        log_f, log_cover = self._evaluate(z)
        missed = log_f > np.maximum(log_cover, self.log_total) + self.known.log_reach
        return not missed.any() or self._explore(z[missed], log_f[missed])

    def _conclude(self, settled: bool) -> MissedMass:
        if self.modes is None:
            return MissedMass(None, 0.0, 0.0, settled)
        missed, lost = math.exp(self.log_missed - self.log_total), math.exp(self.log_lost - self.log_total)
        weight = softmax(np.array([log_sum(self.log_masses), self.known.log_integral]))[0]
        worthwhile = missed > _POORLY_COVERED or lost > max(_WORTH_MIXING * self.error, _LEAST_MIXED)
        return MissedMass(self.modes if worthwhile else None, float(weight), missed, settled)

    def _with_own(self, log_cover: np.ndarray | float, z: np.ndarray) -> np.ndarray:
        if self.modes is None:
            return np.broadcast_to(log_cover, len(z))
        return np.logaddexp(log_cover, log_sum(self.modes.log_ratios(z) + self.log_masses[:, None], 0))

    def _evaluate(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """log f, and the log cover with that of the modes so far."""
        log_f, log_cover = self.known.evaluate(z)
        return log_f, self._with_own(log_cover(), z)

    def _level(self, z: np.ndarray) -> np.ndarray:
        return self.known.evaluate(z)[0] if self.known.level is None else self.known.level(z)

    def _screen(self, z: np.ndarray) -> np.ndarray:
        return self._with_own(-np.inf if self.known.screen is None else self.known.screen(z), z)

    def _draw_wide(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """With the normals that they were made from."""
        normals = self.rng.standard_normal((count, self.dimension))
        uniforms = self.rng.random((cut_sets.UNIFORMS, count, self.dimension + 1))
        return cut_sets.widen(normals, uniforms, self.largest), normals

    def _draw_elsewhere(self, count: int) -> np.ndarray:
        """Up to so many wide draws that keep clear of the known modes, which would hide others."""
        rng, (z, normals) = self.rng, self._draw_wide(count)
        # A poor proposal moves inputs by chance, and to spare those would hide their modes. So some draws ignore it.
        heeds_proposal = rng.random((count, 1)) < (_HEEDS_PROPOSAL if self.involved.any() else 1)
        known = self.involved | (self.known.involved & heeds_proposal)
        spared = rng.uniform(*np.array(_SPARED)[known.all(1).astype(int)].T)[:, None]
        z = np.where(known & (rng.random(z.shape) < spared), normals, z)
        is_new = np.any(z != normals, 1)
        if self.known.log_top is None or self.log_total == -np.inf:
            return z[is_new]
        for inputs, cuts in self.seen:
            is_new &= ~np.all(z[:, inputs] * cuts > cuts**2, 1)
        # A fitted density marks a mode's boundary only roughly, so some draws keep well clear of it.
        least, most = self.known.log_reach, (self.known.log_top - self.log_total) / 2
        margins = rng.uniform(least, max(most, least), is_new.sum())
        return z[is_new][self._screen(z[is_new]) < self.known.log_top - margins]

    def _draw_hits(self, count: int, most: int) -> tuple[np.ndarray, np.ndarray]:
        """Up to `most`, with log f. Some are of known modes, since a proposal may cover those only in part."""
        free = int(_FREE_DRAWS * count)
        z = self._draw_wide(free)[0]
        for _ in range(_CANDIDATES):
            z = z if len(z) >= count else np.vstack([z, self._draw_elsewhere(count)])[:count]
        log_f = self._level(z)
        hits = log_f > self.log_total + self.known.log_reach
        seem_missed = hits & (log_f > self._screen(z) + self.known.log_reach)
        unrelated = abs(z * (self.involved | self.known.involved)).max(1) < abs(z).max(1)
        new = np.flatnonzero(seem_missed)
        new = new[np.argsort(self.rng.random(len(new)) - unrelated[new] / 2)]
        old = np.flatnonzero(hits & ~seem_missed)[: int(_KNOWN_HITS * most)]
        chosen = np.append(new[: most - len(old)], old)
        return z[chosen], log_f[chosen]

    def _explore(self, hits: np.ndarray, log_values: np.ndarray) -> bool:
        """Adds the modes that the hits lead to, and says whether it could afford to."""
        found = self._reduce(hits, log_values)
        if found is None:
            return False
        # A proposal that is too narrow on the other inputs seems best where they are 0, so noise is tried there too.
        z = np.vstack([found.z, np.where(found.z == 0, self.rng.standard_normal(hits.shape), found.z)])
        log_f, log_cover = self._evaluate(z)
        missed = (log_f > log_cover + self.known.log_reach).reshape(2, -1).any(0)
        kernels, ranks = fit_kernels(found, log_f[: len(hits)], missed)
        least = max(self.log_total, ranks[ranks < np.inf].max()) + self.log_least + LOG_HOPE[1]
        room = max(_MOST_NUMBERS // self.dimension - len(self.log_masses), 0)
        chosen = np.argsort(-ranks)[: np.sum(ranks > least)]
        if not len(chosen) or not room:
            return not len(chosen)
        reach = self.largest + 1 if self.modes is None else float(self.modes.dist.reach)
        fitted = fit_modes(
            self.rng,
            self._evaluate,
            FailureModes.of_kernels(reach, kernels.at(chosen[:room])),
            log_reaches=(self.known.log_reach, LOG_LOST),
            log_total=self.log_total,
            log_least=self.log_least,
            affords=self.allowance.affords,
        )
        if fitted is not None:
            self._add(*fitted)
        return fitted is not None

    def _reduce(self, hits: np.ndarray, log_values: np.ndarray) -> CutSets | None:
        steps = min(self.allowance.left // 2 // self.allowance.cost(len(hits)), _MOST_STEPS)
        if steps < _FEWEST_STEPS:
            return None

        def hit(z: np.ndarray, going: np.ndarray) -> np.ndarray:
            still = np.zeros(len(z), bool)
            still[going] = self._level(z[going]) > log_values[going] - cut_sets.LOG_DROP
            return still

        on_device = self.known.reduce
        found = on_device(hits, steps) if on_device else cut_sets.reduce_hits(hit, hits, max_steps=steps)[0]
        self.involved |= found.needed.any(0)
        minimal = found.at(found.minimal & found.needed.any(1))
        self.seen += [(np.flatnonzero(z), z[z != 0]) for z in minimal.z]
        return found

    def _add(self, modes: FailureModes, log_masses: np.ndarray) -> None:
        self.log_missed = float(np.logaddexp(self.log_missed, log_sum(log_masses[1])))
        self.log_lost = float(np.logaddexp(self.log_lost, log_sum(log_masses[2])))
        kept = log_masses[1] > self.log_total + self.log_least + LOG_HOPE[2]
        if not kept.any():
            return
        chances = (
            [modes.dist.chances[kept]] if self.modes is None else [self.modes.dist.chances, modes.dist.chances[kept]]
        )
        self.log_masses = np.append(self.log_masses, log_masses[0, kept])
        self.modes = FailureModes.of(modes.dist.reach, np.vstack(chances), np.ones(len(self.log_masses)))
        self.modes = self.modes.allocate(softmax(self.log_masses))
        self.involved |= self.modes.inputs.any(0)
