"""ttgc's exported C beside real-time-iteration MPC in C, in one closed loop, from every reference start.

    python benchmarks/mpc.py [PLANT ...] [--fits=DIR] [--search]

`--fits` keeps the controllers in DIR, and reuses those that are there. `--search` chooses MPC's meshes anew, and prints
each that it tries. `rti.c` has the method. MPC's time is that of its preparation and its feedback phase together; the
iterations that converge its first plan are not counted.
"""

import argparse
import ctypes
import json
import subprocess
import sys
import tempfile
from collections.abc import Callable
from itertools import product
from pathlib import Path
from typing import NamedTuple

import casadi as ca
import numpy as np
import rti
from measuring import header, row
from published import EXAMPLES, REFERENCES, fit, plant
from rti import Mesh

INTERVALS = (1, 2, 3, 4, 6, 8, 12, 16, 24)
HORIZONS = (0.25, 0.5, 1, 2, 4)  # in LQR's time constants
STEP_LENGTHS = (1.0, 0.5)  # full steps make the cart-pole's plan oscillate
SETTLED = 0.01  # of each state's half-width
KEPT = 1e-9  # the excess that rounding may cause
REPEATS = 3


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
    steps: tuple[float, ...]  # the lengths of MPC's RK4 step that the search tries
    hold: float | None = None  # the sample time of both sides, for a problem in continuous time
    coordinates: Callable = states  # in which the cost is quadratic


_MOTOR_STEPS = (0.0008, 0.0004, 0.0002, 0.0001)
CASES = {
    "quadrotor": Case(Mesh(4, 0.23, 0.4), (0.4,), hold=0.004),
    "cart-pole": Case(Mesh(16, 0.4, 0.1, 0.5), (0.1,), hold=0.002),
    "cart-pole-50hz": Case(Mesh(24, 0.48, 0.1), (0.1,)),
    # From one start the delay carries the motor close to where its inductance is singular, and MPC's plan goes astray.
    "motor": Case(Mesh(3, 0.0024, 0.0002), _MOTOR_STEPS, coordinates=fluxes),
    "motor-circle": Case(Mesh(3, 0.0032, 0.0004), _MOTOR_STEPS, coordinates=fluxes),
    "tanks-brim": Case(Mesh(2, 10, 100), (100, 30)),
}


class Result(NamedTuple):
    gaps: np.ndarray  # for each start; infinite unless it settles
    excesses: np.ndarray  # the worst of each start
    times: np.ndarray  # of each control, in microseconds

    @property
    def failures(self):
        return int((np.isinf(self.gaps) | (self.excesses > KEPT)).sum())

    @property
    def gap(self):
        """The 90th percentile."""
        return np.quantile(self.gaps, 0.9, method="inverted_cdf")

    @property
    def time(self):
        return np.median(self.times)

    def rivals(self, other):
        """Whether it fails no more often, and is about as good at the 90th percentile."""
        return self.failures <= other.failures and is_near(self.gap, other.gap)

    def matches(self, other):
        """Whether it is about as good at worst, too."""
        return self.rivals(other) and is_near(self.gaps.max(), other.gaps.max())


def is_near(gap, other):
    return gap <= 1.1 * other + 1e-3


class Loop:
    """One plant in C, with its reference starts."""

    def __init__(self, name, folder):
        case = CASES[name]
        self.problem = plant(name).with_timing(case.hold, None)
        self.library = rti.build(self.problem, case.coordinates, 1 if case.hold else 32, folder)
        self.library.clock_overhead.restype = ctypes.c_double
        table = json.loads((REFERENCES / f"{name}.json").read_text())
        self.references = [pair for pair in zip(table["starts"], table["optimal"]) if pair[1] is not None]
        self.samples = round(3 * table["horizon"] / case.hold) if case.hold else table["samples"]

    def run(self, begin, step, start):
        """The cost, the worst excess, and the nanoseconds of each control. LQR's cost counts for what remains."""
        problem = self.problem
        tally = np.r_[start, 0.0, -1.0]
        last = problem.holding.copy()
        times = np.empty(self.samples)
        count = self.library.run(begin, step, self.samples, tally.ctypes, last.ctypes, times.ctypes)
        *end, cost, excess = tally
        offsets = end - problem.equilibrium
        if not (np.abs(offsets) <= SETTLED * (problem.upper - problem.lower) / 2).all():
            return np.inf, excess, times[:count]
        remainder = np.r_[offsets, last - problem.holding][: problem.order]
        return cost + remainder @ problem.lqr @ remainder, excess, times[:count]

    def judge(self, begin, step, repeats=REPEATS):
        """A run repeats exactly, so a control's least time over the repeats is free of the machine's pauses."""
        passes = [[self.run(begin, step, start) for start, _ in self.references] for _ in range(repeats)]
        costs, excesses, _ = zip(*passes[0])
        gaps = np.maximum(np.array(costs) / [optimal for _, optimal in self.references] - 1, 0)
        times = np.min([np.concatenate([times for *_, times in runs]) for runs in passes], axis=0)
        return Result(gaps, np.array(excesses), (times - self.library.clock_overhead()) / 1e3)

    def judge_mpc(self, mesh, repeats=REPEATS):
        rti.set_mesh(self.library, self.problem, mesh)
        return self.judge(self.library.rti_begin, self.library.rti_step, repeats)


