"""Chooses among proposals by pilot runs."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxis.core import bits
from jaxis.core.pytree import float_type
from jaxis.diagnostics.status import Status
from jaxis.distributions.base import Distribution
from jaxis.distributions.continuous import Uniform
from jaxis.distributions.gaussian import Affine
from jaxis.distributions.mixture import Defensive, Mixture
from jaxis.distributions.warped import Box, Warped
from jaxis.problems import Problem
from jaxis.results import Estimate
from jaxis.solver import cube, proposals
from jaxis.solver.exploring import Explorer
from jaxis.solver.fitting import Fit
from jaxis.solver.runs import LEAST_GROUPS, Candidate, Runner
from jaxis.tuning.descent import as_static
from jaxis.tuning.loop import Settings
from jaxis.tuning.tune import compiled_tune

UNTUNED = "the untuned proposal"
AS_IT_IS = Candidate(UNTUNED, None, "iid")
_MOST_CUBE_DIMENSIONS = 64
_BRISK_RATE = 0.2
_HOPELESS = np.log(1e4)
"""No point set makes up for a second moment this much above the best, so no pilot run is spent on it."""
_NEAR_PERFECT = 0.15
"""A log second moment that leaves a grid nothing to gain."""
_DOUBT = 10.0
"""How much worse than its error bar a flagged pilot run is taken to be."""
_CLOSE = 4.0
"""A candidate whose error is within this factor of the best may yet win a longer pilot run."""


def candidates(explorer: Explorer) -> list[Candidate]:
    space, view = explorer.space, explorer.view
    points = explorer.pool.z, view.log_weights, view.log_s

    def candidate(name: str, base: Distribution, log_moment: jax.Array) -> Candidate:
        return Candidate(name, Warped(base, space.chart), "sobol", float(log_moment) if view.arrived else 0)

    fits = explorer.final_fits() if view.informed else [explorer.first_guess()]
    mixtures = [proposals.polished(fit, space, *points) for fit in fits]
    found = [candidate(_mixture_of(fit, "component"), *mixture) for fit, mixture in zip(fits, mixtures, strict=True)]
    if space.proper:
        found.insert(0, candidate(UNTUNED, *proposals.untuned(mixtures[0][0], *points)))
    # Gaussian components suit a Gaussian target's event better than any product of marginals.
    suited = space.proper and not space.discrete and not (space.event and isinstance(space.chart, Affine))
    if suited and view.arrived and space.dimension <= _MOST_CUBE_DIMENSIONS:
        # Each kind of candidate costs a compilation, so only one of these two gets a pilot run.
        cut = None
        if isinstance(space.chart, Box | Uniform) and not space.event:
            cut = candidate(_mixture_of(fits[0], "truncated normal"), *cube.truncated(fits[0], *points))
        if cut is not None and cut.log_moment < max(_NEAR_PERFECT, min(other.log_moment for other in found) / 2):
            found.append(cut)
        else:
            found.append(candidate("a defensive VEGAS grid", *cube.gridded(*points)))
    least = min(option.log_moment for option in found)
    keyed = isinstance(explorer.problem.target, Distribution) and not space.proper
    return [option for option in found if not option.log_moment > least + _HOPELESS] + [AS_IT_IS] * keyed


def _mixture_of(fit: Fit, part: str) -> str:
    count = int(np.count_nonzero(np.asarray(fit.weights)))
    return f"a defensive mixture of {count} {part}{'s' * (count > 1)}"


def own_family(explorer: Explorer, allowance: int) -> tuple[Candidate, int]:
    """The target's own family, tuned, and its cost. For discrete inputs it beats any law of the coordinates."""
    target, view = explorer.space.chart, explorer.view
    steps = min(max(allowance // 256, 25), 200)
    settings = Settings(
        as_static(optax.adam(optax.cosine_decay_schedule(_BRISK_RATE, steps, 0.1))),
        steps,
        allowance // steps,
        "variance",
        (),
    )
    tuned = compiled_tune(bits.as_key(explorer.seed), explorer.problem, target, settings)[0]
    proposal = Defensive._make(
        proposal=tuned.proposal, fallback=target, weight=jnp.asarray(np.array(0.05, float_type()))
    )
    seen = (
        proposals.log_moment_of(proposal, explorer.space, explorer.pool.z, view.log_weights, view.log_s)
        if view.arrived
        else 0
    )
    return Candidate("the target's family, tuned and defensive", proposal, "sobol", float(seen)), tuned.evaluations


def choose(options: list[Candidate], runner: Runner, allowance: int) -> tuple[Candidate, Estimate]:
    """The candidate with the least error, and its last pilot run. Close rivals meet again if `allowance` permits."""
    ranked = _ranked(options, runner, runner.grain)
    rivals = [candidate for error, candidate, _ in ranked[:2] if error <= _CLOSE * ranked[0][0] < np.inf]
    longer = min(1 << (max(allowance // 2, 1).bit_length() - 1), 8 * runner.grain)
    if len(rivals) > 1 and longer >= 4 * runner.grain:
        ranked = _ranked(rivals, runner, longer)
    return ranked[0][1:]


def _ranked(options: list[Candidate], runner: Runner, n: int) -> list[tuple[float, Candidate, Estimate]]:
    pilots = [runner.run(candidate, LEAST_GROUPS, n // LEAST_GROUPS) for candidate in options]
    logs = np.array(
        [_log_errors(pilot) + np.log(_distrust(c, pilot)) for c, pilot in zip(options, pilots, strict=True)]
    )
    with np.errstate(invalid="ignore", over="ignore"):
        relative = np.exp(2 * np.nan_to_num(logs - logs.min(0), nan=0, posinf=100))
    return sorted(
        zip(np.sqrt(relative.mean(1)), options, pilots, strict=True),
        key=lambda entry: (entry[0], entry[1].log_moment),
    )


def flat(tree: jax.Array) -> np.ndarray:
    return np.concatenate([np.asarray(leaf, float).ravel() for leaf in jax.tree.leaves(tree)])


def log_stderrs(result: Estimate) -> np.ndarray:
    """Even where they underflow. With no hits, or values that are not finite, they are infinite."""
    stderr = flat(result.stderr)
    with np.errstate(divide="ignore", invalid="ignore"):
        logs = np.where(stderr > 0, np.log(stderr), np.log(flat(result.rel_stderr)) + flat(result.log_value))
    return np.where(np.isnan(logs), np.inf, logs)


def _log_errors(pilot: Estimate) -> np.ndarray:
    constant = [] if pilot.log_normalizer_stderr is None else np.log(flat(pilot.log_normalizer_stderr))
    return np.nan_to_num(np.concatenate([log_stderrs(pilot), constant]), nan=np.inf, posinf=np.inf)


def _distrust(candidate: Candidate, pilot: Estimate) -> float:
    """A pilot run that missed part of the integrand looks precise, but exploring saw what it missed."""
    if int(pilot.status) & Status.FEW_EFFECTIVE_DRAWS:
        return np.inf
    unseen = np.nan_to_num(np.exp(candidate.log_moment) * float(pilot.ess) / pilot.evaluations, nan=1)
    # The untuned proposal wins near ties: it is the simplest, and gains most from a longer run.
    simplicity = 0.8 if candidate.name == UNTUNED else 1
    return simplicity * np.sqrt(max(unseen, 1)) * (_DOUBT if int(pilot.status) & ~Status.NO_HITS else 1)


def compact(candidate: Candidate, problem: Problem) -> Distribution:
    """The candidate's proposal, without the components that only kept shapes fixed."""
    if candidate.name == UNTUNED or candidate.proposal is None:
        return problem._default_proposal()
    if not isinstance(candidate.proposal, Warped) or candidate.points == "iid":
        return candidate.proposal

    def trimmed(part: Distribution) -> Distribution:
        if not isinstance(part, Mixture):
            return part
        used = np.asarray(part.weights) > 0
        return Mixture._stacked(
            *jax.tree.map(lambda a: jnp.asarray(np.asarray(a)[used]), (part.stacks[0], part.weights))
        )

    base = candidate.proposal.base
    assert isinstance(base, Defensive)
    return candidate.proposal._replace(
        base=base._replace(proposal=trimmed(base.proposal), fallback=trimmed(base.fallback))
    )
