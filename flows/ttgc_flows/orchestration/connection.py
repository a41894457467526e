"""A command's connection to Prefect's server, which may be busy, or go away and come back."""

from __future__ import annotations

import logging
import threading
import time
from collections.abc import Callable, Hashable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any
from uuid import UUID

import httpx
from prefect.client.orchestration import SyncPrefectClient, get_client
from prefect.client.schemas.filters import FlowRunFilter
from prefect.context import SyncClientContext
from prefect.events.worker import EventsWorker
from prefect.exceptions import PrefectSignal
from prefect.logging.handlers import APILogWorker
from prefect.settings import PREFECT_API_REQUEST_TIMEOUT, PREFECT_CLIENT_MAX_RETRIES, temporary_settings

from ttgc.runtime.threads import in_background
from ttgc_flows.errors import ServiceError, one_line

Request = Callable[[SyncPrefectClient], object]
_POLL_SECONDS = 2.0
_SILENT_SECONDS = 12.0  # a server that gives no answer for this long is lost
_BUSY_SECONDS = 50.0  # and so is one that gives only errors such as 503
_TASKS_AT_ONCE = 200
_log = logging.getLogger("ttgc")


class Connection:
    """A thread asks which runs are cancelled, since Prefect leaves it to us to stop them, and sends what can wait.

    Prefect's engine would spend minutes on a lost server. While that thread gets no answer, requests fail at once.
    """

    def __init__(self) -> None:
        self.watched: set[UUID] = set()  # flow runs
        self.cancelled: set[UUID] = set()
        self.ended_tasks: list[UUID] = []
        self.is_lost = False
        self._unsent: dict[Hashable, Request] = {}
        self._failing_since: float | None = None
        self._closing = threading.Event()
        self._warned = threading.Lock()

    @contextmanager
    def opened(self) -> Iterator[None]:
        """At the end it waits until the server holds all that it was told, unless it is lost."""
        hooks = {"request": [self._refuse_if_lost], "response": [self._heard]}
        with temporary_settings({PREFECT_API_REQUEST_TIMEOUT: _SILENT_SECONDS}), ExitStack() as stack:
            with temporary_settings({PREFECT_CLIENT_MAX_RETRIES: 0}):
                watching = in_background(self._watch)
            with self.optional():
                stack.enter_context(SyncClientContext(httpx_settings={"event_hooks": hooks}))
            try:
                yield
            finally:
                with self.optional():
                    self._wait_for_tasks()
                self._closing.set()
                watching.result()
                with self.optional():
                    self._drain()  # the last requests make events of their own

    def send_later(self, subject: Hashable, request: Request) -> None:
        """Of the requests on one subject, a slow server gets only the latest."""
        self._unsent[subject] = request

    @contextmanager
    def optional(self) -> Iterator[None]:
        """For what Prefect is told. The work goes on if that fails."""
        try:
            yield
        except (Exception, PrefectSignal) as error:
            self._warn(error)

    def _warn(self, error: BaseException) -> None:
        if self._warned.acquire(blocking=False):
            _log.warning("Prefect is not recording this run (%s). The work does not depend on it.", one_line(error))

    def _refuse_if_lost(self, _: httpx.Request) -> None:
        if self.is_lost:
            raise ServiceError("its server is lost")

    def _heard(self, response: httpx.Response) -> None:
        if response.is_success:
            self._failing_since, self.is_lost = None, False

    def _watch(self) -> None:
        with get_client(sync_client=True, httpx_settings={"event_hooks": {"response": [self._heard]}}) as client:
            while not self._closing.wait(_POLL_SECONDS):
                self._attempt(client, self._ask_for_cancellations)
                self._send_unsent(client)
            while not self.is_lost and not self._send_unsent(client):
                time.sleep(_POLL_SECONDS)

    def _ask_for_cancellations(self, client: SyncPrefectClient) -> None:
        wanted = {"id": {"any_": list(self.watched)}, "state": {"type": {"any_": ["CANCELLING", "CANCELLED"]}}}
        self.cancelled |= {
            run.id for run in client.read_flow_runs(flow_run_filter=FlowRunFilter.model_validate(wanted))
        }

    def _send_unsent(self, client: SyncPrefectClient) -> bool:
        """Whether all were sent."""
        for subject in list(self._unsent):
            if not self._attempt(client, request := self._unsent.pop(subject)):
                self._unsent.setdefault(subject, request)
                return False
        return True

    def _attempt(self, client: SyncPrefectClient, request: Request) -> bool:
        """False if it is worth another."""
        began = time.monotonic()
        try:
            request(client)
        except Exception as error:
            if (patience := _patience_with(error)) is None:
                self._warn(error)
                return True
            since = self._failing_since = self._failing_since or began
            if time.monotonic() >= since + patience:
                self.is_lost = True
                self._warn(error)
            return False
        return True

    def _drain(self) -> None:
        """Logs and events, the states of tasks among them, travel in the background."""
        for worker in (APILogWorker, EventsWorker):
            worker.drain_all(timeout=0 if self.is_lost else _SILENT_SECONDS)

    def _wait_for_tasks(self) -> None:
        """The server stores their states in its own time."""
        self._drain()
        if self.is_lost:
            return
        with SyncClientContext.get_or_create() as context:
            for first in range(0, len(self.ended_tasks), _TASKS_AT_ONCE):
                _wait_until_stored(context.client, self.ended_tasks[first : first + _TASKS_AT_ONCE])


def _patience_with(error: Exception) -> float | None:
    """None for a fault that does not pass."""
    if isinstance(error, httpx.HTTPStatusError):
        return _BUSY_SECONDS if error.response.is_server_error or error.response.status_code == 429 else None
    return _SILENT_SECONDS if isinstance(error, httpx.TransportError) else None


def _wait_until_stored(client: SyncPrefectClient, tasks: list[UUID]) -> None:
    ended = {"type": {"any_": ["COMPLETED", "FAILED", "CANCELLED", "CRASHED"]}}
    wanted: dict[str, Any] = {"task_runs": {"id": {"any_": list(map(str, tasks))}, "state": ended}}
    stored, moved = 0, time.monotonic()
    while (count := client.request("POST", "/task_runs/count", json=wanted).json()) < len(tasks):
        if count > stored:
            stored, moved = count, time.monotonic()
        if time.monotonic() > moved + _BUSY_SECONDS:
            raise ServiceError("its server has not stored all tasks")
        time.sleep(0.1)
