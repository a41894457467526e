"""Any feedback as a native function (context, memory, y, p, ahead, u) -> flags, for the simulator's kernel."""

import ctypes
import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ttgc.control.controller import Controller, blocks_of, memory_size_of
from ttgc.control.entry_points import known_state, whole_line
from ttgc.kernels.plant import LQR, NativeFeedback
from ttgc.model.problem import Problem
from ttgc.runtime.arrays import Array
from ttgc.runtime.frames import part_address

Feedback = Callable[..., ArrayLike]  # of the state, and of the varying parameters if there are any

_NUMBERS = ctypes.POINTER(ctypes.c_double)
_Callback = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p, *[_NUMBERS] * 5)


class NativeLine(NamedTuple):
    """A feedback that is machine code already. It serves one thread."""

    feedback: NativeFeedback
    memory: int


def _of_controller(controller: Controller, known: bool) -> tuple[NativeFeedback, Any]:
    """With what must live as long as it is used."""
    blocks = blocks_of(controller)
    return NativeFeedback(part_address(known_state if known else whole_line), blocks.block), blocks


def is_native(problem: Problem, feedback: Any) -> bool:
    """Whether threads can run it side by side. A controller's own code reads its inputs unchecked."""
    return feedback is None or (type(feedback) is Controller and _inputs(feedback.problem) == _inputs(problem))


def _inputs(problem: Problem) -> tuple[Any, ...]:
    signals = problem.signals
    sizes = problem.dimension, len(problem.controls), len(problem.sensors.names), signals.window
    return sizes, signals.told, signals.disturbances, signals.previewed


def memory_size(feedback: Any) -> int:
    """A Python feedback has one number, which shows that a run has begun."""
    if type(feedback) is Controller:
        return memory_size_of(feedback)
    return feedback.memory if isinstance(feedback, NativeLine) else 1


def takes(feedback: Any, argument: str) -> bool:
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
        self._gets_last = bool(self._problem.sample_time) and takes(self._function, "last")
        self._gets_ahead = bool(self._problem.signals.window) and takes(self._function, "ahead")

    def __call__(self, y: Array, p: Array, last: Array, ahead: Array | None) -> Any:
        """None holds the window."""
        named = {"last": last} if self._gets_last else {}
        if self._gets_ahead:
            signals = self._problem.signals
            named["ahead"] = np.tile(p[list(signals.previewed)], (signals.window, 1)) if ahead is None else ahead
        return self._function(y, p, **named) if len(p) and self._gets_p else self._function(y, **named)


@contextmanager
def native_feedback(problem: Problem, feedback: Any, *, known: bool = True) -> Iterator[NativeFeedback]:
    """Valid inside the block, for one thread. An error of a Python function is raised when the block ends.

    None stands for LQR. A feedback gets the state and all parameters if they are `known`, and otherwise the
    measurements and the told parameters.
    """
    if feedback is None or isinstance(feedback, NativeLine):
        yield LQR if feedback is None else feedback.feedback
        return
    if is_native(problem, feedback):
        native, _alive = _of_controller(feedback, known)
        yield native
        return
    caller = feedback if isinstance(feedback, Caller) else Caller(problem, feedback, known=known)
    errors: list[BaseException] = []
    callback = _Callback(_with_pointers(problem, caller, errors, known=known))
    yield NativeFeedback(ctypes.cast(callback, ctypes.c_void_p).value or 0, np.zeros(1, np.int64))
    if errors:
        raise errors[0]


def _with_pointers(problem: Problem, caller: Caller, errors: list[BaseException], *, known: bool) -> Callable[..., int]:
    signals = problem.signals
    m = len(problem.controls)
    seen = problem.dimension if known else len(problem.sensors.names)
    told = len(problem.varying if known else signals.told)
    shape = signals.window, len(signals.previewed)

    def call(_: Any, memory: Any, y: Any, p: Any, ahead: Any, u: Any) -> int:
        control: Array = np.full(m, np.nan)
        try:
            if not known and not memory[0]:
                memory[0] = 1.0
                caller.restart()
            if not errors and np.isfinite(measured := np.array(y[:seen])).all():
                window = np.ctypeslib.as_array(ahead, shape).copy() if ahead else None
                control[:] = np.ravel(caller(measured, np.array(p[:told]), np.array(u[:m]), window))
        except BaseException as error:  # it cannot pass through the compiled caller
            errors.append(error)
        for j, value in enumerate(control.tolist()):
            u[j] = value
        return 0

    return call
