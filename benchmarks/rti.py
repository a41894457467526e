"""A plant's real-time-iteration MPC as a C library, in double precision: CasADi's generated code, `rti.c` and DAQP.

It covers a delay, bounds on controls, convex constraints on the controls alone, constraints on the states alone, a cost
on the controls' changes, and previewed set-points that move the equilibrium's states in proportion and nothing else.
"""

import ctypes
import subprocess
from pathlib import Path
from typing import NamedTuple

import casadi as ca
import numpy as np
from closed_loop import BENCHMARKS, Feedback, excesses_of, generate

from ttgc.model.discrete_lqr import held

MOST_INTERVALS = 32
IMPLICIT = "midpoint", "Radau"
COMPILER = ["cc", "-O3", "-march=native", "-fno-math-errno", "-shared", "-fPIC"]
_CASADI = Path(ca.__file__).parent


class Mesh(NamedTuple):
    intervals: int
    horizon: float
    integrator: float | str  # RK4's longest step, or one of IMPLICIT, which take one step in each interval
    step_length: float = 1.0  # the share of each Gauss-Newton step that the plan takes; the control takes all of it
    margin: float = 0.01  # by which the plan backs off from a limit on the states, as a share of its room

    def widths(self, sample_time):
        """The first is the sample time, and the others grow linearly."""
        ramp = np.arange(self.intervals)
        return sample_time + max(self.horizon - self.intervals * sample_time, 0) * ramp / max(ramp.sum(), 1)


def dynamics(problem, x, u):
    return problem.dynamics_tape.expression(ca.vertcat(x, u))


def runge_kutta(problem, x, u, h):
    slopes = [dynamics(problem, x, u)]
    for share in (0.5, 0.5, 1):
        slopes.append(dynamics(problem, x + share * h * slopes[-1], u))
    return x + h / 6 * (slopes[0] + 2 * slopes[1] + 2 * slopes[2] + slopes[3])


def newton_system(residual, unknowns, y):
    """Transposed, since C reads it by rows."""
    return ca.horzcat(-ca.jacobian(residual, unknowns), ca.jacobian(residual, y), residual).T


def offsets_in(coordinates, problem, x):
    """The offset in other coordinates, scaled to agree with x - equilibrium to first order."""
    values = coordinates(problem, x)
    at_rest, slope = ca.Function("rest", [x], [values, ca.jacobian(values, x)])(problem.equilibrium)
    return ca.sparsify(ca.inv(slope)) @ (values - at_rest)


def shifts_of(problem):
    """(d, q): how the equilibrium moves with each set-point."""
    moved = problem.rest_at(problem.defaults + np.eye(len(problem.varying))).equilibrium
    return (moved - problem.equilibrium).T


class Limits(NamedTuple):
    """The limits on the states, as rows with two sides: floors + margin * rooms <= excesses[rows] <= -margin."""

    rows: list[int]
    floors: np.ndarray
    rooms: np.ndarray

    @staticmethod
    def of(problem):
        """An excess that falls in proportion as an earlier one rises is that one's lower side."""
        if not problem.has_margin:
            return Limits([], np.empty(0), np.empty(0))
        x = np.random.default_rng(0).uniform(problem.lower, problem.upper, (8, problem.dimension))
        used = 1 + problem.excesses(x, np.tile(problem.holding, (8, 1)), np.empty((8, 0)))
        rooms = {}
        for row in range(problem.constraints.hard, used.shape[1]):
            ratios = {other: -used[:, other] / used[:, row] for other in rooms}
            opposite = {other: each[0] for other, each in ratios.items() if np.ptp(each) < 1e-6 * each[0]}
            rooms |= opposite or {row: 1e30}
        sizes = np.array(list(rooms.values()))
        return Limits(list(rooms), -1 - sizes, sizes)

    def ends(self, margin):
        return np.r_[self.floors + margin * self.rooms, np.full(len(self.rows), -margin)]


