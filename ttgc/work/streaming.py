"""Solve a batch in chunks, so that finished samples can be kept while the rest is still at work."""

from __future__ import annotations

import math
import time
from abc import abstractmethod
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from ttgc.errors import InputError
from ttgc.runtime.arrays import Array, as_numbers
from ttgc.runtime.threads import in_background
from ttgc.work.sampling import Sampler, Samples, Solver, row_keys, sample_checked, solve_checked

_TASK_SECONDS = 0.004  # the cost of one more task; less work than this is not split
_GROWTH = 16  # a chunk is at most this many times the largest that has been timed
_CHUNK_SECONDS = 0.6  # long enough to hide the cost of a task and of a write, short enough to lose little


class Streaming(Solver):
    """Wraps `sampler`, and can hand over its records in parts."""

    sampler: Sampler | Solver

    @abstractmethod
    def stream(self, points: Array) -> Iterator[Any]:
        """The records of `points`, in parts and in any order."""

    def solve(self, points: Array) -> Any:
        parts = list(self.stream(points)) or [Samples.empty(points.shape[1])]
        records = parts[0].join(parts)
        place = {key: row for row, key in enumerate(row_keys(records.points))}
        return records.take(np.array([place[key] for key in row_keys(points)], dtype=int))

    def __call__(self, points: Array) -> tuple[Array, Array]:
        given = as_numbers(points, "points")
        if given.ndim != 2:
            raise InputError(f"points must have shape (N, d), not {given.shape}.")
        samples: Samples = self.solve(given)
        return samples.values, samples.gradients

    def ahead(self, points: Array) -> Callable[[], Samples]:
        """What is returned gives the samples. If they are solved elsewhere, that begins at once."""
        work = partial(sample_checked, self, points)
        return in_background(work).result if self.is_remote else work

    @property
    def is_remote(self) -> bool:
        return bool(getattr(self.sampler, "is_remote", False))

    def __getattr__(self, name: str) -> Any:
        """Where a sample is solved does not change it, so a store sees the wrapped sampler's identity."""
        if name in ("fingerprint", "settings"):
            return getattr(self.sampler, name)
        raise AttributeError(name)


class Pace:
    """Sizes chunks from the measured time of a solve."""

    def __init__(self) -> None:
        self.seconds: float | None = None
        self._largest = 0

    def record(self, count: int, seconds: float) -> None:
        latest = max(seconds / count, 1e-7)
        # A first solve includes set-up, so a much shorter time replaces the estimate at once.
        self.seconds = latest if self.seconds is None or latest < self.seconds / 2 else (self.seconds + latest) / 2
        self._largest = max(self._largest, count)

    def size(self, count: int, slots: int, stretch: float = 1.0) -> int:
        """For a batch of `count` points: equal chunks, as many for every slot, and `stretch` times as long as usual."""
        if self.seconds is None:
            return 1
        if count * self.seconds < _TASK_SECONDS:
            slots = 1
        waves = math.ceil(count * self.seconds / slots / (stretch * _CHUNK_SECONDS))
        return min(math.ceil(count / (waves * slots)), int(stretch * _GROWTH) * self._largest)


class Chunked(Streaming):
    """Streams the samples of a plain sampler."""

    def __init__(self, sampler: Sampler | Solver) -> None:
        self.sampler, self._pace = sampler, Pace()

    def stream(self, points: Array) -> Iterator[Any]:
        start = 0
        while start < len(points):
            chunk, began = points[start : start + self._pace.size(len(points), 1)], time.perf_counter()
            records = solve_checked(self.sampler, chunk)
            self._pace.record(len(chunk), time.perf_counter() - began)
            start += len(chunk)
            yield records
