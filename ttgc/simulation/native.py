"""Any feedback as a native function (context, memory, y, p, ahead, u) -> flags, for the simulator's kernel."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from numpy.typing import ArrayLike

from ttgc.control.controller import Controller, blocks_of, memory_size_of
from ttgc.control.entry_points import known_state, whole_line
from ttgc.kernels.plant import LQR, NativeFeedback
from ttgc.model.problem import Problem
from ttgc.runtime.frames import part_address
from ttgc.simulation.python_feedback import Caller, called_back

Feedback = Callable[..., ArrayLike]  # of the state, and of the varying parameters if there are any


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
    with called_back(problem, caller, known=known) as native:
        yield native
