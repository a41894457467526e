"""Closed-loop simulation."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import scipy  # which loads `integrate` on first use
from numpy.typing import ArrayLike

from ttgc.control.controller import Controller, law_of, parameter_values, takes_last
from ttgc.control.law import RunningCost
from ttgc.errors import InputError, SimulationError
from ttgc.model.lqr import RiccatiError
from ttgc.model.plant_model import PlantModel
from ttgc.model.problem import Problem
from ttgc.runtime.arrays import Array, as_numbers
from ttgc.simulation.conditions import Conditions
from ttgc.simulation.native import Feedback
from ttgc.simulation.sampled_run import Course, SampledRun
from ttgc.simulation.strides import Strides
from ttgc.symbolic.tape import Tape

_ESCAPE = 1e3  # a run has diverged when it is this many times further out than both the box and its start
_EXPLICIT_STEPS, _MAX_STEPS = 600, 20_000
_MOST_SAMPLES = 1_000_000
_SAMPLED_SLACK = 10  # a sampled run has far more steps, each of which is short


@dataclass(frozen=True)
class Simulation:
    """A run. If it `diverged`, it ends there and its cost is infinite.

    The controls are those that act on the plant, after any delay and lag. Where a held control jumps, the time is
    there twice. `excesses` has each constraint's largest value over its room: above 0, the run passed the limit.
    """

    times: Array  # (K,)
    states: Array  # (K, d)
    controls: Array  # (K, m)
    cost: float
    left_box: bool
    diverged: bool
    p: Array = field(default_factory=lambda: np.empty((0, 0)))  # (K, q): the varying parameters
    excesses: Mapping[str, float] = field(default_factory=dict)


def simulate(
    problem: Problem,
    controller: Feedback,
    x0: ArrayLike,
    t_final: float = 10.0,
    *,
    times: ArrayLike | None = None,
    p: Any = None,
    steps: Mapping[float, Any] | None = None,
    sample_time: float | None = None,
    delay: float | None = None,
    lag: float | None = None,
    noise: float | None = None,
    plant: Problem | PlantModel | None = None,
) -> Simulation:
    """Integrate the problem's own loop, with the cost as an extra state. Controls keep their bounds and rates.

    Args:
        controller: any function (d,) -> (m,). With `p` or `steps` it also gets the varying parameters.
            For a sampled problem, an argument named `last` gets the last control.
        times: where the result is given; by default at four points of each step.
        p: the varying parameters, in order or by name; by default their defaults.
        steps: for each of some times, the parameters that change then, in the same form.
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
    schedule = _schedule(problem, p, steps or {}, t_final)
    conditions = Conditions.of(problem, sample_time, delay, lag, noise, plant)
    hold = conditions.runnable.sample_time
    if hold and t_final / hold > _MOST_SAMPLES:
        raise InputError(f"the run would have over {_MOST_SAMPLES:,} samples of {hold:g} each. Shorten t_final.")
    feedback = _with_all_arguments(problem, controller, gets_p=bool(problem.varying and (p is not None or steps)))
    first = feedback(start, schedule[0.0], problem.rest_at(schedule[0.0][None]).holding[0].copy())
    if as_numbers(first, "the control").size != len(problem.controls):
        raise InputError(f"the controller must return {len(problem.controls)} controls.")
    cost_of = law_of(controller).running_cost if isinstance(controller, Controller) else lambda at: at.running_cost
    run = partial(_sampled if hold else _continuous, conditions, feedback, start, t_final, schedule, cost_of)
    shown, whole, cost = run(wanted)
    if isinstance(controller, Controller):
        inside = controller.contains(shown.states, shown.p if controller.varying == problem.varying else None)
    else:
        inside = _in_domain(problem, shown.states, problem.rest_at(shown.p).equilibrium)
    excesses = _excesses(problem, whole or run(None)[0]) if problem.is_constrained else {}
    left_box = not inside.all()
    return Simulation(
        shown.times, shown.states, shown.controls, cost, left_box, bool(np.isinf(cost)), shown.p, excesses
    )


