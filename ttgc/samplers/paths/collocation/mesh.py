"""A path on a mesh of collocation intervals, and the ways to make or change one.

On an interval the state is a polynomial and the control is linear. The control may jump from one interval to the next.
"""

from typing import NamedTuple

import numpy as np

from ttgc.arrays import Array, Indices, zeros
from ttgc.jit import kernel

START, MIDDLE, END = range(3)
NO_ANCHOR = -1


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
    points: Array  # (capacity, 3, d + m): [z | v] at the start, middle and end of each interval
    costates: Array  # (capacity + 1, d): the gradient of the remaining cost at each node

    @staticmethod
    def empty(capacity: int, d: int, m: int) -> "Mesh":
        shapes = [capacity + 1, (capacity, 3, d + m), (capacity + 1, d)]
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
def copy_numbers(source: Array, target: Array, count: int) -> None:
    for i in range(count):
        target.flat[i] = source.flat[i]


@kernel(inner=True)
def copy_mesh(source: Mesh, target: Mesh) -> None:
    target.size[0] = n = source.size[0]
    copy_numbers(source.times, target.times, n + 1)
    copy_numbers(source.points, target.points, n * source.points[0].size)
    copy_numbers(source.costates, target.costates, (n + 1) * source.costates.shape[1])


@kernel(inner=True)
def append_decay(mesh: Mesh, z: Array, first: float, length: float, count: int) -> None:
    """Add `count` intervals that grow from about `first` and last `length` together, on which z decays to rest."""
    n, d = mesh.size[0], mesh.costates.shape[1]
    growth, began = np.log1p(length / (3 * first)) / count, mesh.times[n]
    for k in range(n, n + count):
        mesh.times[k + 1] = began + length * np.expm1(growth * (k + 1 - n)) / np.expm1(growth * count)
        for j in range(3):
            time = mesh.times[k] + (mesh.times[k + 1] - mesh.times[k]) * place(mesh.scheme, j)
            left = np.exp(-4 * (time - began) / length)
            for i in range(mesh.points.shape[2]):
                mesh.points[k, j, i] = z[i] * left if i < d else 0.0
        for i in range(d):
            mesh.costates[k + 1, i] = mesh.costates[n, i] * left
    mesh.size[0] = n + count


@kernel(inner=True)
def from_trace(mesh: Mesh, trace: Array, rows: int) -> None:
    """One interval for every two steps of a run. Rows of `trace` are [t | z | v | cost]."""
    mesh.size[0] = n = (rows - 1) // 2
    for k in range(n):
        steps = trace[2 * k :]
        mesh.times[k + 1] = steps[2, 0]
        weights = parabola((steps[1, 0] - steps[0, 0]) / (steps[2, 0] - steps[0, 0]), mesh.scheme.middle)
        for i in range(mesh.points.shape[2]):
            mesh.points[k, START, i], mesh.points[k, END, i] = steps[0, i + 1], steps[2, i + 1]
            mesh.points[k, MIDDLE, i] = weighted(weights, steps, i + 1)
    mesh.costates[: n + 1] = 0.0


@kernel(inner=True)
def resample(old: Mesh, new: Mesh, wanted: Array, count: int) -> None:
    """`count` new intervals, shared among the old ones in proportion to `wanted`."""
    n, total = old.size[0], 0.0
    for k in range(n):
        total += wanted[k]
    k, passed = 0, 0.0
    for node in range(1, count + 1):
        while k < n - 1 and passed + wanted[k] < total * node / count:
            k, passed = k + 1, passed + wanted[k]
        share = min(1.0, (total * node / count - passed) / wanted[k])
        new.times[node] = old.times[k] + share * (old.times[k + 1] - old.times[k])
    new.size[0], k, d = count, 0, old.costates.shape[1]
    for interval in range(count):
        for j in range(3):
            time = new.times[interval] + (new.times[interval + 1] - new.times[interval]) * place(old.scheme, j)
            while k < n - 1 and old.times[k + 1] < time:
                k += 1
            s = (time - old.times[k]) / (old.times[k + 1] - old.times[k])
            weights = parabola(old.scheme.middle, s)
            for i in range(old.points.shape[2]):
                new.points[interval, j, i] = weighted(weights, old.points[k], i)
            for i in range(0 if j == MIDDLE else d):
                new.costates[interval + j // 2, i] = (1 - s) * old.costates[k, i] + s * old.costates[k + 1, i]
