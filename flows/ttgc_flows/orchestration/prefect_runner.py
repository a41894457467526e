"""Fits as Prefect flows, with their phases as tasks. Solves go straight to Dask, which is far quicker.

Prefect's engine waits for its server, and takes over SIGTERM. So each flow runs in a thread of its own, where it and
its tasks last as long as the work that they stand for. The work stays in the caller's thread, and never waits for them.
"""

from __future__ import annotations

import json
import logging
import queue
import re
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from contextvars import Context, ContextVar, copy_context
from functools import partial
from typing import Any
from uuid import UUID

from prefect import flow, states, task
from prefect.artifacts import create_markdown_artifact, create_progress_artifact, update_progress_artifact
from prefect.cache_policies import NO_CACHE
from prefect.client.orchestration import get_client
from prefect.client.schemas.objects import State
from prefect.context import FlowRunContext, TaskRunContext
from prefect.events.worker import EventsWorker
from prefect.exceptions import ObjectNotFound
from prefect.logging.handlers import APILogWorker
from prefect.settings import PREFECT_CLIENT_MAX_RETRIES, temporary_settings

from ttgc_flows.errors import CANCELLED, NOT_RECORDING, Cancelled, one_line
from ttgc_flows.orchestration.runner import ProgressBar, Result, Runner, slug

_POLL_SECONDS = 2.0  # between asking whether the run was cancelled
_one_beginning = threading.Lock()  # flows that begin together race in Prefect's lazy imports, and for its database
_START_SECONDS = 3.0  # the work waits this long for its flow run to begin, so that the times of its tasks are true
_SILENT_SECONDS = 10.0  # after the work, a server that takes nothing for this long counts as lost
_RETRIES = 2  # of one request; Prefect's own five take a minute
_log = logging.getLogger("ttgc")
_current = ContextVar["_Record | None"]("record", default=None)
_last_tasks = deque[UUID](maxlen=8)
_Step = Callable[[], object] | State[Any]  # something to tell Prefect, or how the open task or flow ended


class PrefectRunner(Runner):
    """Results stay in this process: Prefect neither inspects nor stores them.

    `patience` is for how many seconds more than usual a server is waited for.
    """

    def __init__(self, patience: float = 0.0) -> None:
        self.patience = patience
        self.reachable, self._warning = True, threading.Lock()

    def flow(self, name: str, label: str, settings: Mapping[str, Any], work: Callable[[], Result]) -> Result:
        self.check()
        record = _Record(self, _current.get())
        record.start(name, label, json.loads(json.dumps(settings, default=str)))
        token = _current.set(record)
        try:
            return record.ending(work)
        finally:
            _current.reset(token)
            record.wait()

    def task(self, label: str, work: Callable[[], Result]) -> Result:
        if (record := _current.get()) is None:
            return work()
        record.steps.put(partial(record.run_task, label))
        return record.ending(work)

    def check(self) -> None:
        if (record := _current.get()) is not None and record.cancelled:
            raise Cancelled(CANCELLED)

    def progress_bar(self) -> ProgressBar:
        record, identity, unsent = _current.get(), list[Any](), [(0.0, "starting")]
        if record is None:
            return super().progress_bar()

        def send() -> None:
            if not (count := len(unsent)):
                return
            share, description = unsent[count - 1]  # a slow server gets only the latest
            del unsent[:count]
            if identity:
                update_progress_artifact(identity[0], 100 * share, description=description)
            else:
                identity.append(create_progress_artifact(100 * share, description=description))

        def update(share: float, description: str) -> None:
            unsent.append((share, description))
            record.steps.put(send)

        record.steps.put(send)
        return update

    def publish(self, key: str, title: str, facts: Iterable[tuple[str, object]]) -> None:
        rows = "".join(f"| {_escaped(name)} | {_escaped(value)} |\n" for name, value in facts)
        text = f"## {_escaped(title)}\n\n| | |\n|---|---|\n{rows}"
        if (record := _current.get()) is not None:
            record.steps.put(partial(create_markdown_artifact, text, key=slug(key, ascii_only=True)))

    def lose(self, cause: str) -> None:
        self.reachable = False
        if self._warning.acquire(blocking=False):
            _log.warning(NOT_RECORDING, cause)


