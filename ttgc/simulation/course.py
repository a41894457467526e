"""One run, with every step of the integrator kept."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ttgc.errors import SimulationError
from ttgc.kernels.integration import Runs, Stepping
from ttgc.kernels.loop_runs import ROUNDING, Runner, run_all
from ttgc.kernels.plant import compiled, scaled_starts
from ttgc.kernels.runner import LOGGED, PAUSED, SENT, Log
from ttgc.runtime.arrays import Array
from ttgc.simulation.conditions import Conditions
from ttgc.simulation.driving import Drive, first_controls, sensing
from ttgc.simulation.native import memory_size, native_feedback
from ttgc.symbolic.tape import Tape

_CHUNK = 2000  # steps, after which the kernel returns, so that Ctrl-C need not wait
_MOST_STEPS = 500_000
_MOST_IN_SAMPLE = 200  # further steps, on average


class Course(NamedTuple):
    """At the start of each step, and at the end. The controls are those that act on the plant."""

    times: Array
    states: Array
    controls: Array
    cost: float  # infinite if the run diverged
    peaks: Array  # the largest excess of each constraint
    samples: Array  # rows [flags | y | the first entries of the memory]


def run_course(
    conditions: Conditions,
    feedback: Any,
    start: Array,
    drive: Drive,
    stops: Array,
    tol: float,
    *,
    known: bool = True,
    added_cost: Tape | None = None,
    remembered: int = 0,
) -> Course:
    """A step ends at each of the `stops`, and the run at the last. `added_cost` is a function of [x | u | p]."""
    problem = conditions.problem
    loop = conditions.runnable
    code = compiled(problem)
    d = problem.dimension
    m = len(problem.controls)
    plant = code.plant_at(problem.defaults)  # its LQR only measures errors, and other values of p may have none
    limits = code.loop_plant_at(problem.defaults)
    rates = code.rates_with(conditions.dynamics, added_cost) if conditions.dynamics or added_cost else plant.rates
    plant = plant._replace(rates=rates, turns=0 * plant.turns)
    samples = 0 if known else int(stops[-1] / loop.sample_time) + 1
    log = Log(np.zeros((_CHUNK, d + m + 2)), stops, np.zeros((samples, 1 + len(problem.sensors.names) + remembered)))
    runner = Runner.empty(plant, limits, loop, Stepping(tol), max(memory_size(feedback), remembered))
    runner = runner._replace(log=log, lead=float(min(conditions.lead, stops[-1] / 2)), is_whole=True)
    if not known:
        sensors, _alive = sensing(problem, samples, 0)
        runner = runner._replace(sensors=sensors)
    plant, limits, runner = drive.applied(plant, limits, runner)
    first = scaled_starts(plant, np.r_[start, first_controls(problem, drive.p[:1])[0]][None])
    runs = Runs.empty(1, 0, problem.order + m + 2, limits.rows)
    chunks: list[Array] = []
    endless = np.array([np.inf])
    with native_feedback(problem, feedback, known=known) as native:
        while not chunks or runner.counts[PAUSED]:
            run_all(plant, limits, native, runner, first, endless, endless, runs)
            chunks.append(log.steps[: runner.counts[LOGGED]].copy())
            allowed = _MOST_STEPS + len(stops) + _MOST_IN_SAMPLE * runner.counts[SENT] * bool(loop.sample_time)
            if len(chunks) * _CHUNK > allowed and runner.counts[PAUSED]:
                reached = chunks[-1][-1, 0]
                raise SimulationError(
                    f"The simulation took {allowed:,} steps to reach t = {reached:.4g}. Shorten t_final."
                )
    rows = np.vstack(chunks)
    return Course(
        times=rows[:, 0],
        states=drive.rows[0, :d] + problem.scales * rows[:, 1 : 1 + d],
        controls=drive.rows[0, d : d + m] + rows[:, 1 + d : -1],
        cost=float(runs.spent[0]),
        peaks=runs.peaks[0],
        samples=log.samples[: runner.counts[SENT]],
    )


def rows_at(times: Array, moments: Array, hold: float) -> Any:
    """For each of the `moments`, the last of the increasing `times` that is not after it."""
    return np.searchsorted(times, moments + ROUNDING * hold, "right") - 1
