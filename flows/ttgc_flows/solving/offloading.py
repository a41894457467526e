"""A fit's training and closed-loop runs on Dask workers."""

from __future__ import annotations

import math
import pickle
import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, cast

import numpy as np

from ttgc.evaluation.labour import Labour, Report, Result
from ttgc.kernels.integration import Runs
from ttgc.runtime.arrays import Array
from ttgc.runtime.threads import usable_cores
from ttgc_flows.errors import ServiceError
from ttgc_flows.solving.calls import KEPT, packed_call
from ttgc_flows.solving.cluster import Cluster
from ttgc_flows.solving.worker import Reply, do_work, unheard

_ATTEMPTS = 3  # beside Dask's own
_LEAST_SECONDS = 0.5  # runs that take the driver less are not worth sending
_PART_SECONDS = 0.1  # of runs in one task, at least
_LEAST_GAIN = 2  # the cluster's slots over the driver's cores


class _OnWorkers(Labour):
    """`check` is called while workers are waited for, and may raise."""

    def __init__(self, cluster: Cluster, check: Callable[[], None]) -> None:
        self._cluster = cluster
        self._check = check

    def _send(self, works: Sequence[Callable[[], Any]], tick: Callable[[], None] = lambda: None) -> list[Any]:
        """Each one's result and seconds. The driver holds all that the work needs, so a lost worker costs no more."""

        def check() -> None:
            tick()
            self._check()

        calls = [packed_call(do_work, pickle.dumps(work)) for work in works]
        return [_outcome(reply) for reply in self._cluster.executor.map("work", calls, check, _ATTEMPTS)]


def _outcome(reply: Reply) -> tuple[Any, float]:
    match reply:
        case ("done", result, seconds):
            return pickle.loads(result), seconds
        case ("failed", error):
            raise error
        case ("refused", cause):
            raise ServiceError(cause)
    raise ServiceError(f"A round of this fit keeps killing its worker, perhaps for lack of memory. {KEPT}")


class Delegated(_OnWorkers):
    """For a fit among many: each piece of its work takes one slot, and the driver only steers."""

    def do(self, work: Callable[[], Result]) -> Result:
        return cast("Result", self._send([work])[0][0])

    def do_reporting(self, work: Callable[[Report], Result], report: Report) -> Result:
        return cast("Result", self._send([partial(work, unheard)], partial(report, 0.0))[0][0])

    def runs(self, run: Callable[[Array, Array], Runs], starts: Array, ends: Array | float) -> Runs:
        return self.do(partial(Labour().runs, run, starts, ends))


class Spread(_OnWorkers):
    """For a single fit: it trains on the driver's cores, and spreads long runs over a cluster that has many more."""

    _seconds = 0.0  # of one run on one core

    def runs(self, run: Callable[[Array, Array], Runs], starts: Array, ends: Array | float) -> Runs:
        cores = usable_cores()
        work = self._seconds * len(starts)
        if work < _LEAST_SECONDS * cores or (slots := self._cluster.slots()) < _LEAST_GAIN * cores:
            began = time.perf_counter()
            runs = super().runs(run, starts, ends)
            self._seconds = cores * (time.perf_counter() - began) / max(len(starts), 1)
            return runs
        count = min(slots, len(starts), math.ceil(work / _PART_SECONDS))
        parts = (np.array_split(each, count) for each in (starts, np.broadcast_to(ends, len(starts))))
        results, seconds = zip(*self._send([partial(run, *part) for part in zip(*parts)]))
        self._seconds = min(seconds) * count / len(starts)  # the others may have had to compile
        return Runs._make(map(np.concatenate, zip(*results)))
