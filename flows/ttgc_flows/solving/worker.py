"""What runs on a Dask worker. The name and first argument of `solve_chunk` must stay, so that versions can refuse."""

import ctypes
import functools
import pickle
import platform
import signal
import threading
import time
from collections import OrderedDict
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any
from weakref import WeakKeyDictionary

from threadpoolctl import threadpool_limits

import ttgc
from ttgc.errors import InputError, SampleError
from ttgc.runtime.arrays import Array
from ttgc.runtime.threads import one_core
from ttgc.samplers.wrapped import warm_up
from ttgc.work.sampling import Sampler
from ttgc_flows.errors import one_line
from ttgc_flows.solving.watched import sample_within

Reply = tuple[Any, ...]  # a status and its details
_KEPT = 32
_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # from malloc.h
_samplers, _lock = OrderedDict[str, Sampler](), threading.Lock()
_warmed = dict[str, threading.Event]()  # by fingerprint
_pools = WeakKeyDictionary[Any, ThreadPoolExecutor]()


def solve_chunk(
    version: str, token: str, payload: bytes | None, chunks: list[Array], timeout: float
) -> Reply | list[Reply]:
    """One reply for each chunk, or one for all. `payload` is the pickled sampler, which a worker needs only once."""
    if refusal := _refusal(version):
        return refusal
    try:
        sampler = _sampler(token, payload)
    except Exception as error:
        return "refused", f"A worker cannot load the sampler ({one_line(error)})."
    if sampler is None:
        return ("unknown",)
    if (threads := _threads()) is None:
        return [_solve(sampler, points, timeout) for points in chunks]
    return list(threads.map(lambda points: _solve(sampler, points, timeout), chunks))


def do_work(version: str, payload: bytes) -> Reply:
    """`payload` is a pickled function without arguments. Its result is pickled too, so that Dask does not search it."""
    if refusal := _refusal(version):
        return refusal
    _tune_process()
    try:
        work = pickle.loads(payload)
        began = time.perf_counter()
        with one_core():
            return "done", pickle.dumps(work()), time.perf_counter() - began
    except (InputError, SampleError) as error:
        return "failed", error
    except Exception as error:
        return "refused", f"A round of this fit failed on its worker ({one_line(error)})."


def unheard(share: float) -> None:
    """In the place of a report to the driver."""


def _refusal(version: str) -> Reply | None:
    if version == ttgc.__version__:
        return None
    return "refused", f"A worker runs ttgc {ttgc.__version__} and this process {version}. Install one version on all."


def _threads() -> ThreadPoolExecutor | None:
    """As many as this worker has slots. All solves run on them, however many chunks a task has."""
    from distributed import get_worker

    if (worker := get_worker()).state.nthreads == 1:
        return None
    with _lock:
        if worker not in _pools:
            _pools[worker] = ThreadPoolExecutor(worker.state.nthreads)
        return _pools[worker]


def _solve(sampler: Sampler, points: Array, timeout: float) -> Reply:
    began = time.perf_counter()
    try:
        with one_core():
            records = sample_within(sampler, points, timeout)
    except SampleError as error:
        return "failed", str(error), error.solved
    except Exception as error:
        return "raised", one_line(error)
    return ("late",) if records is None else ("solved", records, time.perf_counter() - began)


def _sampler(token: str, payload: bytes | None) -> Sampler | None:
    with _lock:
        if token not in _samplers:
            if payload is None:
                return None
            _samplers[token] = pickle.loads(payload)
            if len(_samplers) > _KEPT:
                _samplers.popitem(last=False)
        _samplers.move_to_end(token)
        sampler = _samplers[token]
    _tune_process()
    _warm_up_once(sampler)
    return sampler


def _warm_up_once(sampler: Sampler) -> None:
    """Each round of each fit brings a new sampler, but only a new problem needs it. No other waits for it."""
    key = getattr(sampler, "fingerprint", "")
    with _lock:
        is_first = key not in _warmed
        done = _warmed.setdefault(key, threading.Event())
    if is_first:
        try:
            warm_up(sampler)
        finally:
            done.set()
    done.wait()


@functools.cache
def _tune_process() -> None:
    threadpool_limits(1, user_api="blas")
    keep_freed_memory()


def keep_freed_memory() -> None:
    """Dask has glibc return it from 64 kB up. Page faults then double the time of a large solve or message."""
    if platform.libc_ver()[0] == "glibc":
        for setting, size in ((_TRIM_THRESHOLD, 64 * 2**20), (_MMAP_THRESHOLD, 16 * 2**20)):
            ctypes.CDLL(None).mallopt(setting, size)


def dask_setup(_: object) -> None:
    """Preloaded in local workers, which share the terminal: Ctrl-C is for the driver, who then closes them."""
    with suppress(ValueError):
        signal.signal(signal.SIGINT, signal.SIG_IGN)
