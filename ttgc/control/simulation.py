"""Closed-loop simulation."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.integrate import DOP853, Radau

from ttgc.arrays import Array, as_numbers
from ttgc.control.controller import Controller, law_of, parameter_values
from ttgc.control.law import RunningCost
from ttgc.control.strides import Strides
from ttgc.errors import InputError, SimulationError
from ttgc.model.lqr import RiccatiError
from ttgc.model.problem import Problem

Feedback = Callable[..., ArrayLike]  # of the state, and of the varying parameters if there are any

_ESCAPE = 1e3  # a run has diverged when it is this many times further out than both the box and its start
_EXPLICIT_STEPS, _MAX_STEPS = 600, 20_000
_MOST_SAMPLES = 1_000_000


@dataclass(frozen=True)
class Simulation:
    """A run. If it `diverged`, it ends there and its cost is infinite."""

    times: Array  # (K,)
    states: Array  # (K, d)
    controls: Array  # (K, m)
    cost: float
    left_box: bool
    diverged: bool
    p: Array = field(default_factory=lambda: np.empty((0, 0)))  # (K, q): the varying parameters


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
) -> Simulation:
    """Integrate the closed loop, with the cost as an extra state. Controls are clipped to their limits.

    Args:
        controller: any function (d,) -> (m,). With `p` or `steps` it also gets the varying parameters.
        times: where the result is given; by default at four points of each step.
        p: the varying parameters, in order or by name; by default their defaults.
        steps: for each of some times, the parameters that change then, in the same form.
        sample_time: the control is held for this long between samples.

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
    schedule, hold = _schedule(problem, p, steps or {}, t_final), checked_sample_time(sample_time)
    if hold and t_final / hold > _MOST_SAMPLES:
        raise InputError(
            f"the run would have over {_MOST_SAMPLES:,} samples. Shorten t_final, or leave the sample time out."
        )
    feedback: Feedback = controller if problem.varying and (p is not None or steps) else lambda x, _: controller(x)
    if as_numbers(feedback(start, schedule[0.0]), "the control").size != len(problem.controls):
        raise InputError(f"the controller must return {len(problem.controls)} controls.")
    if not isinstance(controller, Controller):
        return _in_pieces(problem, feedback, start, t_final, wanted, schedule, hold, lambda plant: plant.running_cost)
    run = _in_pieces(problem, feedback, start, t_final, wanted, schedule, hold, law_of(controller).running_cost)
    inside = controller.contains(run.states, run.p if controller.varying == problem.varying else None)
    return replace(run, left_box=not inside.all())


def checked_sample_time(given: float | None) -> float:
    """0 for none."""
    if given is not None and (as_numbers(given, "the sample time").ndim or given <= 0):
        raise InputError(f"the sample time must be positive, not {given!r}.")
    return float(given or 0)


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


def _in_pieces(
    problem: Problem,
    feedback: Feedback,
    start: Array,
    end: float,
    wanted: Array | None,
    schedule: Mapping[float, Array],
    hold: float,
    cost_of: Callable[[Problem], RunningCost],
) -> Simulation:
    """A piece ends at each step of the parameters and at each sample."""
    samples = set((hold * np.arange(np.ceil(end / hold - 1e-9))).tolist() if hold else ())
    cuts, pieces, state = [*sorted({*schedule, *samples}), end], list[Simulation](), start
    plant, p, held = problem, problem.defaults, np.empty(0)
    limit = _escape_limit(problem, start)
    for begin, finish in pairwise(cuts):
        if begin in schedule:
            plant = problem.at(p := schedule[begin])
        if begin in samples:
            held = np.array(feedback(state, p), dtype=float)
        own = None if wanted is None else wanted[(wanted >= begin) & ((wanted < finish) | (finish == end))] - begin
        piece = closed_loop(
            plant, (lambda _, held=held: held) if hold else (lambda x, p=p: feedback(x, p)), state, finish - begin,
            None if own is None else np.r_[own, finish - begin], cost_rate=cost_of(plant), limit=limit,
        )  # fmt: skip
        kept = slice(None if own is None else len(own))
        times, state = begin + piece.times[kept], piece.states[-1] if len(piece.states) else state
        pieces.append(
            replace(
                piece,
                times=times,
                states=piece.states[kept],
                controls=piece.controls[kept],
                p=np.tile(p, (len(times), 1)),
            )
        )
        if piece.diverged:
            break
    joined: dict[str, Any] = {
        name: np.concatenate([getattr(piece, name) for piece in pieces])
        for name in ("times", "states", "controls", "p")
    }
    return replace(
        pieces[-1], **joined, cost=sum(piece.cost for piece in pieces), left_box=any(piece.left_box for piece in pieces)
    )


def _escape_limit(problem: Problem, start: Array) -> Array:
    half = (problem.upper - problem.lower) / 2
    return np.asarray(_ESCAPE * half * max(1, np.abs((start - problem.equilibrium) / half).max()))


@lru_cache(maxsize=1)  # a sampled run asks at each sample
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
) -> Simulation:
    """A continuous run without checks. The integrator's tolerances are `slack` times the usual ones.

    A run with slack is a rough one, whose strides are not limited.
    """
    d, half = problem.dimension, (problem.upper - problem.lower) / 2
    escape = _escape_limit(problem, start) if limit is None else limit
    low, high = problem.limits.T

    def control(x: Array) -> Array:
        return np.asarray(np.clip(np.ravel(controller(x)), low, high))

    def rates(_: float, y: Array) -> Array:
        if not (np.abs(y[:d]) < 1e3 * escape).all():
            return np.full(d + 1, 1e100)  # a trial step went wild; the solver rejects it
        x = y[:d] + problem.equilibrium
        u = control(x)
        return np.append(problem.rates(x[None], u)[0], cost_rate(x, u))

    floor = np.append(1e-13 * half + 1e-12 * np.abs(problem.equilibrium), 1e-13 * _usual_cost(problem))
    strides = Strides(problem, limited=slack <= 1)
    with np.errstate(all="ignore"):
        moments, path, cost = _integrate(
            rates,
            np.append(start - problem.equilibrium, 0),
            t_final,
            slack * 1e-9,
            slack * floor,
            escape,
            wanted,
            strides,
        )
    states = path[:, :d] + problem.equilibrium
    seen = problem.equilibrium + problem.offsets(states)
    left_box = bool(((seen < problem.lower - 1e-9 * half) | (seen > problem.upper + 1e-9 * half)).any())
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
    solver_from = partial(DOP853, rates, t_bound=end, rtol=rtol, atol=floor)
    solver = solver_from(0, y0)
    moments = [np.zeros(1) if wanted is None else wanted[wanted == 0]]
    path, cost = [np.tile(y0, (len(moments[0]), 1))], np.inf
    while strides.natural < _MAX_STEPS:
        if strides.natural == _EXPLICIT_STEPS and isinstance(solver, DOP853):  # so many mean that the loop is stiff
            solver_from = partial(Radau, rates, t_bound=end, rtol=10 * rtol, atol=10 * floor)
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
