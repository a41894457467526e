"""Derivatives at points where their formulas give none, as that of sqrt(max(x, 0)) for an empty tank."""

import numpy as np

from ttgc.kernels.plant import Plant
from ttgc.runtime.arrays import Array
from ttgc.runtime.jit import kernel
from ttgc.symbolic.machine_code import call

_NUDGE = 1e-7


@kernel(inner=True)
def mend(plant: Plant, y: Array, table: Array, rates: Array) -> None:
    """Replace what is not finite in a table of `Derivatives`: slopes by forward differences, and curvatures by 0.

    `rates` is room for [f | L] at two points.
    """
    d = len(plant.P)
    for j in range(len(y)):
        broken = False
        for i in range(d + 1):
            broken |= not abs(table[i, j]) < np.inf
        if broken:
            kept = y[j]
            step = _NUDGE * max(abs(kept), 1.0)
            call(plant.rates, y, y, plant.context, rates[0])
            y[j] = kept + step
            call(plant.rates, y, y, plant.context, rates[1])
            y[j] = kept
        for i in range(d + 1 + len(y)):
            if not abs(table[i, j]) < np.inf:
                table[i, j] = (rates[1, i] - rates[0, i]) / step if i <= d else 0.0
