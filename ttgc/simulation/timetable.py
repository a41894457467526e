"""A user's own signals, given at any times: how they are checked and resampled."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ttgc.errors import InputError, unknown
from ttgc.kernels.loop_runs import ROUNDING
from ttgc.model.problem import Problem
from ttgc.runtime.arrays import Array, as_numbers

TIME = "time"
SETTLING = 8  # time constants of LQR, after the signals have stopped
_SLACK = 1e-3  # of a range or a rate, since a file's numbers are rounded


@dataclass(frozen=True, eq=False)
class Timetable:
    """All of p at some times, the first of which is 0. After the last, it holds."""

    times: Array
    values: Array  # (K, q)
    ramps: np.ndarray  # (q,): whether a signal goes linearly from one time to the next; if not, it steps there

    @staticmethod
    def of(problem: Problem, columns: Any, held: Array) -> Timetable:
        """From a user's columns by name. Time counts from their first row. Other signals stay as they are `held`."""
        if not problem.family:
            raise InputError("signals: nothing in the problem varies. Add [varying] or [disturbances], and fit again.")
        if not hasattr(columns, "keys") or TIME not in columns:
            raise InputError(
                f'signals: expected columns by name, such as {{"time": ..., "{problem.varying[0]}": ...}}.'
            )
        times = as_numbers(columns[TIME], "signals: the time")
        if times.ndim != 1 or not len(times):
            raise InputError("signals: the time must be one column of numbers.")
        if (back := np.flatnonzero(np.diff(times) < 0)).size:
            raise InputError(
                f"signals: the time goes back from {times[back[0]]:g} to {times[back[0] + 1]:g}. Sort the rows."
            )
        values = np.tile(held, (len(times), 1))
        for name in filter(TIME.__ne__, columns.keys()):
            if name not in problem.varying:
                raise InputError(f"signals: {unknown('signal', str(name), problem.varying)}")
            column = as_numbers(columns[name], f"signals: {name}")
            if column.shape != times.shape:
                raise InputError(
                    f"signals: {name} needs one value for each of the {len(times)} times, not {column.size}."
                )
            place = problem.varying.index(name)
            values[:, place] = _in_range(problem, place, times, column)
            _check_rate(problem, place, times, column)
        return Timetable(times - times[0], values, np.asarray(np.isfinite(problem.signals.rates).any(axis=1)))

    @staticmethod
    def of_steps(problem: Problem, schedule: Mapping[float, Array], hold: float) -> Timetable:
        """A step takes a sample, so a signal with a rate can make only small ones."""
        times = np.array(list(schedule))
        values = np.array(list(schedule.values()))
        for place in range(len(problem.varying) if hold else 0):
            for time, change in zip(times[1:], np.diff(values[:, place])):
                _check_rate(problem, place, np.array([time - hold, time]), np.array([0, change]))
        return Timetable(times, values, np.zeros(values.shape[1], bool))

    def at(self, moments: Array, hold: float) -> Array:
        """(N, q). Of rows with the same time, the last counts from then on."""
        rows = np.searchsorted(self.times, moments + ROUNDING * hold, "right") - 1
        table = self.values[rows]
        for place in np.flatnonzero(self.ramps):
            table[:, place] = np.interp(moments, self.times, self.values[:, place])
        return np.asarray(table)

    def duration(self, problem: Problem) -> float:
        """To the last row. If the signals still change there, the loop gets the time to follow."""
        has_ended = self.times[-1] > 0 and (self.values[-1] == self.values[-2]).all()
        dead_time = problem.dead_samples * problem.loop.sample_time
        return float(self.times[-1] + (0.0 if has_ended else SETTLING * problem.time_constant + dead_time))

    def resampling(self, problem: Problem) -> str:
        """For people."""
        moves = np.ptp(self.values, axis=0) > 0
        kinds = ("{} interpolated linearly", self.ramps), ("{} held from each row to the next", ~self.ramps)
        parts = [
            text.format(", ".join(np.array(problem.varying)[moves & own])) for text, own in kinds if (moves & own).any()
        ]
        parts += [f"{', '.join(np.array(problem.varying)[~moves])} constant"] * bool((~moves).any())
        taken = (
            f". Read at each sample of {problem.sample_time:g}, and held until the next." if problem.sample_time else ""
        )
        return f"{len(self.times):,} rows over a time of {self.times[-1]:g}: {'; '.join(parts)}{taken}"


def _in_range(problem: Problem, place: int, times: Array, column: Array) -> Array:
    assert problem.family
    name = problem.varying[place]
    low, high = problem.family.lower[place], problem.family.upper[place]
    beyond = np.maximum(low - column, column - high)
    if beyond[worst := beyond.argmax()] > _SLACK * (high - low):
        raise InputError(
            f"signals: {name} is {column[worst]:g} at time {times[worst]:g}, outside its range, {low:g} to {high:g}. "
            f"Keep it inside, or widen {problem.signals.table_of(name)} {name} and fit again."
        )
    return np.asarray(column.clip(low, high))


def _check_rate(problem: Problem, place: int, times: Array, column: Array) -> None:
    name = problem.varying[place]
    down, up = problem.signals.rates[place] * (1 + _SLACK)
    changes, spans = np.diff(column), np.diff(times)
    with np.errstate(invalid="ignore", divide="ignore"):
        rounding = 1e-5 * np.abs(column).max()
        too_fast = np.flatnonzero((changes > up * spans + rounding) | (changes < down * spans - rounding))
        if too_fast.size:
            k = too_fast[0]
            raise InputError(
                f"signals: {name} changes by {changes[k]:g} between the times {times[k]:g} and {times[k + 1]:g}, "
                f"faster than its rate, {abs(problem.signals.rates[place, int(changes[k] > 0)]):g}. Give a slower ramp "
                f"with --signals, or raise or remove [rates] {name} and fit again."
            )
