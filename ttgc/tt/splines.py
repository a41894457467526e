"""Cubic B-splines on the whole real line: uniform in t = y / sqrt(1 + y^2), which lies between -1 and 1."""

import numpy as np

from ttgc.runtime.arrays import Array
from ttgc.runtime.jit import kernel

Four = tuple[float, float, float, float]


def spline_table(y: Array, size: int) -> tuple[Array, Array]:
    """The values (..., size) of the basis at y, and their derivatives in y."""
    shrink = 1 / np.hypot(1, y[..., None])
    rate = (size - 3) / 2
    offsets = (y[..., None] * shrink + 1) * rate + 1 - np.arange(size)  # from each one's middle, in intervals
    outer, inner = (np.maximum(reach - np.abs(offsets), 0) for reach in (2, 1))
    slopes = np.sign(offsets) * (2 * inner * inner - outer * outer / 2)
    return (outer * outer * outer - 4 * inner * inner * inner) / 6, slopes * rate * shrink**3


def subdivision(size: int) -> Array:
    """The matrix that gives the same spline on twice as many intervals."""
    old, finer = np.eye(size), np.empty((2 * size - 3, size))
    finer[0::2], finer[1::2] = (old[:-1] + old[1:]) / 2, (old[:-2] + 6 * old[1:-1] + old[2:]) / 8
    return finer


@kernel(inner=True, inline=True)
def local_splines(y: float, size: int) -> tuple[int, Four, Four]:
    """The first of the four basis functions that are not zero at y, their values, and their derivatives in y."""
    shrink = 1 / np.sqrt(1 + y * y)
    place = (y * shrink + 1) * (size - 3) / 2
    first = min(int(place), size - 4) if place >= 0 else 0  # also for NaN
    a, b, rate = place - first, 1 - place + first, (size - 3) / 2 * shrink**3
    values = b * b * b / 6, (a / 2 - 1) * a * a + 2 / 3, (b / 2 - 1) * b * b + 2 / 3, a * a * a / 6
    return first, values, (-b * b / 2 * rate, (1.5 * a - 2) * a * rate, (2 - 1.5 * b) * b * rate, a * a / 2 * rate)
