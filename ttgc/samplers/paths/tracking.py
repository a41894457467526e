"""The sampler of paths under signals that move, and are known in advance."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ttgc.errors import InputError
from ttgc.kernels.plant import NativeFeedback
from ttgc.model.loop import needs_sample_time
from ttgc.model.problem import Problem
from ttgc.runtime.arrays import Array
from ttgc.samplers.paths.records import POINTS, Layout, Paths
from ttgc.samplers.paths.sampler import PathSampler
from ttgc.samplers.paths.shooting.tracking import follow, held


class TrackingSampler(PathSampler):
    """A start is the loop's state, and then a table of the signals: one row a sample, held after the last.

    Each sample has the cost and the limits of its own signals. A path's points are its first samples.
    If the sampler `waits`, the first equilibrium input acts for the whole samples of the dead time. A path's cost then
    includes that wait, and its points begin after it.
    """

    def __init__(self, problem: Problem, rows: int, waits: bool = False) -> None:
        if not problem.sample_time:
            raise needs_sample_time("A table of signals")
        super().__init__(problem)
        self.rows = rows
        self.wait = problem.dead_samples if waits else 0

    @property
    def settings(self) -> dict[str, Any]:
        return super().settings | {"signal_rows": self.rows, "wait": self.wait}

    @property
    def layout(self) -> Layout:
        return replace(super().layout, signal_rows=self.rows)

    @property
    def start_size(self) -> int:
        return self.problem.order + self.rows * len(self.problem.varying)

    def starts_at(self, states: Array) -> Array:
        """The defaults are held."""
        return np.hstack([super().starts_at(states), np.tile(self.problem.defaults, (len(states), self.rows - 1))])

    def points(self, loop_states: Array, tables: Array) -> Array:
        """The starts for the loop's states (N, order) and tables (N, rows, q)."""
        shape = len(loop_states), self.rows, len(self.problem.varying)
        if tables.shape != shape:
            raise InputError(f"The tables of signals have the shape {tables.shape}, where {shape} is needed.")
        return np.hstack([loop_states, tables.reshape(shape[0], shape[1] * shape[2])])

    def parameters(self, points: Array) -> Array:
        """(N, POINTS, q): the signals at each point of the paths from these starts."""
        return held(self._tables(points), self.wait + POINTS)[:, self.wait :]

    def paths(
        self, starts: Array, guide: NativeFeedback | None = None, hints: Array | None = None, *, wide: bool = False
    ) -> Paths:
        """The guesses are the sampler's own."""
        return replace(follow(self.problem, starts, self._tables(starts), self.wait, wide=wide), layout=self.layout)

    def _tables(self, points: Array) -> Array:
        return points[:, self.problem.order :].reshape(len(points), self.rows, len(self.problem.varying))
