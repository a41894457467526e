"""Optimal paths for fits and verdicts, through whatever layers cache them and fan them out."""

from __future__ import annotations

import hashlib
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import numpy as np

from ttgc.arrays import Array
from ttgc.control.controller import Controller, packed_of
from ttgc.control.native import native_feedback
from ttgc.control.simulation import Feedback
from ttgc.model.problem import Problem
from ttgc.samplers.paths.records import POINTS, UNSOLVED, Paths
from ttgc.samplers.paths.sampler import PathSampler
from ttgc.sampling import Sampler, fingerprint_of, row_keys

FITTING, JUDGING = "fit", "verdict"
Layers = Callable[[Sampler], Sampler]  # such as a cache around a cluster


class WholePaths:
    """Paths in the form of a sampler: rows [x | p | guide's key] to costs and `row_width` further numbers.

    A path can depend on the guide whose run is its first guess. The key keeps such paths apart in a store.
    """

    def __init__(self, sampler: PathSampler, guide: Feedback | None, use: str) -> None:
        self.sampler, self._guide, self._use = sampler, guide, use
        self.row_width = POINTS * sampler.layout.width
        self.fingerprint = fingerprint_of(f"{sampler.fingerprint}, {use}, {POINTS} x {sampler.layout.sizes}")

    @property
    def settings(self) -> dict[str, Any]:
        return self.sampler.settings | {"use": self._use}

    @property
    def takes_hints(self) -> bool:
        """A guide is the better guess, and a verdict's optimum gets the whole search."""
        return self._guide is None and self._use == FITTING

    @property
    def key(self) -> float:
        """0 for no guide, and else 48 bits of a hash of its numbers."""
        if not isinstance(self._guide, Controller):
            return 0.0
        return float(1 + int.from_bytes(hashlib.sha256(packed_of(self._guide).data.tobytes()).digest()[:6], "big"))

    def __call__(self, rows: Array) -> tuple[Array, Array]:
        """A row may have a hint behind it."""
        size = self.sampler.problem.dimension + len(self.sampler.problem.varying)
        with nullcontext() if self._guide is None else native_feedback(self.sampler.problem, self._guide) as guide:
            paths = self.sampler.paths(rows[:, :size], guide, rows[:, size + 1 :] if rows.shape[1] > size + 1 else None)
        return np.where(paths.solved, paths.costs, UNSOLVED), paths.table.reshape(len(rows), self.row_width)


class PathSource:
    """Solves starts, and counts them. A store keeps the paths of each `use` apart."""

    def __init__(self, problem: Problem, use: str, layers: Layers = lambda sampler: sampler) -> None:
        self.problem, self._sampler, self._use, self._layers = problem, PathSampler(problem), use, layers
        self._asked: set[bytes] = set()

    @property
    def asked(self) -> int:
        return len(self._asked)

    def __call__(self, starts: Array, guide: Feedback | None = None) -> Paths:
        return self.prepare(starts, guide)()

    def prepare(self, starts: Array, guide: Feedback | None = None) -> Callable[[], Paths]:
        """The solve, for any thread to do. Only a `Controller` can be a guide where the layers hold a cache."""
        whole, layout = WholePaths(self._sampler, guide, self._use), self._sampler.layout
        if not len(starts):
            return lambda: Paths.from_rows(layout, starts, np.empty(0), np.empty((0, whole.row_width)))
        sampler, rows = self._layers(whole), np.column_stack([starts, np.full(len(starts), whole.key)])
        self._asked.update(row_keys(rows))
        return lambda: Paths.from_rows(layout, starts, *sampler(rows))
