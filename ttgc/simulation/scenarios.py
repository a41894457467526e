"""Runs of a fixed length under signals that move, with every sample kept."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from ttgc.kernels.integration import Runs, Stepping
from ttgc.kernels.loop_runs import Runner, run_all
from ttgc.kernels.plant import compiled, scaled_starts
from ttgc.model.loop import Loop
from ttgc.model.problem import Problem
from ttgc.runtime.arrays import Array, Indices
from ttgc.runtime.parallel import in_threads
from ttgc.simulation.driving import Drive, first_controls, sensing
from ttgc.simulation.native import is_native, memory_size, native_feedback
from ttgc.symbolic.tape import Tape

STEPPING = Stepping(1e-4)
_LAST_PART = 12  # an offset is that of the mean over this part of a run


@dataclass(frozen=True, eq=False)
class Scenarios:
    """Each is a start and a table of signals, with a row a sample. The signals hold after the last row."""

    starts: Array  # (N, d)
    signals: Array  # (N, K, q)
    samples: int  # the length of a run
    seeds: Indices | None = None  # of each one's noise; None for no noise
    lasts: Array | None = None  # (N, m) the controls under way; by default `first_controls`
    _drives: dict[Any, Drive] = field(default_factory=dict, repr=False)  # shared with those that are made from these

    def __len__(self) -> int:
        return len(self.starts)

    def take(self, rows: Any) -> Scenarios:
        seeds, lasts = (None if each is None else each[rows] for each in (self.seeds, self.lasts))
        return replace(self, starts=self.starts[rows], signals=self.signals[rows], seeds=seeds, lasts=lasts)

    def without_noise(self) -> Scenarios:
        return replace(self, seeds=None)

    def at_samples(self) -> Array:
        """The signals (N, samples + 1, q) from the first sample to the end."""
        return self.signals[:, np.minimum(np.arange(self.samples + 1), self.signals.shape[1] - 1)]

    def drive(self, problem: Problem, number: int) -> Drive:
        table = self.signals[number]
        if (key := (problem.line_digest, table.tobytes())) not in self._drives:
            self._drives[key] = Drive.sampled(problem, table, problem.loop.sample_time)
        return self._drives[key]


class ScenarioRuns(NamedTuple):
    """In the user's units. The records of a run that diverged are NaN from there on."""

    costs: Array  # (N,) with LQR's value at the end; infinite if the run diverged
    peaks: Array  # (N, c) the largest excess of each constraint
    offsets: Array  # (N,) the furthest of the states' means over the last twelfth from the equilibrium, in half-widths
    swings: Array  # (N,) and the furthest of the states themselves
    states: Array  # (N, samples + 1, d)
    spent: Array  # (N, samples + 1)
    controls: Array  # (N, samples, m) as they were sent
    measurements: Array  # (N, samples, measurements)
    flags: Indices  # (N, samples)
    memories: Array  # (N, samples, remembered) after each update

    @property
    def excesses(self) -> Array:
        """The worst of each run; -1 without constraints."""
        return np.asarray(self.peaks.max(axis=1, initial=-1.0))


def run_scenarios(
    problem: Problem,
    feedback: Any,
    scenarios: Scenarios,
    stepping: Stepping = STEPPING,
    *,
    known: bool = False,
    loop: Loop | None = None,
    dynamics: Tape | None = None,
    remembered: int = 0,
) -> ScenarioRuns:
    """The feedback gets measurements, told parameters and the window; or the truth, if the state is `known`.

    A known state is one past the dead time. `loop` and `dynamics` replace the problem's own, and `remembered` is the
    number of entries of the feedback's memory that are kept.
    """
    loop = loop or (problem.loop if known else problem.whole_loop)
    code = compiled(problem)
    d = problem.dimension
    m = len(problem.controls)
    count = len(scenarios)
    seen = d if known else len(problem.sensors.names)
    duration = scenarios.samples * problem.loop.sample_time
    samples = max(round(duration / loop.sample_time), 1)
    rates = code.rates_with(dynamics) if dynamics else 0
    lasts = first_controls(problem, scenarios.signals[:, 0]) if scenarios.lasts is None else scenarios.lasts
    runs = Runs.empty(
        count, samples + 1, problem.order + m + 2, len(problem.constraints.keys) if problem.constraints else 0
    )
    runs.traces[:] = np.nan
    logs = np.full((count, samples, 1 + seen + remembered), np.nan)
    values = np.zeros(count)
    offsets = np.zeros(count)
    swings = np.zeros(count)

    def run_one(k: int) -> None:
        drive = scenarios.drive(problem, k)
        if loop.sample_time != problem.loop.sample_time:
            rows = (np.arange(samples) * loop.sample_time / problem.loop.sample_time + 1e-9).astype(int)
            drive = Drive.sampled(problem, scenarios.at_samples()[k, rows], loop.sample_time)
        plant = code.plant_at(drive.p[-1])
        limits = code.loop_plant_at(drive.p[-1])
        plant = plant._replace(rates=rates or plant.rates, turns=0 * plant.turns)  # a sensor counts whole turns
        runner = Runner.empty(plant, limits, loop, stepping, max(memory_size(feedback), remembered))
        runner = runner._replace(log=runner.log._replace(samples=logs[k]), is_whole=True)
        if not known:
            sensors, _alive = sensing(problem, samples, None if scenarios.seeds is None else int(scenarios.seeds[k]))
            runner = runner._replace(sensors=sensors)
        plant, limits, runner = drive.applied(plant, limits, runner)
        start = scaled_starts(plant, np.r_[scenarios.starts[k], lasts[k]][None])
        own = Runs._make(part[k : k + 1] for part in runs)
        with native_feedback(problem, feedback, known=known) as native:
            run_all(
                plant, limits, native, runner, start, np.array([samples * loop.sample_time]), np.array([np.inf]), own
            )
        trace = runs.traces[k]
        trace[:, 1 : 1 + d] *= problem.scales
        trace[:, 1:-1] += np.r_[drive.rows[0, : problem.order], drive.rows[0, d : d + m]]
        last = problem.loop_offsets(trace[-1:, 1 : 1 + problem.order], problem.rest_at(drive.p[-1:]))[0]
        last[:d] /= problem.scales
        values[k] = last @ limits.P @ last
        tail = trace[-max(samples // _LAST_PART, 1) :]
        targets = drive.rows[np.searchsorted(drive.times, np.nan_to_num(tail[:, 0]) * (1 + 1e-12), "right") - 1, :d]
        away = 2 * problem.offsets(tail[:, 1 : 1 + d], targets) / (problem.upper - problem.lower)
        offsets[k] = np.abs(away.mean(axis=0)).max()
        swings[k] = np.abs(away).max()

    in_threads(run_one, range(count), parallel=is_native(problem, feedback))
    has_ended = np.isfinite(runs.spent + values)
    return ScenarioRuns(
        costs=np.where(has_ended, runs.spent + values, np.inf),
        peaks=runs.peaks,
        offsets=np.where(has_ended, offsets, np.inf),
        swings=np.where(has_ended, swings, np.inf),
        states=runs.traces[..., 1 : 1 + d],
        spent=runs.traces[..., -1],
        controls=runs.traces[:, :-1, -1 - m : -1],
        measurements=logs[..., 1 : 1 + seen],
        flags=np.nan_to_num(logs[..., 0]).astype(np.int64),
        memories=logs[..., 1 + seen :],
    )
