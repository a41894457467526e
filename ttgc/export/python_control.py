"""Bridges to python-control, which is an optional extra."""

from collections.abc import Callable
from copy import copy
from typing import Any

import casadi as ca

from ttgc.control.controller import Controller
from ttgc.errors import InputError
from ttgc.model.problem import Problem
from ttgc.symbolic.tracing import Symbol, to_matrix


def _library() -> Any:
    try:
        import control
    except ImportError:
        raise InputError("python-control is not installed. Install ttgc with its `control` extra.") from None
    return control


def from_control(system: Any, **settings: Any) -> Problem:
    """A problem from a continuous-time `StateSpace` or `NonlinearIOSystem`, all of whose inputs are controls.

    `settings` are the keywords of `Problem`, such as domain, Q and R. The update function must not depend on time.
    """
    control = _library()
    if not isinstance(system, control.NonlinearIOSystem):
        raise InputError(f"expected a StateSpace or NonlinearIOSystem, not {type(system).__name__}; use control.ss.")
    if system.isdtime(strict=True):
        raise InputError("the system is in discrete time; ttgc needs continuous-time dynamics.")
    if isinstance(system, control.InterconnectedSystem) and not isinstance(system, control.StateSpace):
        raise InputError("an interconnected system cannot be traced. Write its dynamics as one update function.")

    def dynamics(x: Any, u: Any, parameters: dict[str, Any] | None = None) -> Any:
        if isinstance(system, control.StateSpace):
            return system.A @ x + system.B @ u
        rates = system.updfcn(0.0, copy(x), copy(u), parameters or {})
        if _depends_on_time(lambda time: system.updfcn(time, x, u, parameters or {})):
            raise InputError("the update function depends on time; ttgc needs time-invariant dynamics.")
        return rates

    names = {"states": list(system.state_labels), "controls": list(system.input_labels), "name": system.name}
    return Problem(dynamics, **names | settings | {"parameters": system.params | settings.get("parameters", {})})


def _depends_on_time(rates_at: Callable[[Any], Any]) -> bool:
    """With time as a symbol, no interval can be missed. The function is known to work when time is a number."""
    time = ca.SX.sym("t")
    try:
        return bool(ca.depends_on(to_matrix(rates_at(Symbol(time))), time))
    except Exception:  # time decided an `if`, or went into something that takes only numbers
        return True


def to_control(controller: Controller, name: str = "controller") -> Any:
    """A static system from the states to the controls, with signals named as in the problem, for `interconnect`.

    The varying parameters are further inputs.
    """
    problem, d = controller.problem, controller.problem.dimension
    return _library().nlsys(
        None, lambda t, x, inputs, parameters: controller(inputs[:d], inputs[d:] if problem.varying else None),
        inputs=[*problem.states, *problem.varying], outputs=list(problem.controls), name=name,
    )  # fmt: skip
