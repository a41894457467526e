"""Optimal paths for fits and verdicts, through whatever layers cache them and fan them out."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass
from enum import StrEnum
from functools import partial
from typing import Any

from ttgc.control.controller import Controller, guide_key
from ttgc.model.problem import Problem
from ttgc.runtime.arrays import Array
from ttgc.samplers.paths.records import POINTS, Paths
from ttgc.samplers.paths.sampler import PathSampler
from ttgc.samplers.paths.tracking import TrackingSampler
from ttgc.simulation.native import Feedback, native_feedback
from ttgc.work.progress import Monitor
from ttgc.work.sampling import Solver, fingerprint_of


class Purpose(StrEnum):
    """A store keeps the paths of each apart, so that no fit learns from a verdict's."""

    FIT = "fit"
    VERDICT = "verdict"


@dataclass(frozen=True)
class PathRequest(Solver):
    """Paths for one purpose. The run of the `guide` is their first guess, and a `wide` search tries many more."""

    sampler: PathSampler
    purpose: Purpose
    guide: Feedback | None = None
    wide: bool = False

    @property
    def fingerprint(self) -> str:
        use = f"{self.purpose}, wide" if self.wide else self.purpose
        return fingerprint_of(f"{self.sampler.fingerprint}, {use}, {POINTS} x {self.sampler.layout.sizes}")

    @property
    def settings(self) -> dict[str, Any]:
        return self.sampler.settings | {"use": self.purpose.value} | ({"search": "wide"} if self.wide else {})

    @property
    def takes_hints(self) -> bool:
        """A guide is the better guess, and a verdict's optimum gets the whole search. Shooting takes none."""
        return self.guide is None and self.purpose == Purpose.FIT and not self.sampler.problem.constraints

    @property
    def guide_key(self) -> int:
        return guide_key(self.guide)

    def solve(self, points: Array) -> Paths:
        """From starts, each of which may have a hint behind it."""
        problem, size = self.sampler.problem, self.sampler.start_size
        hints = points[:, size:] if points.shape[1] > size else None
        with nullcontext() if self.guide is None else native_feedback(problem, self.guide) as guide:
            return self.sampler.paths(points[:, :size], guide, hints, wide=self.wide)


def sampler_for(problem: Problem, starts: Array) -> PathSampler:
    """Starts may go on with the p of later samples."""
    rows = (starts.shape[1] - problem.order) // max(len(problem.varying), 1)
    return TrackingSampler(problem, rows) if rows > 1 else PathSampler(problem)


PathLayers = Callable[[PathRequest], Solver]  # such as a cache around a cluster


class PathSource:
    """Solves starts. Only a `Controller` can be a guide where the layers hold a cache."""

    def __init__(self, problem: Problem, purpose: Purpose, layers: PathLayers = lambda request: request) -> None:
        self.problem = problem
        self._purpose = purpose
        self._layers = layers
        self._under_way: dict[tuple[bytes, int, bool], Callable[[], Paths]] = {}

    def __call__(self, starts: Array, guide: Feedback | None = None, *, wide: bool = False) -> Paths:
        request = self._request(starts, guide, wide)
        begun = self._under_way.pop((starts.tobytes(), request.guide_key, wide), None)
        return (begun or self._work(request, starts))()

    def prefetch(self, monitor: Monitor, starts: Array, guide: Controller | None = None, *, wide: bool = False) -> None:
        """Let workers begin on paths that will be asked for. It changes no result."""
        request = self._request(starts, guide, wide)
        if (key := (starts.tobytes(), request.guide_key, wide)) not in self._under_way:
            self._under_way[key] = monitor.ahead(self._work(request, starts))

    def __reduce__(self) -> tuple[Any, ...]:
        """On a worker it solves in place, since only the driver may write to the store."""
        return PathSource, (self.problem, self._purpose)

    def _request(self, starts: Array, guide: Feedback | None, wide: bool) -> PathRequest:
        sampler = sampler_for(self.problem, starts)
        return PathRequest(sampler, self._purpose, None if isinstance(sampler, TrackingSampler) else guide, wide)

    def _work(self, request: PathRequest, starts: Array) -> Callable[[], Paths]:
        if not len(starts):
            return partial(Paths.none, request.sampler.layout, starts)
        return partial(self._layers(request).solve, starts)

    def foreseen(self, loop_states: Array, tables: Array, *, waits: bool, wide: bool) -> Paths:
        """Under tables of signals (N, rows, q) that are known in advance. See `TrackingSampler` for `waits`."""
        sampler = TrackingSampler(self.problem, tables.shape[1], waits)
        return self._work(PathRequest(sampler, self._purpose, None, wide), sampler.points(loop_states, tables))()
