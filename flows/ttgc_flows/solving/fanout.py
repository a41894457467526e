"""A sampler that solves on Dask workers."""

from __future__ import annotations

import hashlib
import math
import queue
import time
from collections import deque
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import cloudpickle

from ttgc.errors import InputError, SampleError
from ttgc.runtime.arrays import Array
from ttgc.samplers.wrapped import describe_for
from ttgc.work.sampling import Sampler, Solver
from ttgc.work.streaming import Pace, Streaming
from ttgc_flows.errors import ServiceError, one_line
from ttgc_flows.solving.batcher import Batcher
from ttgc_flows.solving.calls import (
    KEPT,
    PATIENCE,
    WORKER_WAIT,
    Roster,
    check_staffed,
    look_seconds,
    packed_call,
)
from ttgc_flows.solving.watched import SOLVE_TIMEOUT, timed_out
from ttgc_flows.solving.worker import Reply, solve_chunk

if TYPE_CHECKING:
    from distributed import Client, Future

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
        self.sampler, self._timeout, self._wait = sampler, timeout, wait
        self._client: Callable[[], Client] = client if callable(client) else lambda: client
        try:
            self._payload: bytes = cloudpickle.dumps(sampler)
        except Exception as error:
            raise InputError(f"the sampler cannot be sent to workers ({one_line(error)}).") from None
        self._token, self.pace = hashlib.sha256(self._payload).hexdigest(), Pace()
        self._submitted = 0
        self.roster = Roster()
        self.batcher = Batcher()
        self.rivals: Callable[[], int] = lambda: 1  # the fits that share the workers, this one included
        # Called several times a second during a batch, with whether results came. It may raise to end the batch.
        self.watch: Callable[[bool], None] = lambda progressed: None

    @property
    def is_remote(self) -> bool:
        return True

    def stream(self, points: Array) -> Iterator[Any]:
        client, start = self._client(), 0
        waiting = deque[_Chunk]()
        running = dict["Future[Any]", list[_Chunk]]()
        finished = queue.SimpleQueue["Future[Any]"]()
        staffed = answered = time.monotonic()
        try:
            while start < len(points) or waiting or running:
                if slots := self.roster.count(client):
                    staffed = time.monotonic()
                else:
                    answered = time.monotonic()
                slots = max(slots // self.rivals(), 1)  # an adaptive cluster starts a worker only if a task waits
                # A second chunk per slot hides the round trip, once it is known how large a chunk should be.
                room = slots * (2 if self.pace.seconds else 1) - sum(map(len, running.values()))
                while start < len(points) and len(waiting) < room:
                    waiting.append(_Chunk(points[start : start + self._size(len(points), slots)]))
                    start += len(waiting[-1].points)
                if chunks := _next_chunks(waiting, [chunk for task in running.values() for chunk in task], room):
                    tasks = _bundled(chunks, self._chunks_per_task(len(points), slots))
                    running.update(zip(self._submit(client, tasks, finished.put), tasks))
                if not (done := _drain(finished, look_seconds(self.rivals()))):
                    self.watch(False)
                    self._check_patience(time.monotonic() - staffed, time.monotonic() - answered)
                    continue
                answered = time.monotonic()
                answers = [
                    (chunk, reply[number] if isinstance(reply, list) else reply)
                    for future, reply in zip(done, self.batcher.replies(client, done))
                    for number, chunk in enumerate(running.pop(future))
                ]
                yield from self._receive(answers, waiting)
                self.watch(True)
        finally:
            for future in running:
                future.release()

    def _size(self, count: int, slots: int) -> int:
        """Each chunk costs the driver a task and a write, so the more fits it steers, the longer their chunks."""
        return self.pace.size(count, slots, min(max(self.rivals() / _FITS_AT_USUAL_PACE, 1), _MOST_STRETCH))

    def _chunks_per_task(self, count: int, slots: int) -> int:
        """A task takes the scheduler about a millisecond. So a worker with many slots gets its short chunks in one."""
        size = self._size(count, slots)
        threads = self.roster.threads
        if not threads or self.pace.seconds is None or size * self.pace.seconds > _SHORT_CHUNK:
            return 1
        return min(min(threads), math.ceil(count / size / len(threads)))

    def _check_patience(self, unstaffed: float, silent: float) -> None:
        if not self.roster.threads:
            check_staffed(unstaffed, self._wait)
        if silent > 3 * self._timeout + PATIENCE and self.rivals() == 1:  # or it may wait behind their training
            raise ServiceError(
                f"No worker has answered for {silent:.0f} s. Check them, or raise --solve-timeout. {KEPT}"
            )

    def _submit(self, client: Client, tasks: list[list[_Chunk]], when_done: Callable[[Any], None]) -> list[Future[Any]]:
        calls = []
        for task in tasks:
            self._submitted += 1
            is_first = self._submitted <= max(len(self.roster.threads), 1) or self.pace.seconds is None
            payload = self._payload if is_first or task[0].needs_sampler else None
            points = [chunk.points for chunk in task]
            calls.append(packed_call(solve_chunk, self._token, payload, points, self._timeout))
        return self.batcher.submit(client, f"solve_{self._token[:8]}", calls, when_done)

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


def _drain(finished: queue.SimpleQueue[Future[Any]], seconds: float) -> list[Future[Any]]:
    try:
        return [finished.get(timeout=seconds), *(finished.get() for _ in range(finished.qsize()))]
    except queue.Empty:
        return []
