"""Calls of ttgc's own functions on Dask workers, and the ways in which they go wrong."""

from __future__ import annotations

import pickle
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, cast

import ttgc
from ttgc_flows.errors import ServiceError
from ttgc_flows.solving.worker import Reply

if TYPE_CHECKING:
    from distributed import Client, Future

WORKER_WAIT = 300.0
PATIENCE = 60.0  # seconds for the scheduler to answer
KEPT = "The samples solved so far are kept; run the command again to resume."
_LOOKS_PER_SECOND = 100
_FRESH = 1.0, 0.2  # seconds for which a count of the workers holds, and one of none


class _Call:
    def __init__(self, function: Callable[..., Any], arguments: tuple[Any, ...]) -> None:
        self._call = function, arguments

    def __reduce__(self) -> tuple[Any, ...]:
        return self._call


def packed_call(function: Callable[..., Any], *arguments: Any) -> bytes:
    """To unpickle it is to make the call. So a worker without ttgc fails one task, where it would otherwise die.

    The function gets this version of ttgc before the arguments.
    """
    return pickle.dumps(_Call(function, (ttgc.__version__, *arguments)))


class Roster:
    """The slots of each worker. Workers come and go, and asking also shows that the scheduler is alive."""

    def __init__(self) -> None:
        self.threads: list[int] = []
        self._expires = 0.0
        self._lock = threading.Lock()

    def count(self, client: Client) -> int:
        with self._lock:
            if time.monotonic() > self._expires:
                with scheduler_errors():
                    self.threads = list(client.nthreads(callback_timeout=PATIENCE).values())
                self._expires = time.monotonic() + _FRESH[not self.threads]
            return sum(self.threads)


def look_seconds(fits: int) -> float:
    """Between a waiting fit's looks for a stop or a fault. Hundreds of fits must not busy the driver with them."""
    return min(max(fits / _LOOKS_PER_SECOND, 0.25), 2.0)


def check_staffed(unstaffed: float, wait: float) -> None:
    """`unstaffed` is for how many seconds there has been no worker."""
    if unstaffed > wait:
        raise ServiceError(f"The Dask cluster has had no worker for {wait:g} s. {KEPT}")


def reply_of(future: Future[Any]) -> Reply | list[Reply]:
    from distributed import KilledWorker

    with scheduler_errors():
        try:
            return cast("Reply | list[Reply]", future.result(timeout=PATIENCE))
        except KilledWorker:
            return ("killed",)
        except TimeoutError:  # the worker left with the result, or the scheduler is gone, which the next count shows
            return ("unknown",)
        except (ImportError, AttributeError) as error:
            return "refused", f"A worker lacks ttgc {ttgc.__version__} ({error}). Install it on all."


@contextmanager
def scheduler_errors() -> Iterator[None]:
    from distributed.client import FutureCancelledError

    try:
        yield
    except (Exception, FutureCancelledError) as error:  # a closed client raises errors of many types
        raise ServiceError(f"The connection to the Dask scheduler is lost. {KEPT}") from error
