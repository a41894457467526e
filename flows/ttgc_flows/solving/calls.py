"""Calls of ttgc's own functions on Dask workers, and the ways in which they go wrong."""

from __future__ import annotations

import pickle
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import ttgc
from ttgc_flows.errors import ServiceError
from ttgc_flows.solving.worker import Reply

PATIENCE = 60.0  # seconds for the scheduler to answer
KEPT = "The samples solved so far are kept; run the command again to resume."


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


def reply_for(error: BaseException) -> Reply:
    """Of a task that raised. Our functions put their own errors into their replies, so this one is Dask's."""
    from distributed import KilledWorker

    if isinstance(error, KilledWorker):
        return ("killed",)
    if isinstance(error, ImportError | AttributeError):
        return "refused", f"A worker lacks ttgc {ttgc.__version__} ({error}). Install it on all."
    with scheduler_errors():
        raise error


@contextmanager
def scheduler_errors() -> Iterator[None]:
    from distributed.client import FutureCancelledError

    try:
        yield
    except (Exception, FutureCancelledError) as error:  # a closed client raises errors of many types
        raise ServiceError(f"The connection to the Dask scheduler is lost. {KEPT}") from error