def _with_all_arguments(problem: Problem, controller: Feedback, *, gets_p: bool) -> Feedback:
    """As a function of the state, the varying parameters and the last control."""
    gets_last = bool(problem.sample_time) and takes_last(controller)

    def feedback(x: Array, p: Array, last: Array | None = None) -> ArrayLike:
        inputs = (x, p) if gets_p else (x,)
        return controller(*inputs, last=last) if gets_last else controller(*inputs)

    return feedback


def _in_domain(problem: Problem, states: Array, equilibrium: Array) -> np.ndarray:
    seen = equilibrium + problem.offsets(states, equilibrium)
    slack = 1e-9 * (problem.upper - problem.lower) / 2
    return np.asarray(((seen >= problem.lower - slack) & (seen <= problem.upper + slack)).all(axis=1))


def _excesses(problem: Problem, course: Course) -> dict[str, float]:
    """A range has two rows with one name."""
    assert problem.constraints
    names = np.array(problem.constraints.names)
    peaks = np.nan_to_num(problem.excesses(course.states, course.controls, course.p), nan=np.inf).max(axis=0)
    return {name: float(peaks[names == name].max()) for name in problem.constraints.names}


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


def _sampled(
    conditions: Conditions,
    feedback: Feedback,
    start: Array,
    end: float,
    schedule: Mapping[float, Array],
    cost_of: Callable[[Problem], RunningCost],
    wanted: Array | None,
) -> tuple[Course, Course | None, float]:
    """The course at the wanted times, that at the integrator's own, and the cost."""
    problem = conditions.problem
    asked = np.empty(0) if wanted is None else wanted
    floor = _SAMPLED_SLACK * _floor(problem)
    run = SampledRun(conditions, schedule, cost_of, asked, _escape_limit(problem, start), floor)
    with np.errstate(all="ignore"):
        cost = run.run(feedback, start, end)
    whole = run.course
    nothing = Course._make(part[:0] for part in whole)
    return whole if wanted is None else Course.join([nothing, *run.asked]), whole, cost


def _continuous(
    conditions: Conditions,
    feedback: Feedback,
    start: Array,
    end: float,
    schedule: Mapping[float, Array],
    cost_of: Callable[[Problem], RunningCost],
    wanted: Array | None,
) -> tuple[Course, Course | None, float]:
    """Likewise, but with wanted times the integrator's own are not kept. A piece ends at each step of p."""
    limit = _escape_limit(conditions.problem, start)
    state = start
    pieces = []
    cost = 0.0
    for begin, finish in pairwise([*schedule, end]):
        p = schedule[begin]
        problem = conditions.problem.at(p)
        own = None if wanted is None else wanted[(wanted >= begin) & ((wanted < finish) | (finish == end))] - begin
        piece = closed_loop(
            problem, lambda x, p=p: feedback(x, p), state, finish - begin,
            None if own is None else np.r_[own, finish - begin],
            cost_rate=cost_of(problem), limit=limit, dynamics=conditions.dynamics and conditions.dynamics_at(p),
        )  # fmt: skip
        kept = slice(None if own is None else len(own))
        times = begin + piece.times[kept]
        pieces.append(Course(times, piece.states[kept], piece.controls[kept], np.tile(p, (len(times), 1))))
        cost += piece.cost
        if piece.diverged:
            break
        state = piece.states[-1]
    course = Course.join(pieces)
    return course, course if wanted is None else None, cost


def _escape_limit(problem: Problem, start: Array) -> Array:
    half = (problem.upper - problem.lower) / 2
    return np.asarray(_ESCAPE * half * max(1, np.abs((start - problem.equilibrium) / half).max()))


def _floor(problem: Problem) -> Array:
    """The integrators' absolute tolerance for [offset from the equilibrium | cost]."""
    half = (problem.upper - problem.lower) / 2
    return np.append(1e-13 * half + 1e-12 * np.abs(problem.equilibrium), 1e-13 * _usual_cost(problem))


