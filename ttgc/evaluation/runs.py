"""Closed-loop costs beside the optimal ones."""

import numpy as np

from ttgc.arrays import Array
from ttgc.control.native import native_feedback
from ttgc.control.simulation import Feedback
from ttgc.kernels.integration import SETTLED, Runs, Stepping, run_loops
from ttgc.kernels.plant import by_parameters
from ttgc.model.problem import Problem
from ttgc.samplers.paths.records import Paths

# A run has the longer of these to settle.
_TIME_CONSTANTS = 48  # LQR's slowest
_PATH_TIMES = 3  # the optimal path's duration
_BATCH_WORK = 20_000


def has_settled(problem: Problem, state: Array) -> bool:
    """The test that the compiled runs apply to their last state."""
    return bool((np.abs(problem.offsets(state)) <= SETTLED * (problem.upper - problem.lower) / 2).all())


def time_allowed(paths: Paths) -> Array:
    """For the run from each path's start. A start without a path gets the longest time."""
    times = _PATH_TIMES * paths.durations.sum(axis=1)
    return np.asarray(np.where(paths.solved, times, times.max(initial=0)))


def run_from(
    problem: Problem, feedback: Feedback | None, starts: Array, ends: Array | float, stepping: Stepping, rows: int = 0
) -> Runs:
    """From the rows [x | p] of `starts`, with the stated cost and the controls clipped. None stands for LQR."""
    d = problem.dimension
    count = len(starts)
    ends = np.broadcast_to(ends, count)
    runs = Runs(np.empty(count), np.zeros((count, rows, d + len(problem.controls) + 2)), np.zeros(count, np.int64))
    for plant, group in by_parameters(problem, starts, 1 if stepping.hold else _BATCH_WORK):
        with native_feedback(problem, feedback) as native:
            part = run_loops(
                plant,
                native,
                starts[group, :d],
                np.maximum(ends[group], _TIME_CONSTANTS * plant.slowest),
                stepping,
                rows,
            )
        for whole, some in zip(runs, part):
            whole[group] = some
    return runs


def trace_states(problem: Problem, start: Array, trace: Array) -> Array:
    """The states of rows of the trace of a run from `start`."""
    equilibrium = problem.rest_at(start[None, problem.dimension :]).equilibrium[0]
    return np.asarray(equilibrium + problem.scales * trace[..., 1 : 1 + problem.dimension])


def gaps_of(costs: Array, optimal: Array) -> Array:
    """cost / optimal - 1, which is infinite where the run did not settle, and 0 where it did as well as `optimal`."""
    with np.errstate(all="ignore"):
        return np.asarray(
            np.where(np.isinf(costs), np.inf, np.where(costs > optimal + 1e-300, costs / optimal - 1, 0.0))
        )


def quantile(gaps: Array, share: float) -> float:
    """The least gap that this share of the starts stays within."""
    return float(np.quantile(gaps, share, method="inverted_cdf")) if len(gaps) else np.inf
