"""Start, join and close the Dask cluster of a run."""

from __future__ import annotations

import logging
import pkgutil
import threading
import time
from collections import defaultdict
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

from pydantic import Field, model_validator

from ttgc.errors import InputError, unknown
from ttgc.evaluation.path_source import PathRequest
from ttgc.runtime.threads import in_background, usable_cores
from ttgc.work.sampling import Sampler, Solver
from ttgc.work.settings import Settings
from ttgc.work.streaming import Pace, Streaming
from ttgc_flows.errors import ServiceError, one_line
from ttgc_flows.solving.executor import DaskExecutor
from ttgc_flows.solving.fanout import DaskSampler
from ttgc_flows.solving.jobs import Jobs
from ttgc_flows.solving.local_first import LocalFirst, Threaded
from ttgc_flows.solving.roster import WORKER_WAIT
from ttgc_flows.solving.security import remove_keys, secured
from ttgc_flows.solving.watched import SOLVE_TIMEOUT, InProcess

if TYPE_CHECKING:
    from distributed import Client

Paced = TypeVar("Paced", InProcess, DaskSampler)
_CLASSES = {name.lower(): f"dask_jobqueue.{name}Cluster" for name in ("SLURM", "PBS", "SGE", "LSF", "HTCondor")}
_QUEUE_WAIT = 24 * 3600.0
_WATCH_SECONDS = 1.0
_WORTH_WORKERS = 2.0  # seconds of solves; local workers take about as long to start
_WORTH_WORKERS_FOR_PATHS = 60.0  # threads already solve those on all cores
_log = logging.getLogger("ttgc")


class ClusterSettings(Settings):
    """With none of the first three, one local worker per core."""

    workers: int | None = Field(None, ge=0)
    scheduler: str | None = Field(None, min_length=1)
    cluster: str | None = Field(None, min_length=1)
    solve_timeout: float = Field(SOLVE_TIMEOUT, gt=0)

    @model_validator(mode="after")
    def _one_kind(self) -> ClusterSettings:
        if self.scheduler and (self.workers is not None or self.cluster):
            raise ValueError("--scheduler joins a running cluster, so it goes with neither --workers nor --cluster.")
        if self.cluster and not self.workers:
            raise ValueError("--cluster needs --workers, the number of workers to ask for.")
        if not self.cluster and (self.workers or 0) > (most := max(64, 4 * usable_cores())):
            raise ValueError(f"workers: {self.workers} is too many for this machine; the limit is {most}.")
        return self


