"""First guesses, as traces with rows [t | s | v | cost] in the kernels' units."""

from typing import NamedTuple

import numpy as np

from ttgc.kernels.integration import SETTLED, Runs, Stepping
from ttgc.kernels.loop_runs import Runner, run_all
from ttgc.kernels.plant import LoopPlant, NativeFeedback, Plant
from ttgc.model.loop import Loop
from ttgc.runtime.arrays import Array, Indices

_STEPPING = Stepping(3e-3, rest=SETTLED, probing=False)
_ROWS = 600
_TAIL = 1e-3  # the share of a run's cost that is cut from its end
_FAR_OUTSIDE = 0.5  # in rooms
_DECAY_ROWS = 13
_DIP = 0.7  # a detour must bring the estimate of the cost this far down from its peak


class Guesses(NamedTuple):
    """Each start is turned so that its trace ends with no angle wound up. A trace without rows is passed over."""

    starts: Array
    traces: Array
    lengths: Indices

    def take(self, rows: np.ndarray) -> "Guesses":
        return Guesses._make(part[rows] for part in self)


class Guesser(NamedTuple):
    plant: Plant
    limits: LoopPlant
    loop: Loop

    def run(self, feedback: NativeFeedback, starts: Array, time_constants: float) -> tuple[Guesses, Array]:
        """The feedback's runs, if they settle and nearly keep the limits; and the costs of those within the margin."""
        runs = self._runs(feedback, starts, time_constants, np.full(len(starts), np.inf))
        with np.errstate(invalid="ignore"):
            remaining = np.fmax(self._values(runs.traces), runs.costs[:, None] - runs.traces[..., -1])
        rows = runs.traces.shape[1]
        is_long = (remaining > _TAIL * runs.costs[:, None]) & (np.arange(rows) < runs.lengths[:, None])
        lengths = np.minimum(rows - np.argmax(is_long[:, ::-1], axis=1) + 2, runs.lengths)
        is_usable = np.isfinite(runs.costs) & (runs.excesses < _FAR_OUTSIDE)
        costs = np.where(runs.excesses <= -self.limits.margin, runs.costs, np.inf) if self.has_soft_rows else runs.costs
        return self._unwound(starts, runs.traces, np.where(is_usable, lengths, 0)), costs

    def detour(self, percent: int, starts: Array, beat: Array) -> Guesses:
        """A weak LQR's run, as far as LQR's value shows it to be a short cut to a cost below `beat`."""
        runs = self._runs(NativeFeedback(0, np.array([percent])), starts, 16.0, beat)
        is_traced = np.arange(runs.traces.shape[1]) < runs.lengths[:, None]
        estimates = np.where(is_traced, runs.traces[..., -1] + self._values(runs.traces), np.inf)
        estimates[~(estimates < _DIP * np.maximum.accumulate(estimates, axis=1))] = np.inf
        lengths = np.where(estimates.min(axis=1) < beat, estimates.argmin(axis=1) + 1, 0)
        return self._unwound(starts, runs.traces, lengths)

    def decay(self, starts: Array, time_constants: float, share: float = 1.0, bulge: Array | None = None) -> Guesses:
        """`share` of the start decays, under the equilibrium input. The states swing out by `bulge` on the way."""
        progress = np.linspace(0, 1, _DECAY_ROWS)
        traces = np.zeros((len(starts), _DECAY_ROWS, sum(self.limits.gain.shape) + 2))
        traces[..., 0] = progress * time_constants * max(self.plant.slowest, 2 * self.loop.sample_time)
        traces[..., 1 : 1 + starts.shape[1]] = share * starts[:, None] * np.exp(-4 * progress)[:, None]
        if bulge is not None:
            traces[..., 1 : 1 + len(bulge)] += np.outer(np.sin(np.pi * np.sqrt(progress)) ** 2, bulge)
        return Guesses(starts, traces, np.full(len(starts), _DECAY_ROWS))

    @property
    def has_soft_rows(self) -> bool:
        return self.limits.rows > self.limits.hard

    def _runs(self, feedback: NativeFeedback, starts: Array, time_constants: float, budgets: Array) -> Runs:
        runs = Runs.empty(len(starts), _ROWS, sum(self.limits.gain.shape) + 2, self.limits.rows)
        ends = np.full(len(starts), time_constants * self.plant.slowest)
        runner = Runner.empty(self.plant, self.limits, self.loop, _STEPPING)
        run_all(self.plant, self.limits, feedback, runner, starts, ends, budgets, runs)
        traces = runs.traces[:, : runs.lengths.max(initial=1)].copy()
        return runs._replace(traces=traces, peaks=runs.peaks[:, self.limits.hard :])

    def _whole_turns(self, states: Array) -> Array:
        turns = np.r_[self.plant.turns, np.zeros(states.shape[-1] - len(self.plant.turns))]
        return np.asarray(turns * np.round(states / np.where(turns > 0, turns, 1.0)))

    def _values(self, traces: Array) -> Array:
        states = traces[..., 1 : 1 + len(self.limits.P)]
        if self.plant.turns.any():
            states = states - self._whole_turns(states)
        with np.errstate(all="ignore"):
            return np.asarray(((states @ self.limits.P) * states).sum(axis=-1))

    def _unwound(self, starts: Array, traces: Array, lengths: Indices) -> Guesses:
        if not self.plant.turns.any():
            return Guesses(starts, traces, lengths)
        states = traces[..., 1 : 1 + starts.shape[1]]
        turned = self._whole_turns(states[np.arange(len(starts)), np.maximum(lengths - 1, 0)])
        states -= turned[:, None]
        return Guesses(starts - turned, traces, lengths)
