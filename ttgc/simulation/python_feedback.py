"""A Python function as the feedback of compiled runs."""

import ctypes
import functools
import inspect
from collections.abc import Generator, Iterator
from contextlib import contextmanager
from typing import Any

import numba
import numpy as np

from ttgc.kernels.plant import NativeFeedback
from ttgc.model.problem import Problem
from ttgc.runtime.arrays import Array, Indices
from ttgc.runtime.jit import c_function
from ttgc.symbolic.machine_code import call_feedback

_Callback = ctypes.CFUNCTYPE(None, ctypes.c_void_p)


def _takes(feedback: Any, argument: str) -> bool:
    try:
        return argument in inspect.signature(feedback).parameters
    except (TypeError, ValueError):
        return False


class Caller:
    """Gives a Python feedback the arguments that it takes.

    That is y, and p if there is any. In a sampled loop, arguments named `last` and `ahead` get the last control and the
    window. Unless the state is `known`, an object with `start()` is started for each run, and its `step` is called.
    """

    def __init__(self, problem: Problem, feedback: Any, *, known: bool, gets_p: bool = True) -> None:
        self._given = feedback
        self._starts = not known and hasattr(feedback, "start")
        self._problem = problem
        self._gets_p = gets_p
        self.restart()

    def restart(self) -> None:
        self._function = self._given.start().step if self._starts else self._given
        self._gets_last = bool(self._problem.sample_time) and _takes(self._function, "last")
        self._gets_ahead = bool(self._problem.signals.window) and _takes(self._function, "ahead")

    def __call__(self, y: Array, p: Array, last: Array, ahead: Array | None) -> Any:
        """None holds the window."""
        named = {"last": last} if self._gets_last else {}
        if self._gets_ahead:
            signals = self._problem.signals
            named["ahead"] = np.tile(p[list(signals.previewed)], (signals.window, 1)) if ahead is None else ahead
        return self._function(y, p, **named) if len(p) and self._gets_p else self._function(y, **named)


@contextmanager
def called_back(problem: Problem, caller: Caller, *, known: bool) -> Iterator[NativeFeedback]:
    """An error cannot pass through the compiled caller. It ends the runs, and is raised when the block ends."""
    errors: list[BaseException] = []
    block = np.zeros(6, np.int64)
    server = _serve(problem, caller, block, errors, known=known)
    next(server)
    callback = _Callback(server.send)
    block[0] = ctypes.cast(callback, ctypes.c_void_p).value or 0
    try:
        yield NativeFeedback(_compiled_relay().address, block)
    finally:
        server.close()
    if errors:
        raise errors[0]


def _relay(block: Any, memory: int, y: int, p: int, ahead: int, u: int) -> int:
    """Leaves the pointers in the block, and calls the address at its head."""
    block[1], block[2], block[3], block[4], block[5] = memory, y, p, ahead, u
    call_feedback(block[0], numba.carray(block, 6))
    return 0


@functools.cache
def _compiled_relay() -> Any:
    return c_function(_relay, numba.int64(numba.types.CPointer(numba.int64), *[numba.int64] * 5))


def _serve(
    problem: Problem, caller: Caller, block: Indices, errors: list[BaseException], *, known: bool
) -> Generator[None, Any, None]:
    """A generator resumes inside its `try`. A function would get a waiting Ctrl-C before that, and lose it."""
    signals = problem.signals
    m = len(problem.controls)
    seen = problem.dimension if known else len(problem.sensors.names)
    told = len(problem.varying if known else signals.told)
    columns = len(signals.previewed)
    try:
        while True:
            yield
            memory, y, p, ahead, u = block[1:].tolist()
            if not known and not (has_begun := _at(memory, 1))[0]:
                has_begun[0] = 1.0
                caller.restart()
            control = _at(u, m)
            if np.isfinite(measured := _at(y, seen).copy()).all():
                window = _at(ahead, signals.window * columns).reshape(-1, columns).copy() if ahead else None
                control[:] = np.ravel(caller(measured, _at(p, told).copy(), control.copy(), window))
            else:
                control[:] = np.nan
    except GeneratorExit:
        return
    except BaseException as error:
        errors.append(error)
    while True:
        _at(int(block[5]), m)[:] = np.nan
        yield


def _at(address: int, count: int) -> Array:
    return np.asarray((ctypes.c_double * count).from_address(address)) if address else np.empty(0)