def _usual_cost(problem: Problem) -> float:
    """From the edge of the domain. At some values of its parameters, a plant may have no LQR to tell."""
    half = (problem.upper - problem.lower) / 2
    try:
        weights = problem.lqr
    except RiccatiError:
        weights = problem.Q
    return float(half**2 @ np.diag(weights)[: problem.dimension] or 1)


def closed_loop(
    problem: Problem,
    controller: Feedback,
    start: Array,
    t_final: float,
    wanted: Array | None = None,
    slack: float = 1.0,
    *,
    cost_rate: RunningCost,
    limit: Array | None = None,
    dynamics: Tape | None = None,
) -> Simulation:
    """A continuous run without checks. The integrator's tolerances are `slack` times the usual ones.

    A run with slack is a rough one, whose strides are not limited. `dynamics` [x | u] -> f replace the problem's.
    """
    d = problem.dimension
    tape = dynamics or problem.dynamics_tape
    escape = _escape_limit(problem, start) if limit is None else limit
    low, high = problem.control_bounds.T

    def control(x: Array) -> Array:
        return np.asarray(np.clip(np.ravel(controller(x)), low, high))

    def rates(_: float, y: Array) -> Array:
        if not (np.abs(y[:d]) < 1e3 * escape).all():
            return np.full(d + 1, 1e100)  # a trial step went wild; the solver rejects it
        x = y[:d] + problem.equilibrium
        u = control(x)
        return np.append(tape(np.concatenate([x, u])[None]), cost_rate(x, u))

    strides = Strides(problem, limited=slack <= 1)
    with np.errstate(all="ignore"):
        moments, path, cost = _integrate(
            rates,
            np.append(start - problem.equilibrium, 0),
            t_final,
            slack * 1e-9,
            slack * _floor(problem),
            escape,
            wanted,
            strides,
        )
    states = path[:, :d] + problem.equilibrium
    left_box = not _in_domain(problem, states, problem.equilibrium).all()
    controls = np.array([control(x) for x in states]).reshape(len(states), len(low))
    return Simulation(moments, states, controls, cost, left_box, bool(np.isinf(cost)), np.empty((len(states), 0)))


def _integrate(
    rates: Callable[[float, Array], Array],
    y0: Array,
    end: float,
    rtol: float,
    floor: Array,
    limit: Array,
    wanted: Array | None,
    strides: Strides,
) -> tuple[Array, Array, float]:
    solver_from = partial(scipy.integrate.DOP853, rates, t_bound=end, rtol=rtol, atol=floor)
    solver = solver_from(0, y0)
    moments = [np.zeros(1) if wanted is None else wanted[wanted == 0]]
    path, cost = [np.tile(y0, (len(moments[0]), 1))], np.inf
    while strides.natural < _MAX_STEPS:
        # So many steps mean that the loop is stiff.
        if strides.natural == _EXPLICIT_STEPS and isinstance(solver, scipy.integrate.DOP853):
            solver_from = partial(scipy.integrate.Radau, rates, t_bound=end, rtol=10 * rtol, atol=10 * floor)
            solver = solver_from(solver.t, solver.y)
        try:
            solver = strides.step(solver, solver_from)
        except ValueError:  # Radau met dynamics that are not finite
            break
        if solver.status == "failed" or not (np.abs(solver.y[:-1]) < limit).all():
            break
        within = np.linspace(solver.t_old, solver.t, 5)[1:] if wanted is None else wanted
        moments.append(within[(within > solver.t_old) & (within <= solver.t)])
        if len(moments[-1]):
            path.append(solver.dense_output()(moments[-1]).T)
        if solver.status == "finished":
            cost = float(solver.y[-1])
            break
    else:
        raise SimulationError(f"The simulation took {_MAX_STEPS} steps to reach t = {solver.t:.4g}. Shorten t_final.")
    return np.concatenate(moments), np.vstack(path), cost
