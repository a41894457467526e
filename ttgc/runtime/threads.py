"""Cores and threads."""

import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar, copy_context
from typing import TypeVar

from threadpoolctl import threadpool_limits

Result = TypeVar("Result")
_is_confined = ContextVar("confined to one core", default=False)
_lock, _limit, _users = threading.Lock(), ExitStack(), 0


@contextmanager
def one_core() -> Iterator[None]:
    """For work that is one of many, and should start no threads of its own."""
    token = _is_confined.set(True)
    try:
        yield
    finally:
        _is_confined.reset(token)


def usable_cores() -> int:
    if _is_confined.get():
        return 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_background(work: Callable[[], Result]) -> Future[Result]:
    """For work that mostly waits. Unlike an executor's, its thread does not keep the process from ending."""
    future = Future[Result]()

    def run() -> None:
        try:
            future.set_result(work())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=copy_context().run, args=[run], daemon=True).start()
    return future


@contextmanager
def one_thread() -> Iterator[None]:
    """The matrices are small, so one BLAS thread is fastest. It also keeps a fit independent of the core count.

    The limit holds for the whole process, so it is lifted only when the last of several fits ends.
    """
    global _users
    with _lock:
        if not _users:
            _limit.enter_context(threadpool_limits(1, user_api="blas"))
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _limit.close()
