"""A task costs Dask three times as much alone as in a batch. So a fit among many waits a moment for others to join."""

from __future__ import annotations

import threading
import time
from collections.abc import Callable, Sequence
from concurrent import futures
from typing import Any


class Batcher:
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
