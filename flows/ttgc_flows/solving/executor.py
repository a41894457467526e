"""The one way to Dask's workers, for solves, training and runs: it submits, waits and retries."""

from __future__ import annotations

import asyncio
import pickle
import queue
import time
import uuid
from collections.abc import Callable, Iterable, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any, Generic, TypeVar

from ttgc_flows.solving.batcher import Batcher
from ttgc_flows.solving.calls import reply_for, scheduler_errors
from ttgc_flows.solving.roster import WORKER_WAIT, Roster

if TYPE_CHECKING:
    from distributed import Client, Future

Label = TypeVar("Label")
_LOOKS_PER_SECOND = 100  # of all fits together
_WAIT_PER_FIT = 4e-4  # seconds for others to join a batch
_LONGEST_WAIT = 0.25


class DaskExecutor:
    """Shared by all fits on one cluster.

    Args:
        client: gives the client, and may start the cluster.
        wait: seconds to wait while the cluster has no worker.
        supervise: called while workers are waited for, with whether results came.
    """

    def __init__(
        self,
        client: Callable[[], Client],
        wait: float = WORKER_WAIT,
        supervise: Callable[[bool], None] = lambda progressed: None,
    ) -> None:
        self.client = client
        self._supervise = supervise
        self.roster = Roster(wait)
        self.fits = 1  # that are at work side by side
        self.progressed = False  # since the last watch
        self._batcher = Batcher()

    def slots(self) -> int:
        return self.roster.slots(self.client())

    def watch(self) -> None:
        """Raises if the cluster cannot go on."""
        progressed, self.progressed = self.progressed, False
        self._supervise(progressed)
        self.roster.check(self.client(), progressed=progressed)

    def map(self, name: str, calls: Sequence[bytes], check: Callable[[], None], attempts: int) -> list[Any]:
        """The replies to packed calls, in their order."""
        replies: dict[int, Any] = {}
        with closing(Tasks[int](self, name, check, attempts)) as tasks:
            tasks.submit(enumerate(calls))
            while tasks.running:
                replies.update(tasks.wait())
        return [replies[number] for number in range(len(calls))]

    @property
    def look_seconds(self) -> float:
        """Between a waiting fit's looks for a stop or a fault. Hundreds of fits must not busy the driver with them."""
        return min(max(self.fits / _LOOKS_PER_SECOND, 0.25), 2.0)

    def send(self, name: str, calls: Sequence[bytes], deliver: Callable[[tuple[Any, Any]], None]) -> list[Future[Any]]:
        """`deliver` gets each task's key with its reply or its exception."""
        orders = [(f"{name}-{uuid.uuid4().hex}", call, deliver) for call in calls]
        client = self.client()
        with scheduler_errors():
            return self._batcher.map(partial(self._send_batch, client), orders, self._batch_seconds)

    @property
    def _batch_seconds(self) -> float:
        return min(_WAIT_PER_FIT * max(self.fits - 1, 0), _LONGEST_WAIT)

    def _send_batch(self, client: Client, orders: list[Any]) -> list[Future[Any]]:
        keys, calls, deliveries = map(list, zip(*orders))
        futures = list(client.map(pickle.loads, calls, key=keys, pure=False))  # or Dask would hash them

        async def fetch_all() -> None:
            await asyncio.gather(*map(partial(self._fetch, client), futures, deliveries))

        assert client.loop is not None
        client.loop.add_callback(fetch_all)
        return futures

    async def _fetch(self, client: Client, future: Future[Any], deliver: Callable[[tuple[Any, Any]], None]) -> None:
        """On the client's loop. A result that is lost with its worker holds up no thread while Dask computes it again.

        Dask joins the fetches that begin together into one request.
        """
        try:
            if period := self._batch_seconds:
                await future.exception(asynchronous=True)
                await asyncio.sleep(period - time.monotonic() % period)
            deliver((future.key, await client.gather(future, asynchronous=True)))
        except BaseException as error:  # Dask's cancellations are not Exceptions
            deliver((future.key, error if future.status == "error" else ConnectionError(error)))


@dataclass(eq=False)
class _Task(Generic[Label]):
    label: Label
    call: bytes
    attempts: int  # that are left
    futures: list[Future[Any]] = field(default_factory=list)  # the first of them to finish counts


class Tasks(Generic[Label]):
    """The calls that one caller has under way. Closing withdraws them.

    `check` is called several times a second while they are waited for, and may raise. A call that kills its workers is
    made `attempts` times, beside Dask's own, before its reply says so.
    """

    def __init__(self, executor: DaskExecutor, name: str, check: Callable[[], None], attempts: int = 1) -> None:
        self._executor, self._name, self._check, self._attempts = executor, name, check, attempts
        self._tasks: dict[Any, _Task[Label]] = {}  # by the key of each future
        self._arrived = queue.SimpleQueue[tuple[Any, Any]]()

    @property
    def running(self) -> list[Label]:
        return [task.label for task in dict.fromkeys(self._tasks.values())]

    def submit(self, calls: Iterable[tuple[Label, bytes]]) -> None:
        self._send([_Task(label, call, self._attempts) for label, call in calls])

    def wait(self) -> list[tuple[Label, Any]]:
        """The replies that have come, or none after a short while."""
        self._check()
        self._executor.watch()
        self._send(self._stranded())
        replies = [reply for key, outcome in self._drain() for reply in self._settle(key, outcome)]
        return replies

    def close(self) -> None:
        for task in set(self._tasks.values()):
            self._release(task)

    def _stranded(self) -> list[_Task[Label]]:
        """Dask leaves a paused worker the tasks that it was given, so another must get a copy."""
        stranded = self._executor.roster.stranded
        return [task for key, task in self._tasks.items() if key in stranded and key == task.futures[-1].key]

    def _send(self, tasks: list[_Task[Label]]) -> None:
        if not tasks:
            return
        for task, future in zip(tasks, self._executor.send(self._name, [t.call for t in tasks], self._arrived.put)):
            task.futures.append(future)
            self._tasks[future.key] = task

    def _drain(self) -> list[tuple[Any, Any]]:
        try:
            first = self._arrived.get(timeout=self._executor.look_seconds)
        except queue.Empty:
            return []
        return [first, *(self._arrived.get() for _ in range(self._arrived.qsize()))]

    def _settle(self, key: Any, outcome: Any) -> list[tuple[Label, Any]]:
        """The task's reply, unless it is tried again or has had one."""
        if (task := self._tasks.get(key)) is None:
            return []
        self._release(task)
        if not isinstance(outcome, BaseException):
            self._executor.progressed = True
            return [(task.label, outcome)]
        reply = reply_for(outcome)
        task.attempts -= 1
        if reply == ("killed",) and task.attempts:
            self._send([task])
            return []
        return [(task.label, reply)]

    def _release(self, task: _Task[Label]) -> None:
        while task.futures:
            future = task.futures.pop()
            del self._tasks[future.key]
            future.release()
