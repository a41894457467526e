"""From the user's starts to the kernels', and from the kernels' records back to the user's paths."""

import numpy as np

from ttgc.model.problem import Problem
from ttgc.runtime.arrays import Array
from ttgc.samplers.paths.records import Layout, Paths

_TINY = 1e-6  # nearer the equilibrium than this, as a share of the domain, rounding would spoil a solve


class Scaling:
    """For rows [x | last | p]. A start so near the equilibrium that all is linear is moved out to be solved."""

    def __init__(self, problem: Problem, starts: Array) -> None:
        self._layout = Layout.of(problem)
        self._given = starts
        order = self._layout.states
        self._rest = problem.rest_at(starts[:, order:])
        self._units = np.r_[problem.scales, np.ones(order - problem.dimension)]
        widths = np.r_[problem.upper - problem.lower, np.ptp(problem.control_box, axis=0)][:order]
        offsets = problem.loop_offsets(starts[:, :order], self._rest)
        sizes = np.abs(offsets / widths).max(axis=1, initial=0)[:, None]
        self._shrink = np.minimum(sizes / _TINY, 1)
        self.starts = np.where(sizes > 0, offsets / np.maximum(self._shrink, 1e-300), _TINY * widths) / self._units

    def paths(self, costs: Array, records: Array) -> Paths:
        """From `self.starts`. The `records` are changed in place."""
        rest, units, shrink = self._rest, self._units, self._shrink[:, None]
        paths = Paths(self._layout, self._given, costs.copy(), records)
        paths.costs[paths.solved] *= shrink[paths.solved, 0, 0] ** 2
        paths.values[:] *= shrink[:, 0] ** 2
        paths.states[:] = (
            np.hstack([rest.equilibrium, rest.holding])[:, None, : len(units)] + units * shrink * paths.states
        )
        paths.gradients[:] *= shrink / units
        paths.gains[:] /= units[: paths.gains.shape[-1]]
        for controls in (paths.controls, paths.demands):
            controls[:] = rest.holding[:, None] + shrink * controls
        paths.table[~paths.solved] = 0.0
        return paths
