"""Fits as Prefect flows, with their phases as tasks. Solves go straight to Dask, which is far quicker."""

from __future__ import annotations

import json
import logging
import signal
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from typing import Any, Generic
from uuid import UUID

from prefect import Flow, Task, get_run_logger, states, tags
from prefect.cache_policies import NO_CACHE
from prefect.client.orchestration import SyncPrefectClient
from prefect.client.schemas.actions import ArtifactCreate, ArtifactUpdate
from prefect.client.schemas.objects import State
from prefect.context import FlowRunContext, SyncClientContext, TagsContext, TaskRunContext
from prefect.exceptions import ExternalSignal, ObjectNotFound
from prefect.logging.handlers import APILogHandler

from ttgc_flows.errors import CANCELLED, Cancelled, one_line
from ttgc_flows.orchestration.connection import Connection
from ttgc_flows.orchestration.runner import Ending, Outcome, ProgressBar, Result, Runner, slug
from ttgc_flows.orchestration.texts import abridged, escaped, markdown_facts, plain, run_name

_STOPPED = "The command was stopped."
_UNKEPT: dict[str, Any] = {"persist_result": False, "retries": 0}  # whatever Prefect's settings say
_one_beginning = threading.Lock()  # flows that begin together race in Prefect's lazy imports, and for its database
_log = logging.getLogger("ttgc")
_enclosing = ContextVar[tuple[UUID, ...]]("the flow runs around this code, the outermost first", default=())
_recorded = ContextVar[UUID | None]("the innermost flow, if Prefect has a run for it", default=None)


class AbridgedFlow(Flow[..., Any]):
    """Its function gets the parameters whole, and its record those that are short."""

    def serialize_parameters(self, parameters: dict[str, Any]) -> dict[str, Any]:
        return {name: abridged(value) for name, value in super().serialize_parameters(parameters).items()}


@contextmanager
def prefect_runner() -> Iterator[Runner]:
    """On the server that Prefect's settings name. Within a flow of the caller's, its flows are subflows."""
    connection = Connection()
    runner = _PrefectRunner(connection)
    warnings = APILogHandler(logging.WARNING)
    warnings.addFilter(lambda _: _recorded.get() is not None)
    with connection.opened(), ExitStack() as stack:
        stack.callback(runner.abandon)
        _log.addHandler(warnings)
        stack.callback(_log.removeHandler, warnings)
        logging.getLogger("prefect.task_runs").addFilter(_without_empty_traceback)
        if (outer := FlowRunContext.get()) and outer.flow_run:
            stack.enter_context(runner.inside(outer.flow_run.id))
        yield runner


def _without_empty_traceback(record: logging.LogRecord) -> bool:
    """Prefect asks for one when a task returns a failed state, although nothing was raised."""
    if record.exc_info and record.exc_info[0] is None:
        record.exc_info = None
    return True


class _Work(Generic[Result]):
    """Done once: inside Prefect's engine if that gets so far, and else after it. Its result stays out of Prefect."""

    def __init__(self, work: Callable[[], Result]) -> None:
        self._work = [work]
        self._results: list[Result] = []
        self._errors: list[BaseException] = []

    def do(self, outcome: Callable[[Result], Outcome] | None) -> State[Any]:
        try:
            self._results.append(self._work.pop()())
        except ExternalSignal:  # the engine's own SIGTERM
            raise
        except BaseException as error:
            self._errors.append(error)
            return _state_after(error)
        ending, message = outcome(self._results[0]) if outcome else Outcome(Ending.MET)
        return (states.Completed if ending == Ending.MET else states.Failed)(name=ending.value, message=message)

    def result(self) -> Result:
        if self._work:
            return self._work.pop()()
        if self._errors:
            raise self._errors.pop()
        return self._results.pop()


def _state_after(error: BaseException) -> State[Any]:
    if isinstance(error, Cancelled):
        return states.Cancelled(message=str(error))
    return states.Failed(message=one_line(error)) if isinstance(error, Exception) else states.Crashed(message=_STOPPED)


