"""Runs of a controller in C from a plant's reference starts or scenarios, and the time of its calls.

`closed_loop.c` has the loop. Nothing here uses ttgc's compiled runs.
"""

import ctypes
import json
import subprocess
from typing import NamedTuple

import casadi as ca
import numpy as np
from optimum import model_of
from published import REFERENCES, plant

BENCHMARKS = REFERENCES.parent
SETTLED = 0.01  # of each state's half-width
KEPT = 1e-9  # the excess that rounding may cause
_SAMPLE_STEPS = 32  # of RK4 in a sample
_IDEAL_STEPS = 2000  # at least, in the reference's horizon
_CALLS = """#define IN(...) (const double *[]){__VA_ARGS__}
#define OUT(...) (double *[]){__VA_ARGS__}
#define CALL(function, inputs, outputs) function(inputs, outputs, 0, 0, 0)
"""
_FOLLOWING = """#include "controller.h"
static ttgc_state state;
void begin(const real *x, const real *p, real *u) { (void)x, (void)p, (void)u, ttgc_start(&state); }
void follow(const real *x, const real *p, real *u) { ttgc_update(&state, x, p, p + TTGC_PARAMETERS, u); }
"""


class Feedback(NamedTuple):
    """Two C functions with the arguments of ttgc_step. `begin` may be None."""

    begin: object
    step: object
    real: str = "double"


class Trial(NamedTuple):
    start: np.ndarray
    optimal: float
    samples: int
    signals: np.ndarray  # a row for each sample, and for the window after the last


class Run(NamedTuple):
    gap: float  # infinite unless it settles
    excess: float  # the worst
    inputs: np.ndarray  # a row [x | last] for each sample
    told: np.ndarray  # the signals, in the controller's precision

    @property
    def succeeds(self):
        return bool(np.isfinite(self.gap) and self.excess <= KEPT)


def gap_of(runs):
    """The 90th percentile."""
    return np.quantile([run.gap for run in runs], 0.9, method="inverted_cdf")


def two_digits(value):
    return f"{float(f'{value:.2g}'):,g}"


def percent(share):
    if np.isinf(share):
        return "∞"
    return f"{two_digits(100 * share)}%" if share >= 1e-4 else "<0.01%"


def generate(stem, signatures, macros, tables, folder):
    """STEM.h with the macros and tables, and STEM_functions.c with CasADi's functions {name: (inputs, outputs)}."""
    generator = ca.CodeGenerator(f"{stem}_functions.c", {"with_header": True})
    for name, (inputs, outputs) in signatures.items():
        generator.add(ca.Function(name, inputs, [ca.densify(each) for each in outputs], {"cse": True}))
    generator.generate(f"{folder}/")
    lines = [f'#include "{stem}_functions.h"', *(f"#define {name} {value}" for name, value in macros.items())]
    for name, table in tables.items():
        lines.append(f"static const double {name}[] = {{{', '.join(map(str, np.clip(table, -1e30, 1e30).flat))}}};")
    (folder / f"{stem}.h").write_text(_CALLS + "\n".join(lines) + "\n")


def exported(folder, real, compiler, follows=False):
    """The controller.c in `folder`: ttgc_step, or ttgc_update with its window if it `follows` set-points."""
    (folder / "following.c").write_text(f"typedef {real} real;\n{_FOLLOWING}" * follows)
    subprocess.run([*compiler, "controller.c", "following.c", "-lm", "-o", "ttgc.so"], cwd=folder, check=True)
    library = ctypes.CDLL(str(folder / "ttgc.so"))
    return Feedback(library.begin, library.follow, real) if follows else Feedback(None, library.ttgc_step, real)


def slope_of(problem, x, u, signals):
    """The dynamics and the running cost. `signals` has the set-points of this sample and of the next."""
    if not problem.varying:
        turns = ca.floor((x - problem.equilibrium) / (2 * np.pi) + 0.5) * problem.is_angle.astype(float)
        return ca.vertcat(*model_of(problem)(x - 2 * np.pi * turns, u))
    family, (p, following) = problem.family, ca.vertsplit_n(signals, 2)
    y, point = ca.vertcat(x, u), ca.vertcat(x, u, p)
    cost = ca.bilin(family.weights.expression(p), y - family.rest.expression(p)[: y.numel()])
    cost += family.extra.expression(point)
    cost += problem.signals.rate_cost.expression(ca.vertcat(point, (following - p) / problem.sample_time))
    return ca.vertcat(family.dynamics.expression(point), cost)


def excesses_of(problem, x, u):
    """-1 at the equilibrium and 0 at the limit. The rows on controls alone come first."""
    if not problem.is_constrained:
        return ca.SX(0, 1)
    return problem.excess_tape.expression(ca.vertcat(x, u))


