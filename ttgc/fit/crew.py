"""Threads that share the short tasks of a compiled loop.

Tasks are numbered, and a thread claims the next one when all that it needs are finished. No task belongs to a thread,
so the result does not depend on how many there are, and nobody waits for a thread that holds no task.
"""

import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from ttgc.runtime.arrays import Indices
from ttgc.runtime.jit import kernel
from ttgc.runtime.threads import usable_cores

# (counters, end): runs the tasks before `end` that it can claim. It has its own workspace.
Worker = Callable[[Indices, int], None]

_CLAIMED, _FINISHED, _COUNTERS = 0, 16, 32  # on cache lines of their own
_SPINS = 200_000  # about 0.1 ms; a longer wait means that a thread has lost its core
_NAP = 5e-5  # seconds
_STRETCH = 0.03  # seconds between reports
_FIRST_STEPS = 8
_WORTHWHILE = 1.15  # times the speed of one thread with a core to itself
_LONGEST_REST = 32  # stretches

_threads = ContextVar[int | None]("training threads", default=None)


@contextmanager
def training_threads(count: int) -> Iterator[None]:
    """Train on at most `count` threads, in place of one for each core. The result is the same."""
    token = _threads.set(count)
    try:
        yield
    finally:
        _threads.reset(token)


def _counter(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.gep(context.make_array(signature.args[0])(context, builder, arguments[0]).data, [arguments[1]])


def _read(_: Any, counters: Any, index: Any) -> Any:
    def build(context: Any, builder: Any, *call: Any) -> Any:
        return builder.load_atomic(_counter(context, builder, *call), "acquire", 8)

    return types.int64(counters, types.intp), build


def _replace(_: Any, counters: Any, index: Any, old: Any, new: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        outcome = builder.cmpxchg(_counter(context, builder, signature, arguments), *arguments[2:], "seq_cst")
        return builder.extract_value(outcome, 1)

    return types.boolean(counters, types.intp, types.int64, types.int64), build


def _increase(_: Any, counters: Any, index: Any) -> Any:
    def build(context: Any, builder: Any, *call: Any) -> None:
        builder.atomic_rmw("add", _counter(context, builder, *call), context.get_constant(types.int64, 1), "seq_cst")

    return types.void(counters, types.intp), build


_atomic_read = intrinsic(_read)
_atomic_replace = intrinsic(_replace)  # returns whether the counter had the old value
_atomic_increase = intrinsic(_increase)


@kernel(inner=True)
def claim(counters: Indices, end: int, first: int, second: int) -> int:
    """The next task, or -1 at the end or after a long wait. A step has `first` tasks, and then `second` more."""
    for _ in range(_SPINS):
        task = int(_atomic_read(counters, _CLAIMED))
        if task >= end:
            break
        place = task % (first + second)
        needed = task - (place if place < first else place - first)
        if _atomic_read(counters, _FINISHED) >= needed and _atomic_replace(counters, _CLAIMED, task, task + 1):
            return task
    return -1


@kernel(inner=True)
def finish(counters: Indices) -> None:
    _atomic_increase(counters, _FINISHED)


def run_steps(
    new_worker: Callable[[], Worker], steps: int, tasks: int, most_threads: int, report: Callable[[float], None]
) -> None:
    """Run `steps` steps of `tasks` tasks, in stretches. While helpers do not pay, as on busy cores, they rest."""
    own, *helpers = (new_worker() for _ in range(max(1, min(_threads.get() or usable_cores(), most_threads))))
    counters = np.zeros(_COUNTERS, np.int64)
    own(counters, 0)  # so that compiling is not timed
    done = 0
    stretch = _FIRST_STEPS
    alone = 0.0  # processor time per step
    rest = 1  # stretches for which the helpers still rest
    next_rest = 1
    with ThreadPoolExecutor(max(len(helpers), 1), "training") as pool:
        while done < steps:
            report(done / steps)
            count = min(stretch, steps - done)
            done += count
            if rest or not helpers:
                start = time.thread_time()
                _work(own, counters, done * tasks)
                alone = max(time.thread_time() - start, 1e-6) / count
                stretch = int(np.clip(_STRETCH / alone, 1, 32 * stretch))
                rest = max(rest - 1, 0)
                continue
            start = time.perf_counter()
            _work_together(pool, own, helpers, counters, done * tasks)
            if _WORTHWHILE * (time.perf_counter() - start) < alone * count:
                next_rest = 1
            else:
                rest = next_rest
                next_rest = min(2 * next_rest, _LONGEST_REST)


def _work_together(pool: ThreadPoolExecutor, own: Worker, helpers: list[Worker], counters: Indices, end: int) -> None:
    helping = [pool.submit(_work, helper, counters, end) for helper in helpers]
    _work(own, counters, end)
    for each in helping:
        if not each.cancel():
            each.result()


def _work(worker: Worker, counters: Indices, end: int) -> None:
    """Until every task before `end` is claimed, and this thread's are finished."""
    worker(counters, end)
    while counters[_CLAIMED] < end:
        time.sleep(_NAP)
        worker(counters, end)
