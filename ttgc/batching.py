"""Solve a batch in chunks, so that finished samples can be kept while the rest is still at work."""

from __future__ import annotations

import ctypes
import math
import queue
import threading
import time
import weakref
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from ttgc.arrays import Array, as_numbers
from ttgc.errors import InputError, SampleError
from ttgc.model.problem import Problem
from ttgc.samplers.base import ProblemSampler
from ttgc.sampling import Sampler, Samples, describe_point, row_keys, sample_checked, width_of

SOLVE_TIMEOUT = 600.0
_CHUNK_SECONDS = 0.6  # long enough to hide the cost of a task and of a write, short enough to lose little
_callers = threading.local()


class Streaming(ABC):
    """A sampler that wraps `sampler`, and can hand over its results in parts."""

    sampler: Sampler

    @abstractmethod
    def stream(self, points: Array) -> Iterator[Samples]:
        """The samples of `points`, in parts and in any order."""

    def __call__(self, points: Array) -> tuple[Array, Array]:
        given = as_numbers(points, "points")
        if given.ndim != 2:
            raise InputError(f"points must have shape (N, d), not {given.shape}.")
        samples = Samples.join([Samples.empty(given.shape[1], width_of(self, given)), *self.stream(given)])
        place = {key: row for row, key in enumerate(row_keys(samples.points))}
        return samples.take(np.array([place[key] for key in row_keys(given)], dtype=int))[1:]

    def __getattr__(self, name: str) -> Any:
        """Where a sample is solved does not change it, so a store sees the wrapped sampler's identity."""
        if name in ("fingerprint", "settings", "row_width"):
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

    def size(self, count: int, slots: int) -> int:
        """For a batch of `count` points: equal chunks, the same number of them for every slot."""
        if self.seconds is None:
            return 1
        if count * self.seconds < 0.004:  # less than the cost of one more task
            slots = 1
        waves = math.ceil(count * self.seconds / slots / _CHUNK_SECONDS)
        return min(math.ceil(count / (waves * slots)), 16 * self._largest)


class _Helper:
    """A thread that solves for one caller, and ends when this object is dropped.

    A thread per chunk would be simpler, but on Python 3.11 starting one can deadlock with Dask's profiler.
    """

    def __init__(self) -> None:
        self.jobs = queue.SimpleQueue[tuple[Sampler, Array] | None]()
        self.outcomes = queue.SimpleQueue[Samples | BaseException]()
        self.thread = threading.Thread(target=_serve, args=(self.jobs, self.outcomes), daemon=True)
        self.thread.start()
        weakref.finalize(self, self.jobs.put, None).atexit = False


def _serve(jobs: queue.SimpleQueue[Any], outcomes: queue.SimpleQueue[Any]) -> None:
    with suppress(SystemExit):
        for job in iter(jobs.get, None):
            try:
                outcomes.put(sample_checked(*job))
            except BaseException as error:
                outcomes.put(error)


def sample_within(sampler: Sampler, points: Array, seconds: float) -> Samples | None:
    """None if the sampler takes longer. Its thread is then told to stop, which it does on its next line of Python."""
    helper, outcome = vars(_callers).pop("helper", None) or _Helper(), None
    helper.jobs.put((sampler, points))
    try:
        with suppress(queue.Empty):
            outcome = helper.outcomes.get(timeout=min(seconds, threading.TIMEOUT_MAX))
    finally:
        if outcome is None:
            identity = ctypes.c_ulong(helper.thread.ident or 0)
            ctypes.pythonapi.PyThreadState_SetAsyncExc(identity, ctypes.py_object(SystemExit))
        else:
            _callers.helper = helper
    if isinstance(outcome, BaseException):
        raise outcome
    return outcome


def _innermost(sampler: Any) -> Any:
    return _innermost(sampler.sampler) if hasattr(sampler, "sampler") else sampler


def problem_of(sampler: Sampler) -> Problem | None:
    """The problem that a sampler, or the one that it wraps, belongs to; None for a function of the user's."""
    return inner.problem if isinstance(inner := _innermost(sampler), ProblemSampler) else None


def warm_up(sampler: Sampler) -> None:
    """Let a sampler of ours compile and prepare, so that this does not count as the time of a solve."""
    if (problem := problem_of(sampler)) is not None:
        with suppress(SampleError):
            _innermost(sampler)(problem.equilibrium + 1e-3 * (problem.upper - problem.lower))


def describe_for(sampler: Sampler, point: Array) -> str:
    return describe_point(point, getattr(problem_of(sampler), "states", None))


def timed_out(sampler: Sampler, point: Array, seconds: float) -> SampleError:
    where = describe_for(sampler, point)
    return SampleError(
        f"The solve at {where} did not end within {seconds:g} s. Shrink the box or raise --solve-timeout."
    )


class InProcess(Streaming):
    """Streams the samples of a sampler that runs in this process."""

    def __init__(self, sampler: Sampler, timeout: float = SOLVE_TIMEOUT) -> None:
        self.sampler, self._timeout, self.pace = sampler, timeout, Pace()

    def stream(self, points: Array) -> Iterator[Samples]:
        start = suspect_until = 0
        if self.pace.seconds is None:
            warm_up(self.sampler)
        while start < len(points):
            size = 1 if start < suspect_until else self.pace.size(len(points), 1)
            chunk, began = points[start : start + size], time.perf_counter()
            samples = sample_within(self.sampler, chunk, self._timeout)
            if samples is not None:
                self.pace.record(len(chunk), time.perf_counter() - began)
                start += size
                yield samples
            elif start < suspect_until:
                raise timed_out(self.sampler, chunk[0], self._timeout)
            else:
                suspect_until = start + size