class Loop:
    """One plant in C. A plant in continuous time is sampled if `hold` is given, and else has an ideal loop."""

    def __init__(self, name, folder, hold=None):
        self.problem = problem = plant(name).with_timing(hold, None)
        table = json.loads((REFERENCES / f"{name}.json").read_text())
        self.sample_time = problem.sample_time or self._ideal_step(table["horizon"])
        self.trials = list(self._trials(table))
        steps = 1 if "horizon" in table or problem.loop.discrete else _SAMPLE_STEPS
        self._generate(self.sample_time / steps, folder)
        self.libraries = {real: self._compile(real, folder) for real in ("float", "double")}

    def _ideal_step(self, horizon):
        A, B = self.problem.linearisation
        poles = np.linalg.eigvals([A, A - B @ self.problem.gain])
        return min(horizon / _IDEAL_STEPS, 0.25 / np.abs(poles).max())

    def _trials(self, table):
        for each in table.get("scenarios", ()):
            signals = np.pad(each["signals"], ((0, self.problem.signals.window), (0, 0)), "edge")
            yield Trial(each["start"], each["optimal"], len(each["signals"]), signals)
        for start, optimal in zip(table.get("starts", ()), table.get("optimal", ())):
            samples = table.get("samples") or round(3 * table["horizon"] / self.sample_time)
            if optimal is not None:
                yield Trial(start, optimal, samples, np.empty((1, 0)))

    def _generate(self, step, folder):
        problem = self.problem
        d, m, q = problem.dimension, len(problem.controls), len(problem.varying)
        x, u, last, signals = (ca.SX.sym("input", size) for size in (d, m, m, 2 * q))
        signatures = {
            "plant_slope": ([x, u, signals], [slope_of(problem, x, u, signals)]),
            "plant_excess": ([x, u], [ca.mmax(ca.vertcat(-1, excesses_of(problem, x, u)))]),
            "plant_change": ([last, u], [ca.bilin(problem.numbers.change, u - last)]),
        }
        macros = {"D": d, "M": m, "SIGNALS": q, "IS_MAP": int(problem.loop.discrete)}
        macros |= {"IS_IDEAL": int(not problem.sample_time), "SAMPLE_TIME": float(self.sample_time)}
        macros |= {"DELAY": float(problem.delay), "PLANT_STEP": float(step)}
        tables = {"EQUILIBRIUM": problem.equilibrium, "HALF_WIDTHS": (problem.upper - problem.lower) / 2}
        generate("plant", signatures, macros, tables, folder)
        subprocess.run(["cc", "-O1", "-fPIC", "-c", "plant_functions.c"], cwd=folder, check=True)

    def _compile(self, real, folder):
        sources = [BENCHMARKS / "closed_loop.c", "plant_functions.o"]
        command = ["cc", "-O2", "-shared", "-fPIC", "-I.", f"-Dreal={real}", *sources, "-lm", "-o", f"{real}.so"]
        subprocess.run(command, cwd=folder, check=True)
        library = ctypes.CDLL(str(folder / f"{real}.so"))
        library.clock_overhead.restype = ctypes.c_double
        return library

    def run(self, feedback, trial):
        """LQR's cost counts for what remains. A run under signals counts as settled unless it escapes."""
        problem, kind = self.problem, {"float": np.float32, "double": np.float64}[feedback.real]
        tally, last = np.r_[trial.start, 0.0, -1.0], problem.holding.copy()
        told, inputs = trial.signals.astype(kind), np.empty((trial.samples, problem.dimension + len(last)), kind)
        arrays = (each.ctypes for each in (trial.signals, told, tally, last, inputs))
        count = self.libraries[feedback.real].run(feedback.begin, feedback.step, trial.samples, *arrays)
        *end, cost, excess = tally
        offsets = problem.offsets(np.array(end), problem.rest_at(trial.signals[-1:]).equilibrium[0])
        is_near = (np.abs(offsets) <= SETTLED * (problem.upper - problem.lower) / 2).all()
        remainder = np.r_[offsets, last - problem.holding][: problem.order]
        gap = max((cost + remainder @ problem.lqr @ remainder) / trial.optimal - 1, 0)
        settles = count == trial.samples and np.isfinite(gap) if problem.varying else is_near
        return Run(gap if settles else np.inf, excess, inputs[:count].copy(), told)

    def runs(self, feedback):
        return [self.run(feedback, trial) for trial in self.trials]

    def replay(self, feedback, runs, block):
        """The nanoseconds of each call of the runs, as the mean of its `block` of consecutive calls."""
        library = self.libraries[feedback.real]
        overhead = ctypes.c_double(library.clock_overhead())
        times = [np.empty(len(run.inputs)) for run in runs]
        for run, own in zip(runs, times):
            arrays = (each.ctypes for each in (run.told, run.inputs, own))
            library.replay(feedback.begin, feedback.step, len(own), block, overhead, *arrays)
        return np.concatenate(times)

    def times(self, sides, block, repeats):
        """Of each (feedback, runs). They take turns, and a call's least time is free of the machine's pauses."""
        passes = [[self.replay(*side, block) for side in sides] for _ in range(repeats)]
        return [np.min(own, axis=0) for own in zip(*passes)]
