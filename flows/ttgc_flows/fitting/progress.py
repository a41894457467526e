"""Show a running fit on standard error and in Prefect."""

import logging
import math
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import wait
from functools import partial

from ttgc.evaluation.path_source import Purpose
from ttgc.evaluation.wording import percent
from ttgc.runtime.threads import in_background
from ttgc.synthesis.loop.state import Round
from ttgc.work.progress import Monitor, Result, Step
from ttgc_flows.errors import Stopped
from ttgc_flows.orchestration.runner import Runner
from ttgc_storage.cache import CachedSampler

_TICK = 0.2  # seconds
_QUIET_TICK = 2.0
_LOG_SECONDS = 10.0
_log = logging.getLogger("ttgc")


class Progress(Monitor):
    """Runs each phase as a task. `stop` ends a fit that runs in another thread than the one that hears signals."""

    def __init__(self, runner: Runner, stop: threading.Event, *, quiet: bool, overlaps: Callable[[], bool]) -> None:
        self._runner, self._stop, self._quiet = runner, stop, quiet
        self._caches: list[tuple[Purpose | None, CachedSampler]] = []
        self._overlaps, self._owner, self._over = overlaps, threading.current_thread(), False
        self._use: Purpose | None = None  # of the paths that were last waited for; None for single points
        self._watched: Purpose | None = None  # the same, of the sampler that was set up last
        self._bar = (Runner() if quiet else runner).progress_bar()  # a sweep has one bar for all its fits
        self._live = sys.stderr.isatty() and not quiet
        self._phase, self._done, self._rank, self._standing = "", 0.0, 0, ""
        self._began = self._drawn = self._logged = time.monotonic()
        self._batch = (0, 0.0)  # how much of the batch at work was pending at some time, and that time
        self._pending = 0
        self._inherited = 0  # paths from a checkpoint or a reused store, which no cache was asked for

    def watch(self, cache: CachedSampler, use: Purpose | None = None) -> CachedSampler:
        """`use` is the purpose of its paths, or None for single points."""
        self._caches.append((use, cache))
        self._watched = use
        cache.on_progress = partial(self._solving, use)
        return cache

    def counts(self, use: Purpose | None) -> tuple[int, int]:
        """How many paths of this use, or else single points, were solved and how many were read."""
        caches = [cache for each, cache in self._caches if each == use]
        return sum(cache.solved for cache in caches), sum(cache.cached for cache in caches)

    def run(self, phase: str, work: Callable[[], Result]) -> Result:
        self._phase, self._done, self._began = phase, 0.0, time.monotonic()
        try:
            self._tick()
            return self._runner.task(phase, work)
        finally:
            self._draw("")

    def ahead(self, work: Callable[[], Result]) -> Callable[[], Result]:
        """With workers, their solves go on while this thread trains."""
        if not self._overlaps():
            return work
        future, use = in_background(work), self._watched

        def result() -> Result:
            self._use = use
            while not wait([future], _QUIET_TICK if self._quiet else _TICK).done:
                self._tick()
            return future.result()

        return result

    def close(self) -> None:
        """Work that was begun ahead stops with its next result."""
        self._over = True

    def advance(self, done: float, rank: int) -> None:
        self._done, self._rank = done, rank
        self._tick()

    def record(self, step: Step) -> None:
        self._phase = step.phase
        self._rank = step.rank
        self._standing = f", error {step.error:.1e}" * (step.error < 1e300)
        if isinstance(step, Round):
            self._use = Purpose.FIT
            self._inherited = max(self._inherited, step.samples - sum(self.counts(Purpose.FIT)))
            self._standing = f", {math.floor(1000 * step.settled) / 10:g}% settle"
            self._standing += f", gap {percent(step.error)}" * (step.error < 1e300)
        self._runner.log(line := self._status())
        if not self._quiet:
            _log.info("%s", line)

    def finish(self) -> None:
        self._phase = "done"
        self._bar(1.0, self._status())

    def _solving(self, use: Purpose | None, pending: int) -> None:
        if threading.current_thread() is not self._owner:
            if self._over or self._stop.is_set():
                raise Stopped(0)
            return
        self._use = use
        if pending > self._pending:
            self._batch = (0, 0.0)
        elif not self._batch[0]:  # the clock starts with the first result, which may have waited for the workers
            self._batch = (pending, time.monotonic())
        self._pending = pending
        self._tick()

    def _tick(self) -> None:
        self._runner.check()
        if self._stop.is_set():
            raise Stopped(0)
        now = time.monotonic()
        if now > self._drawn + _TICK:
            self._drawn = now
            self._draw(self._status() + self._time_left())
        if now > self._logged + _LOG_SECONDS:
            self._logged, line = now, self._status() + self._time_left()
            self._bar(self._done, line)
            if not (self._quiet or self._live):
                _log.info("%s", line)

    def _status(self) -> str:
        solved, cached = self.counts(self._use)
        cached += self._inherited if self._use == Purpose.FIT else 0
        things = ("path" if self._use else "sample") + ("" if solved + cached == 1 else "s")
        line = f"{self._phase}: {solved + cached:,} {things} ({cached:,} cached)"
        return line + f", rank {self._rank}" * bool(self._rank) + self._standing

    def _time_left(self) -> str:
        """For this phase. How many phases it takes is not known ahead."""
        (size, began), done = self._batch, self._done
        if done:
            began = self._began
        elif size > self._pending > 0:
            done = 1 - self._pending / size
        return f", about {(time.monotonic() - began) * (1 - done) / done:.0f} s left in this phase" if done else ""

    def _draw(self, line: str) -> None:
        if self._live:
            print(f"\r\x1b[K\x1b[?7l{line}\x1b[?7h\r", end="", file=sys.stderr, flush=True)
