"""Solve in this process until workers are worth their start, and have started."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ttgc.runtime.arrays import Array
from ttgc.runtime.threads import in_background, one_core, usable_cores
from ttgc.work.sampling import Solver
from ttgc.work.streaming import Streaming
from ttgc_flows.solving.watched import InProcess

_PIECES = 3  # of a chunk for each thread, since solves differ in length


class Threaded(Solver):
    """For a solver that spends its time in kernels, which leave the interpreter free."""

    def __init__(self, sampler: Solver) -> None:
        self.sampler = sampler

    def solve(self, points: Array) -> Any:
        cores = usable_cores()
        pieces = np.array_split(points, min(len(points), _PIECES * cores))
        waiting = iter(range(len(pieces)))
        solved: list[Any] = [None] * len(pieces)

        def work() -> None:
            with one_core():
                for number in waiting:
                    solved[number] = self.sampler.solve(pieces[number])

        helpers = [in_background(work) for _ in range(min(cores, len(pieces)) - 1)]
        work()
        for helper in helpers:
            helper.result()
        return solved[0].join(solved)


class LocalFirst(Streaming):
    """`has_workers` gets the seconds that a chunk took here, and those that the rest of its batch would take."""

    def __init__(
        self, sampler: Any, here: InProcess, remote: Streaming, has_workers: Callable[[float, float], bool]
    ) -> None:
        self.sampler = sampler
        self._here = here
        self._remote = remote
        self._has_workers = has_workers

    def stream(self, points: Array) -> Iterator[Any]:
        done = 0
        spent = 0.0
        chunks = self._here.stream(points)
        while done < len(points) and not self._has_workers(spent, self._expected(done, len(points))):
            is_timed = self._here.pace.seconds is not None  # the first solve may have to compile
            began = time.perf_counter()
            part = next(chunks)
            spent = (time.perf_counter() - began) * is_timed
            done += len(part.points)
            yield part
        if done < len(points):
            yield from self._remote.stream(points[done:])
        else:
            self._has_workers(spent, 0.0)

    def _expected(self, done: int, count: int) -> float:
        """The time of a single solve says little."""
        return (count - done) * (self._here.pace.seconds or 0.0) if done > 1 else 0.0
