"""Signals and sensors as the simulator's kernel takes them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ttgc.kernels.plant import LoopPlant, Plant, compiled
from ttgc.kernels.runner import Runner, Sensing, SignalRows
from ttgc.model.problem import Problem
from ttgc.runtime.arrays import Array
from ttgc.symbolic.machine_code import Native
from ttgc.symbolic.tape import Tape


@dataclass(frozen=True, eq=False)
class Drive:
    """The signals of one run. A row has all that follows from the values `p` that hold from its time on:

    [equilibrium | its input | low | high | falls | rises | change | the plant's context]
    """

    times: Array
    p: Array
    rows: Array
    ahead: Array
    window: int

    @staticmethod
    def stepping(problem: Problem, times: Array, p: Array) -> Drive:
        """For values (K, q) from any times on, the first of which is 0. Nothing is seen ahead."""
        return Drive(times, p, _rows(problem, p, None), np.zeros((0, 0)), 0)

    @staticmethod
    def sampled(problem: Problem, table: Array, hold: float) -> Drive:
        """For values (K, q), one row a sample, which are held after the last."""
        signals = problem.signals
        padded = np.vstack([table, np.tile(table[-1], (max(signals.window, 1), 1))])
        ahead = np.ascontiguousarray(padded[:, list(signals.previewed)])
        rates = np.diff(ahead[: len(table) + 1], axis=0) / hold
        changes = np.diff(np.hstack([table, rates]), axis=0).any(axis=1)
        kept = np.flatnonzero(np.r_[True, changes])
        return Drive(
            np.asarray(kept * hold, float), table[kept], _rows(problem, table[kept], rates[kept]), ahead, signals.window
        )

    def applied(self, plant: Plant, limits: LoopPlant, runner: Runner) -> tuple[Plant, LoopPlant, Runner]:
        """The plant at the first row, which follows the others in a run. LQR and its value stay as they are."""
        m = len(plant.holding)
        present = self.rows[0].copy()
        sizes = np.cumsum([len(plant.P), m, m, m, m, m, m * m])
        equilibrium, holding, low, high, falls, rises, change, context = np.split(present, sizes)
        return (
            plant._replace(equilibrium=equilibrium, holding=holding, low=low, high=high, context=context),
            limits._replace(falls=falls, rises=rises, change=change.reshape(m, m)),
            runner._replace(signals=SignalRows(self.times, self.rows, present, self.ahead, self.window)),
        )


def _rows(problem: Problem, p: Array, rates: Array | None) -> Array:
    equilibrium, holding, low, high = problem.rest_at(p)
    numbers = problem.numbers_at(p)
    contexts = compiled(problem).contexts(p, rates)
    residual = p.shape[1] + problem.dimension + len(problem.controls)
    contexts[:, residual : residual + problem.dimension] = 0.0  # it is no rounding error where p has no equilibrium
    limits = [low - holding, high - holding, numbers.falls, numbers.rises, numbers.change.reshape(len(p), -1)]
    return np.ascontiguousarray(np.hstack([equilibrium, holding, *limits, contexts]))


def first_controls(problem: Problem, p: Array) -> Array:
    """Those under way before the first sample, for first values (N, q): the controller knows of no disturbance yet."""
    told = len(problem.signals.told)
    return np.array(problem.rest_at(np.hstack([p[:, :told], np.tile(problem.defaults[told:], (len(p), 1))])).holding)


def sensing(problem: Problem, samples: int, seed: int | None) -> tuple[Sensing, Native]:
    """With the code, which must be kept during the run. A seed of None leaves out the noise."""
    sensors = problem.sensors
    count = len(sensors.names)
    noise = np.zeros((0, count))
    if seed is not None and sensors.noise.any():
        noise = np.random.default_rng(seed).normal(size=(samples, count)) * sensors.noise
    code = _sensor_code(sensors.tape, problem.dimension)
    hidden = np.full(len(problem.varying), np.nan)
    return Sensing(code.address, noise, len(problem.signals.told), np.zeros(count), hidden), code


@lru_cache(16)
def _sensor_code(tape: Tape, states: int) -> Native:
    return Native(tape, (states, 0))


def has_line(problem: Problem) -> bool:
    """Whether its controller is more than a function of the state and the present parameters."""
    return bool(problem.needs_estimator or problem.signals.window or problem.dead_samples)
