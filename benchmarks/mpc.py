"""ttgc's exported C beside real-time-iteration MPC in C, in one closed loop, from every reference start.

    python benchmarks/mpc.py [PLANT ...] [--fits=DIR] [--search]

`--fits` keeps the controllers in DIR, and reuses those that are there. `--search` chooses MPC's meshes anew, and prints
those that are good enough. `rti.c` has the method. MPC's time is that of its preparation and its feedback phase
together; the iterations that converge its first plan are not counted.

Both sides are timed alike, by making their runs' calls again. The median is over means of a few consecutive calls,
since reading the clock can take as long as a call. For the worst, each call is timed alone.
"""

import argparse
import tempfile
from collections.abc import Callable
from itertools import product
from pathlib import Path
from typing import NamedTuple

import casadi as ca
import numpy as np
from closed_loop import KEPT, Loop, exported, gap_of, percent, two_digits
from measuring import header, row
from rti import COMPILER, IMPLICIT, Mesh, Mpc
from small_c import kept_fit, write_c

GAP = 0.01  # at the 90th percentile, as a default fit is asked for
INTERVALS = (1, 2, 3, 4, 5, 6, 8, 10, 12, 16, 20, 24, 32)
HORIZONS = (0.125, 0.25, 0.5, 1, 2, 4)  # in LQR's time constants
STEP_LENGTHS = (1.0, 0.5)  # full steps make the cart-pole's plan oscillate
MARGINS = (0.01, 0.02, 0.03)
TIED = 1.1
BLOCK = 8
REPEATS = 5


def states(problem, x):
    return x


def fluxes(problem, x):
    """The motor's cost is a sum of squares in these."""
    p = problem.parameters
    i_d, i_q = ca.vertsplit(x)
    direct = p["a1"] * i_d + p["a4"] * ca.exp(p["a2"] * i_q**2) * ca.atan(p["a3"] * i_d)
    quadrature = p["b1"] * i_q + p["b2"] * ca.exp(-(i_d**2) / 72) * ca.atan(i_q)
    return ca.vertcat(direct, quadrature)


class Case(NamedTuple):
    mesh: Mesh  # as --search chose it
    steps: tuple[float, ...]  # the lengths of MPC's RK4 step that the search tries, beside the implicit rules
    hold: float | None = None  # the sample time of both sides, for a problem in continuous time
    coordinates: Callable = states  # in which the cost is quadratic
    horizons: tuple[float, ...] = ()  # for the search, where LQR's time constant is no guide


_MOTOR_STEPS = (0.0008, 0.0004, 0.0002)
CASES = {
    "quadrotor": Case(Mesh(3, 0.23, 0.4), (0.4,), hold=0.004),
    "cart-pole": Case(Mesh(12, 0.4, "Radau", 0.5), (0.1,), hold=0.002),
    "cart-pole-50hz": Case(Mesh(16, 0.32, "midpoint"), (0.1,)),
    "motor": Case(Mesh(3, 0.0024, 0.0004), _MOTOR_STEPS, coordinates=fluxes),
    "motor-circle": Case(Mesh(3, 0.0024, "midpoint"), _MOTOR_STEPS, coordinates=fluxes),
    "tanks-brim": Case(Mesh(1, 5, "midpoint"), (100,)),
    "quadrotor-40hz": Case(Mesh(3, 0.45, 0.4), (0.4,)),
    "burgers-16": Case(Mesh(6, 4.7, "midpoint"), (), hold=0.02, horizons=(2.4, 4.7, 6, 7)),  # too stiff for RK4
    "cart-pole-track": Case(Mesh(6, 0.12, "midpoint", 0.5), (0.2,)),
    "race-car": Case(Mesh(2, 0.1, 0.2, 0.5), (0.2,), horizons=(0.1, 0.2, 0.3, 0.5, 1)),
    "lane-change": Case(Mesh(5, 1.5, "Radau", 1, 0.02), (0.05, 0.034), horizons=(1, 1.5, 2, 3)),
    "quadrotor-path": Case(Mesh(8, 0.8, 0.4), (0.4,), horizons=(0.25, 0.4, 0.6, 0.8, 1.1)),
}


def meshes_of(problem, intervals, case):
    """The uniform mesh of samples, and those that reach further."""
    shortest = intervals * problem.sample_time
    longer = case.horizons or [share * problem.time_constant for share in HORIZONS]
    horizons = [shortest, *(horizon for horizon in longer if horizon > 1.1 * shortest and intervals > 1)]
    rounded = [float(f"{horizon:.2g}") for horizon in horizons]
    margins = MARGINS if problem.has_margin else MARGINS[:1]
    return [Mesh(intervals, *choice) for choice in product(rounded, IMPLICIT + case.steps, STEP_LENGTHS, margins)]


