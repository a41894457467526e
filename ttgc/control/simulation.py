"""Closed-loop simulation."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.integrate import DOP853, Radau

from ttgc.arrays import Array, as_numbers
from ttgc.errors import InputError, SimulationError
from ttgc.model.problem import Problem

Feedback = Callable[[Array], ArrayLike]

_ESCAPE = 1e3  # a run has diverged when it is this many times further out than both the box and its start
_EXPLICIT_STEPS, _MAX_STEPS = 600, 20_000


@dataclass(frozen=True)
class Simulation:
    """A run. If it `diverged`, it ends there and its cost is infinite."""

    times: Array  # (K,)
    states: Array  # (K, d)
    controls: Array  # (K, m)
    cost: float
    left_box: bool
    diverged: bool


def simulate(
    problem: Problem, controller: Feedback, x0: ArrayLike, t_final: float = 10.0, *, times: ArrayLike | None = None
) -> Simulation:
    """Integrate the closed loop, with the cost as an extra state. `controller` is any function (d,) -> (m,).

    The result is given at `times`, or by default at four points of each step. Controls are clipped to the bounds.
    """
    d, start = problem.dimension, as_numbers(x0, "x0")
    if start.shape != (d,):
        raise InputError(f"x0 needs {d} numbers, one per state, not {start.size}.")
    if as_numbers(t_final, "t_final").ndim or t_final <= 0:
        raise InputError(f"t_final must be a positive time, not {t_final!r}.")
    wanted = None if times is None else as_numbers(times, "times")
    if wanted is not None and (wanted.ndim != 1 or not (np.diff(np.r_[0, wanted, t_final]) >= 0).all()):
        raise InputError("times must increase from 0 to at most t_final.")
    if as_numbers(controller(start), "the control").size != len(problem.controls):
        raise InputError(f"the controller must return {len(problem.controls)} controls.")
    return closed_loop(problem, controller, start, t_final, wanted)


def closed_loop(
    problem: Problem,
    controller: Feedback,
    start: Array,
    t_final: float,
    wanted: Array | None = None,
    slack: float = 1.0,
) -> Simulation:
    """`simulate` without its checks. The integrator's tolerances are `slack` times the usual ones."""
    d = problem.dimension

    def control(x: Array) -> Array:
        return np.asarray(np.clip(np.ravel(controller(x)), -problem.bounds, problem.bounds))

    half = (problem.upper - problem.lower) / 2
    limit = _ESCAPE * half * max(1, np.abs((start - problem.equilibrium) / half).max())

    def field(_: float, y: Array) -> Array:
        if not (np.abs(y[:d]) < 1e3 * limit).all():
            return np.full(d + 1, 1e100)  # a trial step went wild; the solver rejects it
        x = y[:d] + problem.equilibrium
        u = control(x)
        return np.append(problem.rates(x[None], u)[0], problem.running_cost(x, u))

    floor = np.append(1e-13 * half + 1e-12 * np.abs(problem.equilibrium), 1e-13 * (half**2 @ np.diag(problem.lqr) or 1))
    with np.errstate(all="ignore"):
        moments, path, cost = _integrate(
            field, np.append(start - problem.equilibrium, 0), t_final, slack * 1e-9, slack * floor, limit, wanted
        )
    states = path[:, :d] + problem.equilibrium
    left_box = bool(((states < problem.lower - 1e-9 * half) | (states > problem.upper + 1e-9 * half)).any())
    return Simulation(moments, states, np.array([control(x) for x in states]), cost, left_box, bool(np.isinf(cost)))


def _integrate(
    field: Callable[[float, Array], Array],
    y0: Array,
    end: float,
    rtol: float,
    floor: Array,
    limit: Array,
    wanted: Array | None,
) -> tuple[Array, Array, float]:
    solver = DOP853(field, 0, y0, end, rtol=rtol, atol=floor)
    moments = [np.zeros(1) if wanted is None else wanted[wanted == 0]]
    path, cost = [np.tile(y0, (len(moments[0]), 1))], np.inf
    for step in range(_MAX_STEPS):
        if step == _EXPLICIT_STEPS:  # so many steps mean that the loop is stiff
            solver = Radau(field, solver.t, solver.y, end, rtol=10 * rtol, atol=10 * floor)
        try:
            solver.step()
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
