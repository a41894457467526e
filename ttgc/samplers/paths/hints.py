"""A known path of a similar problem, as the first guess for a start."""

import numpy as np

from ttgc.arrays import Array
from ttgc.kernels.plant import Plant
from ttgc.samplers.paths.records import POINTS, Paths

NO_HINT = 0.0  # in the place of the cost


def hints_from(paths: Paths) -> Array:
    """Rows [cost | for each point, its time, state and control]."""
    points = np.concatenate([paths.times[..., None], paths.states, paths.controls], axis=2)
    return np.column_stack([np.where(paths.solved, paths.costs, NO_HINT), points.reshape(len(paths), -1)])


def as_traces(hints: Array, plant: Plant) -> Array:
    """(N, rows, d + m + 2) as a run's trace, with a step halfway between two points. Unused rows have the time -1."""
    d, traces = len(plant.P), np.full((len(hints), 2 * POINTS - 1, len(plant.P) + len(plant.low) + 2), -1.0)
    for trace, points in zip(traces, hints[:, 1:].reshape(len(hints), POINTS, traces.shape[2] - 1)):
        points = points[np.unique(points[:, 0], return_index=True)[1]]
        points[:, 1:] = (points[:, 1:] - np.r_[plant.equilibrium, plant.holding]) / np.r_[
            plant.scales, np.ones(len(plant.low))
        ]
        points[:, 1 + d :] = np.clip(points[:, 1 + d :], plant.low, plant.high)
        trace[0 : 2 * len(points) : 2, :-1], trace[1 : 2 * len(points) - 1 : 2, :-1] = (
            points,
            (points[:-1] + points[1:]) / 2,
        )
    return traces
