"""How far to go along Newton's step: Wächter and Biegler's filter line search."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ttgc.kernels.matrices import copy_numbers
from ttgc.runtime.arrays import Array, Indices, zeros
from ttgc.runtime.jit import kernel
from ttgc.samplers.paths.newton.inequalities import Barrier, barrier_after

NEARLY_FEASIBLE = 1e-3  # defects, as shares of the path's extent
_MOST_DEFECT = 3.0
_ROW_DEFECT = 0.1  # what a row's residual of 1 counts for
_ROUNDING = 1e-6  # a step this small, as a share of that extent, is taken unjudged
_LESS_DEFECT, _LESS_COST = 1e-3, 1e-5  # the filter's margins


class Path(NamedTuple):
    """A transcription's own arrays, which the method changes in place. The first `size[0]` stages are in use."""

    start: Array  # (s,)
    P: Array  # the cost after the last node is s'Ps
    states: int  # the first so many entries of s are the plant's, which are scaled alike
    one: int  # the place of the 1 in a stage's w
    size: Indices
    times: Array  # (stages + 1,)
    nodes: Array  # (stages + 1, any): each stage's numbers, beginning with its first state
    costates: Array  # (stages + 1, s)


class Line(NamedTuple):
    """The nodes and times where a step begins, and their changes over a full one."""

    nodes: Array
    times: Array
    direction: Array
    delays: Array
    # The first `entries[0]` pairs (defect, merit), on each of which a trial must improve. The first caps the defect.
    filter: Array
    entries: Indices

    @staticmethod
    def empty(stages: int, width: int, iterations: int) -> "Line":
        shapes = (stages + 1, width), stages + 1
        return Line._make([*zeros(*shapes, *shapes, (iterations + 2, 2)), np.zeros(1, np.int64)])


class Measures(NamedTuple):
    cost: float
    gaps: float  # the sum of the defects of the start and of the dynamics


class Step(NamedTuple):
    shortest: float  # the shares of it that may be taken
    longest: float
    extent: float  # the largest state of the path
    moved: float  # the largest change of one


@kernel(inner=True, merged=True)
def clear_filter(line: Line) -> None:
    line.entries[0] = 1


@kernel(inner=True, merged=True)
def _defect_and_merit(path: Measures, rows: Barrier, mu: float, extent: float) -> tuple[float, float]:
    return path.gaps + _ROW_DEFECT * extent * rows.residual, path.cost + rows.penalty - mu * rows.logarithms


@kernel(inner=True)
def _passes(pairs: Array, defect: float, merit: float, length: float, extent: float, cost: float) -> bool:
    for old in pairs:
        has_less_defect = defect <= (1 - _LESS_DEFECT * length) * old[0]
        has_less_merit = merit <= old[1] + cost * (1e-10 - _LESS_COST * old[0] / extent)
        if not (has_less_defect or has_less_merit):
            return False
    return True


@kernel(inner=True)
def _move(numbers: Array, origin: Array, direction: Array, length: float, count: int) -> None:
    for i in range(count):
        numbers.flat[i] = origin.flat[i] + length * direction.flat[i]


def filter_search(measure: Callable[..., Measures]) -> Callable[..., tuple[float, Measures, Barrier]]:
    @kernel(inner=True)
    def line_search(
        model: Any, work: Any, path: Path, line: Line, table: Array, step: Step, mu: float, now: Measures, rows: Barrier
    ) -> tuple[float, Measures, Barrier]:
        """Move the path, and return the step's length with the new measures. The length is 0 if none will do."""
        count = path.size[0] + 1
        numbers = count * path.nodes.shape[1]
        copy_numbers(path.nodes, line.nodes, numbers)
        copy_numbers(path.times, line.times, count)
        old_defect, old_merit = _defect_and_merit(now, rows, mu, step.extent)
        pairs = line.filter[: line.entries[0] + 1]
        pairs[0, 0], pairs[0, 1] = max(pairs[0, 0], old_defect, _MOST_DEFECT * step.extent), -np.inf
        pairs[-1, 0], pairs[-1, 1] = old_defect, old_merit
        is_rounding = step.moved < _ROUNDING * step.extent
        length = step.longest
        while True:
            _move(path.nodes, line.nodes, line.direction, length, numbers)
            _move(path.times, line.times, line.delays, length, count)
            new, new_rows = measure(model, work, path.start), barrier_after(table, length)
            defect, merit = _defect_and_merit(new, new_rows, mu, step.extent)
            if merit < np.inf and (is_rounding or _passes(pairs, defect, merit, length, step.extent, now.cost)):
                line.entries[0] += merit > old_merit or old_defect > NEARLY_FEASIBLE * step.extent
                return length, new, new_rows
            length /= 2
            if not length >= step.shortest:
                copy_numbers(line.nodes, path.nodes, numbers)
                copy_numbers(line.times, path.times, count)
                return 0.0, measure(model, work, path.start), rows

    return line_search
