"""Closed-loop costs beside the optimal ones."""

import numpy as np

from ttgc.kernels.integration import SETTLED, Runs
from ttgc.model.problem import Problem
from ttgc.runtime.arrays import Array
from ttgc.samplers.paths.records import Paths

_PATH_TIMES = 3  # a run has so many times the optimal path's duration to settle
PASSED = 1e-9  # an excess up to this is rounding


def has_settled(problem: Problem, state: Array) -> bool:
    """The test that the compiled runs apply to their last state."""
    offsets = problem.offsets(state)
    least_value = problem.costed_modes[1]
    if least_value and offsets @ problem.lqr @ offsets < SETTLED**2 * least_value:
        return True
    return bool((np.abs(offsets) <= SETTLED * (problem.upper - problem.lower) / 2).all())


def time_allowed(paths: Paths) -> Array:
    """For the run from each path's start. A start without a path gets the longest time."""
    times = _PATH_TIMES * paths.durations.sum(axis=1)
    return np.asarray(np.where(paths.solved, times, times.max(initial=0)))


def kept_costs(runs: Runs) -> Array:
    """A run that passes a limit has failed, like one that does not settle."""
    return np.asarray(np.where(runs.excesses <= PASSED, runs.costs, np.inf))


def soft_excesses(problem: Problem, runs: Runs) -> Array:
    """The worst of each run, over the constraints that have a margin."""
    return np.asarray(runs.peaks[:, problem.constraints.hard if problem.constraints else 0 :].max(axis=1, initial=-1.0))


def inside_costs(paths: Paths) -> Array:
    """A path that does not keep the margin is no optimum."""
    return np.asarray(np.where(paths.inside, paths.costs, np.inf))


def optimal_costs(problem: Problem, paths: Paths, *runs: Runs) -> Array:
    """The least cost that is known to keep the margin from each start. It is infinite if the start is unreachable."""
    margins = problem.numbers_at(paths.parameters).margin
    optimal = inside_costs(paths)
    for each in runs:
        optimal = np.where(soft_excesses(problem, each) <= -margins, np.minimum(optimal, kept_costs(each)), optimal)
    return optimal


def gaps_of(costs: Array, optimal: Array) -> Array:
    """cost / optimal - 1, which is infinite where the run did not settle, and 0 where it did as well as `optimal`."""
    with np.errstate(all="ignore"):
        return np.asarray(
            np.where(np.isinf(costs), np.inf, np.where(costs > optimal + 1e-300, costs / optimal - 1, 0.0))
        )


def quantile(gaps: Array, share: float) -> float:
    """The least gap that this share of the starts stays within."""
    return float(np.quantile(gaps, share, method="inverted_cdf")) if len(gaps) else np.inf
