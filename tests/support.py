"""Helpers that several test files share."""

import ctypes
import io
import json
import logging
import os
import socket
import subprocess
import sys
import time
from contextlib import contextmanager, redirect_stderr, redirect_stdout, suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
import psutil

import ttgc
from ttgc.tt.gain import GainTrain
from ttgc.tt.splines import spline_table
from ttgc_flows.cli import run_command

ROOT = Path(__file__).parents[1]
EXAMPLES, FIXTURES = ROOT / "examples", ROOT / "tests" / "fixtures"
PENDULUM = EXAMPLES / "pendulum.toml"
TTGC = [sys.executable, "-m", "ttgc_flows"]
HERE = ["--direct", "--workers", "0"]
SDRE = ["--sampler", "sdre"]


class Ran(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def json(self):
        assert self.out, self.err
        return json.loads(self.out)


def cli(*arguments):
    """The command line, in this process."""
    out, err, log = io.StringIO(), io.StringIO(), logging.getLogger("ttgc")
    log.addHandler(handler := logging.StreamHandler(err))
    log.setLevel(logging.INFO)
    try:
        with redirect_stdout(out), redirect_stderr(err):
            status = run_command([str(argument) for argument in arguments])
    finally:
        log.removeHandler(handler)
    return Ran(status, out.getvalue(), err.getvalue())


def shell(*arguments, **environment):
    """The command line, as a process of its own."""
    done = subprocess.run(
        [*TTGC, *map(str, arguments)], capture_output=True, text=True, timeout=300, env=os.environ | environment
    )
    return Ran(done.returncode, done.stdout, done.stderr)


@contextmanager
def background(command, log, cwd=None, **environment):
    """A process in a group of its own. It and its descendants are killed at the end."""
    with open(log, "w") as file:
        process = psutil.Popen(
            list(map(str, command)),
            stdout=file,
            stderr=file,
            cwd=cwd,
            env=os.environ | environment,
            start_new_session=True,
        )
    try:
        yield process
    finally:
        with suppress(psutil.Error):
            for each in [*process.children(recursive=True), process]:
                with suppress(psutil.Error):
                    each.kill()
        process.wait()


def alive(processes):
    def lives(process):
        with suppress(psutil.NoSuchProcess):
            return process.is_running() and process.status() != psutil.STATUS_ZOMBIE

    return list(filter(lives, processes))


def wait_for(condition, seconds=180):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.1)
    return result


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def listening(port):
    with suppress(OSError), socket.create_connection(("127.0.0.1", port), 1):
        return True


def example(name, **parameters):
    return ttgc.load_problem(EXAMPLES / f"{name}.toml", parameters)


def references(name):
    """Starts, and their optimal costs by IPOPT; NaN where it found none."""
    table = json.loads((ROOT / "benchmarks" / "references" / f"{name}.json").read_text())
    return np.array(table["starts"]), np.array(table["optimal"], dtype=float)


def variant(name, *changes):
    """An example with pairs of old and new text, saved as mine.toml."""
    text = (EXAMPLES / f"{name}.toml").read_text()
    for old, new in zip(changes[::2], changes[1::2]):
        assert old in text
        text = text.replace(old, new)
    Path("mine.toml").write_text(text)
    return "mine.toml"


def compiled_c(folder, *flags):
    strict = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror", "-O2", *flags]
    library = Path(folder, "lib.so").absolute()
    subprocess.run(["cc", *strict, "-shared", "-fPIC", "-o", library, Path(folder, "controller.c"), "-lm"], check=True)
    return ctypes.CDLL(str(library))


def differences(function, points, step=1e-5):
    steps = step * np.eye(points.shape[1])
    return np.stack([(function(points + h) - function(points - h)) / (2 * step) for h in steps], axis=-1)


def ridge(points):
    """A smooth function of modest rank, with its gradient."""
    values = 1 / (2 + points.mean(axis=1))
    return values, np.outer(-(values**2), np.full(points.shape[1], 1 / points.shape[1]))


class Counted:
    def __init__(self, sampler):
        self.function, self.points = sampler, []

    def __call__(self, points):
        self.points += points.tolist()
        return self.function(points)


def random_gain_train(rng, base, further=0, rank=6, cores=3):
    (d, m), splines = base.shape, 7
    bends = 0.3 * rng.normal(size=(cores, splines, rank, rank))
    bends += np.eye(rank) - np.einsum("i,kiab->kab", spline_table(np.zeros(1), splines)[0][0], bends)[:, None]
    parts = (0.5 * rng.normal(size=shape) for shape in ((d + further, cores), (d, rank)))
    return GainTrain(base, *parts, bends, 0.3 * rng.normal(size=(rank, m)))
