"""From the user's starts to the kernels', and from the kernels' records back to the user's paths."""

import numpy as np

from ttgc.model.problem import Problem
from ttgc.runtime.arrays import Array
from ttgc.samplers.paths.records import Layout, Paths

TINY = 1e-6  # nearer the equilibrium than this, as a share of the domain, rounding would spoil a solve


def units_of(problem: Problem) -> Array:
    """Of the loop's state in the kernels."""
    return np.asarray(np.r_[problem.scales, np.ones(problem.order - problem.dimension)])


def widths_of(problem: Problem) -> Array:
    """Of the loop's state's box."""
    return np.asarray(np.r_[problem.upper - problem.lower, np.ptp(problem.control_box, axis=0)][: problem.order])


def in_users_units(problem: Problem, paths: Paths, rest: Array) -> Paths:
    """The kernels' `paths` are changed in place. `rest` is (N, points or 1, d + m): the equilibrium and its input."""
    units = units_of(problem)
    paths.states[:] = rest[..., : len(units)] + units * paths.states
    paths.gradients[:] /= units
    paths.gains[:] /= units[: paths.gains.shape[-1]]
    for controls in (paths.controls, paths.demands):
        controls += rest[..., problem.dimension :]
    paths.table[~paths.solved] = 0.0
    return paths


class Scaling:
    """For rows [x | last | p]. A start so near the equilibrium that all is linear is moved out to be solved."""

    def __init__(self, problem: Problem, starts: Array) -> None:
        self._problem = problem
        self._given = starts
        self._rest = problem.rest_at(starts[:, problem.order :])
        offsets, widths = problem.loop_offsets(starts[:, : problem.order], self._rest), widths_of(problem)
        sizes = np.abs(offsets / widths).max(axis=1, initial=0)[:, None]
        self._shrink = np.minimum(sizes / TINY, 1)
        self.starts = np.where(sizes > 0, offsets / np.maximum(self._shrink, 1e-300), TINY * widths) / units_of(problem)

    def paths(self, costs: Array, records: Array) -> Paths:
        """From `self.starts`. The `records` are changed in place."""
        paths = Paths(Layout.of(self._problem), self._given, costs.copy(), records)
        paths.costs[paths.solved] *= self._shrink[paths.solved, 0] ** 2
        paths.values[:] *= self._shrink**2
        for part in (paths.states, paths.gradients, paths.controls, paths.demands):
            part *= self._shrink[:, None]
        return in_users_units(self._problem, paths, np.hstack(self._rest[:2])[:, None])