def good_runs(loop, feedback, trials):
    """The runs, if all succeed and meet GAP. A trial that goes badly moves to the front, to end the next try sooner."""
    runs = []
    for trial in trials.copy():
        runs.append(run := loop.run(feedback, trial))
        if not run.succeeds or run.gap > GAP:
            trials.sort(key=lambda each, bad=trial: each is not bad)
        if not run.succeeds or sum(each.gap > GAP for each in runs) > len(trials) // 10:
            return None
    return runs


def search(loop, mpc, case):
    """The quickest good mesh, among the fewest intervals that have one and the next count. Ties go to the gap."""
    times, gaps, trials = {}, {}, loop.trials.copy()
    for intervals in INTERVALS:
        is_last = bool(times)
        for mesh in meshes_of(loop.problem, intervals, case):
            if runs := good_runs(loop, feedback := mpc.on(mesh), trials):
                times[mesh] = np.median(*loop.times([(feedback, runs[:3])], BLOCK, 3))
                gaps[mesh] = gap_of(runs)
                print(f"{mesh}: gap {percent(gaps[mesh])}, {times[mesh]:,.0f} ns", flush=True)
        if is_last:
            break
    tied = [mesh for mesh in times if times[mesh] <= TIED * min(times.values())]
    return min(tied, key=gaps.get, default=case.mesh)


def label_of(mesh):
    rule = mesh.integrator if mesh.integrator in IMPLICIT else "RK4"
    return f"MPC, double, N = {mesh.intervals} over {mesh.horizon:g} s, {rule}"


def quality(runs, problem):
    gaps, excess = [run.gap for run in runs], max(run.excess for run in runs)
    passed = percent(excess) if excess > KEPT else "none"
    settled = f"{np.isfinite(gaps).sum()} of {len(runs)}"
    return settled, percent(gap_of(runs)), percent(max(gaps)), passed if problem.is_constrained else ""


def compare(name, fits, folder, searching):
    """Prints the plant's rows. Returns MPC's time over ours: [median, worst] by [single, double]."""
    case = CASES[name]
    loop = Loop(name, folder, case.hold)
    mpc = Mpc(loop.problem, case.coordinates, not case.steps, folder)
    mesh = search(loop, mpc, case) if searching else case.mesh
    kept_fit(name, fits)
    feedbacks = {}
    for precision, real in (("single", "float"), ("double", "double")):
        write_c(fits / name, folder / precision, single=real == "float")
        feedbacks[f"ttgc, {precision}"] = exported(folder / precision, real, COMPILER, bool(loop.problem.varying))
    feedbacks[repr(mesh) if searching else label_of(mesh)] = mpc.on(mesh)
    sides = [(feedback, loop.runs(feedback)) for feedback in feedbacks.values()]
    medians = np.array([np.median(times) for times in loop.times(sides, BLOCK, REPEATS)])
    worst = np.array([times.max() for times in loop.times(sides, 1, REPEATS)])
    for k, (label, (_, runs)) in enumerate(zip(feedbacks, sides)):
        ratios = [f"{two_digits(times[-1] / times[k])}×" if k < 2 else "" for times in (medians, worst)]
        microseconds = (two_digits(times[k] / 1e3) for times in (medians, worst))
        row("" if k else name, label, *quality(runs, loop.problem), *microseconds, *ratios)
    return medians[-1] / medians[:-1], worst[-1] / worst[:-1]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("plants", nargs="*", default=list(CASES), help=", ".join(CASES))
    parser.add_argument("--fits", type=Path)
    parser.add_argument("--search", action="store_true")
    options, _ = parser.parse_known_args()  # run.py passes every benchmark's flags
    header(
        "plant", "controller", "stabilised", "gap, 90th percentile", "gap, worst", "worst excess", "median, µs",
        "worst, µs", "MPC's median over it", "MPC's worst over it",
    )  # fmt: skip
    ratios = []
    with tempfile.TemporaryDirectory() as scratch:
        for name in options.plants:
            (folder := Path(scratch, name)).mkdir()
            ratios.append(compare(name, options.fits or Path(scratch, "fits"), folder, options.search))
    header("MPC's time over ttgc's", "precision", "at the median plant", "least", "most")
    for (i, step), (j, precision) in product(enumerate(("median step", "worst step")), enumerate(("single", "double"))):
        figures = np.quantile(np.array(ratios)[:, i, j], [0.5, 0, 1])
        row(step, precision, *(f"{two_digits(figure)}×" for figure in figures))
