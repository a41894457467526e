"""Values of the varying parameters at which the plant cannot be stabilised, as a car cannot be steered at speed 0.

They are thin sets, which random values miss. But LQR's cost or its slowest time constant has a pole there. So both are
followed along each parameter's range, and every peak is climbed.
"""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from ttgc.errors import InputError
from ttgc.kernels.plant import compiled
from ttgc.model.problem import Problem
from ttgc.runtime.arrays import Array

_GRID = 24  # intervals of each range
_BULGE = 1.05  # a pole lifts the nearest grid point at least this far above the lower of its neighbours
_HALVINGS = 30
_POLE = 1e4  # a peak is a pole if it rises this far above the grid beside it
_DIGITS = 6  # of a range, to which a value is named
_SHARES = (0.5, 0.2, 0.9)  # of the other parameters' ranges, tried after their defaults


def unstabilisable_values(problem: Problem) -> Iterator[Array]:
    """Rows p. For each parameter, those on the first line along its range that has any."""
    if not (family := problem.family):
        return
    others = [family.lower + share * (family.upper - family.lower) for share in _SHARES if len(family.names) > 1]
    for axis, (low, high) in enumerate(zip(family.lower, family.upper)):
        for base in (family.defaults, *others):
            if poles := _poles(partial(_difficulty, problem, base, axis), low, high):
                yield from (_with(base, axis, value) for value in poles)
                break


def _with(base: Array, axis: int, value: float) -> Array:
    return np.where(np.arange(len(base)) == axis, value, base)


def _difficulty(problem: Problem, base: Array, axis: int, value: float) -> Array:
    try:
        plant = compiled(problem).plant_at(_with(base, axis, value))
    except InputError:
        return np.full(2, np.inf)
    return np.array([np.trace(plant.P), plant.slowest])


def _poles(measures: Callable[[float], Array], low: float, high: float) -> list[float]:
    """Where one of the measures is unbounded. Of a whole interval, the first point is given."""
    grid = np.linspace(low, high, _GRID + 1)
    found = set()
    for column, heights in enumerate(np.array([measures(value) for value in grid]).T):
        for k, height in enumerate(heights):
            left, right = max(k - 1, 0), min(k + 1, _GRID)
            foot = min(heights[left], heights[right])
            if np.isinf(height) and (k == 0 or np.isfinite(heights[left])):
                found.add(grid[k])
            elif np.inf > height >= max(heights[left], heights[right], _BULGE * foot):
                place, top = _climb(measures, column, grid[k], grid)
                if top > _POLE * foot:
                    found.add(place)
    decimals = _DIGITS - int(np.ceil(np.log10(high - low)))
    return sorted({round(float(value), decimals) + 0.0 for value in found})


def _climb(measures: Callable[[float], Array], column: int, place: float, grid: Array) -> tuple[float, float]:
    """The place and the height of one measure's top, which is within an interval of the grid from `place`."""
    top = measures(place)[column]
    step = grid[1] - grid[0]
    for _ in range(_HALVINGS):
        step /= 2
        beside = np.clip([place - step, place + step], grid[0], grid[-1])
        top, place = max((top, place), *((measures(value)[column], value) for value in beside))
        if np.isinf(top):
            break
    return place, top
