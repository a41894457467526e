"""Guesses that are given as traces: a known path of a similar problem, or an excursion."""

import numpy as np

from ttgc.kernels.plant import Plant
from ttgc.runtime.arrays import Array
from ttgc.samplers.paths.records import POINTS, Paths

NO_HINT = 0.0  # in the place of the cost
_EXCURSION_STEPS = 13


def points_of(paths: Paths) -> Array:
    return np.concatenate([paths.times[..., None], paths.states, paths.controls], axis=2)


def hints_from(paths: Paths) -> Array:
    """Rows [cost | for each point, its time, state and control]."""
    return np.column_stack([np.where(paths.solved, paths.costs, NO_HINT), points_of(paths).reshape(len(paths), -1)])


def as_traces(hints: Array, plant: Plant) -> Array:
    """In the kernels' units."""
    d, m = len(plant.P), len(plant.low)
    origin = np.r_[0, plant.equilibrium, plant.holding]
    units = np.r_[1, plant.scales, np.ones(m)]
    return traces_through((hints[:, 1:].reshape(len(hints), POINTS, d + m + 1) - origin) / units, plant)


def traces_through(paths: Array, plant: Plant) -> Array:
    """Points [t | z | v] as a run's traces, with a step halfway between two. Unused rows have the time -1."""
    d, m = len(plant.P), len(plant.low)
    traces = np.full((len(paths), 2 * POINTS - 1, d + m + 2), -1.0)
    for trace, points in zip(traces, paths):
        points = points[np.diff(points[:, 0], prepend=-1) > 0]
        points[:, 1 + d :] = np.clip(points[:, 1 + d :], plant.low, plant.high)
        steps = trace[: 2 * len(points) - 1, :-1]
        steps[0::2] = points
        steps[1::2] = (points[:-1] + points[1:]) / 2
    return traces


def excursions(starts: Array, goals: Array, duration: float, controls: int) -> Array:
    """Traces that go straight from `starts` to `goals`, slowing down, with the controls at rest."""
    shares = np.linspace(0, 1, _EXCURSION_STEPS)
    traces = np.zeros((len(starts), _EXCURSION_STEPS, starts.shape[1] + controls + 2))
    traces[:, :, 0] = duration * shares
    traces[:, :, 1 : -controls - 1] = starts[:, None] + (shares * (2 - shares))[:, None] * (goals - starts)[:, None]
    return traces
