"""Helpers that several test files share."""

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

from ttgc_flows.cli import run_command

ROOT = Path(__file__).parents[1]
PENDULUM = ROOT / "examples" / "pendulum.toml"
TTGC = [sys.executable, "-m", "ttgc_flows"]
HERE = ["--direct", "--workers", "0"]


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
