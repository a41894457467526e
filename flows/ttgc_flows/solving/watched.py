"""Solve under a time limit, in a thread that can be told to stop."""

import ctypes
import queue
import threading
import time
import weakref
from collections.abc import Callable, Iterator
from contextlib import suppress
from contextvars import copy_context
from functools import partial
from typing import Any

from ttgc.errors import SampleError
from ttgc.runtime.arrays import Array
from ttgc.samplers.wrapped import describe_for, warm_up
from ttgc.work.sampling import Sampler, Solver, solve_checked
from ttgc.work.streaming import Pace, Streaming

SOLVE_TIMEOUT = 600.0
_callers = threading.local()


class _Helper:
    """A thread that solves for one caller, and ends when this object is dropped.

    A thread per chunk would be simpler, but on Python 3.11 starting one can deadlock with Dask's profiler.
    """

    def __init__(self) -> None:
        self.jobs = queue.SimpleQueue[Callable[[], Any] | None]()
        self.outcomes = queue.SimpleQueue[Any]()
        self.thread = threading.Thread(target=_serve, args=(self.jobs, self.outcomes), daemon=True)
        self.thread.start()
        weakref.finalize(self, self.jobs.put, None).atexit = False


def _serve(jobs: queue.SimpleQueue[Any], outcomes: queue.SimpleQueue[Any]) -> None:
    with suppress(SystemExit):
        for job in iter(jobs.get, None):
            try:
                outcomes.put(job())
            except BaseException as error:
                outcomes.put(error)


def sample_within(sampler: Sampler | Solver, points: Array, seconds: float) -> Any:
    """None if the sampler takes longer. Its thread is then told to stop, which it does on its next line of Python."""
    helper, outcome = vars(_callers).pop("helper", None) or _Helper(), None
    helper.jobs.put(partial(copy_context().run, solve_checked, sampler, points))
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


def timed_out(sampler: Sampler | Solver, point: Array, seconds: float) -> SampleError:
    where = describe_for(sampler, point)
    return SampleError(
        f"The solve at {where} did not end within {seconds:g} s. Shrink the box or raise --solve-timeout."
    )


class InProcess(Streaming):
    """Streams the samples of a sampler that runs in this process."""

    def __init__(self, sampler: Sampler | Solver, timeout: float = SOLVE_TIMEOUT) -> None:
        self.sampler, self._timeout, self.pace = sampler, timeout, Pace()

    def stream(self, points: Array) -> Iterator[Any]:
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