def signatures_of(problem, coordinates, limits, is_stiff):
    """What rti.c calls. The cost must be quadratic in `coordinates(problem, x)`."""
    d, m, q = problem.dimension, len(problem.controls), len(problem.varying)
    x, u, h, inner, end, p, rates = (ca.SX.sym("input", size) for size in (d, m, 1, d, d, q, q))
    y = ca.vertcat(x, u)
    following = runge_kutta(problem, x, u, h)
    midpoint = x + h * dynamics(problem, (x + end) / 2, u) - end
    first, second = dynamics(problem, inner, u), dynamics(problem, end, u)
    radau = ca.vertcat(x + h * (5 * first - second) / 12 - inner, x + h * (3 * first + second) / 4 - end)

    excesses = ca.vertsplit(excesses_of(problem, x, u)) if problem.is_constrained else []
    on_states = ca.vertcat(*(excesses[row] for row in limits.rows), ca.SX(0, 1))
    # The curvature of the limits joins the Gauss-Newton Hessian, as in acados's convex-over-nonlinear constraints.
    curved = ca.vertcat(*excesses[: problem.constraints.hard], ca.SX(0, 1))
    multipliers = ca.SX.sym("multipliers", curved.numel())
    W = ca.SX.sym("W", d + m + q, d + m + q)
    moved = ca.sparsify(ca.DM(shifts_of(problem))) @ (p - problem.defaults) if q else 0
    residual = ca.vertcat(offsets_in(coordinates, problem, x) - moved, u - problem.holding, rates)
    J = ca.jacobian(residual, y)
    hessian = J.T @ W @ J + ca.hessian(ca.dot(multipliers, curved), y)[0]
    explicit = {} if is_stiff else {"linearised_step": ([x, u, h], [following, ca.jacobian(following, y)])}
    return explicit | {
        "plain_step": ([x, u, h], [following]),
        "midpoint_system": ([y, end, h], [newton_system(midpoint, end, y)]),
        "radau_system": ([y, inner, end, h], [newton_system(radau, ca.vertcat(inner, end), y)]),
        "stage": ([y, ca.vertcat(p, rates), W, multipliers], [hessian, J.T @ (W @ residual)]),
        "curved_limits": ([u], [curved, ca.jacobian(curved, u).T]),
        "state_limits": ([x], [on_states, ca.jacobian(on_states, x)]),
    }


def linearised(problem):
    """A, B and the running cost's weights, with the set-points' rates as further inputs after the controls."""
    A, B = problem.linearisation
    if not problem.varying:
        return A, B, problem.weights
    y, rates = ca.SX.sym("y", len(problem.weights)), ca.SX.sym("rates", len(problem.varying))
    cost = problem.signals.rate_cost.expression(ca.vertcat(y, problem.defaults, rates))
    added = ca.evalf(ca.hessian(cost, ca.vertcat(y, rates))[0]).full() / 2
    return A, np.hstack([B, -shifts_of(problem)]), np.pad(problem.weights, (0, rates.numel())) + added


def terminal_weights(problem, A, B, weights):
    """LQR's, about the cheapest state that keeps pace with the set-points."""
    d, size = problem.dimension, len(problem.weights)
    field = np.hstack([A, B])
    conditions = np.block([[weights[:size, :size], field[:, :size].T], [field[:, :size], np.zeros((d, d))]])
    steady = np.linalg.pinv(conditions) @ -np.vstack([weights[:size, size:], field[:, size:]])
    offsets = np.hstack([np.eye(d, size), -steady[:d]])
    return offsets.T @ problem.with_timing(None, 0.0).lqr[:d, :d] @ offsets


class Mpc:
    """For a sampled problem whose `Loop` is built in `folder`. If it `is_stiff`, RK4 is not compiled for the plan."""

    def __init__(self, problem, coordinates, is_stiff, folder):
        self.sample_time, self.limits = problem.sample_time, Limits.of(problem)
        self.linearised = linearised(problem)
        self.terminal = terminal_weights(problem, *self.linearised)
        change, (low, high) = problem.numbers.change, problem.control_bounds.T
        macros = {"CURVED": problem.constraints.hard, "LIMITS": len(self.limits.rows), "HAS_CHANGE": int(change.any())}
        macros |= {"MOST_INTERVALS": MOST_INTERVALS, "WINDOW": problem.signals.window, "IS_STIFF": int(is_stiff)}
        tables = {"HOLDING": problem.holding, "CONTROL_LOW": low, "CONTROL_HIGH": high, "CHANGE": change}
        generate("model", signatures_of(problem, coordinates, self.limits, is_stiff), macros, tables, folder)
        sources = ["model_functions.c", BENCHMARKS / "rti.c"]
        daqp = [f"-I{_CASADI}/include/daqp", f"-L{_CASADI}", f"-Wl,-rpath,{_CASADI}", "-ldaqp"]
        subprocess.run([*COMPILER, "-I.", *sources, *daqp, "-lm", "-o", "rti.so"], cwd=folder, check=True)
        self.library = ctypes.CDLL(str(folder / "rti.so"))

    def on(self, mesh):
        """Its feedback, until the next call. The weights are the cost's integral along the linearised plant."""
        widths = mesh.widths(self.sample_time)
        weights = np.array([*(held(*self.linearised, width)[1] for width in widths), self.terminal])
        rule = 1 + IMPLICIT.index(mesh.integrator) if mesh.integrator in IMPLICIT else 0
        steps = map(ctypes.c_double, (self.sample_time if rule else mesh.integrator, mesh.step_length))
        arrays = (each.ctypes for each in (widths, weights, self.limits.ends(mesh.margin)))
        if self.library.rti_set_mesh(mesh.intervals, rule, *steps, *arrays) < 0:
            raise RuntimeError(f"DAQP refused the QP of {mesh}.")
        return Feedback(self.library.rti_begin, self.library.rti_step)
