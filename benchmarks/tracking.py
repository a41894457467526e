"""`ttgc fit` on the plants with preview, judged by CasADi's runs of the reference scenarios.

Each scenario has a `start`, the `signals` at each sample, the `optimal` cost by IPOPT to one who knows them all, and
the cost of the `rival`: MPC with the same window, solved to convergence at every sample.

Arguments name plants, or are flags of the fit. `--keep=FOLDER` keeps the runs there.
"""

import json
from collections import deque

import casadi as ca
import numpy as np
from measuring import best_times, header, row
from published import EXAMPLES, REFERENCES, fit, measure_each, plant

import ttgc
from ttgc.control.loop_law import LoopLaw
from ttgc_storage import load_controller

TRACKING = ["cart-pole-moves", "quadrotor-path", "race-track", "tanks-schedule"]
STEPS = 16  # of RK4 in each sample


def scenarios(name):
    return json.loads((REFERENCES / f"{name}.json").read_text())["scenarios"]


def sample_map(problem):
    """(x, the control that still acts, the next, p, the signals' rates) -> the next x, the cost, the worst excess."""
    d, m, family, signals = problem.dimension, len(problem.controls), problem.family, problem.signals
    sizes = d, m, m, len(problem.varying), len(signals.previewed)
    x, last, u, p, rates = (ca.SX.sym("input", size) for size in sizes)
    rest, weights = family.rest.expression(p)[: d + m], family.weights.expression(p)

    def model(state, control):
        point = ca.vertcat(state[:d], control, p)
        cost = ca.bilin(weights, point[: d + m] - rest)
        cost += family.extra.expression(point) if family.extra else 0
        cost += signals.rate_cost.expression(ca.vertcat(point, rates)) if signals.rate_cost else 0
        return ca.vertcat(family.dynamics.expression(point), cost)

    state, excesses = ca.vertcat(x, ca.bilin(problem.numbers.change, u - last)), [-1]
    for control, time in ((last, problem.loop.delay), (u, problem.sample_time - problem.loop.delay)):
        count = int(np.ceil(STEPS * time / problem.sample_time))
        for _ in range(count):
            h, slopes = time / count, [model(state, control)]
            for share in (0.5, 0.5, 1):
                slopes.append(model(state + share * h * slopes[-1], control))
            state += h / 6 * (slopes[0] + 2 * slopes[1] + 2 * slopes[2] + slopes[3])
            excesses.append(problem.excess_tape.expression(ca.vertcat(state[:d], control, p)))
    outputs = [state[:d], state[d], ca.mmax(ca.vertcat(*excesses))]
    return ca.Function("sample", [x, last, u, p, rates], outputs, {"cse": True})


def windows(problem, signals):
    """For each sample, the previewed signals of the samples after it."""
    rows = np.arange(len(signals))[:, None] + 1 + np.arange(problem.signals.window)
    return np.ascontiguousarray(signals[np.minimum(rows, len(signals) - 1)][:, :, problem.signals.previewed])


def run(problem, sample, controller, scenario):
    """The cost with LQR's value at the end, the worst excess, the offset that remains, and the states."""
    signals = np.array(scenario["signals"])
    rest = problem.rest_at(signals)
    under_way = deque([rest.holding[0]] * (problem.dead_samples + 1))
    running = controller.start()
    states, cost, excess = [np.array(scenario["start"])], 0.0, -1.0
    for p, ahead in zip(signals, windows(problem, signals)):
        under_way.append(running.step(states[-1], p, ahead=ahead))
        rates = (ahead[0] - p[list(problem.signals.previewed)]) / problem.sample_time
        x, spent, worst = sample(states[-1], under_way.popleft(), under_way[0], p, rates)
        states.append(x.full().ravel())
        cost, excess = cost + float(spent), max(excess, float(worst))
    end = np.r_[states[-1] - rest.equilibrium[-1], under_way[0] - rest.holding[-1]][: problem.order]
    offset = np.mean(states[-len(signals) // 12 :], axis=0) - rest.equilibrium[-1]
    cost += end @ problem.regulator_at(signals[-1]).P @ end
    return cost, excess, np.abs(2 * offset / (problem.upper - problem.lower)).max(), np.array(states)


def judged(name, controller):
    """The cost over the rival's at the median and at worst, the scenarios that keep the limits, the largest offset."""
    problem = plant(name)
    sample = sample_map(problem)
    costs, excesses, offsets, _ = zip(*(run(problem, sample, controller, each) for each in scenarios(name)))
    gaps = np.array(costs) / [each["rival"] for each in scenarios(name)] - 1
    kept = f"{sum(excess <= 0 for excess in excesses)} of {len(gaps)}"
    return f"{np.median(gaps):+.2%}", f"{gaps.max():+.2%}", kept, f"{max(offsets):.2%}"


def update_time(name, controller):
    """The mean over the first scenario."""
    problem, scenario = plant(name), scenarios(name)[0]
    signals = np.array(scenario["signals"])
    inputs = list(zip(run(problem, sample_map(problem), controller, scenario)[3], signals, windows(problem, signals)))

    def updates():
        running = controller.start()
        for y, p, ahead in inputs:
            running.step(y, p, ahead=ahead)

    return best_times(updates)[0] / len(inputs)


def measure(name, out, flags):
    fitted = fit(EXAMPLES / f"{name}.toml", out, *flags)
    controller = load_controller(out)
    row(
        name,
        *judged(name, controller),
        *judged(name, ttgc.Controller(LoopLaw.lqr(plant(name))))[:3],
        fitted["stop_reason"],
        fitted["paths"],
        f"{fitted['peak'] / 1e9:.1f}",
        f"{1e6 * update_time(name, controller):.1f}",
        round(fitted["wall"]),
    )


if __name__ == "__main__":
    header(
        "plant", "median gap", "worst gap", "limits kept", "offset", "LQR's median", "LQR's worst", "LQR's limits",
        "stop", "paths", "GB", "µs", "seconds",
    )  # fmt: skip
    measure_each(measure, TRACKING, "race-track")
