"""The gradient sketch: one pass along the train that costs about d r n q samples, for q of 3 or 4.

At a left point and a node, the derivatives in the variables further right lie in the same column space as the values.
So a few right points, the anchors, reveal a whole basis.
"""

from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from math import ceil, prod
from typing import TypeVar

import numpy as np

from ttgc.fit.approximand import Approximand, BudgetSpent
from ttgc.fit.frames import Fibres, Frame, fibre_points, solve_core
from ttgc.fit.maxvol import maxvol
from ttgc.runtime.arrays import Array, magnitude, norm, uniform
from ttgc.tt.basis import at_nodes, gauss
from ttgc.tt.cores import rank_for, reverse, svd
from ttgc.work.sampling import Samples

Result = TypeVar("Result")

VALUE_WEIGHT = 4.0  # an error in the values shows in the gradient about this many times as large
SHORT_TRAIN = 32  # up to here regression is cheap, so a rough sketch followed by it takes the fewest samples
_SPARE_POINTS = 5  # a frame has one point more than its rank for every so many
_COLUMNS_PER_RANK = 0.7  # times the plan's anchors: the columns that a basis needs for each of its vectors
_WHOLE_GRID = 1.3  # a right grid up to this many times the anchors is taken whole
_FINEST, _ROUNDING = 1e-13, 1e-15  # the least absolute and relative truncation
_RANKS_PRICED = 1000

# A pass hands out the points that it needs next, and is sent their samples.
Pass = Generator[Array, Samples, Result]


@dataclass(frozen=True)
class SketchPlan:
    nodes: Sequence[int]
    error: float  # the relative error that all truncations together may make
    anchors: int
    max_rank: int
    seed: int
    penalties: Array
    noise: float  # relative
    both_ends: bool  # two passes that meet in the middle keep twice as many workers busy


@dataclass(frozen=True)
class Sketch:
    cores: list[Array]
    basis_errors: Array  # (d,): the error that each variable's basis makes


@dataclass
class _End:
    """What a pass from one end of the train has found so far."""

    approximand: Approximand
    plan: SketchPlan
    frame: Frame = field(default_factory=Frame.empty)
    cores: list[Array] = field(default_factory=list)
    basis_errors: list[float] = field(default_factory=list)

    def advance(self, count: int) -> Pass[None]:
        for k in range(count):
            core, data = yield from _fit_basis(self.approximand, self.plan, self.frame)
            self.cores.append(core)
            self.basis_errors.append(self.approximand.weights[k] * _basis_error(self.frame, data))
            candidates = self.frame.candidates(core) / magnitude(self.frame.values)
            self.frame = self.frame.extend(core, maxvol(candidates, ceil(core.shape[2] / _SPARE_POINTS)))


def sketch(approximand: Approximand, plan: SketchPlan, advance: Callable[[float, int], None]) -> Sketch:
    """`advance` hears the share of the pass that is done, and the rank."""
    d = approximand.dimension
    last = d // 2 if plan.both_ends else d - 1
    left = _End(approximand, plan)
    right = _End(approximand.reversed(), replace(plan, nodes=plan.nodes[::-1], penalties=plan.penalties[::-1]))

    def report() -> None:
        cores = left.cores + right.cores
        advance(len(cores) / d, max((core.shape[2] for core in cores), default=1))

    _take_turns([(left.approximand, left.advance(last)), (right.approximand, right.advance(d - 1 - last))], report)
    points = fibre_points(left.frame.points, plan.nodes[last], right.frame.points)
    data = _as_fibres(approximand.sample(points), left.frame, plan.nodes[last])
    cores = [*left.cores, solve_core(left.frame, right.frame, data, plan.penalties), *reverse(right.cores)]
    error = approximand.weights[last] * _basis_error(left.frame, data)
    return Sketch(cores, np.array([*left.basis_errors, error, *right.basis_errors[::-1]]))


def _take_turns(passes: Sequence[tuple[Approximand, Pass[None]]], report: Callable[[], None]) -> None:
    """While the samples of one pass are being solved, the other's are put to use. The order is always the same."""
    waiting: list[tuple[Approximand, Pass[None], Callable[[], Samples] | None]] = [(*each, None) for each in passes]
    while waiting:
        approximand, steps, asked = waiting.pop(0)
        try:
            waiting.append(
                (approximand, steps, approximand.sample_ahead(steps.send(asked()) if asked else next(steps)))
            )
        except StopIteration:
            pass
        except BudgetSpent:
            for *_, other in waiting:  # what is under way has been paid for
                if other:
                    other()
            raise
        report()


def _fit_basis(approximand: Approximand, plan: SketchPlan, left: Frame) -> Pass[tuple[Array, Fibres]]:
    """The next core, from as many anchors as it takes for the columns to outnumber the rank twice."""
    k, rank = left.points.shape[1], left.values.shape[1]
    size, width = plan.nodes[k], approximand.dimension - k
    count, has_whole_grid = 0, False
    while (
        not has_whole_grid
        and (wanted := max(plan.anchors, ceil(plan.anchors * _COLUMNS_PER_RANK * (rank + 1) / width))) > count
    ):
        anchors, shares = _anchors(plan, k, wanted)
        count, has_whole_grid = wanted, prod(plan.nodes[k + 1 :]) <= len(anchors)
        data = _as_fibres((yield fibre_points(left.points, size, anchors)), left, size)
        columns = _columns(left, data, approximand.weights, plan.penalties) * np.sqrt(shares)[:, None]
        u, s, _ = svd(columns.reshape(-1, len(anchors) * width))
        allowed = min(plan.error / np.sqrt(approximand.dimension), max(plan.error * norm(s), _FINEST))
        rank = rank_for(s, max(allowed, _ROUNDING * s[0]), _affordable_rank(approximand, plan, k))
        noise = plan.noise / np.sqrt(approximand.dimension) * (np.sqrt(width / len(u)) + 1 / np.sqrt(len(anchors)))
        rank = min(rank, max(2, int((s > noise).sum())))
    return u[:, :rank].reshape(-1, size, rank), data


def _affordable_rank(approximand: Approximand, plan: SketchPlan, k: int) -> int:
    """The highest rank that the grid allows, and with which the rest of the pass stays within the sample budget."""
    sizes = np.array(plan.nodes[k + 1 :])
    ranks = np.arange(1, min(plan.max_rank, prod(plan.nodes[k + 1 :]), _RANKS_PRICED) + 1)[:, None]
    anchors = np.ceil(plan.anchors * np.maximum(1, _COLUMNS_PER_RANK * (ranks + 1) / np.arange(len(sizes), 0, -1)))
    anchors[:, -1] = 1
    costs = np.ceil((1 + 1 / _SPARE_POINTS) * ranks[:, 0]) * (anchors @ sizes)
    return max(1, int((costs <= approximand.ledger.left).sum()))


def _anchors(plan: SketchPlan, k: int, count: int) -> tuple[Array, Array]:
    """Right points (q, d - k - 1), counted from the end, and their shares in a mean.

    Anchors keep their coordinates from core to core and lie on the grid, so one fibre point in n is already paid for.
    """
    sizes = plan.nodes[:k:-1]
    if prod(sizes) <= _WHOLE_GRID * count:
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


def _as_fibres(samples: Samples, left: Frame, size: int) -> Fibres:
    values = samples.values.reshape(len(left.points), size, -1)
    return Fibres(values, samples.gradients.reshape(*values.shape, -1))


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
