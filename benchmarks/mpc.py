"""Beside warm-started nonlinear MPC with CasADi's fatrop and IPOPT, in the same sampled loop.

MPC has multiple shooting with RK4, a piecewise constant control, and LQR's cost at the end. Its first interval is the
sample time, and later ones grow. It gets the cheapest horizon and mesh whose worst gap is within `SLACK` of ours.
"""

import signal
import sys
import time
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from itertools import product

import casadi as ca
import numpy as np
from measuring import header, row
from optimum import model_of
from published import plant, references

import ttgc

# The sample time, short beside the plant; the length of a run, after which LQR's cost counts;
# and MPC's longest RK4 step.
LOOPS = {"quadrotor": (0.004, 2.0, 0.2), "cart-pole": (0.002, 2.0, 0.1), "hicks": (0.25, 60.0, 0.5)}
INTERVALS, HORIZONS = (2, 3, 4, 6, 8, 12, 16, 24), (1, 2, 4)  # the horizons are in LQR's time constants
STARTS, SLACK, PATIENCE = 6, 1e-3, 2


def stepper(problem, parts):
    """(x, u, h) -> the next state and the cost, by RK4."""
    model, x, u, h = (
        model_of(problem),
        ca.SX.sym("x", problem.dimension),
        ca.SX.sym("u", len(problem.controls)),
        ca.SX.sym("h"),
    )
    y, step = ca.vertcat(x, 0), h / parts
    for _ in range(parts):
        slopes = [0]
        for share in (0, 0.5, 0.5, 1):
            slopes.append(ca.vertcat(*model((y + share * step * slopes[-1])[:-1], u)))
        y = y + step / 6 * (slopes[1] + 2 * slopes[2] + 2 * slopes[3] + slopes[4])
    return ca.Function("step", [x, u, h], [y[:-1], y[-1]])


class MPC:
    def __init__(self, problem, solver, loop, intervals, horizon):
        d, m, (hold, _, longest) = problem.dimension, len(problem.controls), loop
        growth = np.arange(intervals) / np.arange(intervals).sum()
        widths = hold + max(horizon * problem.time_constant - intervals * hold, 0) * growth
        start, w = ca.SX.sym("start", d), ca.SX.sym("w", intervals * (d + m) + d)
        cost, gaps = ca.bilin(problem.lqr, w[-d:] - problem.equilibrium), []
        for k, width in enumerate(widths):
            at = k * (d + m)
            following, spent = stepper(problem, int(np.ceil(width / longest)))(
                w[at : at + d], w[at + d : at + d + m], width
            )
            cost, gaps = cost + spent, [*gaps, w[at + d + m : at + 2 * d + m] - following, *[w[:d] - start] * (k == 0)]
        warm = {"print_level": 0, "tol": 1e-4, "mu_init": 1e-4, "max_iter": 200}
        options = {"print_time": False, "show_eval_warnings": False}
        if solver == "fatrop":
            options |= {"fatrop": warm, "structure_detection": "auto", "equality": [True] * (d * (intervals + 1))}
        else:
            options |= {"ipopt": warm | {"sb": "yes", "warm_start_init_point": "yes"}}
        self.solver = ca.nlpsol("mpc", solver, {"x": w, "p": start, "f": cost, "g": ca.vertcat(*gaps)}, options)
        free = np.full(d, np.inf)
        self.limits = {
            key: ca.DM(np.r_[np.tile(np.r_[sign * free, end], intervals), sign * free])
            for key, sign, end in zip(("lbx", "ubx"), (-1, 1), problem.limits.T)
        }
        self.problem, self.intervals, self.guess = problem, intervals, None

    def __call__(self, x):
        d, m = len(x), len(self.problem.controls)
        guess = self.guess or {"x0": np.r_[np.tile(np.r_[x, self.problem.holding], self.intervals), x]}
        found = self.solver(p=x, lbg=0, ubg=0, **self.limits, **guess)
        self.guess = {"x0": found["x"], "lam_x0": found["lam_x"], "lam_g0": found["lam_g"]}
        return found["x"][d : d + m].full().ravel()


def trial(name, problem, feedback, allowed=np.inf):
    """The costs and the times of the controls, or None as soon as a start's gap is beyond `allowed`."""
    (hold, length, _), step, costs, times = LOOPS[name], stepper(problem, 2), [], []
    starts, optimal, _ = references(name)
    for x, best in zip(starts[:STARTS], optimal):
        cost = 0.0
        if isinstance(feedback, MPC):
            feedback.guess = None
        for sample in range(round(length / hold)):
            signal.alarm(PATIENCE if isinstance(feedback, MPC) else 0)
            began = time.perf_counter()
            u = feedback(x)
            times += [time.perf_counter() - began] * bool(
                sample
            )  # the first solve is cold, and is not held against MPC
            x, spent = step(x, np.clip(u, *problem.limits.T), hold)
            x, cost = x.full().ravel(), cost + float(spent)
            if not cost < (1 + min(allowed, 1)) * best:
                return None
        costs.append(cost + (z := x - problem.equilibrium) @ problem.lqr @ z)
        if costs[-1] > (1 + allowed) * best:
            return None
    return np.array(costs), optimal[:STARTS], 1e6 * np.array(times)


def trial_of_mpc(name, solver, mesh, allowed):
    found = trial(name, problem := plant(name), MPC(problem, solver, LOOPS[name], *mesh), allowed)
    signal.alarm(0)
    return found


def apart(*arguments):
    """fatrop can loop for ever on a NaN. So a trial has a process of its own, which then ends by its alarm."""
    with ProcessPoolExecutor(1) as pool:
        try:
            return pool.submit(trial_of_mpc, *arguments).result()
        except BrokenExecutor:
            return None


if __name__ == "__main__":
    header("plant", "controller", "worst gap", "median, µs", "worst, µs", "median against ours")
    for name in sys.argv[1:] or LOOPS:
        problem = plant(name)
        (controller := ttgc.synthesize(problem).controller)(problem.upper.copy())
        costs, optimal, ours = trial(name, problem, controller)
        row(name, "ttgc", f"{max(costs / optimal - 1):.2%}", f"{np.median(ours):.1f}", f"{ours.max():.0f}", "")
        allowed = max(costs / optimal - 1) + SLACK
        for mesh in product(INTERVALS, HORIZONS):
            if found := apart(name, "fatrop", mesh, allowed):
                break
        else:
            row("", "no mesh matches our gap", "", "", "", "")
        for solver in ("fatrop", "ipopt") if found else ():
            found = found if solver == "fatrop" else apart(name, solver, mesh, np.inf)
            label = f"{solver}, {mesh[0]} intervals over {mesh[1] * problem.time_constant:.2g}"
            if found is None:
                row("", label, "loses a start", "", "", "")
                continue
            costs, optimal, times = found
            row(
                "",
                label,
                f"{max(costs / optimal - 1):.2%}",
                round(np.median(times)),
                round(times.max()),
                f"{np.median(times) / np.median(ours):.0f}×",
            )
