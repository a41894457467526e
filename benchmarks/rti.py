"""A plant and its real-time-iteration MPC as one C library: CasADi's generated code, `rti.c`, `mpc_loop.c` and DAQP.

It covers a delay, bounds on controls and states, and convex constraints on the controls alone.
"""

import ctypes
import subprocess
from pathlib import Path
from typing import NamedTuple

import casadi as ca
import numpy as np
import scipy.linalg
from optimum import model_of

from ttgc.model.discrete_lqr import held

MOST_INTERVALS = 24
COMPILER = ["cc", "-O3", "-march=native", "-fno-math-errno", "-shared", "-fPIC"]
_CASADI = Path(ca.__file__).parent
_CALLS = """#include "generated.h"
#define IN(...) (const double *[]){__VA_ARGS__}
#define OUT(...) (double *[]){__VA_ARGS__}
#define CALL(function, inputs, outputs) function(inputs, outputs, 0, 0, 0)
"""


class Mesh(NamedTuple):
    intervals: int
    horizon: float
    longest_step: float  # of RK4
    step_length: float = 1.0  # the share of each Gauss-Newton step that the plan takes; the control takes all of it

    def widths(self, sample_time):
        """The first is the sample time, and the others grow linearly."""
        ramp = np.arange(self.intervals)
        return sample_time + max(self.horizon - self.intervals * sample_time, 0) * ramp / max(ramp.sum(), 1)


def runge_kutta(problem, x, u, h):
    """The state after one step of RK4, and the step's cost."""
    model = model_of(problem)
    slopes = [model(x, u)]
    for share in (0.5, 0.5, 1):
        slopes.append(model(x + share * h * slopes[-1][0], u))
    change, cost = (h / 6 * (a + 2 * b + 2 * c + d) for a, b, c, d in zip(*slopes))
    return x + change, cost


def excesses_of(problem, x, u):
    """-1 at the equilibrium and 0 at the limit. The rows on controls alone come first."""
    if not problem.is_constrained:
        return ca.SX(0, 1)
    constraints = problem.constraints.tape
    rooms = -constraints(np.r_[problem.equilibrium, problem.holding][None])[0]
    return constraints.expression(ca.vertcat(x, u)) / rooms


def offsets_in(coordinates, problem, x):
    """The offset in other coordinates, scaled to agree with x - equilibrium to first order."""
    values = coordinates(problem, x)
    at_rest, slope = ca.Function("rest", [x], [values, ca.jacobian(values, x)])(problem.equilibrium)
    return ca.sparsify(ca.inv(slope)) @ (values - at_rest)


def functions_of(problem, coordinates):
    """What the C files call. The cost must be quadratic in `coordinates(problem, x)`."""
    x = ca.SX.sym("x", problem.dimension)
    u = ca.SX.sym("u", len(problem.controls))
    y = ca.vertcat(x, u)
    h = ca.SX.sym("h")
    following, cost = runge_kutta(problem, x, u, h)

    spent, worst = ca.SX.sym("spent"), ca.SX.sym("worst")
    tally = ca.vertcat(following, spent + cost, ca.mmax(ca.vertcat(worst, excesses_of(problem, following, u))))

    # The curvature of the limits joins the Gauss-Newton Hessian, as in acados's convex-over-nonlinear constraints.
    curved = ca.vertcat(*ca.vertsplit(excesses_of(problem, x, u))[: problem.constraints.hard], ca.SX(0, 1))
    multipliers = ca.SX.sym("multipliers", curved.numel())
    W = ca.SX.sym("W", y.numel(), y.numel())
    residual = ca.vertcat(offsets_in(coordinates, problem, x), u - problem.holding)
    J = ca.jacobian(residual, y)
    hessian = J.T @ W @ J + ca.hessian(ca.dot(multipliers, curved), y)[0]

    signatures = {
        "plant_step": ([ca.vertcat(x, spent, worst), u, h], [tally]),
        "plain_step": ([x, u, h], [following]),
        "linearised_step": ([x, u, h], [following, ca.jacobian(following, y)]),
        "stage": ([y, W, multipliers], [hessian, J.T @ (W @ residual)]),
        "curved_limits": ([u], [curved, ca.jacobian(curved, u).T]),
    }
    return [
        ca.Function(name, inputs, [ca.densify(each) for each in outputs], {"cse": True})
        for name, (inputs, outputs) in signatures.items()
    ]


def header_of(problem, plant_steps):
    """model.h. The states' bounds keep the same margin as the optimum does."""
    numbers = problem.numbers
    bounded = np.flatnonzero(np.isfinite(numbers.low) | np.isfinite(numbers.high))
    low, high = (
        problem.equilibrium + (1 - numbers.margin) * (bound - problem.equilibrium)
        for bound in (numbers.low, numbers.high)
    )
    macros = {
        "D": problem.dimension,
        "M": len(problem.controls),
        "CURVED": problem.constraints.hard,
        "BOUNDED": len(bounded),
        "MOST_INTERVALS": MOST_INTERVALS,
        "SAMPLE_TIME": float(problem.sample_time),
        "DELAY": float(problem.delay),
        "PLANT_STEP": problem.sample_time / plant_steps,
    }
    tables = {
        "double EQUILIBRIUM": problem.equilibrium,
        "double HOLDING": problem.holding,
        "double HALF_WIDTHS": (problem.upper - problem.lower) / 2,
        "double CONTROL_LOW": problem.control_bounds[:, 0],
        "double CONTROL_HIGH": problem.control_bounds[:, 1],
        "double STATE_LOW": low,
        "double STATE_HIGH": high,
        "int BOUNDED_STATES": np.r_[bounded, 0],  # C has no empty arrays
    }
    lines = [f"#define {name} {value}" for name, value in macros.items()]
    for name, table in tables.items():
        lines.append(f"static const {name}[] = {{{', '.join(map(str, np.clip(table, -1e30, 1e30)))}}};")
    return _CALLS + "\n".join(lines) + "\n"


def build(problem, coordinates, plant_steps, folder):
    """The library for a sampled problem. Its plant takes `plant_steps` steps of RK4 in a sample."""
    generator = ca.CodeGenerator("generated.c", {"with_header": True})
    for function in functions_of(problem, coordinates):
        generator.add(function)
    generator.generate(f"{folder}/")
    (folder / "model.h").write_text(header_of(problem, plant_steps))
    sources = ["generated.c", Path(__file__).with_name("rti.c"), Path(__file__).with_name("mpc_loop.c")]
    daqp = [f"-I{_CASADI}/include/daqp", f"-L{_CASADI}", f"-Wl,-rpath,{_CASADI}", "-ldaqp"]
    subprocess.run([*COMPILER, "-I.", *sources, *daqp, "-lm", "-o", "rti.so"], cwd=folder, check=True)
    return ctypes.CDLL(str(folder / "rti.so"))


def set_mesh(library, problem, mesh):
    """The weights are the cost's integral over each interval along the linearised plant, and then LQR's."""
    widths = mesh.widths(problem.sample_time)
    stages = [held(*problem.linearisation, problem.weights, width)[1] for width in widths]
    undelayed = problem.with_timing(None, 0.0)
    weights = np.array([*stages, scipy.linalg.block_diag(undelayed.lqr, 0 * problem.R)])
    steps = map(ctypes.c_double, (mesh.longest_step, mesh.step_length))
    if library.rti_set_mesh(mesh.intervals, widths.ctypes, *steps, weights.ctypes) < 0:
        raise RuntimeError(f"DAQP refused the QP of {mesh}.")
