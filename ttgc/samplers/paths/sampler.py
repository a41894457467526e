"""The path sampler."""

from __future__ import annotations

from typing import Any

import numpy as np

from ttgc.arrays import Array
from ttgc.kernels.plant import NativeFeedback
from ttgc.samplers.base import ProblemSampler
from ttgc.samplers.paths.collocation.refinement import ACCURACY
from ttgc.samplers.paths.collocation.search import solve_paths
from ttgc.samplers.paths.records import Layout, Paths
from ttgc.sampling import Samples


class PathSampler(ProblemSampler):
    """The optimal cost and its gradient, with the stated cost and hard limits on the controls.

    Each sample is a whole path to rest, whose cost is accurate to about 1e-4. It is the best local optimum that
    several guesses lead to.
    """

    @property
    def settings(self) -> dict[str, Any]:
        return {"sampler": "paths", "accuracy": ACCURACY}

    @property
    def layout(self) -> Layout:
        return Layout.of(self.problem)

    def _solve(self, points: Array) -> tuple[Array, Array]:
        paths = self.paths(np.hstack([points, np.tile(self.problem.defaults, (len(points), 1))]))
        samples = Samples(points, paths.costs, paths.gradients[:, 0].copy())
        if not paths.solved.all():
            why = "no guess led to one. The controls may be too weak to bring this state back."
            self._fail(samples, int(np.argmin(paths.solved)), "No optimal path to rest", why)
        return samples[1:]

    def paths(self, starts: Array, guide: NativeFeedback | None = None, hints: Array | None = None) -> Paths:
        """The paths from the rows [x | p] of `starts`. The run of `guide`, or a row of `hints`, is the first guess."""
        return solve_paths(self.problem, starts, guide, hints)
