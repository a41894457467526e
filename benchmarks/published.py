"""The published plants with their reference optima, and `ttgc fit` as a whole command."""

import json
import os
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil

import ttgc

EXAMPLES, REFERENCES = Path(__file__).parents[1] / "examples", Path(__file__).with_name("references")
AFFINE = [
    "pendulum",
    "van-der-pol",
    "hicks",
    "f8",
    "cart-pole",
    "acrobot",
    "pvtol",
    "quadrotor",
    "allen-cahn-14",
    "burgers-16",
]
AS_WRITTEN = ["acrobot-mass", "cstr", "f8-cubic", "swing-up", "tanks"]
SAMPLED = ["masses", "motor", "cart-pole-50hz", "quadrotor-40hz", "f8-slew", "cstr-slew"]
CONSTRAINED = ["motor-circle", "rocket", "tanks-brim", "cart-pole-track", "race-car", "lane-change"]
CONSTRAINED += ["arm-speeds", "planar-quadrotor-floor"]
VARYING = ["hicks-set-point", "pvtol-fuel", "quadrotor-payload", "tanks-levels"]


def flag_values(flag):
    """Those of `--flag=VALUE` on the command line."""
    return [word.partition("=")[2] for word in sys.argv[1:] if word.startswith(f"--{flag}=")]


def fit_flags(own):
    """The flags on the command line, other than the benchmark's `own`."""
    return [word for word in sys.argv[1:] if word.startswith("-") and not word.startswith(f"--{own}=")]


def plant(name):
    return ttgc.load_problem(EXAMPLES / f"{name}.toml")


def references(name):
    """The starts that have an optimum, their optimal costs, and the time in which a loop must settle.

    For a sampled plant that time is a count of samples.
    """
    table = json.loads((REFERENCES / f"{name}.json").read_text())
    optimal = np.array(table["optimal"], dtype=float)
    end = table["samples"] if "samples" in table else 3 * table["horizon"]
    return np.array(table["starts"])[np.isfinite(optimal)], optimal[np.isfinite(optimal)], end


def standing(costs, optimal):
    """Two cells: how many starts succeed, and the gap's 90th percentile."""
    gap = np.quantile(np.maximum(np.array(costs) / optimal - 1, 0), 0.9, method="inverted_cdf")
    shown = "failed" if np.isinf(gap) else f"{float(f'{100 * gap:.2g}'):,g}%" if gap >= 1e-4 else "<0.01%"
    return f"{np.isfinite(costs).sum()} of {len(costs)}", shown


def fit(source, out, *flags, limit=np.inf, checkout=None):
    """The summary, if there is one, with the exit status, the wall time and the peak memory of all its processes.

    A `checkout` of another commit is run in place of this one.
    """
    command = [sys.executable, "-m", "ttgc_flows", "fit", source, "--out", out, "--json", *flags]
    began, peak = time.perf_counter(), 0
    environment = dict(os.environ)
    if checkout:
        environment["PYTHONPATH"] = os.pathsep.join(str(Path(checkout, each)) for each in ("", "storage", "flows"))
    words = list(map(os.fspath, command))
    process = psutil.Popen(words, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, env=environment, cwd=checkout)
    while True:
        with suppress(psutil.TimeoutExpired):
            status, wall = process.wait(0.5), time.perf_counter() - began
            return json.loads(process.stdout.read() or "{}") | {"status": status, "wall": wall, "peak": peak}
        with suppress(psutil.Error):
            peak = max(peak, sum(each.memory_info().rss for each in [process, *process.children(recursive=True)]))
            if time.perf_counter() > began + limit:
                process.terminate()


def measure_each(measure, names, warm_up):
    """Those on the command line, or else all. The fit of `warm_up` compiles what the timed ones need."""
    with tempfile.TemporaryDirectory() as folder:
        fit(EXAMPLES / f"{warm_up}.toml", Path(folder, "warm-up"), "--max-paths=16", "--direct")
        for name in [word for word in sys.argv[1:] if not word.startswith("-")] or names:
            measure(name, Path(*flag_values("keep") or [folder], name), fit_flags("keep"))
