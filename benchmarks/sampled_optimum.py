"""Optima and runs of sampled loops by CasADi and IPOPT. Nothing here uses ttgc's path solver or its compiled runs."""

import casadi as ca
import numpy as np
from optimum import model_of


def sample_map(problem, steps):
    """(x, last, u) -> the next state, the sample's cost, and the excesses (c, points) at and between the samples."""
    d, m = problem.dimension, len(problem.controls)
    x, last, u = ca.SX.sym("x", d), ca.SX.sym("last", m), ca.SX.sym("u", m)
    model, constraints = model_of(problem), problem.constraints.tape
    rooms = -constraints(np.r_[problem.equilibrium, problem.holding][None])[0]
    state, cost, excesses = x, ca.bilin(problem.numbers.change, u - last), []
    for control, time in ((last, problem.delay), (u, problem.sample_time - problem.delay)):
        count = 1 if problem.loop.discrete else int(np.ceil(steps * time / problem.sample_time))
        for _ in range(count if time else 0):
            h, slopes = time / count, [model(state, control)]
            if problem.loop.discrete:
                state, cost = state + slopes[0][0], cost + slopes[0][1]
            else:
                for share in (0.5, 0.5, 1):
                    slopes.append(model(state + share * h * slopes[-1][0], control))
                rates, running = (h / 6 * (a + 2 * b + 2 * c + e) for a, b, c, e in zip(*slopes))
                state, cost = state + rates, cost + running
            excesses.append(constraints.expression(ca.vertcat(state, control)) / rooms)
    return ca.Function("sample", [x, last, u], [state, cost, ca.horzcat(*excesses)], {"cse": True})


class Shooting:
    """Multiple shooting over every sample, with LQR's cost at the end."""

    def __init__(self, problem, samples, steps, tol=1e-6):
        self.problem, self.samples = problem, samples
        d, m, hard = problem.dimension, len(problem.controls), problem.constraints.hard
        self.units = np.r_[problem.upper - problem.lower, np.ptp(problem.control_box, axis=0)] / 2
        self.rest = np.r_[problem.equilibrium, problem.holding]
        first, scale, unknowns = ca.SX.sym("start", d), ca.SX.sym("scale"), ca.SX.sym("y", d + m, samples)
        nodes = ca.horzcat(ca.vertcat(first, problem.holding), self.rest + ca.diag(self.units) @ unknowns)  # [x | last]
        ends, costs, excesses = sample_map(problem, steps).map(samples)(nodes[:d, :-1], nodes[d:, :-1], nodes[d:, 1:])
        cost = ca.sum2(costs) + ca.bilin(problem.lqr, (nodes[:, -1] - self.rest)[: problem.order])
        rows = [(ca.diag(1 / self.units[:d]) @ (ends - nodes[:d, 1:]), 0, 0)]
        rows.append((excesses[hard:, :], -np.inf, -float(problem.numbers.margin)))
        rows.append(
            (excesses[:hard, :: excesses.shape[1] // samples][:, :samples], -np.inf, 0) if hard else (ca.SX(0, 1), 0, 0)
        )
        for j in np.flatnonzero(np.isfinite(problem.numbers.rate_limits)).tolist():
            rows.append(
                (ca.diff(nodes[d + j, :], 1, 1) / (problem.numbers.rate_limits[j] * problem.sample_time), -1, 1)
            )
        program = {
            "x": ca.vec(unknowns),
            "p": ca.vertcat(first, scale),
            "f": cost / scale,
            "g": ca.veccat(*(row[0] for row in rows)),
        }
        quiet = {"print_level": 0, "sb": "yes", "tol": tol, "max_iter": 300, "mu_strategy": "adaptive"}
        self.solver = ca.nlpsol(
            "path", "ipopt", program, {"ipopt": quiet, "print_time": False, "show_eval_warnings": False}
        )
        self.limits = {}
        for side, name in enumerate(("lb", "ub")):
            ends = np.r_[np.full(d, (-np.inf, np.inf)[side]), problem.control_bounds[:, side]]
            self.limits[name + "x"] = np.tile((ends - self.rest) / self.units, samples)
            self.limits[name + "g"] = np.concatenate([np.full(row[0].numel(), row[1 + side]) for row in rows])

    def __call__(self, start, guess=None):
        """The cost. A guess has a row [x | the control that led there] for each sample; by default it is a decay."""
        problem, offset = self.problem, np.r_[start - self.problem.equilibrium, 0 * self.problem.holding]
        if guess is None:
            guess = self.rest + np.outer(np.exp(-6 * np.arange(1, self.samples + 1) / self.samples), offset)
            guess[:, problem.dimension :] += 1e-3 * self.units[problem.dimension :]  # off the corner of a norm
        scale = offset[: problem.order] @ problem.lqr @ offset[: problem.order]
        found = self.solver(x0=((guess - self.rest) / self.units).ravel(), p=np.r_[start, scale], **self.limits)
        return float(found["f"]) * scale if self.solver.stats()["success"] else np.inf


def as_guess(problem, paths, row, samples):
    """One of ttgc's paths, interpolated to every sample."""
    times = problem.sample_time * np.arange(1, samples + 1)
    own = np.r_[paths.times[row], paths.times[row, -1] + problem.time_constant]
    states = np.vstack([paths.states[row, :, : problem.dimension], problem.equilibrium])
    controls = np.vstack([paths.controls[row], problem.holding])
    columns = [np.interp(times, own, each) for each in states.T]
    return np.column_stack(columns + [np.interp(times - problem.sample_time, own, each) for each in controls.T])


def sampled_run(problem, feedback, start, samples, sample):
    """The cost of a run, infinite unless it settles, and its worst excess. `sample` is from `sample_map`."""
    x, last, cost, worst = np.array(start), problem.holding.copy(), 0.0, -1.0
    half_widths = (problem.upper - problem.lower) / 2
    for _ in range(samples):
        u = feedback(x, last=last)
        x, spent, excesses = (part.full() for part in sample(x, last, u))
        x, last, cost = x.ravel(), u, cost + spent.item()
        worst = max(worst, excesses[problem.constraints.hard :].max(initial=-1))
        if not 1e-6 < (size := np.abs(problem.offsets(x) / half_widths).max()) < 1e3:
            break
    return cost if size <= 0.01 else np.inf, worst