class _PrefectRunner(Runner):
    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._open_flows: set[UUID] = set()
        self._open_tasks: set[UUID] = set()

    def flow(
        self,
        name: str,
        label: str,
        settings: Mapping[str, Any],
        work: Callable[[], Result],
        *,
        problems: Iterable[str] = (),
        outcome: Callable[[Result], Outcome] | None = None,
    ) -> Result:
        once, beginning, handler = _Work(work), ExitStack(), signal.getsignal(signal.SIGTERM)
        ends: dict[UUID, State[Any]] = {}

        def run(settings: Any) -> Any:
            beginning.close()
            with suppress(ValueError, TypeError):  # only the main thread has handlers
                signal.signal(signal.SIGTERM, handler)  # in the place of the engine's
            self._open_flows.add(identity := _flow_run())
            with self.inside(identity), TagsContext(current_tags=set()):  # a task with tags would wait for the server
                ends[identity] = once.do(outcome)
            return ends[identity]

        state = None
        with beginning:
            beginning.enter_context(_one_beginning)
            self.check()
            with self._connection.optional(), tags(*map(run_name, problems or [label])):
                if not self._connection.is_lost:
                    named = AbridgedFlow(run, f"ttgc-{name}", flow_run_name=lambda: run_name(label), **_UNKEPT)
                    state = named(plain(settings), return_state=True)
        for identity, end in ends.items():
            self._open_flows.discard(identity)
            if state is None or not state.is_final():  # the server was away, or a cancellation came too late
                self._end_flow(identity, end)
        with _set(_recorded, None):
            return once.result()

    def task(
        self, label: str, work: Callable[[], Result], outcome: Callable[[Result], Outcome] | None = None
    ) -> Result:
        if _recorded.get() is None:
            return work()
        once = _Work(work)

        def run() -> Any:
            context = TaskRunContext.get()
            assert context is not None
            self._open_tasks.add(context.task_run.id)
            try:
                return once.do(outcome)
            finally:
                self._open_tasks.discard(context.task_run.id)
                self._connection.ended_tasks.append(context.task_run.id)

        with self._connection.optional():
            name = run_name(label)
            kind = name.rstrip(" 0123456789") or name
            Task(run, kind, task_run_name=name, cache_policy=NO_CACHE, **_UNKEPT)(return_state=True)
        return once.result()

    def check(self) -> None:
        if not self._connection.cancelled.isdisjoint(_enclosing.get()):
            raise Cancelled(CANCELLED)

    def log(self, line: str) -> None:
        if _recorded.get() is not None:
            get_run_logger().info("%s", line)

    def progress_bar(self) -> ProgressBar:
        if (run := _recorded.get()) is None:
            return super().progress_bar()
        made: list[UUID] = []

        def update(share: float, description: str) -> None:
            bar: dict[str, Any] = {"data": 100 * share, "description": description}

            def send(client: SyncPrefectClient) -> None:
                if made:
                    client.update_artifact(made[0], ArtifactUpdate(**bar))
                else:
                    made.append(client.create_artifact(ArtifactCreate(type="progress", flow_run_id=run, **bar)).id)

            self._connection.send_later(update, send)

        update(0.0, "starting")
        return update

    def publish(self, key: str, title: str, facts: Iterable[tuple[str, object]]) -> None:
        self._publish(key, "markdown", markdown_facts(title, facts))

    def publish_table(self, key: str, title: str, rows: Sequence[Mapping[str, Any]]) -> None:
        self._publish(key, "table", json.dumps(plain(rows)), escaped(title))

    def _publish(self, key: str, kind: str, data: str, description: str | None = None) -> None:
        if (run := _recorded.get()) is None:
            return
        key = slug(key, ascii_only=True)
        artifact = ArtifactCreate(key=key, type=kind, data=data, description=description, flow_run_id=run)
        try:
            with SyncClientContext.get_or_create() as context:
                context.client.create_artifact(artifact)
        except Exception:
            self._connection.send_later((run, key), lambda client: client.create_artifact(artifact))

    @contextmanager
    def inside(self, run: UUID) -> Iterator[None]:
        self._connection.watched.add(run)
        try:
            with _set(_enclosing, (*_enclosing.get(), run)), _set(_recorded, run):
                yield
        finally:
            self._connection.watched.discard(run)

    def abandon(self) -> None:
        """The threads of a sweep that was stopped may still be at work. They end with this process."""
        is_cancelled = bool(self._connection.cancelled)
        for run in list(self._open_flows):
            self._end_flow(run, _left_state(is_cancelled))
        for run in list(self._open_tasks):
            self._end_task(run, _left_state(is_cancelled))

    def _end_flow(self, run: UUID, state: State[Any]) -> None:
        self._connection.send_later(run, lambda client: client.set_flow_run_state(run, state, force=True))

    def _end_task(self, run: UUID, state: State[Any]) -> None:
        def send(client: SyncPrefectClient) -> None:
            with suppress(ObjectNotFound):
                client.set_task_run_state(run, state, force=True)

        self._connection.send_later(run, send)


def _left_state(is_cancelled: bool) -> State[Any]:
    return states.Cancelled(message=CANCELLED) if is_cancelled else states.Crashed(message=_STOPPED)


def _flow_run() -> UUID:
    context = FlowRunContext.get()
    assert context is not None and context.flow_run is not None
    return context.flow_run.id


@contextmanager
def _set(variable: ContextVar[Any], value: Any) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)
