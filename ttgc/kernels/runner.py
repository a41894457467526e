"""What a closed-loop run needs beside its plant and its feedback. A part that a run has no use for is empty."""

from typing import NamedTuple

import numpy as np

from ttgc.kernels.integration import Integrator, Stepping
from ttgc.kernels.plant import LoopPlant, Plant
from ttgc.model.loop import Loop
from ttgc.runtime.arrays import Array, Indices, zeros

_NOISE_ROWS = 4099
# Places in `Runner.counts`: commands sent and arrived, the next sample to trace, and the signals' and the log's rows.
SENT, ARRIVED, DUE, ROW, STOP, LOGGED, PAUSED, _COUNTS = range(8)


class Side(NamedTuple):
    """The controller's side of a run. Controls are offsets v."""

    s: Array  # the loop's state
    commands: Array  # (samples, m): the latest ones, in a ring
    memory: Array  # the feedback's own; zeros before the first sample
    moved: Array  # (d + m,) how far the equilibrium has come
    y: Array
    excesses: Array  # (3, c) at the start, the middle and the end of a step
    noise: Array  # (rows, d) of variance 1, for `Loop.noise`


class SignalRows(NamedTuple):
    """Row k holds from `times[k]` on, and begins with [equilibrium | its input]. The plant has views of `present`."""

    times: Array
    rows: Array
    present: Array
    ahead: Array  # the previewed parameters at each sample; the last `window` rows are all alike
    window: int


class Sensing(NamedTuple):
    """Without it, the feedback knows the state and all parameters."""

    address: int  # native: (x, unused, context) -> y
    noise: Array  # (samples, measurements), to be added
    told: int  # the first so many parameters
    y: Array
    p: Array  # NaN, but for those that are told


class Log(NamedTuple):
    steps: Array  # rows [t | z | the v that acts | cost] at the start of each step
    stops: Array  # times at which a step ends; the last one ends the run
    samples: Array  # rows [flags | y | the first entries of the memory]; with any, every sample is traced


class Runner(NamedTuple):
    loop: Loop
    stepping: Stepping
    integrator: Integrator
    side: Side
    counts: Indices
    signals: SignalRows
    sensors: Sensing
    log: Log
    lead: float = 0.0  # the time of the first sample
    is_whole: bool = False  # it goes on when it is at rest

    @staticmethod
    def empty(plant: Plant, limits: LoopPlant, loop: Loop, stepping: Stepping, memory: int = 0) -> "Runner":
        m, order = limits.gain.shape
        d = len(plant.P)
        under_way = int(loop.delay / loop.sample_time) + 3 if loop.sample_time else 1
        noise = np.random.default_rng(0).standard_normal((_NOISE_ROWS, d)) if loop.noise else np.zeros((0, d))
        s, commands, kept, moved, y, excesses = zeros(order, (under_way, m), memory, d + m, d + m, (3, limits.rows))
        row = np.zeros(0)
        table = np.zeros((0, 0))
        return Runner(
            loop,
            stepping,
            Integrator.empty(d, m),
            Side(s, commands, kept, moved, y, excesses, noise),
            np.zeros(_COUNTS, np.int64),
            SignalRows(row, table, row, table, 0),
            Sensing(0, table, 0, row, row),
            Log(table, row, table),
        )
