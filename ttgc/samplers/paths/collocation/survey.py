"""What the solver learns about a plant before it starts: whether it is stiff, and the states with sharp features."""

from functools import lru_cache

import numpy as np

from ttgc.kernels.integration import NARROWEST
from ttgc.kernels.plant import CompiledProblem, Plant, compiled
from ttgc.model.problem import Problem
from ttgc.runtime.arrays import Array, uniform
from ttgc.runtime.jit import kernel
from ttgc.symbolic.machine_code import call

_STIFF = 1000  # the ratio of LQR's time constants
_SHARP = 0.04  # f or L is sharp if its curvature changes entirely within this share of the range
_LINE_POINTS = round(2 / NARROWEST) + 1
_MOST_LINES, _LINES_TIMES_SQUARE = 100, 400  # along each state; the second is divided by the states squared
_MANY_STATES = 16
_ROUNDING = 1e-11
_SEED = 22


@kernel(lean=True)
def _evaluate(address: int, points: Array, costate: Array, context: Array, out: Array) -> None:
    for k in range(len(points)):
        call(address, points[k], costate, context, out[k])


def is_stiff(plant: Plant) -> bool:
    return plant.slowest > _STIFF * plant.fastest


def sharp_states(problem: Problem) -> tuple[int, ...]:
    """The states in which f or L has a narrow feature, a ripple or a kink, the sharpest first."""
    return _sharp_states(compiled(problem), tuple(problem.defaults), tuple(problem.lower))


@lru_cache(16)
def _sharp_states(code: CompiledProblem, defaults: tuple[float, ...], lowest: tuple[float, ...]) -> tuple[int, ...]:
    """Seeded lines along each state tell. In a large plant a diagonal first tells whether there are any."""
    plant = code.plant_at(np.array(defaults))
    d, m = plant.gain.shape[::-1]
    lower = (np.array(lowest) - plant.equilibrium) / plant.scales
    upper = lower + 2 * plant.half_widths
    # The cost has a kink where an angle wraps round, but paths do not linger there.
    half_turns = np.where(plant.turns > 0, (1 - NARROWEST) * plant.turns / 2, np.inf)
    lower, upper = np.clip([lower, upper], -half_turns, half_turns)

    count = int(np.clip(_LINES_TIMES_SQUARE // d**2, 1, _MOST_LINES))
    shares = uniform((count, d), _SEED)
    inside = lower + shares * (upper - lower)
    # A feature may be a factor of the control, so that must not be at rest.
    controls = np.clip(-inside @ plant.gain.T, plant.low / 2, plant.high / 2).reshape(count, m)
    corners = np.where(shares < 0.5, lower, upper)
    if d > _MANY_STATES and _feature_size(plant, corners, lower + upper - corners, controls) > _SHARP:
        return ()
    sizes = [
        _feature_size(plant, np.where(along, lower, inside), np.where(along, upper, inside), controls)
        for along in np.eye(d, dtype=bool)
    ]
    return tuple(int(i) for i in np.argsort(sizes, kind="stable") if sizes[i] <= _SHARP)


def _feature_size(plant: Plant, first: Array, last: Array, controls: Array) -> float:
    """The share of a line within which the curvature of some rate changes entirely, on lines from `first` to `last`."""
    count, d = first.shape
    states = np.linspace(first, last, _LINE_POINTS)
    points = np.concatenate([states, np.broadcast_to(controls, (_LINE_POINTS, *controls.shape))], axis=2)
    rates = np.zeros((_LINE_POINTS * count, d + 1))
    _evaluate(plant.rates, points.reshape(len(rates), -1), np.zeros(d), plant.context, rates)
    rates = rates.reshape(_LINE_POINTS, count, d + 1)
    with np.errstate(all="ignore"):
        second, third = (np.nansum(np.abs(np.diff(rates, order, axis=0)), axis=0) for order in (2, 3))
        changing = third > _ROUNDING * np.nansum(np.abs(rates), axis=0)
        return float((second / third)[changing].min(initial=np.inf)) / (_LINE_POINTS - 1)
