"""One control from a Cucker-Smale controller fitted to 2e-3, against solving the Riccati equation online."""

import ctypes
import subprocess
import tempfile
from pathlib import Path

import numba
import numpy as np
import scipy.linalg
from baselines import slycot_riccati
from measuring import best_times, header, inside, relative, row, timed

import ttgc
from ttgc.control.controller import law_of
from ttgc.export.c_source import c_source

LOOP = """#include "controller.h"
void many(const double *x, double *u, long count)
{ for (long i = 0; i < count; i++) ttgc_control(x + i * TTGC_STATES, u + i * TTGC_CONTROLS); }
"""


@numba.njit(fastmath=True)
def read(numbers, repeats):
    total = 0.0
    for _ in range(repeats):
        for i in range(len(numbers)):
            total += numbers[i]
    return total


def compiled(controller, folder):
    for name, text in (c_source(law_of(controller)).files | {"loop.c": LOOP}).items():
        (folder / name).write_text(text)
    flags = ["-std=c99", "-Wall", "-Wextra", "-Werror", "-O2", "-shared", "-fPIC"]
    subprocess.run(["cc", *flags, "controller.c", "loop.c", "-o", "lib.so", "-lm"], cwd=folder, check=True)
    return ctypes.CDLL(str(folder / "lib.so")).many


def measure(agents, folder):
    problem = ttgc.problems.cucker_smale(agents)
    controller, points = ttgc.synthesize(problem, tol=2e-3, verdict_starts=0).controller, inside(problem, 2000)
    states, controls, many = list(points), np.empty((2000, agents)), compiled(controller, folder)
    matrices, B, Q, R = problem.semilinear_tape(points[:5]), problem.linearisation[1], problem.Q, problem.R
    cores, G = np.concatenate([core.ravel() for core in law_of(controller).train.cores]), B @ np.linalg.solve(R, B.T)

    def one_by_one():
        for x in states:
            controller(x)

    ours, in_c, batch, reading, by_scipy, by_slycot = best_times(
        one_by_one,
        lambda: many(points.ctypes, controls.ctypes, ctypes.c_long(2000)),
        lambda: controller(points),
        lambda: read(cores, 2000),
        lambda: [scipy.linalg.solve_continuous_are(A, B, Q, R) for A in matrices],
        lambda: [slycot_riccati(A, G, Q) for A in matrices],
        seconds=5,
    ) / [2000, 2000, 2000, 2000, 5, 5]
    assert relative(controls, controller(points)) < 1e-12
    slowest = np.percentile([timed(lambda x=x: controller(x))[1] for x in states * 10], 99)
    times = [f"{1e6 * seconds:.1f}" for seconds in (ours, slowest, in_c, batch)]
    row(
        2 * agents,
        max(controller.ranks),
        *times,
        f"{by_scipy / ours:,.0f}×",
        f"{by_slycot / ours:,.0f}×",
        f"{ours / reading:.1f}",
    )


if __name__ == "__main__":
    header(
        "d",
        "rank",
        "Python, µs",
        "99th percentile",
        "C",
        "in a batch",
        "against SciPy",
        "against slycot",
        "time / reading the cores",
    )
    for agents in (5, 20, 50):
        with tempfile.TemporaryDirectory() as folder:
            measure(agents, Path(folder))
