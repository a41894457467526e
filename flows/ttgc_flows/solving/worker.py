"""What runs on a Dask worker. The name and first argument of `solve_chunk` must stay, so that versions can refuse."""

import functools
import pickle
import signal
import threading
import time
from collections import OrderedDict
from contextlib import suppress
from typing import Any

from threadpoolctl import threadpool_limits

import ttgc
from ttgc.arrays import Array
from ttgc.batching import sample_within, warm_up
from ttgc.errors import SampleError
from ttgc.sampling import Sampler
from ttgc_flows.errors import one_line

Reply = tuple[Any, ...]  # a status and its details
_KEPT = 32
_samplers, _lock = OrderedDict[str, Sampler](), threading.Lock()


def solve_chunk(version: str, token: str, payload: bytes | None, points: Array, timeout: float) -> Reply:
    """`payload` is the pickled sampler, which a worker needs only once."""
    if version != ttgc.__version__:
        return (
            "refused",
            f"A worker runs ttgc {ttgc.__version__} and this process {version}. Install one version on all.",
        )
    try:
        sampler = _sampler(token, payload)
    except Exception as error:
        return "refused", f"A worker cannot load the sampler ({one_line(error)})."
    if sampler is None:
        return ("unknown",)
    began = time.perf_counter()
    try:
        samples = sample_within(sampler, points, timeout)
    except SampleError as error:
        return "failed", str(error), error.solved
    except Exception as error:
        return "raised", one_line(error)
    return ("late",) if samples is None else ("solved", samples.values, samples.gradients, time.perf_counter() - began)


def _sampler(token: str, payload: bytes | None) -> Sampler | None:
    with _lock:
        if token not in _samplers:
            if payload is None:
                return None
            sampler = pickle.loads(payload)
            _one_thread_per_slot()
            warm_up(sampler)
            _samplers[token] = sampler
            if len(_samplers) > _KEPT:
                _samplers.popitem(last=False)
        _samplers.move_to_end(token)
        return _samplers[token]


@functools.cache
def _one_thread_per_slot() -> None:
    threadpool_limits(1, user_api="blas")


def dask_setup(_: object) -> None:
    """Preloaded in local workers, which share the terminal: Ctrl-C is for the driver, who then closes them."""
    with suppress(ValueError):
        signal.signal(signal.SIGINT, signal.SIG_IGN)
