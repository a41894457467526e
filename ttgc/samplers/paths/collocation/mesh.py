"""A path on a mesh of collocation intervals, and the ways to make or change one.

On an interval the state is a polynomial and the control is linear. The control may jump from one interval to the next.
"""

from typing import NamedTuple

import numpy as np

from ttgc.kernels.matrices import copy_numbers
from ttgc.runtime.arrays import Array, Indices, zeros
from ttgc.runtime.jit import kernel

START, MIDDLE, END = range(3)
NO_ANCHOR = -1
_DECAY = 4  # a guessed decay ends at exp(-_DECAY) of where it began


class Scheme(NamedTuple):
    """Collocation in which the middle point follows from the ends:

    z_m = (1 - blend) z_0 + blend z_1 + h (lead f_0 + lag f_1)
    z_1 = z_0 + h (weights . [f_0, f_m, f_1])
    """

    middle: float  # its place in the interval
    blend: float
    lead: float
    lag: float
    weights: tuple[float, float, float]
    order: float


HERMITE_SIMPSON = Scheme(1 / 2, 1 / 2, 1 / 8, -1 / 8, (1 / 6, 2 / 3, 1 / 6), 4.0)
RADAU = Scheme(1 / 3, 5 / 9, 0.0, -2 / 9, (0.0, 3 / 4, 1 / 4), 3.0)  # one order less, but it damps very stiff modes


class Mesh(NamedTuple):
    """The first `size[0]` intervals are in use."""

    scheme: Scheme
    anchor: int  # the state whose values at the nodes are fixed, in place of the times
    size: Indices
    times: Array  # (capacity + 1,)
    points: Array  # (capacity + 1, 3, d + m): [z | v] at the start, middle and end of each interval
    costates: Array  # (capacity + 1, d): the gradient of the remaining cost at each node

    @staticmethod
    def empty(capacity: int, d: int, m: int) -> "Mesh":
        shapes = [capacity + 1, (capacity + 1, 3, d + m), (capacity + 1, d)]
        return Mesh(HERMITE_SIMPSON, NO_ANCHOR, np.zeros(1, np.int64), *zeros(*shapes))


@kernel(inner=True, merged=True)
def place(scheme: Scheme, point: int) -> float:
    return scheme.middle if point == MIDDLE else point / 2


@kernel(inner=True, merged=True)
def parabola(middle: float, s: float) -> tuple[float, float, float]:
    """The weights of the values at 0, `middle` and 1 in the value at s."""
    return (s - middle) * (s - 1) / middle, s * (s - 1) / (middle * (middle - 1)), s * (s - middle) / (1 - middle)


@kernel(inner=True, merged=True)
def parabola_slope(middle: float, s: float) -> tuple[float, float, float]:
    """Their weights in the slope at s."""
    return (2 * s - middle - 1) / middle, (2 * s - 1) / (middle * (middle - 1)), (2 * s - middle) / (1 - middle)


@kernel(inner=True, merged=True)
def weighted(weights: tuple[float, float, float], table: Array, column: int) -> float:
    return weights[0] * table[0, column] + weights[1] * table[1, column] + weights[2] * table[2, column]  # type: ignore[no-any-return]


@kernel(inner=True)
def copy_mesh(source: Mesh, target: Mesh) -> None:
    n = source.size[0]
    target.size[0] = n
    copy_numbers(source.times, target.times, n + 1)
    copy_numbers(source.points, target.points, n * source.points[0].size)
    copy_numbers(source.costates, target.costates, (n + 1) * source.costates.shape[1])


@kernel(inner=True)
def append_decay(mesh: Mesh, z: Array, first: float, length: float, count: int) -> None:
    """Add `count` intervals that grow from about `first` and last `length` together, on which z decays to rest."""
    n, d = mesh.size[0], mesh.costates.shape[1]
    began = mesh.times[n]
    growth = np.log1p(length / (3 * first)) / count
    for k in range(n, n + count):
        mesh.times[k + 1] = began + length * np.expm1(growth * (k + 1 - n)) / np.expm1(growth * count)
        for point in range(3):
            time = mesh.times[k] + (mesh.times[k + 1] - mesh.times[k]) * place(mesh.scheme, point)
            left = np.exp(-_DECAY * (time - began) / length)
            for i in range(mesh.points.shape[2]):
                mesh.points[k, point, i] = z[i] * left if i < d else 0.0
        for i in range(d):
            mesh.costates[k + 1, i] = mesh.costates[n, i] * left
    mesh.size[0] = n + count


@kernel(inner=True)
def from_trace(mesh: Mesh, trace: Array, rows: int) -> None:
    """One interval for every two steps of a run. Rows of `trace` are [t | z | v | cost]."""
    n = (rows - 1) // 2
    mesh.size[0] = n
    for k in range(n):
        steps = trace[2 * k :]
        mesh.times[k + 1] = steps[2, 0]
        weights = parabola((steps[1, 0] - steps[0, 0]) / (steps[2, 0] - steps[0, 0]), mesh.scheme.middle)
        for i in range(mesh.points.shape[2]):
            mesh.points[k, START, i] = steps[0, i + 1]
            mesh.points[k, MIDDLE, i] = weighted(weights, steps, i + 1)
            mesh.points[k, END, i] = steps[2, i + 1]
    for i in range((n + 1) * mesh.costates.shape[1]):
        mesh.costates.flat[i] = 0.0


@kernel(inner=True, merged=True)
def _spread_times(old: Mesh, new: Mesh, wanted: Array, count: int) -> None:
    n = old.size[0]
    total = 0.0
    for k in range(n):
        total += wanted[k]
    k = 0
    passed = 0.0
    for node in range(1, count + 1):
        goal = total * node / count
        while k < n - 1 and passed + wanted[k] < goal:
            passed += wanted[k]
            k += 1
        share = min(1.0, (goal - passed) / wanted[k])
        new.times[node] = old.times[k] + share * (old.times[k + 1] - old.times[k])


@kernel(inner=True)
def resample(old: Mesh, new: Mesh, wanted: Array, count: int) -> None:
    """`count` new intervals, shared among the old ones in proportion to `wanted`."""
    _spread_times(old, new, wanted, count)
    new.size[0] = count
    k = 0
    for interval in range(count):
        for point in range(3):
            time = new.times[interval] + (new.times[interval + 1] - new.times[interval]) * place(old.scheme, point)
            while k < old.size[0] - 1 and old.times[k + 1] < time:
                k += 1
            s = (time - old.times[k]) / (old.times[k + 1] - old.times[k])
            weights = parabola(old.scheme.middle, s)
            for i in range(old.points.shape[2]):
                new.points[interval, point, i] = weighted(weights, old.points[k], i)
            if point != MIDDLE:
                node = interval if point == START else interval + 1
                for i in range(old.costates.shape[1]):
                    new.costates[node, i] = (1 - s) * old.costates[k, i] + s * old.costates[k + 1, i]
