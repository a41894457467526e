"""A sampler that solves on Dask workers."""

from __future__ import annotations

import hashlib
import math
import time
from collections import deque
from collections.abc import Callable, Collection, Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import cloudpickle

from ttgc.errors import InputError, SampleError
from ttgc.runtime.arrays import Array
from ttgc.samplers.wrapped import describe_for
from ttgc.work.sampling import Sampler, Solver
from ttgc.work.streaming import Pace, Streaming
from ttgc_flows.errors import ServiceError, one_line
from ttgc_flows.solving.calls import KEPT, PATIENCE, packed_call
from ttgc_flows.solving.executor import DaskExecutor, Tasks
from ttgc_flows.solving.roster import WORKER_WAIT
from ttgc_flows.solving.watched import SOLVE_TIMEOUT, timed_out
from ttgc_flows.solving.worker import Reply, solve_chunk

if TYPE_CHECKING:
    from distributed import Client

_SHORT_CHUNK = 2.0  # seconds
_FITS_AT_USUAL_PACE = 4
_MOST_STRETCH = 50


@dataclass(frozen=True)
class _Chunk:
    points: Array
    needs_sampler: bool = False
    suspect: bool = False  # it was part of a chunk that hung or killed workers
    alone: bool = False  # Dask blames every task on a dead worker, so a verdict needs a run alone


class DaskSampler(Streaming):
    """Solves each batch on a cluster, in chunks sized from the measured time of a solve.

    Args:
        client: a `distributed.Client`, or a function that gives one when the first point has to be solved.
        timeout: seconds after which a solve counts as hung.
        wait: seconds to wait while the cluster has no worker.
    """

    def __init__(
        self,
        sampler: Sampler | Solver,
        client: Client | Callable[[], Client],
        *,
        timeout: float = SOLVE_TIMEOUT,
        wait: float = WORKER_WAIT,
    ) -> None:
        self.sampler, self._timeout = sampler, timeout
        self.executor = DaskExecutor(client if callable(client) else lambda: client, wait)
        try:
            self._payload: bytes = cloudpickle.dumps(sampler)
        except Exception as error:
            raise InputError(f"the sampler cannot be sent to workers ({one_line(error)}).") from None
        self._token, self.pace = hashlib.sha256(self._payload).hexdigest(), Pace()
        self._submitted = 0
        self.check: Callable[[], None] = lambda: None  # called several times a second, and may raise to end the batch

    @property
    def is_remote(self) -> bool:
        return True

    def stream(self, points: Array) -> Iterator[Any]:
        start = 0
        waiting = deque[_Chunk]()
        answered = time.monotonic()
        with closing(Tasks[list[_Chunk]](self.executor, f"solve_{self._token[:8]}", self.check)) as tasks:
            while (running := [chunk for task in tasks.running for chunk in task]) or waiting or start < len(points):
                # An adaptive cluster starts a worker only if a task waits.
                slots = max(self.executor.slots() // self.executor.fits, 1)
                # A second chunk per slot hides the round trip, once it is known how large a chunk should be.
                room = slots * (2 if self.pace.seconds else 1) - len(running)
                while start < len(points) and len(waiting) < room:
                    waiting.append(_Chunk(points[start : start + self._size(len(points), slots)]))
                    start += len(waiting[-1].points)
                if chunks := _next_chunks(waiting, running, room):
                    bundles = _bundled(chunks, self._chunks_per_task(len(points), slots))
                    tasks.submit((bundle, self._call(bundle)) for bundle in bundles)
                answers = [
                    (chunk, reply[number] if isinstance(reply, list) else reply)
                    for bundle, reply in tasks.wait()
                    for number, chunk in enumerate(bundle)
                ]
                if answers or not self.executor.roster.threads:
                    answered = time.monotonic()
                self._check_silence(time.monotonic() - answered)
                yield from self._receive(answers, waiting)

    def _size(self, count: int, slots: int) -> int:
        """Each chunk costs the driver a task and a write, so the more fits it steers, the longer their chunks."""
        return self.pace.size(count, slots, min(max(self.executor.fits / _FITS_AT_USUAL_PACE, 1), _MOST_STRETCH))

    def _chunks_per_task(self, count: int, slots: int) -> int:
        """A task takes the scheduler about a millisecond. So a worker with many slots gets its short chunks in one."""
        size = self._size(count, slots)
        threads = self.executor.roster.threads
        if not threads or self.pace.seconds is None or size * self.pace.seconds > _SHORT_CHUNK:
            return 1
        return min(min(threads), math.ceil(count / size / len(threads)))

    def _check_silence(self, silent: float) -> None:
        if silent > 3 * self._timeout + PATIENCE and self.executor.fits == 1:  # or it may wait behind their training
            raise ServiceError(
                f"No worker has answered for {silent:.0f} s. Check them, or raise --solve-timeout. {KEPT}"
            )

    def _call(self, bundle: list[_Chunk]) -> bytes:
        self._submitted += 1
        is_first = self._submitted <= max(len(self.executor.roster.threads), 1) or self.pace.seconds is None
        payload = self._payload if is_first or bundle[0].needs_sampler else None
        return packed_call(solve_chunk, self._token, payload, [chunk.points for chunk in bundle], self._timeout)

    def _receive(self, answers: list[tuple[_Chunk, Reply]], again: deque[_Chunk]) -> Iterator[Any]:
        """What finished together is handed on as one part, and before any failure is raised."""
        solved = []
        for chunk, (status, *details) in answers:
            if status == "solved":
                self.pace.record(len(chunk.points), details[1])
                solved.append(details[0])
        if solved:
            yield solved[0].join(solved)
        for chunk, (status, *details) in answers:
            if status != "solved":
                self._retry_or_raise(chunk, status, details, again)

    def _retry_or_raise(self, chunk: _Chunk, status: str, details: list[Any], again: deque[_Chunk]) -> None:
        if status == "refused":
            raise ServiceError(details[0])
        if status == "failed":
            raise SampleError(*details)
        if status == "unknown":
            again.append(replace(chunk, needs_sampler=True))
        elif not chunk.suspect:
            again.extend(_Chunk(point[None], suspect=True) for point in chunk.points)
        elif status == "late":
            raise timed_out(self.sampler, chunk.points[0], self._timeout)
        elif status == "killed" and not chunk.alone:
            again.append(replace(chunk, alone=True))
        else:
            cause = f"raised {details[0]}" if details else "keeps killing its worker, perhaps for lack of memory"
            raise SampleError(f"The solve at {describe_for(self.sampler, chunk.points[0])} {cause.rstrip('.')}.")


def _next_chunks(waiting: deque[_Chunk], running: Collection[_Chunk], room: int) -> list[_Chunk]:
    """Take what may start now. A chunk that must run alone waits for the others, and they for it."""
    chunks: list[_Chunk] = []
    if any(chunk.alone for chunk in running):
        return chunks
    while waiting and len(chunks) < room:
        if waiting[0].alone:
            return chunks if chunks or running else [waiting.popleft()]
        chunks.append(waiting.popleft())
    return chunks


def _bundled(chunks: list[_Chunk], size: int) -> list[list[_Chunk]]:
    """A suspect chunk has a task to itself."""
    kinds = [
        [chunk for chunk in chunks if not chunk.suspect and chunk.needs_sampler == needs] for needs in (True, False)
    ]
    return [[chunk] for chunk in chunks if chunk.suspect] + [
        kind[at : at + size] for kind in kinds for at in range(0, len(kind), size)
    ]
