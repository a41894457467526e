"""`ttgc fit` on the plants with sensors and disturbances. CasADi runs each plant through ten reference scenarios.

The rival is the third release's controller behind an extended Kalman filter with the best of five drifts.
Arguments name plants, or are flags of the fit. `--keep=FOLDER` keeps the runs there.
"""

import ctypes
import json
import subprocess
from functools import partial
from pathlib import Path
from typing import NamedTuple

import casadi as ca
import numpy as np
from measuring import best_times, header, row
from published import EXAMPLES, REFERENCES, fit, measure_each

from ttgc.control.controller import law_of
from ttgc.export.c_source import c_source
from ttgc_storage import load_controller

SENSORS = [
    "pendulum-angle", "cart-pole-encoders", "cstr-feed", "tanks-two-gauges", "two-mass-drive", "discs",
    "quadrotor-wind",
]  # fmt: skip
STEPS = 16  # of RK4 in each sample
REPLAY = """#include "controller.h"
void replay(int samples, int seen, int told, int ahead, const double *inputs, const double *sent, double *u)
{
    ttgc_state state;
    ttgc_start(&state);
    for (int k = 0; k < samples; k++, inputs += seen + told + ahead, u += TTGC_CONTROLS) {
        ttgc_update(&state, inputs, told ? inputs + seen : 0, ahead ? inputs + seen + told : 0, u);
        ttgc_applied(&state, sent + k * TTGC_CONTROLS); /* the measurements answer to Python's controls */
    }
}
"""


class Run(NamedTuple):
    cost: float
    excess: float
    offset: float
    inputs: np.ndarray  # [y | p | the window] at each sample
    controls: np.ndarray


def sample_map(problem):
    """(x, last, u, p) -> the next state, the sample's cost and its worst excess. The delay is at most a sample."""
    d, m, family = problem.dimension, len(problem.controls), problem.family
    x, last, u, p = map(ca.SX.sym, "xlup", (d, m, m, len(problem.varying)))
    rest, weights = family.rest.expression(p)[: d + m], family.weights.expression(p)

    def slope(state, control):
        point = ca.vertcat(state[:d], control)
        return ca.vertcat(family.dynamics.expression(ca.vertcat(point, p)), ca.bilin(weights, point - rest))

    state, worst = ca.vertcat(x, ca.bilin(problem.numbers.change, u - last)), -1
    for control, time in ((last, problem.delay), (u, problem.sample_time - problem.delay)):
        for _ in range(count := int(np.ceil(STEPS * time / problem.sample_time))):
            slopes = [slope(state, control)]
            for share in (0.5, 0.5, 1):
                slopes.append(slope(state + share * time / count * slopes[-1], control))
            state = state + time / count / 6 * (slopes[0] + 2 * slopes[1] + 2 * slopes[2] + slopes[3])
            if problem.is_constrained:
                worst = ca.fmax(worst, ca.mmax(problem.excess_tape.expression(ca.vertcat(state[:d], control, p))))
    return ca.Function("sample", [x, last, u, p], [state[:d], state[d], worst], {"cse": True})


def run(controller, sample, scenario, samples, seed):
    """Without a seed there is no noise."""
    problem = controller.problem
    told, columns, window = len(problem.signals.told), list(problem.signals.previewed), problem.signals.window
    steps = np.array(scenario["steps"])
    signals = steps[np.searchsorted(steps[:, 0], np.arange(samples + window), "right") - 1, 1:]
    noise = np.random.default_rng(seed).normal(size=(samples, len(problem.sensors.names))) * (seed is not None)
    x = np.array(scenario["start"])
    last = problem.rest_at(np.r_[signals[0, :told], problem.defaults[told:]][None]).holding[0]
    running, cost, worst, log = controller.start(), 0.0, -1.0, []
    for k, p in enumerate(signals[:samples]):
        y = problem.sensors.tape(np.r_[x, p][None]).ravel() + problem.sensors.noise * noise[k]
        ahead = signals[k + 1 : k + 1 + window, columns]
        u = running.step(y, p[:told], ahead=ahead if window else None)
        x, spent, excess = (part.full().ravel() for part in sample(x, last, u, p))
        cost, worst, last = cost + spent[0], max(worst, excess[0]), u
        log.append((np.r_[y, p[:told], ahead.ravel()], u, x))
    inputs, controls, states = map(np.array, zip(*log))
    rest = problem.rest_at(signals[samples - 1][None])
    z = problem.loop_offsets(np.r_[x, last][None, : problem.order], rest)[0]
    offsets = 2 * (states[-samples // 12 :].mean(axis=0) - rest.equilibrium) / (problem.upper - problem.lower)
    return Run(cost + z @ problem.regulator_at(signals[samples - 1]).P @ z, worst, abs(offsets).max(), inputs, controls)


def in_c(controller, runs, folder):
    """The mean microseconds of an update in double precision, and how far C strays from Python, in half-ranges."""
    problem = controller.problem
    folder.mkdir(exist_ok=True)
    for name, text in (c_source(law_of(controller)).files | {"replay.c": REPLAY}).items():
        Path(folder, name).write_text(text)
    command = ["cc", "-std=c99", "-O2", "-shared", "-fPIC", "replay.c", "controller.c", "-lm", "-o", "replay.so"]
    subprocess.run(command, cwd=folder, check=True)
    library = ctypes.CDLL(str(folder / "replay.so"))
    sizes = len(problem.sensors.names), len(problem.signals.told), problem.signals.window * len(problem.signals.columns)
    controls = np.empty((len(runs), *runs[0].controls.shape))

    def replay(number):
        each = runs[number]
        library.replay(len(each.controls), *sizes, each.inputs.ctypes, each.controls.ctypes, controls[number].ctypes)

    seconds = best_times(*(partial(replay, number) for number in range(len(runs)))).sum()
    stray = abs(controls - [each.controls for each in runs]) / np.ptp(problem.control_box, axis=0) * 2
    return f"{1e6 * seconds / np.prod(controls.shape[:2]):.2f}", f"{stray.max():.0e}"


def measure(name, out, flags):
    summary = fit(EXAMPLES / f"{name}.toml", out, *flags)
    controller = load_controller(out)
    table = json.loads((REFERENCES / f"{name}.json").read_text())
    sample, scenarios = sample_map(controller.problem), table["scenarios"]
    noisy = [run(controller, sample, each, table["samples"], seed) for seed, each in enumerate(scenarios)]
    quiet = [run(controller, sample, each, table["samples"], None) for each in scenarios]
    estimator = law_of(controller).estimator
    worst = max(each.excess for each in noisy + quiet)
    row(
        name,
        f"{sum(each.cost for each in noisy) / sum(each['rival'] for each in scenarios):.2f}",
        f"{worst:+.1%}" if controller.problem.is_constrained else "",
        f"{max(each.offset for each in quiet):.2%}",
        "extended" if estimator.tuning.is_extended else "frozen",
        ", ".join(f"{share:.0%}" for share in estimator.back_offs if share),
        *in_c(controller, noisy, out / "c"),
        summary["status"],
        f"{summary['peak'] / 1e9:.1f}",
        round(summary["wall"]),
    )


if __name__ == "__main__":
    header(
        "plant", "cost over the rival's", "worst excess", "offset", "Jacobian", "back-offs", "µs in C", "C strays",
        "exit", "GB", "seconds",
    )  # fmt: skip
    measure_each(measure, SENSORS, "tanks-two-gauges")