def exported(name, fits, folder):
    """ttgc_step of the default fit, compiled as MPC is."""
    if not (fits / name / "controller.zarr").exists():
        fit(EXAMPLES / f"{name}.toml", fits / name, "--direct", "--workers", "0")
    export = [sys.executable, "-m", "ttgc_flows", "export", fits / name, "--c", folder / "ttgc"]
    if (exporting := subprocess.run(export, capture_output=True, text=True)).returncode:
        sys.exit(f"{name}: {exporting.stderr}")
    subprocess.run([*rti.COMPILER, "ttgc/controller.c", "-lm", "-o", "ttgc.so"], cwd=folder, check=True)
    return ctypes.CDLL(str(folder / "ttgc.so")).ttgc_step


def meshes_of(problem, intervals, steps):
    """The uniform mesh of samples, and those that reach further."""
    shortest = intervals * problem.sample_time
    longer = [share * problem.time_constant for share in HORIZONS if intervals > 1]
    horizons = [shortest, *(horizon for horizon in longer if horizon > shortest)]
    rounded = [float(f"{horizon:.2g}") for horizon in horizons]
    return [Mesh(intervals, *choice) for choice in product(rounded, steps, STEP_LENGTHS)]


def search(name, loop, ours):
    """The quickest mesh that matches ttgc; if none does, that rivals it; and else that rivals the best mesh."""
    tried = {}
    for intervals in INTERVALS:
        for mesh in meshes_of(loop.problem, intervals, CASES[name].steps):
            tried[mesh] = loop.judge_mpc(mesh, repeats=1)
            show("", repr(mesh), tried[mesh], ours, loop.problem)
        if matching := [mesh for mesh in tried if tried[mesh].matches(ours)]:
            break
    best = min(tried.values(), key=lambda result: (result.failures, result.gap))
    target = ours if best.rivals(ours) else best
    candidates = matching or [mesh for mesh in tried if tried[mesh].rivals(target)]
    return min(candidates, key=lambda mesh: tried[mesh].time)


def two_digits(value):
    return f"{float(f'{value:.2g}'):,g}"


def percent(share):
    if np.isinf(share):
        return "∞"
    return f"{two_digits(100 * share)}%" if share >= 1e-4 else "<0.01%"


def show(name, label, result, ours, problem):
    excess = percent(result.excesses.max()) if result.excesses.max() > KEPT else "none"
    row(
        name,
        label,
        f"{np.isfinite(result.gaps).sum()} of {len(result.gaps)}",
        percent(result.gap),
        percent(result.gaps.max()),
        excess if problem.is_constrained else "",
        two_digits(result.time),
        two_digits(result.times.max()),
        "" if result is ours else f"{two_digits(result.time / ours.time)}×",
    )


def compare(name, fits, folder, searching):
    step = exported(name, fits, folder)
    loop = Loop(name, folder)
    ours = loop.judge(None, step)
    show(name, "ttgc", ours, ours, loop.problem)
    mesh = search(name, loop, ours) if searching else CASES[name].mesh
    label = f"MPC, N = {mesh.intervals} over {mesh.horizon:g} s"
    show("", repr(mesh) if searching else label, loop.judge_mpc(mesh), ours, loop.problem)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("plants", nargs="*", default=list(CASES), help=", ".join(CASES))
    parser.add_argument("--fits", type=Path)
    parser.add_argument("--search", action="store_true")
    options, _ = parser.parse_known_args()  # run.py passes every benchmark's flags
    header(
        "plant",
        "controller",
        "starts stabilised",
        "gap, 90th percentile",
        "gap, worst",
        "worst excess",
        "median time, µs",
        "worst time, µs",
        "median over ttgc's",
    )
    with tempfile.TemporaryDirectory() as scratch:
        for name in options.plants:
            (folder := Path(scratch, name)).mkdir()
            compare(name, options.fits or Path(scratch, "fits"), folder, options.search)
