"""Bridges to python-control, which is an optional extra."""

import functools
import logging
from collections import UserDict
from collections.abc import Callable, Mapping
from copy import copy
from typing import Any

import casadi as ca
import numpy as np

from ttgc.control.controller import Controller
from ttgc.control.running import memory_of
from ttgc.errors import InputError, located, unknown
from ttgc.model.problem import Problem
from ttgc.runtime.arrays import box_points
from ttgc.symbolic.tracing import Symbol, to_matrix

_log = logging.getLogger("ttgc")


def _library() -> Any:
    try:
        import control
    except ImportError:
        raise InputError("python-control is not installed. Install ttgc with its `control` extra.") from None
    return control


def from_control(system: Any, **settings: Any) -> Problem:
    """A problem from a `StateSpace` or `NonlinearIOSystem`, all of whose inputs are controls.

    A system in discrete time gives a map, with the system's own sample time.

    `settings` are the keywords of `Problem`, such as domain, Q and R. The update function must not depend on time.
    """
    control = _library()
    if not isinstance(system, control.NonlinearIOSystem):
        raise InputError(f"expected a StateSpace or NonlinearIOSystem, not {type(system).__name__}; use control.ss.")
    settings = _with_timing(system, settings)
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
    parameters = system.params | dict(settings.get("parameters") or {})
    read: set[str] = set()
    watched = {key: _watching(value, read) for key, value in settings.items()}
    problem = Problem(_watching(dynamics, read), **names | watched | {"parameters": parameters})
    for name in parameters:
        if name not in system.params and name not in read:
            with located("parameters"):
                raise unknown("parameter", name, [*system.params, *sorted(read)])
    if "states" not in settings:
        problem.outputs = _signals(system, problem)
    return problem


def _with_timing(system: Any, settings: dict[str, Any]) -> dict[str, Any]:
    """python-control writes dt=True for a sample time that is not stated, and dt=None for either kind of time."""
    if not system.isdtime(strict=True):
        if settings.get("discrete") and system.isctime(strict=True):
            raise InputError("discrete: the system is in continuous time. To sample it, give sample_time alone.")
        return settings
    if not settings.get("discrete", True):
        raise InputError("discrete: the system is in discrete time. Leave the keyword out.")
    if system.dt is True:
        return settings | {"discrete": True}
    if settings.get("sample_time") not in (None, system.dt):
        raise InputError(f"sample_time: the system has its own, {system.dt:g}. Leave the keyword out.")
    return settings | {"discrete": True, "sample_time": system.dt}


class _Parameters(UserDict[str, Any]):
    """Notes the names that are looked up."""

    read: set[str]

    def __getitem__(self, name: str) -> Any:
        self.read.add(name)
        return super().__getitem__(name)

    def __or__(self, other: Any) -> Any:
        return dict(self) | other

    def __ror__(self, other: Any) -> Any:
        return other | dict(self)


def _watching(given: Any, read: set[str]) -> Any:
    """A Python function that adds the parameters that it uses to `read`. Anything else stays as it is."""
    if isinstance(given, Mapping) and callable(given.get("matrix")):  # a mass matrix
        return {**given, "matrix": _watching(given["matrix"], read)}
    if not callable(given) or isinstance(given, ca.Function):
        return given

    @functools.wraps(given)
    def watched(*arguments: Any) -> Any:
        if not (arguments and isinstance(arguments[-1], dict)):
            return given(*arguments)
        parameters = _Parameters(arguments[-1])
        parameters.read = read
        return given(*arguments[:-1], parameters)

    return watched


def _signals(system: Any, problem: Problem) -> list[str | None]:
    """For each measurement, the name of an output of the system that equals it. Its own name goes first."""
    sensors, m = problem.sensors, len(problem.controls)
    states = box_points(problem.lower, problem.upper, 4, 18)
    controls = np.clip(problem.holding + box_points(-np.ones(m), np.ones(m), 4, 19), *problem.control_bounds.T)
    parameters = None if isinstance(system, _library().StateSpace) else problem.parameters
    try:
        outputs = np.array([np.ravel(system.output(0.0, x, u, parameters)) for x, u in zip(states, controls)])
    except Exception:  # the output function is no part of the problem, so it need not work
        return [None] * len(sensors.names)
    signals: list[str | None] = []
    measured = sensors.tape(np.hstack([states, np.tile(problem.defaults, (len(states), 1))]))[:, :, 0]
    for name, column in zip(sensors.names, measured.T):
        equal = np.isclose(outputs, column[:, None], rtol=1e-12, atol=0).all(axis=0)
        labels = [label for label, is_equal in zip(system.output_labels, equal) if is_equal]
        signals.append(name if name in labels else next(iter(labels), None))
    return signals


