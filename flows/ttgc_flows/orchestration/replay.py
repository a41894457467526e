"""Run the flows of one command's events in Prefect, while the command works or afterwards."""

from __future__ import annotations

import queue
import time
from concurrent.futures import Future, wait
from contextlib import suppress
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import IO, Any

from ttgc.runtime.threads import in_background
from ttgc_flows.errors import Cancelled, ServiceError, Stopped
from ttgc_flows.orchestration.prefect_runner import PrefectRunner
from ttgc_flows.orchestration.runner import ProgressBar
from ttgc_flows.orchestration.spool import NEWS, append, new_lines, take_lock

_LOOK_SECONDS = 0.05
_CHECK_SECONDS = 0.5
_PATIENCE = 120.0  # seconds; nobody waits for the recorder, and the fit may leave it little of the processor
_LATE = 1.0  # seconds behind the work, from which Prefect's own times mislead
_Event = list[Any]


class _Telling(PrefectRunner):
    def __init__(self, news: IO[bytes]) -> None:
        super().__init__(patience=_PATIENCE)
        self.news = news

    def lose(self, cause: str) -> None:
        self.reachable = False
        append(self.news, "lost", cause)


class _Flow:
    """`begun` is the event with which it began. It gets its own further `events`, and the beginnings of subflows."""

    def __init__(self, runner: _Telling, begun: _Event) -> None:
        self.events = queue.SimpleQueue[Any]()
        self._runner = runner
        self._number, self._began, _, *self._described = begun[1:]
        self._bar: ProgressBar | None = None
        self._subflows: list[Future[None]] = []
        self._phases: list[tuple[str, str]] = []
        self._is_cancelled = False

    def run(self) -> None:
        name, label, settings = self._described
        self._runner.flow(name, label, settings, self._work)

    def _work(self) -> None:
        is_late = time.time() > self._began + _LATE
        try:
            self._follow("in all", self._began)
        finally:
            wait(self._subflows)
            if is_late:
                began = datetime.fromtimestamp(self._began, UTC).strftime("%Y-%m-%d %H:%M:%S UTC")
                self._runner.publish(
                    "times", "Times of the work, which began before its record", [("began", began), *self._phases]
                )

    def _follow(self, label: str, began: float) -> None:
        """Until the open task or the flow ends, and end as it did."""
        while True:
            match self._next():
                case _Flow() as subflow:
                    self._subflows.append(in_background(subflow.run))
                case ["task", _, at, name]:
                    with suppress(ServiceError, Stopped):  # the events tell whether that ended the flow too
                        self._runner.task(name, partial(self._follow, name, at))
                case ["bar", _, _, share, description]:
                    self._bar = self._bar or self._runner.progress_bar()
                    self._bar(share, description)
                case ["publish", _, _, key, title, facts]:
                    self._runner.publish(key, title, facts)
                case ["end", _, at, kind, message]:
                    self._phases.append((label, f"{at - began:.2f} s"))
                    if kind == "completed":
                        return
                    raise {"cancelled": Cancelled, "failed": ServiceError, "stopped": Stopped}[kind](message)
                case None:  # the command died, which ends all that is open
                    self.events.put(None)
                    raise Stopped(0)

    def _next(self) -> Any:
        while True:
            try:
                self._runner.check()
            except Cancelled:
                if not self._is_cancelled:
                    append(self._runner.news, "cancelled", self._number)
                self._is_cancelled = True
            with suppress(queue.Empty):
                return self.events.get(timeout=_CHECK_SECONDS)


def replay(path: Path) -> None:
    """Returns once the command has ended and Prefect has its flows."""
    with path.open("rb") as events, path.with_suffix(NEWS).open("ab") as news:
        if news.tell():  # an earlier recorder died over it, and it must not be recorded twice
            raise ServiceError("its recorder has stopped")
        append(news, "following", None)
        runner = _Telling(news)
        flows: dict[int, _Flow] = {}
        outermost = []
        is_over = False
        while not is_over:
            time.sleep(_LOOK_SECONDS)
            is_over = take_lock(events)
            for event in new_lines(events):
                kind, number = event[:2]
                if kind != "flow":
                    flows[number].events.put(event)
                    continue
                flows[number] = _Flow(runner, event)
                if (parent := event[3]) is None:
                    outermost.append(in_background(flows[number].run))
                else:
                    flows[parent].events.put(flows[number])
        for flow in flows.values():
            flow.events.put(None)
        wait(outermost)
