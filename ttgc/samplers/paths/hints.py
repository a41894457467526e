"""Guesses that are given as traces: a known path of a similar problem, or an excursion."""

import numpy as np

from ttgc.kernels.plant import Plant
from ttgc.runtime.arrays import Array
from ttgc.samplers.paths.records import POINTS, Paths

NO_HINT = 0.0  # in the place of the cost
_EXCURSION_STEPS = 13


def hints_from(paths: Paths) -> Array:
    """Rows [cost | for each point, its time, state and control]."""
    points = np.concatenate([paths.times[..., None], paths.states, paths.controls], axis=2)
    return np.column_stack([np.where(paths.solved, paths.costs, NO_HINT), points.reshape(len(paths), -1)])


def as_traces(hints: Array, plant: Plant) -> Array:
    """(N, rows, d + m + 2) as a run's trace, with a step halfway between two points. Unused rows have the time -1."""
    d, m = len(plant.P), len(plant.low)
    rest = np.r_[plant.equilibrium, plant.holding]
    units = np.r_[plant.scales, np.ones(m)]
    traces = np.full((len(hints), 2 * POINTS - 1, d + m + 2), -1.0)
    for trace, points in zip(traces, hints[:, 1:].reshape(len(hints), POINTS, d + m + 1)):
        _, distinct = np.unique(points[:, 0], return_index=True)
        points = points[distinct]
        points[:, 1:] = (points[:, 1:] - rest) / units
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