def _depends_on_time(rates_at: Callable[[Any], Any]) -> bool:
    """With time as a symbol, no interval can be missed. The function is known to work when time is a number."""
    time = ca.SX.sym("t")
    try:
        return bool(ca.depends_on(to_matrix(rates_at(Symbol(time))), time))
    except Exception:  # time decided an `if`, or went into something that takes only numbers
        return True


def to_control(controller: Controller, name: str = "controller", *, plant: Any = None) -> Any:
    """A system from the measurements to the controls, with its signals named for `interconnect`.

    For a sampled problem it is in discrete time, and python-control's initial state of zero is right. The output is the
    command: a delay belongs to the plant.

    The inputs are named as the outputs of `plant` that equal the measurements. That is by default the system that the
    problem came from. Without one, they are named as in the problem. The told parameters are further inputs, and then
    the window, row by row: `NAME_ahead[0]` is the value at the next sample.
    """
    problem = controller.problem
    measured, controls = problem.outputs or problem.sensors.names, list(problem.controls)
    if plant is not None:
        if (getattr(plant, "nstates", None), getattr(plant, "ninputs", None)) != (problem.dimension, len(controls)):
            raise InputError(
                f"plant: expected a system with {problem.dimension} states and {len(controls)} inputs, "
                "as the problem has."
            )
        measured, controls = _signals(plant, problem), list(plant.input_labels)
    if unmeasured := [own for own, signal in zip(problem.sensors.names, measured) if signal is None]:
        _log.warning(
            "No output of the plant equals %s, so `interconnect` leaves that input of the controller open. "
            "Give the plant such an output, or state its sensors in `measurements`.",
            ", ".join(unmeasured[:8]),
        )
    signals = problem.signals
    inputs = [*(signal or own for signal, own in zip(measured, problem.sensors.names)), *signals.told]
    inputs += [f"{column}_ahead[{row}]" for row in range(signals.window) for column in signals.columns]
    named: dict[str, Any] = {"inputs": inputs, "outputs": controls, "name": name}
    if problem.sample_time:
        named["dt"] = problem.is_untimed or problem.sample_time
    has_memory = problem.needs_estimator or problem.dead_samples or signals.window
    return (_whole_line if has_memory else _state_feedback)(controller, named)


def _state_feedback(controller: Controller, named: Mapping[str, Any]) -> Any:
    """Its state, if it needs one, is the last control less the equilibrium input at the default parameters."""
    problem, d = controller.problem, controller.problem.dimension

    def command(_: float, state: Any, inputs: Any, __: Any) -> Any:
        last = problem.holding + state if controller.needs_last else None
        return controller(inputs[:d], inputs[d:] if problem.varying else None, last=last)

    if not controller.needs_last:
        return _library().nlsys(None, command, **named)
    states = [f"last_{control}" for control in named["outputs"]]
    return _library().nlsys(lambda *given: command(*given) - problem.holding, command, states=states, **named)


def _whole_line(controller: Controller, named: Mapping[str, Any]) -> Any:
    """Its state is the line's memory. python-control may ask for a sample's output many times, with trial inputs."""
    running, signals = controller.start(), controller.problem.signals
    memory, ends = memory_of(running), np.cumsum([len(controller.problem.sensors.names), len(signals.told)])

    def command(_: float, state: Any, inputs: Any, __: Any) -> Any:
        memory[:] = state
        y, told, window = np.split(inputs, ends)
        return running.step(y, told, ahead=window.reshape(signals.window, -1) if signals.window else None)

    def update(*given: Any) -> Any:
        command(*given)
        return memory.copy()

    return _library().nlsys(update, command, states=len(memory), state_prefix="memory", **named)
