"""`simulate`: one run for a user, with its input checked."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ttgc.control.box_law import BoxLaw
from ttgc.control.controller import Controller, law_of
from ttgc.control.told import parameter_values
from ttgc.errors import InputError
from ttgc.kernels.loop_runs import ROUNDING
from ttgc.model.plant_model import PlantModel
from ttgc.model.problem import Problem
from ttgc.runtime.arrays import Array, as_numbers
from ttgc.samplers.saturation import penalty_tape
from ttgc.simulation.conditions import Conditions
from ttgc.simulation.course import Course, rows_at, run_course
from ttgc.simulation.driving import Drive, first_controls, has_line
from ttgc.simulation.native import Feedback, is_native
from ttgc.simulation.python_feedback import Caller
from ttgc.simulation.timetable import Timetable

_TOLERANCE = 1e-8
_PYTHON_TOLERANCE = 1e-7  # in continuous time, where each step calls a Python function four times
_MOST_SAMPLES = 1_000_000


@dataclass(frozen=True)
class Simulation:
    """A run. If it `diverged`, it ends there and its cost is infinite.

    The controls are those that act on the plant, after any delay and lag. Where a held control jumps, the time is
    there twice. `excesses` has each constraint's largest value over its room: above 0, the run passed the limit.
    A controller with an estimator gives its `estimates` of the states and disturbances, as of the latest sample.
    """

    times: Array  # (K,)
    states: Array  # (K, d)
    controls: Array  # (K, m)
    cost: float
    left_box: bool
    diverged: bool
    p: Array = field(default_factory=lambda: np.empty((0, 0)))  # (K, q): the varying parameters and disturbances
    excesses: Mapping[str, float] = field(default_factory=dict)
    estimates: Mapping[str, Array] = field(default_factory=dict)  # (K,) by name


def simulate(
    problem: Problem,
    controller: Feedback,
    x0: ArrayLike,
    t_final: float = 10.0,
    *,
    times: ArrayLike | None = None,
    p: Any = None,
    steps: Mapping[float, Any] | None = None,
    signals: Any = None,
    sample_time: float | None = None,
    delay: float | None = None,
    lag: float | None = None,
    noise: float | None = None,
    plant: Problem | PlantModel | None = None,
) -> Simulation:
    """Integrate the problem's own loop, with the cost as an extra state. Controls keep their bounds and rates.

    Args:
        controller: any function (d,) -> (m,). With `p`, `steps` or `signals` it also gets the varying parameters.
            In a sampled loop, arguments named `last` and `ahead` get the last control and the window.
            It gets the problem's measurements, with their noise, in place of the state, and is told no disturbance.
        times: where the result is given; by default at each step of the integrator.
        p: the varying parameters and disturbances, in order or by name; by default their defaults.
        steps: for each of some times, the parameters that change then, in the same form.
        signals: in place of `steps`, a dict of columns: "time", and each parameter or disturbance that moves.
            One with a rate is interpolated linearly. One without holds each value until the next time.
        sample_time, delay, lag, noise, plant: another loop, as for `assess`.

    The cost is the stated one. Only a box fit's own `Controller` has that fit's tanh penalty on bounded controls.
    """
    d, start = problem.dimension, as_numbers(x0, "x0")
    if start.shape != (d,):
        raise InputError(f"x0 needs {d} numbers, one per state, not {start.size}.")
    if as_numbers(t_final, "t_final").ndim or t_final <= 0:
        raise InputError(f"t_final must be a positive time, not {t_final!r}.")
    wanted = None if times is None else as_numbers(times, "times")
    if wanted is not None and (wanted.ndim != 1 or not (np.diff(np.r_[0, wanted, t_final]) >= 0).all()):
        raise InputError("times must increase from 0 to at most t_final.")
    conditions = Conditions.of(problem, sample_time, delay, lag, noise, plant)
    hold = conditions.runnable.sample_time
    if hold and t_final / hold > _MOST_SAMPLES:
        raise InputError(f"the run would have over {_MOST_SAMPLES:,} samples of {hold:g} each. Shorten t_final.")
    drive = _drive(conditions, p, steps, signals, t_final)
    known = not has_line(problem)
    gets_p = p is not None or bool(steps) or signals is not None or not known
    caller = Caller(problem, controller, known=known, gets_p=gets_p)
    _check_first_control(problem, caller, start, drive)
    has_own_defaults = not gets_p and not np.array_equal(
        getattr(controller, "problem", problem).defaults, problem.defaults
    )
    feedback = controller if is_native(problem, controller) and not has_own_defaults else caller
    is_box_fit = isinstance(controller, Controller) and isinstance(law_of(controller), BoxLaw)
    estimates = problem.needs_estimator and feedback is controller
    course = run_course(
        conditions,
        feedback,
        start,
        drive,
        _stops(conditions, wanted, t_final),
        _TOLERANCE if hold or feedback is not caller else _PYTHON_TOLERANCE,
        known=known,
        added_cost=penalty_tape(problem) if is_box_fit else None,
        remembered=(len(problem.controls) + d + len(problem.varying)) * estimates,
    )
    return _shown(conditions, controller, course, drive, wanted)


def _drive(conditions: Conditions, p: Any, steps: Any, signals: Any, end: float) -> Drive:
    problem = conditions.problem
    hold = conditions.runnable.sample_time
    if signals is None:
        timetable = Timetable.of_steps(problem, _schedule(problem, p, steps or {}, end), hold)
    elif steps:
        raise InputError("steps: the signals already say when each parameter changes. Give one or the other.")
    else:
        held = _schedule(problem, p, {}, end)[0.0]
        timetable = signals if isinstance(signals, Timetable) else Timetable.of(problem, signals, held)
    if hold and (signals is not None or problem.signals.window or problem.loop.discrete):
        samples = int(min(end, timetable.times[-1]) / hold) + 2 + problem.signals.window
        return Drive.sampled(problem, timetable.at(np.arange(samples, dtype=float) * hold, hold), hold)
    return Drive.stepping(problem, timetable.times, timetable.values)


def _schedule(problem: Problem, p: Any, steps: Mapping[float, Any], end: float) -> dict[float, Array]:
    """The varying parameters from each time on."""
    if not isinstance(steps, Mapping) or not all(isinstance(time, int | float) and 0 < time < end for time in steps):
        raise InputError(f"the time of a step must lie between 0 and t_final, {end:g}.")
    schedule, values = {}, problem.defaults
    for time, change in sorted({0.0: p, **steps}.items()):
        values = parameter_values(
            problem, dict(zip(problem.varying, values)) | dict(change) if isinstance(change, Mapping) else change
        )
        if values.ndim != 1:
            raise InputError("p must hold one value for each varying parameter.")
        schedule[float(time)] = values
    return schedule


def _check_first_control(problem: Problem, caller: Caller, start: Array, drive: Drive) -> None:
    p = drive.p[0]
    y = problem.sensors.tape(np.r_[start, p][None])[0, :, 0]
    first = caller(y, p[: len(problem.signals.told)], first_controls(problem, p[None])[0], None)
    if as_numbers(first, "the control").size != len(problem.controls):
        raise InputError(f"the controller must return {len(problem.controls)} controls.")


def _stops(conditions: Conditions, wanted: Array | None, end: float) -> Array:
    """The state of a map stays as it is until the next sample."""
    loop = conditions.runnable
    if loop.discrete:
        return np.array([max(np.ceil(end / loop.sample_time - ROUNDING), 1) * loop.sample_time])
    return np.append(() if wanted is None else wanted, float(end))


def _shown(conditions: Conditions, controller: Any, course: Course, drive: Drive, wanted: Array | None) -> Simulation:
    problem = conditions.problem
    loop = conditions.runnable
    hold = loop.sample_time
    rows = acting = np.arange(len(course.times))
    if wanted is not None:
        wanted = wanted[wanted <= course.times[-1] + ROUNDING * hold]
        rows = acting = rows_at(course.times, wanted, hold)
    elif hold and not (loop.lag or loop.discrete):
        jumps = 1 + np.flatnonzero(np.diff(course.controls, axis=0).any(axis=1))
        rows, acting = np.insert(rows, jumps, jumps), np.insert(acting, jumps, jumps - 1)
    states = course.states[rows]
    p = drive.p[rows_at(drive.times, course.times[acting], hold)]
    if isinstance(controller, Controller):
        inside = controller.contains(states, p if controller.varying == problem.varying else None)
    else:
        inside = _in_domain(problem, states, problem.rest_at(p).equilibrium)
    return Simulation(
        times=course.times[rows] if wanted is None else wanted,
        states=states,
        controls=course.controls[acting],
        cost=course.cost,
        left_box=not inside.all(),
        diverged=bool(np.isinf(course.cost)),
        p=p,
        excesses=named_excesses(problem, course.peaks),
        estimates=_estimates(problem, course, course.times[acting], hold),
    )


def _estimates(problem: Problem, course: Course, times: Array, hold: float) -> dict[str, Array]:
    memories = course.samples[:, 1 + len(problem.sensors.names) :]
    if not memories.size:
        return {}
    return estimates_in(problem, memories[rows_at(np.arange(len(memories), dtype=float) * hold, times, hold)])


def estimates_in(problem: Problem, memories: Array) -> dict[str, Array]:
    """Of the states and disturbances. A controller's memory begins with [last control | x | p]."""
    columns = np.moveaxis(memories[..., len(problem.controls) :], -1, 0)
    named = zip(problem.states + problem.varying, columns)
    return {name: column for name, column in named if name not in problem.signals.told}


def _in_domain(problem: Problem, states: Array, equilibrium: Array) -> np.ndarray:
    seen = equilibrium + problem.offsets(states, equilibrium)
    slack = 1e-9 * (problem.upper - problem.lower) / 2
    return np.asarray(((seen >= problem.lower - slack) & (seen <= problem.upper + slack)).all(axis=1))


def named_excesses(problem: Problem, peaks: Array) -> dict[str, float]:
    """A range has two rows with one name."""
    names = problem.constraints.names if problem.constraints else ()
    peaks = np.where(peaks > -np.inf, peaks, np.inf)  # the run failed before its first step
    return {name: float(peaks[np.array(names) == name].max()) for name in names}


def penalised_run(problem: Problem, feedback: Feedback, start: Array, end: float, tol: float = _TOLERANCE) -> Course:
    """With the cost that a box fit minimises, and without checks."""
    drive = Drive.stepping(problem, np.zeros(1), problem.defaults[None])
    stops = np.array([float(end)])
    return run_course(Conditions.of(problem), feedback, start, drive, stops, tol, added_cost=penalty_tape(problem))