class _Record:
    """One flow run, which follows the `steps` that the work sends it."""

    def __init__(self, runner: PrefectRunner, parent: _Record | None) -> None:
        self.steps, self.cancelled = queue.SimpleQueue[_Step](), False
        self._runner, self._parent = runner, parent
        self._begun, self._over = threading.Event(), threading.Event()
        self._context: Context | None = None  # inside the flow; what starts from it is a subflow
        self._enclosing: list[Any] = []  # the flow run that this is a subflow of, if any
        self._polled = self._moved = time.monotonic()

    def start(self, name: str, label: str, settings: dict[str, Any]) -> None:
        context = (self._parent and self._parent._context) or copy_context()
        thread = threading.Thread(target=context.copy().run, args=[self._run_flow, name, label, settings], daemon=True)
        with _one_beginning:
            thread.start()
            self._begun.wait((_START_SECONDS + self._runner.patience) * self._runner.reachable)

    def ending(self, work: Callable[[], Result]) -> Result:
        """Do the work, and end the open task or flow as it ends."""
        try:
            result = work()
        except BaseException as error:
            if isinstance(error, Cancelled):
                self.steps.put(states.Cancelled(message=str(error)))
            elif isinstance(error, Exception):
                self.steps.put(states.Failed(message=one_line(error)))
            else:
                self.steps.put(states.Crashed(message="The command was stopped."))
            raise
        self.steps.put(states.Completed())
        return result

    def wait(self) -> None:
        self._moved = time.monotonic()
        while self._runner.reachable and not self._over.wait(0.05):
            if time.monotonic() > self._moved + _SILENT_SECONDS + self._runner.patience:
                self._runner.lose("its server does not answer")

    def _run_flow(self, name: str, label: str, settings: dict[str, Any]) -> None:
        def run(settings: dict[str, Any]) -> Any:
            self._context, self._runner.reachable = copy_context(), True
            self._begun.set()
            return self._follow()

        with self._optional(), temporary_settings({PREFECT_CLIENT_MAX_RETRIES: _RETRIES}):
            self._enclosing = [outer.flow_run.id] if (outer := FlowRunContext.get()) and outer.flow_run else []
            named = flow(name=f"ttgc-{name}", flow_run_name=lambda: _run_name(label), persist_result=False, retries=0)
            named(run)(settings, return_state=True)
        self._begun.set()
        self._over.set()

    def run_task(self, label: str) -> None:
        followed = False

        def run() -> Any:
            nonlocal followed
            followed = True
            if context := TaskRunContext.get():
                _last_tasks.append(context.task_run.id)
            return self._follow()

        name = label.rstrip(" 0123456789")
        named = task(name=name, task_run_name=label, cache_policy=NO_CACHE, persist_result=False, retries=0)
        with self._optional():
            named(run)(return_state=True)
        if not followed:  # or the end of this task would be taken for the end of the flow
            self._follow()

    def _follow(self) -> State[Any] | None:
        while True:
            if time.monotonic() > self._polled + _POLL_SECONDS:
                with self._optional():
                    self._poll()
                self._polled = time.monotonic()
            try:
                step = self.steps.get(timeout=_POLL_SECONDS / 4)
            except queue.Empty:
                continue
            self._moved = time.monotonic()
            if isinstance(step, State):
                return None if step.is_completed() else step
            with self._optional():
                step()

    def _poll(self) -> None:
        """Prefect only marks a run as cancelling. To stop it is left to whoever runs it."""
        if (context := FlowRunContext.get()) is None or context.flow_run is None:
            return
        for identity in (context.flow_run.id, *self._enclosing):
            run: Any = context.client.read_flow_run(identity)
            self.cancelled |= run.state.is_cancelling() or run.state.is_cancelled()
        self._runner.reachable = True

    @contextmanager
    def _optional(self) -> Iterator[None]:
        try:
            yield
        except BaseException as error:  # Prefect's own signals, such as Abort, are not Exceptions
            if not self.cancelled:
                self._runner.lose(one_line(error))


def flush() -> None:
    """Send the queued logs and task states, and give the server time to store them before it is ended."""
    for worker in (APILogWorker, EventsWorker):
        with suppress(Exception):
            worker.drain_all(timeout=_SILENT_SECONDS)
    deadline = time.monotonic() + _SILENT_SECONDS
    with suppress(Exception), get_client(sync_client=True) as client:
        while _last_tasks and time.monotonic() < deadline:
            with suppress(ObjectNotFound):
                if (state := client.read_task_run(_last_tasks[0]).state) and state.is_final():
                    _last_tasks.popleft()
                    continue
            time.sleep(0.05)
    _last_tasks.clear()


def _run_name(label: str) -> str:
    return re.sub(r"[/%&<>{}]", "_", label)[:200]


def _escaped(text: object) -> str:
    return re.sub(r"[\\`*_\[\]<>|&!~#$]", lambda match: f"&#{ord(match[0])};", " ".join(str(text).split()))
