"""Optimal costs by IPOPT through CasADi. Nothing here uses ttgc's path sampler or its compiled loop."""

import warnings

import casadi as ca
import numpy as np
from scipy.integrate import solve_ivp

_NODES = np.r_[0, ca.collocation_points(3, "radau")]
_SLOPES, _, _WEIGHTS = (np.array(part) for part in ca.collocation_coeff(list(_NODES[1:])))


def graded_times(horizon, intervals):
    """Finest at the start."""
    return horizon * np.expm1(3 * np.linspace(0, 1, intervals + 1)) / np.expm1(3)


def model_of(problem):
    """(x, u) -> the rates and the running cost. Angles are not wrapped."""
    x, u = ca.SX.sym("x", problem.dimension), ca.SX.sym("u", len(problem.controls))
    running = ca.bilin(problem.Q, x - problem.equilibrium) + ca.bilin(problem.R, u - problem.holding)
    if problem.extra_tape:
        running += problem.extra_tape.expression(ca.vertcat(x, u))
    return ca.Function("model", [x, u], [problem.dynamics_tape.expression(ca.vertcat(x, u)), running])


class Collocation:
    """Three-point Radau collocation with a control at each point, and LQR's cost at the end."""

    def __init__(self, problem, intervals, tol=1e-8):
        self.problem, self.intervals = problem, intervals
        d, m, count = problem.dimension, len(problem.controls), 3 * intervals
        model = model_of(problem)
        start, steps, unknowns = ca.SX.sym("start", d), ca.SX.sym("h", intervals), ca.SX.sym("y", d + m, count)
        states = ca.horzcat(start, unknowns[:d, :])
        rates, costs = model.map(count)(unknowns[:d, :], unknowns[d:, :])
        cost, defects = ca.bilin(problem.lqr, states[:, -1] - problem.equilibrium), []
        for k in range(intervals):
            defects.append(ca.vec(states[:, 3 * k : 3 * k + 4] @ _SLOPES - steps[k] * rates[:, 3 * k : 3 * k + 3]))
            cost += steps[k] * costs[:, 3 * k : 3 * k + 3] @ _WEIGHTS
        program = {"x": ca.vec(unknowns), "p": ca.vertcat(start, steps), "f": cost, "g": ca.vertcat(*defects)}
        quiet = {"print_level": 0, "sb": "yes", "tol": tol, "max_iter": 300}
        self.solver = ca.nlpsol(
            "path", "ipopt", program, {"ipopt": quiet, "print_time": False, "show_eval_warnings": False}
        )
        self.limits = [
            np.tile(np.r_[np.full(d, sign * np.inf), end], count)
            for sign, end in zip((-1, 1), problem.control_bounds.T)
        ]

    def __call__(self, start, times, guess):
        """The cost, and the path as a guess. A guess maps times (K,) to rows [x | u]."""
        at = (times[:-1, None] + np.diff(times)[:, None] * _NODES[1:]).ravel()
        found = self.solver(
            x0=guess(at).ravel(), p=np.r_[start, np.diff(times)], lbx=self.limits[0], ubx=self.limits[1], lbg=0, ubg=0
        )
        rows = found["x"].full().reshape(len(at), -1)
        return float(found["f"]) if self.solver.stats()["success"] else np.inf, interpolated(at, rows)


def interpolated(times, rows):
    return lambda at: np.column_stack([np.interp(at, times, column) for column in rows.T])


def decay(problem, start, time):
    rest, offset = np.r_[problem.equilibrium, problem.holding], np.r_[start - problem.equilibrium, 0 * problem.holding]
    return lambda at: rest + np.exp(-at / time)[:, None] * offset


def integrated(problem, feedback, start, end, **options):
    """SciPy's run under the clipped feedback, with the stated cost as a last state."""

    def rates(_, y):
        u = np.clip(feedback(np.ascontiguousarray(y[:-1])), *problem.control_bounds.T)
        return np.append(problem.dynamics(y[None, :-1], u)[0], problem.running_cost(y[:-1], u))

    def escapes(_, y):
        return 1e3 - np.abs((y[:-1] - problem.equilibrium) / widths).max()

    widths, escapes.terminal = problem.upper - problem.lower, True
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return solve_ivp(
            rates,
            (0, end),
            np.r_[start, 0],
            "LSODA",
            rtol=1e-7,
            atol=np.r_[1e-10 * widths, 1e-10],
            events=escapes,
            **options,
        )


def closed_loop_cost(problem, feedback, start, end, within=0.005):
    """Infinite unless every state ends `within` this share of its range from the equilibrium."""
    try:
        run = integrated(problem, feedback, start, end)
    except ValueError:  # the state was no longer finite
        return np.inf
    distance = np.abs(problem.offsets(run.y[:-1, -1]) / (problem.upper - problem.lower)).max()
    return run.y[-1, -1] if run.status == 0 and distance <= within else np.inf


def lqr(problem):
    return lambda x: problem.holding - problem.gain @ problem.offsets(x)


def best_cost(solvers, start, guesses):
    """Each guess is a horizon and a path. `solvers` have ever finer meshes; all but the first refine the best.

    A path that does not end at rest counts for nothing.
    """
    found = [
        (*solvers[0](start, graded_times(horizon, solvers[0].intervals), guess), horizon) for horizon, guess in guesses
    ]
    cost, path, horizon = min(found, key=lambda each: each[0])
    for solver in solvers[1:] if np.isfinite(cost) else ():
        cost, path = solver(start, graded_times(horizon, solver.intervals), path)
    problem = solvers[0].problem
    end = problem.offsets(path([horizon])[0, : problem.dimension])
    return cost if np.abs(end / (problem.upper - problem.lower)).max() < 0.005 else np.inf


def run_as_guess(problem, feedback, start, horizon, coasting=0.0):
    """The feedback's run, after the plant has been left to itself for a while."""
    first = integrated(problem, lambda _: problem.holding, start, coasting)
    rest = integrated(problem, feedback, first.y[:-1, -1], horizon)
    times, states = np.r_[first.t, coasting + rest.t], np.hstack([first.y, rest.y])[:-1].T
    controls = [
        np.clip(feedback(x.copy()), *problem.control_bounds.T) if t > coasting else problem.holding
        for t, x in zip(times, states)
    ]
    return coasting + horizon, interpolated(times, np.hstack([states, controls]))
