"""Any feedback as a native function, for compiled closed-loop runs."""

import ctypes
import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numba
import numpy as np
from numpy.typing import ArrayLike

from ttgc.control.controller import Controller, law_of, packed_of, takes_last
from ttgc.control.packing import aligned
from ttgc.kernels.plant import LQR, NativeFeedback
from ttgc.model.problem import Problem
from ttgc.runtime.arrays import Array
from ttgc.runtime.jit import c_function

Feedback = Callable[..., ArrayLike]  # of the state, and of the varying parameters if there are any

_NUMBERS = ctypes.POINTER(ctypes.c_double)
_Callback = ctypes.CFUNCTYPE(None, _NUMBERS, _NUMBERS, ctypes.c_void_p, _NUMBERS)


@functools.cache
def _compiled(function: Callable[..., None]) -> Any:
    numbers, integers = numba.types.CPointer(numba.float64), numba.types.CPointer(numba.int64)
    return c_function(function, numba.void(numbers, numbers, integers, numbers))


@contextmanager
def native_feedback(problem: Problem, feedback: Feedback | None) -> Iterator[NativeFeedback]:
    """Valid inside the block, for one thread. An error of a Python function is raised when the block ends.

    None stands for LQR. A function gets the varying parameters as a second argument, if there are any.
    In a sampled loop it gets the last control too, if it has an argument `last`.
    """
    if feedback is None:
        yield LQR
        return
    if type(feedback) is Controller and feedback.varying == problem.varying:
        meta, data, code, workspace, _ = packed_of(feedback)
        arrays = meta, data, code, aligned(workspace)
        context = np.array([(array.ctypes.data, len(array)) for array in arrays], np.int64).ravel()
        yield NativeFeedback(_compiled(law_of(feedback).kernels.native).address, context)
        return
    d, m, q, errors = problem.dimension, len(problem.controls), len(problem.varying), list[BaseException]()

    wants_last = takes_last(feedback) and bool(problem.sample_time)

    def call(x: Any, p: Any, _: Any, u: Any) -> None:
        control: Array = np.full(m, np.nan)
        try:
            if not errors and np.isfinite(state := np.array(x[:d])).all():
                inputs = (state, np.array(p[:q])) if q else (state,)
                control[:] = np.ravel(feedback(*inputs, last=np.array(u[:m])) if wants_last else feedback(*inputs))
        except BaseException as error:  # it cannot pass through the compiled caller
            errors.append(error)
        for j, value in enumerate(control.tolist()):
            u[j] = value

    callback = _Callback(call)
    yield NativeFeedback(ctypes.cast(callback, ctypes.c_void_p).value or 0, np.zeros(1, np.int64))
    if errors:
        raise errors[0]
