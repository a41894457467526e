"""The gradient sketch: one left-to-right pass that costs about d r n q samples, for q of 3 or 4.

At a left point and a node, the derivatives in the variables further right lie in the same column space as the values.
So a few right points, the anchors, reveal a whole basis.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import product
from math import ceil, prod

import numpy as np

from ttgc.arrays import Array, magnitude, norm, uniform
from ttgc.fit.frames import Fibres, Frame, fibre_points, solve_core
from ttgc.fit.maxvol import maxvol
from ttgc.fit.target import Target
from ttgc.tt.basis import at_nodes, gauss
from ttgc.tt.cores import rank_for, svd

VALUE_WEIGHT = 4.0  # an error in the values shows in the gradient about this many times as large


@dataclass(frozen=True)
class SketchPlan:
    nodes: Sequence[int]
    error: float  # the relative error that all truncations together may make
    anchors: int
    max_rank: int
    seed: int
    penalties: Array
    noise: float  # relative


@dataclass(frozen=True)
class Sketch:
    cores: list[Array]
    basis_errors: Array  # (d,): the error that each variable's basis makes


def sketch(target: Target, plan: SketchPlan, advance: Callable[[float, int], None]) -> Sketch:
    """`advance` hears the share of the pass that is done, and the rank."""
    d, cores, basis_errors = target.dimension, [], np.zeros(target.dimension)
    left = Frame.empty()
    for k, size in enumerate(plan.nodes):
        if k == d - 1:
            data = _sample(target, left, size, np.empty((1, 0)))
            cores.append(solve_core(left, Frame.empty(), data, plan.penalties))
        else:
            core, data = _fit_basis(target, plan, left)
            cores.append(core)
        basis_errors[k] = target.weights[k] * _basis_error(left, data)
        if k < d - 1:
            rank = core.shape[2]
            left = left.extend(core, maxvol(left.candidates(core) / magnitude(left.values), ceil(rank / 5)))
        advance((k + 1) / d, max(core.shape[2] for core in cores))
    return Sketch(cores, basis_errors)


def _fit_basis(target: Target, plan: SketchPlan, left: Frame) -> tuple[Array, Fibres]:
    """The next core, from as many anchors as it takes for the columns to outnumber the rank twice."""
    k, rank = left.points.shape[1], left.values.shape[1]
    size, width = plan.nodes[k], target.dimension - k
    count = 0
    while True:
        wanted = max(plan.anchors, ceil(plan.anchors * 0.7 * (rank + 1) / width))
        if wanted <= count:
            break
        anchors, shares = _anchors(plan, k, wanted)
        count = wanted if prod(plan.nodes[k + 1 :]) > len(anchors) else 10**9
        data = _sample(target, left, size, anchors)
        columns = _columns(left, data, target.weights, plan.penalties) * np.sqrt(shares)[:, None]
        u, s, _ = svd(columns.reshape(-1, len(anchors) * width))
        allowed = min(plan.error / np.sqrt(target.dimension), max(plan.error * norm(s), 1e-13))
        rank = rank_for(s, max(allowed, 1e-15 * s[0]), _affordable_rank(target, plan, k))
        noise = plan.noise / np.sqrt(target.dimension) * (np.sqrt(width / len(u)) + 1 / np.sqrt(len(anchors)))
        rank = min(rank, max(2, int((s > noise).sum())))
    return u[:, :rank].reshape(-1, size, rank), data


def _affordable_rank(target: Target, plan: SketchPlan, k: int) -> int:
    """The highest rank that the grid allows, and with which the rest of the pass stays within the sample budget."""
    sizes = np.array(plan.nodes[k + 1 :])
    ranks = np.arange(1, min(plan.max_rank, prod(plan.nodes[k + 1 :]), 1000) + 1)[:, None]
    anchors = np.ceil(plan.anchors * np.maximum(1, 0.7 * (ranks + 1) / np.arange(len(sizes), 0, -1)))
    anchors[:, -1] = 1
    costs = np.ceil(1.2 * ranks[:, 0]) * (anchors @ sizes)
    return max(1, int((costs <= target.ledger.left).sum()))


def _anchors(plan: SketchPlan, k: int, count: int) -> tuple[Array, Array]:
    """Right points (q, d - k - 1), counted from the end, and their shares in a mean.

    Anchors keep their coordinates from core to core and lie on the grid, so one fibre point in n is already paid for.
    """
    sizes = plan.nodes[:k:-1]
    if prod(sizes) <= 1.3 * count:
        nodes, weights = zip(*map(gauss, sizes))
        return np.array(list(product(*nodes))), np.array([prod(each) for each in product(*weights)])
    draws = uniform((count, len(plan.nodes)), plan.seed, 5)[:, :k:-1]
    anchors = np.empty(draws.shape)
    # Each block of `plan.anchors` points is a Latin hypercube, so that no variable has one value in all of them.
    for start in range(0, count, plan.anchors):
        block = uniform((plan.anchors, len(plan.nodes)), plan.seed, 6, start)[:, :k:-1].argsort(axis=0)
        rows = slice(start, start + plan.anchors)
        draws[rows] = (block[: count - start] + draws[rows]) / plan.anchors
    for size in set(sizes):
        same = np.equal(sizes, size)
        anchors[:, same] = gauss(size)[0][(draws[:, same] * size).astype(int)]
    return anchors, np.full(count, 1 / count)


def _sample(target: Target, left: Frame, size: int, anchors: Array) -> Fibres:
    samples = target.sample(fibre_points(left.points, size, anchors))
    shape = (len(left.points), size, len(anchors))
    return Fibres(samples.values.reshape(shape), samples.gradients.reshape(*shape, -1))


def _columns(left: Frame, data: Fibres, weights: Array, penalties: Array) -> Array:
    """Coefficients (r, n, q, d - k) of the value and of each right derivative, weighted by their error."""
    k, count = left.points.shape[1], data.values.shape[2]
    # The values come with their own derivatives in the variables so far, so they get the full least-squares fit.
    apart = Frame(np.empty((count, 0)), np.eye(count), np.empty((0, count, count)))
    values = solve_core(left, apart, Fibres(data.values, data.gradients[..., : k + 1]), penalties[: k + 1])
    derivatives = _coefficients(left, data.gradients[..., k + 1 :] * weights[k + 1 :])
    return np.concatenate([values[..., None] * (VALUE_WEIGHT * weights[: k + 1].max()), derivatives], axis=3)


def _coefficients(left: Frame, table: Array) -> Array:
    """From a table (p, n, ...) on left points and nodes to coefficients (r, n, ...)."""
    scale, size = magnitude(left.values), table.shape[1]
    rows = np.linalg.pinv(left.values / scale, rcond=1e-15) @ (table.reshape(len(table), -1) / scale)
    coefficients: Array = np.linalg.inv(at_nodes(size)[0]) @ rows.reshape(len(rows), size, -1)
    return coefficients.reshape(-1, *table.shape[1:])


def _basis_error(left: Frame, data: Fibres) -> float:
    """How far the sampled derivative along the fibres is from the derivative of the interpolated values."""
    phi, dphi = at_nodes(data.values.shape[1])
    mismatch = dphi @ np.linalg.solve(phi, data.values) - data.gradients[..., left.points.shape[1]]
    return norm(_coefficients(left, mismatch)) / float(np.sqrt(data.values.shape[2]))
