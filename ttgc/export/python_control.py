"""Bridges to python-control, which is an optional extra."""

from typing import Any

import numpy as np

from ttgc.control.controller import Controller
from ttgc.errors import InputError
from ttgc.model.problem import Problem


def _library() -> Any:
    try:
        import control
    except ImportError:
        raise InputError("python-control is not installed. Install ttgc with its `control` extra.") from None
    return control


def from_control(system: Any, **settings: Any) -> Problem:
    """A problem from a continuous-time `StateSpace` or `NonlinearIOSystem`, all of whose inputs are controls.

    `settings` are the keywords of `Problem`, such as domain, Q and R. The update function is traced at t = 0 and must
    not depend on time.
    """
    control = _library()
    if not isinstance(system, control.NonlinearIOSystem):
        raise InputError(f"expected a StateSpace or NonlinearIOSystem, not {type(system).__name__}; use control.ss.")
    if system.isdtime(strict=True):
        raise InputError("the system is in discrete time; ttgc needs continuous-time dynamics.")
    if isinstance(system, control.InterconnectedSystem) and not isinstance(system, control.StateSpace):
        raise InputError("an interconnected system cannot be traced. Write its dynamics as one update function.")

    def at(time: float) -> Problem:
        def dynamics(x: Any, u: Any, parameters: dict[str, Any] | None = None) -> Any:
            if isinstance(system, control.StateSpace):
                return system.A @ x + system.B @ u
            return system.updfcn(time, x, u, parameters or {})

        names = {"states": list(system.state_labels), "controls": list(system.input_labels), "name": system.name}
        return Problem(dynamics, **names | settings | {"parameters": system.params | settings.get("parameters", {})})

    problem = at(0.0)
    if any(at(time).digest != problem.digest for time in (0.731, 1e3 * np.pi)):
        raise InputError("the update function depends on time; ttgc needs time-invariant dynamics.")
    return problem


def to_control(controller: Controller, name: str = "controller") -> Any:
    """A static system from the states to the controls, with signals named as in the problem, for `interconnect`."""
    problem = controller.problem
    return _library().nlsys(
        None, lambda t, x, state, parameters: controller(state),
        inputs=list(problem.states), outputs=list(problem.controls), name=name,
    )  # fmt: skip
