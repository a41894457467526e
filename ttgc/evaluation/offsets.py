"""Runs under noise or on another plant, where an offset from the equilibrium remains."""

import numpy as np

from ttgc.kernels.integration import SETTLED, Runs, Stepping
from ttgc.model.cost import wrapped
from ttgc.model.problem import Problem
from ttgc.runtime.arrays import Array
from ttgc.simulation.conditions import Conditions
from ttgc.simulation.native import Feedback
from ttgc.simulation.runs import run_from

FURTHEST = 0.5  # in half-widths; a run that stays further away is lost, even if it is at rest there
_ROWS = 2000
_TOGETHER = 50  # runs whose traces are held at once


def run_under(
    conditions: Conditions, feedback: Feedback | None, starts: Array, ends: Array, stepping: Stepping
) -> Runs:
    """Like `run_from`, and the same unless the conditions leave an offset.

    If they do, a run's cost is that of its whole time. It has settled if it comes to rest without the noise, and its
    offset is at most `FURTHEST`. Under noise the offset is the root mean square over the second half of the run.
    """
    problem = conditions.problem
    if problem.dimension == 1:
        stepping = stepping._replace(rest=0.0)  # a single state that oscillates passes through the equilibrium
    if not conditions.leave_offset:
        return run_from(problem, feedback, starts, ends, stepping, loop=conditions.runnable, lead=conditions.lead)
    parts = np.array_split(np.arange(len(starts)), -(-len(starts) // _TOGETHER))
    return Runs.join([_with_offsets(conditions, feedback, starts[rows], ends[rows], stepping) for rows in parts])


def _with_offsets(
    conditions: Conditions, feedback: Feedback | None, starts: Array, ends: Array, stepping: Stepping
) -> Runs:
    problem = conditions.problem
    loop = conditions.runnable

    def run(noise: float) -> Runs:
        return run_from(
            problem,
            feedback,
            starts,
            ends,
            stepping,
            _ROWS,
            loop._replace(noise=noise),
            conditions.dynamics,
            conditions.lead,
            is_whole=bool(noise or conditions.dynamics),
        )

    runs = run(0.0)
    settled = np.isfinite(runs.costs)
    furthest = FURTHEST + np.where(settled, runs.offsets, 0.0)  # a mode that costs nothing may stay anywhere
    if conditions.dynamics:
        settled |= [np.ptp(tail, axis=0).max() <= SETTLED for tail in _second_halves(problem, runs)]
    offsets = runs.offsets
    if loop.noise:
        runs = run(loop.noise)
        tails = (wrapped(tail * _half_widths(problem), problem.is_angle) for tail in _second_halves(problem, runs))
        spreads = [np.sqrt(np.mean((tail / _half_widths(problem)) ** 2, axis=0)).max() for tail in tails]
        offsets = np.where(np.isfinite(runs.offsets), spreads, np.inf)
    costs = np.where(settled & (offsets <= furthest), runs.spent, np.inf)
    return runs._replace(costs=costs, offsets=offsets, traces=runs.traces[:, :0].copy(), lengths=0 * runs.lengths)


def _half_widths(problem: Problem) -> Array:
    return (problem.upper - problem.lower) / 2


def _second_halves(problem: Problem, runs: Runs) -> list[Array]:
    """The states' offsets, in half-widths and with angles unwrapped."""
    halves = []
    for trace, length in zip(runs.traces, runs.lengths):
        times = trace[:length, 0]
        first = max(int(np.searchsorted(times, times[-1] / 2)) - 1, 0)
        halves.append(trace[first:length, 1 : 1 + problem.dimension] * problem.scales / _half_widths(problem))
    return halves
