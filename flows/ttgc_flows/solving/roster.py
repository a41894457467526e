"""The workers of a cluster, as its scheduler knows them."""

from __future__ import annotations

import threading
import time
from typing import TYPE_CHECKING

from ttgc_flows.errors import ServiceError
from ttgc_flows.solving.calls import KEPT, PATIENCE, scheduler_errors

if TYPE_CHECKING:
    from distributed import Client

WORKER_WAIT = 300.0
_FRESH = 1.0, 0.2  # seconds for which a count of the workers holds, and one of none
_PASSING_PAUSE = 10.0  # seconds
_UNWATCHED = 30.0  # seconds without a check, after which nobody was waiting


class Roster:
    """Workers come and go, and asking also shows that the scheduler is alive.

    A worker that Dask has paused for memory starts no task, so it does not count.
    """

    def __init__(self, wait: float) -> None:
        self.threads: list[int] = []  # of each worker that takes tasks
        self.stranded: frozenset[str] = frozenset()  # the keys of the tasks on workers that stay paused
        self._wait = wait
        self._paused: dict[str, float] = {}  # since when
        self._expires = 0.0
        self._staffed = self._checked = time.monotonic()
        self._lock = threading.Lock()

    def slots(self, client: Client) -> int:
        with self._lock:
            if time.monotonic() > self._expires:
                with scheduler_errors():
                    client.sync(self._ask, client, callback_timeout=PATIENCE)
                self._expires = time.monotonic() + _FRESH[not self.threads]
            return sum(self.threads)

    def check(self, client: Client, *, progressed: bool) -> None:
        """Raise once there has been no worker for too long. All who wait share the clock, so they fail together."""
        is_staffed, now = self.slots(client) or progressed, time.monotonic()
        if is_staffed or now > self._checked + _UNWATCHED:
            self._staffed = now
        self._checked = now
        if self._paused and now > self._staffed + (wait := min(self._wait, WORKER_WAIT)):
            raise ServiceError(
                f"Dask has paused all its workers for {wait:g} s, for lack of memory. Raise their memory limit. {KEPT}"
            )
        if now > self._staffed + self._wait:
            raise ServiceError(f"The Dask cluster has had no worker for {self._wait:g} s. {KEPT}")

    async def _ask(self, client: Client) -> None:
        scheduler = client.scheduler
        assert scheduler is not None
        everyone, running, now = await scheduler.ncores(), await scheduler.ncores_running(), time.monotonic()
        self.threads = list(running.values())
        self._paused = {worker: self._paused.get(worker, now) for worker in everyone.keys() - running.keys()}
        stuck = [worker for worker, since in self._paused.items() if now >= since + _PASSING_PAUSE]
        tasks = await scheduler.processing() if stuck and running else {}
        self.stranded = frozenset(key for worker in stuck for key in tasks.get(worker, ()))