class Cluster:
    """A running scheduler is joined at once. Workers of our own start with the first point that the store lacks.

    Where the settings name none, and the cluster is not `eager`, this process solves until they are worth their start.
    """

    def __init__(self, settings: ClusterSettings, *, eager: bool = False) -> None:
        self.settings = settings
        self.executor = DaskExecutor(self.client, _QUEUE_WAIT if settings.cluster else WORKER_WAIT, self._supervise)
        self._is_lazy = settings.workers is None and settings.scheduler is None and not eager
        self._lock = threading.Lock()
        self._closing = ExitStack()
        self._client: Client | None = None
        self._started: Any = None
        self._jobs: Jobs | None = None
        self._paces = defaultdict[tuple[str, type], Pace](Pace)
        self._closed = False
        self._progressed = False
        self._watched = 0.0
        self._solved_here = 0.0  # seconds
        self._is_starting = False

    def __enter__(self) -> Cluster:
        if self.settings.scheduler:
            self._client = self._join(self.settings.scheduler)
        elif self.settings.cluster:
            self._started = self._own(cluster_from_configuration(self.settings.cluster))
            self._closing.callback(remove_keys, self._started)
        return self

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._closed = True
            self._closing.close()

    @property
    def solves_elsewhere(self) -> bool:
        return self._client is not None if self._is_lazy else self.settings.workers != 0

    def slots(self) -> int:
        """Of the workers that are up. It starts none."""
        return self.executor.slots() if self._client else 0

    def sampler(self, sampler: Sampler | Solver, check: Callable[[], None] = lambda: None) -> Streaming:
        """`check` is called while workers are waited for, and may raise."""
        timeout = self.settings.solve_timeout
        if self.settings.workers == 0:
            return self._paced(InProcess(sampler, timeout), sampler)
        remote = self._paced(DaskSampler(sampler, self.client, timeout=timeout), sampler)
        remote.executor, remote.check = self.executor, check
        if self.solves_elsewhere:
            return remote
        if isinstance(sampler, PathRequest):
            here, worth = InProcess(Threaded(sampler), timeout), _WORTH_WORKERS_FOR_PATHS
        else:
            here, worth = InProcess(sampler, timeout), _WORTH_WORKERS
        return LocalFirst(sampler, self._paced(here, sampler), remote, partial(self._has_workers, worth))

    def _paced(self, solver: Paced, sampler: Sampler | Solver) -> Paced:
        """Each round of a fit brings a sampler of the same pace."""
        if fingerprint := getattr(sampler, "fingerprint", None):
            solver.pace = self._paces[fingerprint, type(solver)]
        return solver

    def _has_workers(self, worth: float, spent: float, expected: float) -> bool:
        """Starts them in the background once the solves in this process come to `worth` seconds."""
        self._solved_here += spent
        if self._solved_here + expected > worth and usable_cores() > 1 and not self._is_starting:
            self._is_starting = True
            in_background(self._start_unasked)
        return self._client is not None

    def _start_unasked(self) -> None:
        try:
            self.client()
        except ServiceError as error:
            if not self._closed:
                _log.warning("%s Going on without it.", error)

    def _supervise(self, progressed: bool) -> None:
        with self._lock:
            self._progressed |= progressed
            if self._jobs is not None and not self._closed and time.monotonic() > self._watched + _WATCH_SECONDS:
                self._jobs.watch(self._progressed)
                self._progressed, self._watched = False, time.monotonic()

    def client(self) -> Client:
        with self._lock:
            if self._closed:
                raise ServiceError("The Dask cluster is closed.")
            if self._client is None:
                try:
                    self._client = self._connect(self._start())
                except Exception as error:
                    raise ServiceError(f"The Dask cluster did not start: {one_line(error)}") from error
            return self._client

    def _start(self) -> Any:
        import dask.config
        from distributed import LocalCluster

        if self._started is not None:
            if hasattr(self._started, "job_cls"):
                self._jobs = Jobs(self._started, self.settings.workers or 0)
            else:
                self._started.scale(self.settings.workers)
            _log.info("Asked %s for %d workers.", self.settings.cluster, self.settings.workers)
            return self._started
        self._closing.enter_context(dask.config.set({"distributed.worker.profile.enabled": False}))
        return self._own(
            LocalCluster(
                n_workers=self.settings.workers or usable_cores(),
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address=None,
                scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False},
                memory_limit=0,
                silence_logs=logging.CRITICAL,
                preload=["ttgc_flows.solving.worker"],
            )
        )

    def _join(self, address: str) -> Client:
        try:
            client = self._connect(address)
        except Exception as error:
            tls = " Check Dask's TLS settings too." if address.startswith("tls://") else ""
            cause = "" if isinstance(error, OSError) else f" ({one_line(error)})"
            raise InputError(f"Cannot reach the Dask scheduler at {address}{cause}. Is it running?{tls}") from error
        if not client.nthreads():
            _log.info("The scheduler has no workers yet; waiting for some.")
        return client

    def _connect(self, target: Any) -> Client:
        from distributed import Client

        timeout = 10 if isinstance(target, str) else 60
        client = Client(target, timeout=timeout, set_as_default=False)
        self._closing.callback(setattr, client, "status", "closed")  # or its finaliser waits for a lost scheduler again
        self._own(client, seconds=3)
        return client

    def _own(self, service: Any, seconds: float = 20) -> Any:
        def close() -> None:
            with suppress(Exception):  # the work is over, and a service that is gone needs no closing
                service.close(timeout=seconds)

        self._closing.callback(close)
        return service


def cluster_from_configuration(name: str) -> Any:
    """A batch system's name or a dotted class name. The class gets the keywords in Dask's setting `ttgc.cluster`."""
    import dask.config

    if "." not in name and name.lower() not in _CLASSES:
        raise unknown("cluster", name, _CLASSES)
    try:
        kind = pkgutil.resolve_name(_CLASSES.get(name.lower(), name))
    except (ImportError, AttributeError, ValueError) as error:
        extra = " Install ttgc with its `jobqueue` extra." if name.lower() in _CLASSES else ""
        raise InputError(f"--cluster {name}: {error}.{extra}") from None
    if not (isinstance(kind, type) and hasattr(kind, "scale")):
        raise InputError(f"--cluster {name}: this is not a Dask cluster class.")
    try:
        given = {key.replace("-", "_"): value for key, value in dask.config.get("ttgc.cluster", {}).items()}
        return kind(**secured(kind, given))
    except Exception as error:
        raise InputError(
            f"--cluster {name}: Dask's configuration does not make a cluster. {one_line(error)}"
        ) from error
