"""The runs of a deployment, as Prefect's server knows them."""

from __future__ import annotations

import logging
import threading
from collections.abc import Iterator, Mapping
from contextlib import suppress
from contextvars import copy_context
from datetime import UTC, datetime
from typing import Any
from uuid import UUID

from prefect.client.orchestration import get_client
from prefect.client.schemas.filters import FlowRunFilter
from prefect.client.schemas.objects import FlowRun, State
from prefect.client.schemas.sorting import FlowRunSort
from prefect.context import FlowRunContext
from prefect.exceptions import ObjectNotFound
from prefect.states import Cancelled

from ttgc_flows.orchestration.texts import run_name

_POLL_SECONDS = 2.0
_log = logging.getLogger("ttgc")


def _superseded() -> State[Any]:
    return Cancelled(name="Superseded", message="It was due with other settings than those now served.")


def _runs(client: Any, deployment: UUID, **criteria: Any) -> Iterator[FlowRun]:
    chosen = FlowRunFilter.model_validate({"deployment_id": {"any_": [deployment]}} | criteria)
    offset = 0  # the server sets the size of a page
    while page := client.read_flow_runs(flow_run_filter=chosen, sort=FlowRunSort.ID_DESC, offset=offset):
        yield from page
        offset += len(page)


def cancel_outdated(deployment: UUID, parameters: Mapping[str, Any]) -> None:
    """A run gets its parameters when it is scheduled, and a changed deployment keeps the runs that were already due."""
    with get_client(sync_client=True) as client:
        waiting = list(_runs(client, deployment, state={"type": {"any_": ["SCHEDULED"]}}))
        outdated = [run for run in waiting if run.parameters != parameters]
        for run in outdated:
            with suppress(ObjectNotFound):
                client.set_flow_run_state(run.id, _superseded(), force=True)
    if outdated:
        _log.info("Cancelled %d waiting run(s) that had other settings.", len(outdated))


def superseded_state() -> State[Any] | None:
    """How the running flow should end, if a schedule made it before its deployment was edited."""
    context = FlowRunContext.get()
    if context is None or (run := context.flow_run) is None or not (run.auto_scheduled and run.deployment_id):
        return None
    with get_client(sync_client=True) as client:
        deployment = client.read_deployment(run.deployment_id)
    served = [deployment.parameters | schedule.parameters for schedule in deployment.schedules]
    return None if run.parameters in (served or [deployment.parameters]) else _superseded()


def tag_running_flow(tag: str) -> None:
    if (context := FlowRunContext.get()) and (run := context.flow_run):
        with suppress(Exception):  # the work does not depend on it
            context.client.update_flow_run(run.id, tags={*run.tags, run_name(tag)})


def warn_of_namesake(name: str, out: str) -> None:
    with get_client(sync_client=True) as client, suppress(ObjectNotFound):
        if (other := client.read_deployment_by_name(name).parameters.get("out")) != out:
            _log.warning("This replaces the deployment %s, which wrote to %s. --name keeps both.", name, other)


class RunLog:
    """Logs a line as each run starts and ends. It asks the server, so it also tells of a run that crashed."""

    def __init__(self, deployment: UUID) -> None:
        self._deployment, self._since = deployment, datetime.now(UTC)
        self._ended = dict[UUID, bool]()
        self._over = threading.Event()
        self._thread = threading.Thread(target=copy_context().run, args=[self._follow], daemon=True)

    def __enter__(self) -> None:
        self._thread.start()

    def __exit__(self, *_: object) -> None:
        self._over.set()
        self._thread.join(_POLL_SECONDS)

    def _follow(self) -> None:
        with get_client(sync_client=True) as client:
            over = False
            while not over:
                over = self._over.wait(_POLL_SECONDS)
                with suppress(Exception):  # the runner deals with a server that is away
                    self._tell(list(_runs(client, self._deployment, start_time={"after_": self._since})))

    def _tell(self, runs: list[Any]) -> None:
        for run in sorted((run for run in runs if run.start_time), key=lambda run: run.start_time):
            if run.id not in self._ended:
                _log.info("%s Run %s started.", _stamp(run.start_time), run.name)
            if run.state.is_final() and not self._ended.get(run.id):
                took, why = run.total_run_time.total_seconds(), run.state.message or ""
                line = f"{_stamp(run.state.timestamp)} Run {run.name} ended after {took:.0f} s: {run.state.name}. {why}"
                _log.info("%s", line.rstrip())
            self._ended[run.id] = run.state.is_final()
        begun = [run for run in runs if run.start_time]
        unfinished = [run.start_time for run in begun if not self._ended[run.id]]
        self._since = min(unfinished, default=max((run.start_time for run in begun), default=self._since))


def _stamp(moment: datetime) -> str:
    return moment.astimezone(UTC).strftime("%Y-%m-%d %H:%M:%SZ")
