"""Flows that a process of its own records in Prefect, so that the work waits neither for its import nor its server."""

from __future__ import annotations

import itertools
import logging
import subprocess
import sys
import threading
import time
import uuid
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from contextvars import ContextVar
from pathlib import Path
from typing import Any

from ttgc_flows.errors import CANCELLED, NOT_RECORDING, Cancelled, one_line
from ttgc_flows.orchestration.runner import ProgressBar, Result, Runner
from ttgc_flows.orchestration.spool import EVENTS, NEWS, append, new_lines, recorder_lock, take_lock

_HEAD_START = 20.0  # seconds; Prefect's start would take a fifth of the processor time of so short a fit
_NEWS_SECONDS = 0.5
_END_SECONDS = 1.0  # a recorder that has kept up gets this long to finish
_log = logging.getLogger("ttgc")
_current = ContextVar[int | None]("flow", default=None)


class SpooledRunner(Runner):
    """Each event is [its kind, the number of its flow, the time, details...]."""

    def __init__(self, folder: Path) -> None:
        self._path = folder / f"{time.time_ns():016x}-{uuid.uuid4().hex[:8]}{EVENTS}"
        self._news = self._path.with_suffix(NEWS).open("a+b")
        draft = self._path.with_suffix(".draft")  # or the recorder might take the command for dead
        self._events = draft.open("ab")
        take_lock(self._events)
        draft.rename(self._path)
        self._lock = threading.RLock()
        self._numbers = itertools.count()
        self._cancelled: set[int] = set()
        self._next_news = 0.0
        self._is_followed = False
        self._is_lost = False
        self._recorder = subprocess.Popen(
            [sys.executable, "-P", "-m", "ttgc_flows.orchestration.recorder", str(self._path), str(_HEAD_START)],
            stdin=subprocess.DEVNULL, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, process_group=0,
        )  # fmt: skip
        threading.Thread(target=self._recorder.wait, daemon=True).start()

    def flow(self, name: str, label: str, settings: Mapping[str, Any], work: Callable[[], Result]) -> Result:
        self.check()
        parent = _current.get()
        token = _current.set(next(self._numbers))
        try:
            self._send("flow", parent, name, label, settings)
            return self._ending(work)
        finally:
            _current.reset(token)

    def task(self, label: str, work: Callable[[], Result]) -> Result:
        self._send("task", label)
        return self._ending(work)

    def check(self) -> None:
        if time.monotonic() > self._next_news:
            self._hear()
        if _current.get() in self._cancelled:
            raise Cancelled(CANCELLED)

    def progress_bar(self) -> ProgressBar:
        self._send("bar", 0.0, "starting")
        return lambda share, description: self._send("bar", share, description)

    def publish(self, key: str, title: str, facts: Iterable[tuple[str, object]]) -> None:
        self._send("publish", key, title, list(facts))

    def close(self) -> None:
        """A recorder that is still starting goes on by itself."""
        with self._lock, suppress(OSError):
            self._events.close()
        self._hear()
        deadline = time.monotonic() + _END_SECONDS
        while self._is_followed and not self._is_lost and self._path.exists() and time.monotonic() < deadline:
            with recorder_lock(self._path.parent) as is_free:
                if is_free and self._path.exists():
                    self._lose("its recorder has stopped")
            time.sleep(0.02)
            self._hear()
        self._news.close()

    def _ending(self, work: Callable[[], Result]) -> Result:
        try:
            result = work()
        except BaseException as error:
            kind = (
                "cancelled" if isinstance(error, Cancelled) else "failed" if isinstance(error, Exception) else "stopped"
            )
            self._send("end", kind, one_line(error))
            raise
        self._send("end", "completed", "")
        return result

    def _send(self, kind: str, *details: Any) -> None:
        with self._lock:
            if _current.get() is None or self._events.closed:
                return
            try:
                append(self._events, kind, _current.get(), time.time(), *details)
            except OSError as error:
                self._lose(one_line(error))

    def _hear(self) -> None:
        with self._lock:
            self._next_news = time.monotonic() + _NEWS_SECONDS
            for kind, detail in () if self._news.closed else new_lines(self._news):
                self._is_followed |= kind == "following"
                if kind == "cancelled":
                    self._cancelled.add(detail)
                elif kind == "lost":
                    self._lose(detail)

    def _lose(self, cause: str) -> None:
        if not self._is_lost:
            _log.warning(NOT_RECORDING, cause)
        self._is_lost = True
