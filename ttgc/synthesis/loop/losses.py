"""The losses by which the two trains are fitted. Each is compiled, for one point."""

import math

import numpy as np

from ttgc.fit.examples import LABELS, OUTPUTS, STATES, Examples
from ttgc.runtime.arrays import Array, Indices
from ttgc.samplers.paths.records import POINTS
from ttgc.synthesis.loop.data import FLOOR, DataSet
from ttgc.tt.single_lanes import Pointer

_OUTLIER = 0.01 / POINTS  # from this much gap at one point the loss grows linearly, so that ridges stay sharp
_BEYOND = 0.05  # the weight of an error that the safety filter takes back, which keeps its work easy
_VALUE_STEP = 0.02  # the slope of V is fitted over this share of a point's size
_VALUE_SLOPE = 0.05  # and has this weight
_EARLY = 4  # paths soon run together, so V is drawn mostly from their first points

# The entries of `places` that say where a point's labels begin, in the order in which the examples list them.
_DEMANDS, _LOW, _HIGH, _WEIGHTS, _GAINS, _WINDOWS, _WINDOW_GAINS, _FACE, _END = range(LABELS, LABELS + 9)
_ROOT, _ROOT_SLOPES = range(LABELS, LABELS + 2)


def control_examples(data: DataSet) -> Examples:
    labels: tuple[Array, ...] = data.demands, data.limits[:, 0], data.limits[:, 1], data.weights, data.gains
    labels += data.windows, data.window_gains, data.faces
    return Examples.of(control_loss, (data.states.shape[1], data.demands.shape[1]), data.inputs, data.scatter, labels)


def control_loss(point: Pointer, places: Indices, move: Pointer, outputs: Pointer, _: Pointer) -> float:
    """The gap that the control's error would cause, while that is small. `outputs` gets half the gradient.

    Beyond a limit only the clipped control counts. The gradient passes through the clipping, to undo a wrong limit.
    On the face of a constraint, an error through it costs little, and one away from it costs its multiplier too.
    """
    m = places[OUTPUTS]
    d = places[STATES] if places[_WINDOWS] > places[_GAINS] else 0  # large gains are not kept
    has_rates = places[_WINDOW_GAINS] > places[_WINDOWS]
    has_face = places[_END] > places[_FACE]
    gap = through = 0.0
    for j in range(m):
        demand = point[places[_DEMANDS] + j]
        for i in range(d):
            demand += point[places[_GAINS] + j * d + i] * move[i]
        low = point[places[_LOW] + j]
        high = point[places[_HIGH] + j]
        if has_rates:
            last = point[places[_WINDOWS] + j]
            for i in range(places[STATES]):
                last += point[places[_WINDOW_GAINS] + j * places[STATES] + i] * move[i]
            reach = point[places[_WINDOWS] + m + j]
            low, high = min(max(last - reach, low), high), min(max(last + reach, low), high)
        weight = point[places[_WEIGHTS] + j]
        is_on_face = has_face and point[places[_FACE] + j] != 0
        control = outputs[j] if is_on_face else min(max(outputs[j], low), high)
        optimal = min(max(demand, low), high)
        gap += weight * (control - optimal) * ((control - demand) + (optimal - demand))
        outputs[j] = weight * (control - demand) * (control != optimal)
        if is_on_face:
            through += point[places[_FACE] + j] * (control - optimal)
    if has_face:
        slope = -(1 - _BEYOND) * through if through > 0 else -point[places[_FACE] + m]
        gap += slope * through * (1 if through > 0 else 2)
        for j in range(m):
            outputs[j] += slope * point[places[_FACE] + j]
    softening = math.sqrt(1 + abs(gap) / _OUTLIER)
    for j in range(m):
        outputs[j] /= softening
    return 2 * _OUTLIER * (softening - 1)


def root_examples(data: DataSet, outputs: int) -> Examples:
    """For the train whose length is the root of V."""
    scatter = _VALUE_STEP * np.sqrt((data.states**2).mean(axis=1))
    labels = data.roots, data.root_slopes
    return Examples.of(root_loss, (data.states.shape[1], outputs), data.inputs, scatter, labels, is_mirrored=True)


def root_chances(data: DataSet) -> Array:
    return data.chances * np.tile(np.diff(np.linspace(0, 1, POINTS + 1) ** (1 / _EARLY)), len(data.roots) // POINTS)


def root_loss(point: Pointer, places: Indices, move: Pointer, ahead: Pointer, behind: Pointer) -> float:
    """Of a pair of points, whose mean gives the root of V and whose difference gives its slope."""
    squares_ahead = squares_behind = 1e-60
    for j in range(places[OUTPUTS]):
        squares_ahead += ahead[j] * ahead[j]
        squares_behind += behind[j] * behind[j]
    length_ahead = math.sqrt(squares_ahead)
    length_behind = math.sqrt(squares_behind)
    root = point[places[_ROOT]]
    rise = 0.0
    for i in range(places[STATES]):
        rise += point[places[_ROOT_SLOPES] + i] * move[i]
    scale = root + FLOOR
    span = _VALUE_STEP * scale + abs(rise)
    level_error = ((length_ahead + length_behind) / 2 - root) / scale
    slope_error = ((length_ahead - length_behind) / 2 - rise) / span
    level_softening = math.sqrt(1 + level_error * level_error)
    slope_softening = math.sqrt(1 + slope_error * slope_error)
    level = level_error / (level_softening * scale)
    slope = _VALUE_SLOPE * slope_error / (slope_softening * span)
    for j in range(places[OUTPUTS]):
        ahead[j] *= (level + slope) / length_ahead
        behind[j] *= (level - slope) / length_behind
    return 2 * (level_softening - 1) + 2 * _VALUE_SLOPE * (slope_softening - 1)
