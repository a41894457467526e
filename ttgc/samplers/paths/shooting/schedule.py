"""What may change from stage to stage with the signals.

A stage's states and controls are offsets from the equilibrium at its own signals, so a change of those shifts them.
"""

from typing import NamedTuple

import numpy as np

from ttgc.kernels.plant import LoopPlant, Plant
from ttgc.runtime.arrays import Array
from ttgc.runtime.jit import kernel


class Schedule(NamedTuple):
    """Each of the first stages is one sample, with a row of its own. The last row serves all later stages."""

    contexts: Array  # as `Plant.context`
    shifts: Array  # (rows, order): the equilibrium's offset from the next row's
    bounds: Array  # (rows, 2, m) on v
    rate_limits: Array  # (rows, 2, m): down, which is negative, and up
    changes: Array  # (rows, m, m): the weight of a control's change
    margins: Array
    moves_constraints: bool  # then those on states are also checked as soon as the signals have changed

    @staticmethod
    def held(plant: Plant, limits: LoopPlant) -> "Schedule":
        bounds, rate_limits = (plant.low, plant.high), (-limits.falls, limits.rises)
        row = plant.context, np.zeros(len(limits.P)), bounds, rate_limits, limits.change, limits.margin
        return Schedule._make([*(np.array([part]) for part in row), False])


@kernel(inner=True, merged=True)
def row_for(schedule: Schedule, stage: int) -> int:
    return min(stage, len(schedule.margins) - 1)
