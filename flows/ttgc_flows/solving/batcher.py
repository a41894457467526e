"""Take calls to the workers and bring back their replies, for many fits at a time.

A task costs Dask three times as much alone as in a batch. So a fit among many waits a moment for others to join it.
"""

from __future__ import annotations

import pickle
import threading
import time
import uuid
from collections.abc import Callable, Sequence
from concurrent import futures
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, Any

from ttgc_flows.solving.calls import PATIENCE, reply_of, scheduler_errors

if TYPE_CHECKING:
    from distributed import Client, Future

_WAIT_PER_FIT = 4e-4  # seconds
_LONGEST_WAIT = 0.25


class Pool:
    """Joins the items of threads that come at nearly the same time."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._open: tuple[list[Any], futures.Future[list[Any]]] | None = None

    def map(self, handle: Callable[[list[Any]], list[Any]], items: Sequence[Any], wait: float) -> list[Any]:
        """The results for `items`. The first thread to come waits, and then handles those of all."""
        with self._lock:
            is_first = self._open is None
            joined, results = self._open = self._open or ([], futures.Future())
            first = len(joined)
            joined += items
        if is_first:
            try:
                results.set_result(handle(self._close_after(wait, joined)))
            except BaseException as error:  # the others would wait for ever
                results.set_exception(error)
        return results.result()[first : first + len(items)]

    def _close_after(self, wait: float, joined: list[Any]) -> list[Any]:
        try:
            time.sleep(wait)
        finally:
            with self._lock:
                self._open = None
        return joined


class Batcher:
    """For one client. `fits` gives the number of those that use it."""

    def __init__(self, fits: Callable[[], int] = lambda: 1) -> None:
        self._fits = fits
        self._outgoing = Pool()
        self._incoming = Pool()

    def submit(
        self, client: Client, name: str, calls: Sequence[bytes], when_done: Callable[[Any], None]
    ) -> list[Future[Any]]:
        """A task for each packed call."""
        named = [(f"{name}-{uuid.uuid4().hex}", call) for call in calls]
        with scheduler_errors():
            tasks: list[Future[Any]] = self._outgoing.map(partial(_submit, client), named, self._wait)
            for task in tasks:
                task.add_done_callback(when_done)
        return tasks

    def replies(self, client: Client, tasks: Sequence[Future[Any]]) -> list[Any]:
        """Of finished tasks. One round trip for all, unless one of them went wrong."""
        with suppress(Exception):
            return self._incoming.map(partial(client.sync, client.gather, callback_timeout=PATIENCE), tasks, self._wait)
        return [reply_of(task) for task in tasks]

    @property
    def _wait(self) -> float:
        return min(_WAIT_PER_FIT * max(self._fits() - 1, 0), _LONGEST_WAIT)


def _submit(client: Client, named: list[tuple[str, bytes]]) -> list[Future[Any]]:
    keys, calls = map(list, zip(*named))
    return list(client.map(pickle.loads, calls, key=keys, pure=False))  # or Dask would hash them
