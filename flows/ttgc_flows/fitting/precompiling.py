"""On a new machine, let other cores compile the later kernels of a closed-loop fit while this one does the path solver.

A helper tries a piece of the fit on made-up data, which leaves in the cache just the kernels that the problem needs.
"""

import os
import pickle
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import numpy as np
from numba.core import event

from ttgc.control.controller import Controller
from ttgc.control.loop_law import LoopLaw
from ttgc.evaluation.path_source import sampler_for
from ttgc.evaluation.starts import Starts, Use
from ttgc.model.problem import Problem
from ttgc.runtime.threads import usable_cores
from ttgc.samplers.paths.records import POINTS, Paths
from ttgc.simulation.runs import run_from
from ttgc.synthesis.loop.trainer import Trainer
from ttgc.synthesis.loop.visits import ROUGH
from ttgc.synthesis.options import SynthesisOptions

_PATHS = 30
_one_fit = threading.Lock()  # of those side by side has helpers


class _Compiled(Exception):
    """The training has begun, so its kernels are there."""


def _stop(share: float) -> None:
    if share > 0:
        raise _Compiled


def try_runs(problem: Problem, options: SynthesisOptions) -> None:
    controller = Controller(LoopLaw.lqr(problem))
    run_from(problem, controller, Starts(problem)(Use.FITTED, 1, 0), problem.time_constant, ROUGH)
    controller(problem.equilibrium[None])


def try_training(problem: Problem, options: SynthesisOptions) -> None:
    starts = Starts(problem)(Use.FITTED, _PATHS, 0)
    layout = sampler_for(problem, starts).layout
    table = np.random.default_rng(0).uniform(0.1, 1, (_PATHS, POINTS, layout.width))
    paths = Paths(layout, starts, np.ones(_PATHS), table)
    trainer = Trainer.start(problem, paths, options.seed, options.max_rank, None)
    with suppress(_Compiled):
        trainer.trained(0, _stop)
    with suppress(_Compiled):
        trainer.with_value(_stop)


class _Cue(event.Listener):  # type: ignore[misc]
    """Numba sends this event only when its cache lacks the code."""

    def __init__(self, start: Callable[[], None]) -> None:
        self._starts = [start]

    def on_start(self, _: Any) -> None:
        if self._starts:
            self._starts.pop()()

    def on_end(self, _: Any) -> None:
        pass


@contextmanager
def compiling_ahead(problem: Problem, options: SynthesisOptions) -> Iterator[None]:
    """The helpers start when this process first has to compile, and end with the block."""
    with ExitStack() as stack:

        def start() -> None:
            pieces = ["try_runs", "try_training"]
            for names in [[piece] for piece in pieces] if usable_cores() > len(pieces) else [pieces]:
                with suppress(OSError):
                    stack.callback(_end, _helper(names, pickle.dumps((problem, options))))

        if options.asks_for != "box" and usable_cores() > 1 and _one_fit.acquire(blocking=False):
            stack.callback(_one_fit.release)
            stack.enter_context(event.install_listener("numba:compile", _Cue(start)))
        yield


def _helper(names: list[str], given: bytes) -> subprocess.Popen[bytes]:
    with tempfile.TemporaryFile() as file:
        file.write(given)
        file.seek(0)
        command = [sys.executable, "-P", "-m", __name__, *names]
        return subprocess.Popen(command, stdin=file, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)


def _end(helper: subprocess.Popen[bytes]) -> None:
    helper.kill()
    helper.wait()


if __name__ == "__main__":
    os.nice(1)
    _given = pickle.load(sys.stdin.buffer)
    for _name in sys.argv[1:]:
        globals()[_name](*_given)
