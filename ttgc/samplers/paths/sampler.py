"""The path sampler."""

from __future__ import annotations

from typing import Any

import numpy as np

from ttgc.kernels.plant import NativeFeedback
from ttgc.runtime.arrays import Array
from ttgc.samplers.base import ProblemSampler
from ttgc.samplers.paths.collocation import search as collocation
from ttgc.samplers.paths.collocation.refinement import ACCURACY
from ttgc.samplers.paths.records import Layout, Paths
from ttgc.samplers.paths.shooting import search as shooting
from ttgc.samplers.paths.survey import survey
from ttgc.work.sampling import Samples


class PathSampler(ProblemSampler):
    """The optimal cost and its gradient, with the stated cost and hard limits on the controls.

    Each sample is a whole path to rest, whose cost is accurate to about 1e-4. It is the best local optimum that
    several guesses lead to.
    """

    @property
    def settings(self) -> dict[str, Any]:
        # Paths that were stored before kinks and holes were searched may be wrong.
        found = survey(self.problem)
        searched = {"kinks": True} if found.has_kinks else {}
        searched |= {"holes": True} if found.holes else {}
        return {"sampler": "paths", "accuracy": ACCURACY} | self._loop_settings | searched

    @property
    def _loop_settings(self) -> dict[str, Any]:
        """They tell a reader of the store the layout."""
        problem = self.problem
        own = {"sample_time": problem.sample_time, "delay": problem.loop.delay, "last": problem.needs_last}
        return own | {"constrained": problem.is_constrained} if problem.constraints else {}

    @property
    def layout(self) -> Layout:
        return Layout.of(self.problem)

    @property
    def start_size(self) -> int:
        return self.problem.order + len(self.problem.varying)

    def starts_at(self, states: Array) -> Array:
        """For states (N, d), with the default parameters."""
        return self.problem.starts_at(states, np.tile(self.problem.defaults, (len(states), 1)))

    def _solve(self, points: Array) -> tuple[Array, Array]:
        problem = self.problem
        paths = self.paths(self.starts_at(points))
        samples = Samples(points, paths.costs, paths.gradients[:, 0, : problem.dimension].copy())
        if not paths.inside.all():
            row = int(np.argmin(paths.inside))
            why = "no guess led to one. The controls may be too weak to bring this state back."
            if paths.solved[row]:
                why = "no path from it was found that keeps the constraints with their margin."
            self._fail(samples, row, "No optimal path to rest", why)
        return samples[1:]

    def paths(
        self, starts: Array, guide: NativeFeedback | None = None, hints: Array | None = None, *, wide: bool = False
    ) -> Paths:
        """The paths from the rows [x | p] of `starts`. The run of `guide`, or a row of `hints`, is the first guess."""
        if self.problem.constraints:
            return shooting.solve_paths(self.problem, starts, guide, wide=wide)
        if not survey(self.problem).has_kinks_in_controls:
            return collocation.solve_paths(self.problem, starts, guide, hints, wide=wide)
        # Collocation's test of the minimum principle asks for ever more intervals where a control rides a kink.
        paths = shooting.solve_paths(self.problem, starts, guide, wide=wide)
        rows = np.flatnonzero(~paths.solved)
        return (
            paths.improved(rows, collocation.solve_paths(self.problem, starts[rows], guide))[0] if len(rows) else paths
        )
