"""Guesses on the other side of a hole: a patch of the states, or a band of a control, that a constraint forbids."""

from collections.abc import Callable, Iterator
from itertools import pairwise

import numpy as np

from ttgc.model.problem import Problem
from ttgc.runtime.arrays import Array
from ttgc.samplers.paths.records import Paths
from ttgc.samplers.paths.shooting.stages import Pacing
from ttgc.samplers.paths.survey import Hole, holes_at, survey
from ttgc.samplers.paths.units import units_of

_BEYOND = 0.1  # a guess passes a hole at this share of its width
_PRESSED = 0.02  # in rooms, inside the margin
_SWERVE_POINTS = 200
_STEPS = 16  # in continuous time a control's switch moves by the fastest time constant over this
_MOST_STEPS = 600
_MOST_TRIES = 60

# From a guess, and the number of its first samples that need a stage each, to the path if that is the best so far.
Trial = Callable[[Array, int], Array | None]


class Sides:
    """For traces [t | s | v | cost] in the kernels' units, under a table of signals whose last row is held."""

    def __init__(self, problem: Problem, table: Array, pacing: Pacing) -> None:
        self._problem = problem
        self._table = table
        self._pacing = pacing
        self._rest = np.hstack(problem.rest_at(table)[:2])
        self._margin = float(problem.numbers_at(table[-1]).margin)
        d, m, order = problem.dimension, len(problem.controls), problem.order
        self._columns = 1 + np.r_[:d, order : order + m]  # of [x | u] in a trace
        self._units = np.r_[units_of(problem)[:d], np.ones(m)]
        self._holes = holes_at(problem, table[-1])

    def improve(self, trace: Array, is_inside: bool, trial: Trial) -> None:
        """`trace` is the best path so far, or a guess."""
        for hole in self._holes:
            if hole.axis < self._problem.dimension:
                for guess in self._swerves(trace, hole, is_inside):
                    trace = trace if (better := trial(guess, 0)) is None else better
            else:
                trace = self._move_switches(trace, hole, trial)

    def _swerves(self, trace: Array, hole: Hole, is_inside: bool) -> Iterator[Array]:
        """Where the trace comes nearest to the hole, it is bent to each side that it is not on."""
        trace = _resampled(trace, np.interp(np.linspace(0, len(trace), _SWERVE_POINTS), range(len(trace)), trace[:, 0]))
        places, excesses = self._along(trace, hole)
        nearest = 1 + int(np.argmax(excesses[1:]))
        if excesses[nearest] < -self._margin - _PRESSED:
            return
        bend = np.interp(trace[:, 0] / trace[nearest, 0], [0, 0.7, 1.4, 3], [0, 1, 1, 0])
        for is_high in (False, True):
            if not is_inside or is_high != (places[nearest] > _middle(hole)):
                yield self._moved(trace, hole, bend * (_beside(hole, is_high) - places[nearest]))

    def _move_switches(self, trace: Array, hole: Hole, trial: Trial) -> Array:
        """Put stretches of the control on the band's other side, for as long as that pays."""
        step = self._pacing.tick if self._pacing.is_sampled else self._pacing.fastest / _STEPS
        tried, stride = set[tuple[bool, tuple[int, ...]]](), 1
        while len(tried) < _MOST_TRIES:
            times = step * np.arange(min(int(trace[-1, 0] / step), _MOST_STEPS))
            even = _resampled(trace, np.r_[times, trace[trace[:, 0] > times[-1], 0]])
            places, excesses = self._along(even, hole)
            is_high = places > _middle(hole)
            for stretch in _stretches(is_high[: len(times)], excesses[: len(times)] > -_PRESSED, stride):
                sides = is_high.copy()
                sides[stretch] ^= True
                switches = (*np.flatnonzero(np.diff(sides)).tolist(),)
                if (sides[0], switches) in tried:
                    continue
                tried |= {(sides[0], switches), (is_high[0], (*np.flatnonzero(np.diff(is_high)).tolist(),))}
                moves = (sides != is_high) * (np.where(sides, _beside(hole, True), _beside(hole, False)) - places)
                singles = max(switches, default=0) + 2 if self._pacing.is_sampled else 0
                if (better := trial(self._moved(even, hole, moves), singles)) is not None:
                    trace, stride = better, 2 * stride
                    break
            else:
                if stride == 1:
                    break
                stride //= 2
        return trace

    def _along(self, trace: Array, hole: Hole) -> tuple[Array, Array]:
        """The place on the hole's axis, and the excess of its constraint."""
        rows = np.minimum((trace[:, 0] / self._pacing.tick + 0.5).astype(int), len(self._table) - 1)
        points = self._rest[rows] + self._units * trace[:, self._columns]
        return points[:, hole.axis], self._problem.excess_tape(np.hstack([points, self._table[rows]]))[:, hole.row, 0]

    def _moved(self, trace: Array, hole: Hole, moves: Array) -> Array:
        guess = trace.copy()
        guess[:, self._columns[hole.axis]] += moves / self._units[hole.axis]
        return guess


def on_their_sides(problem: Problem, paths: Paths) -> Paths:
    """No demand may reach far into a band, since a controller that learnt it would come out on the other side."""
    for hole in survey(problem).holes:
        if (j := hole.axis - problem.dimension) >= 0:
            controls, demands = paths.controls[..., j], paths.demands[..., j]
            side = np.where(controls > _middle(hole), 1, -1)
            nearest = np.minimum(side * controls, side * _middle(hole) + (hole.high - hole.low) / 4)
            demands[:] = side * np.maximum(side * demands, nearest)
    return paths


def _middle(hole: Hole) -> float:
    return (hole.low + hole.high) / 2


def _beside(hole: Hole, is_high: bool) -> float:
    return _middle(hole) + (0.5 + _BEYOND) * (hole.high - hole.low) * (1 if is_high else -1)


def _resampled(trace: Array, times: Array) -> Array:
    times = np.unique(times)
    return np.column_stack([np.interp(times, trace[:, 0], column) for column in trace.T])


def _stretches(is_high: np.ndarray, is_pressed: np.ndarray, stride: int) -> Iterator[slice]:
    """Those before and after each switch; then the head, the middle and the whole of each that presses on the band."""
    for switch in np.flatnonzero(np.diff(is_high)) + 1:
        yield slice(switch, switch + stride)
        yield slice(max(switch - stride, 0), switch)
    states = is_pressed * (1 + is_high)
    ends = np.flatnonzero(np.diff(states, prepend=-1, append=-1))
    for first, end in pairwise(ends) if stride == 1 else ():
        if states[first]:
            yield from (slice(first, first + 1), slice((first + end) // 2, (first + end) // 2 + 1), slice(first, end))
