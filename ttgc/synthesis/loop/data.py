"""The points of optimal paths as data for the two trains, and the losses that they are fitted by."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ttgc.arrays import Array
from ttgc.control.loop_law import train_inputs
from ttgc.control.schedule import lqr_schedule
from ttgc.fit.descent import Batch
from ttgc.model.family import Rest
from ttgc.model.problem import Problem
from ttgc.samplers.paths.records import POINTS, Paths
from ttgc.tt.gain import GainTrain

BATCH = 512
_FLOOR = 0.1  # an error is set against the cost that remains, plus this share of the cost from the start
_WHITENING = 0.25  # the power of the states' covariance that is divided out; all of it, 0.5, lets thin directions rule
_DEEP = 3.0  # a demand beyond this many times its limit says nothing more about the size of the controls
_SCATTER = 0.07  # each draw moves its point by about this share of its size, and its label by the point's gain
_OUTLIER = 0.01 / POINTS  # from this much gap at one point the loss grows linearly, so that ridges stay sharp
_EARLY = 4  # paths soon run together, so V is drawn mostly from their first points
_VALUE_STEP, _VALUE_SLOPE = 0.02, 0.05  # the slope of V is fitted over this share of a point's size, with this weight


def _points(problem: Problem, paths: Paths) -> tuple[Array, Rest]:
    """The trains' inputs at each point of the paths, and the rest that it belongs to."""
    return train_inputs(problem, *paths.nodes), problem.rest_at(paths.nodes[1])


class Units(NamedTuple):
    """Those in which the trains are fitted: z' onto and v / controls are about 1, and so is V / cost."""

    onto: Array  # (d, d)
    back: Array
    controls: Array  # (m,)
    cost: float

    @staticmethod
    def of(problem: Problem, paths: Paths) -> Units:
        cost = float(np.median(paths.costs))
        damping = 1 / np.sqrt(1 + paths.values.reshape(-1, 1) / cost)
        inputs, rest = _points(problem, paths)
        z = inputs[:, : problem.dimension] * damping
        sizes = np.sqrt((z**2).mean(axis=0)) + 1e-9 * (problem.upper - problem.lower)
        variances, axes = np.linalg.eigh((z / sizes).T @ (z / sizes) / len(z))
        onto = (axes * (np.maximum(variances, 0) + 1e-6 * variances[-1]) ** -_WHITENING) @ axes.T / sizes[:, None]
        limits = (_DEEP * (end - rest.holding) for end in (rest.low, rest.high))
        demands = np.clip(paths.demands.reshape(len(z), -1) - rest.holding, *limits) * damping
        weights = np.diag(problem.weights)[problem.dimension :]
        squares = (demands**2).mean(axis=0) * weights
        return Units(onto, np.linalg.inv(onto), np.sqrt((squares + (1e-6 * squares.max() or 1.0)) / weights), cost)

    def control_from(self, train: GainTrain) -> GainTrain:
        return train.between(self.onto, np.diag(self.controls))

    def root_from(self, train: GainTrain) -> GainTrain:
        return train.between(self.onto, np.sqrt(self.cost) * np.eye(train.base.shape[1]))


class DataSet(NamedTuple):
    """One row per point, in `Units` and single precision."""

    inputs: Array  # (N, d + q)
    demands: Array  # (N, m)
    limits: Array  # (N, 2, m)
    weights: Array  # (N, m): the gap that a squared error of the control adds
    gains: Array  # (N, m, d), or (N, m, 0)
    scatter: Array  # (N,)
    roots: Array  # (N,): of V
    root_slopes: Array  # (N, d)

    @staticmethod
    def of(problem: Problem, units: Units, paths: Paths, whole_costs: Array) -> DataSet:
        """`whole_costs` are those of the starts whose runs the paths serve."""
        useful = np.flatnonzero(paths.solved & (paths.costs > 0))
        paths = paths.take(useful)
        whole = whole_costs[useful]
        d = problem.dimension
        m = len(problem.controls)
        inputs, rest = _points(problem, paths)
        states = inputs[:, :d] @ units.onto
        demands = (paths.demands.reshape(-1, m) - rest.holding) / units.controls
        limits = np.stack([rest.low - rest.holding, rest.high - rest.holding], axis=1) / units.controls
        shares = paths.durations / (paths.values + _FLOOR * whole[:, None])
        weights = (shares[..., None] * paths.weights).reshape(-1, m) * units.controls**2
        gains = paths.gains.reshape(len(states), m, paths.gains.shape[-1])
        size = np.linalg.norm(states, axis=1)
        scatter = np.zeros(len(states))
        if paths.layout.has_gains:
            gains = gains @ units.back.T / units.controls[:, None]
            # The label is linear only while the demand changes by a small part of itself.
            reach = 2 * (np.linalg.norm(demands, axis=1) + np.minimum(size, 1))
            scatter = _SCATTER * np.minimum(size / np.sqrt(d), reach / (np.linalg.norm(gains, axis=(1, 2)) + 1e-30))
        if schedule := lqr_schedule(problem):  # the train gives what remains
            scheduled = schedule(paths.nodes[1]) @ units.back.T / units.controls[:, None]
            given = np.einsum("pjd,pd->pj", scheduled, states)
            demands = demands - given
            limits = limits - given[:, None]
            gains = gains - scheduled[:, :, : gains.shape[2]]
        roots = np.sqrt(np.maximum(paths.values.ravel(), 1e-12 * np.repeat(paths.costs, POINTS)) / units.cost)
        slopes = paths.gradients.reshape(-1, d) @ units.back.T / (2 * units.cost * roots[:, None])
        parts = np.hstack([states, inputs[:, d:]]), demands, limits, weights, gains, scatter, roots, slopes
        return DataSet._make(part.astype(np.float32) for part in parts)

    @property
    def states(self) -> Array:
        return self.inputs[:, : self.root_slopes.shape[1]]

    def moved(self, moves: Array) -> Array:
        inputs = self.inputs.copy()
        inputs[:, : moves.shape[1]] += moves
        return inputs

    def plus(self, other: DataSet) -> DataSet:
        return DataSet(*map(np.concatenate, zip(self, other)))

    def take(self, rows: np.ndarray) -> DataSet:
        return DataSet(*(part.take(rows, axis=0).astype(float) for part in self))

    def draw(self, random: np.random.Generator, count: int) -> DataSet:
        return self.take(random.integers(len(self.states), size=count))


def _gaps(outputs: Array, demands: Array, data: DataSet) -> tuple[Array, Array]:
    """The gap that the control's error at each point would cause, and half its gradient.

    Beyond a limit only the clipped control counts. The gradient passes through the clipping, to undo a wrong limit.
    """
    low, high = data.limits[:, 0], data.limits[:, 1]
    control, optimal = np.minimum(np.maximum(outputs, low), high), np.minimum(np.maximum(demands, low), high)
    gaps = np.einsum("pj,pj->p", data.weights * (control - optimal), control + optimal - 2 * demands)
    return gaps, data.weights * (control - demands) * (control != optimal)


def control_batch(data: DataSet, random: np.random.Generator) -> Batch:
    drawn = data.draw(random, BATCH)
    moves = _noise(random, drawn.states.shape) * drawn.scatter[:, None]
    demands = drawn.demands + np.einsum("pjd,pd->pj", drawn.gains, moves[:, : drawn.gains.shape[2]])

    def gradient(outputs: Array) -> Array:
        gaps, slopes = _gaps(outputs, demands, drawn)
        return np.asarray(slopes / np.sqrt(1 + np.abs(gaps) / _OUTLIER)[:, None])

    return drawn.moved(moves), gradient


def control_loss(train: GainTrain, data: DataSet) -> float:
    """Per path."""
    gaps = np.abs(_gaps(train(data.inputs), data.demands, data)[0])
    return float(POINTS * np.mean(2 * _OUTLIER * (np.sqrt(1 + gaps / _OUTLIER) - 1)))


def root_batch(data: DataSet, random: np.random.Generator) -> Batch:
    """For the train whose length is the root of V: pairs of points, whose mean gives V and difference its slope."""
    paths = random.integers(len(data.inputs) // POINTS, size=BATCH // 2)
    drawn = data.take(POINTS * paths + (POINTS * random.random(len(paths)) ** _EARLY).astype(int))
    sizes = np.sqrt((drawn.states**2).mean(axis=1, keepdims=True))
    moves = _VALUE_STEP * sizes * _noise(random, drawn.states.shape)
    rises = (drawn.root_slopes * moves).sum(axis=1)
    scales = drawn.roots + _FLOOR
    spans = _VALUE_STEP * scales + np.abs(rises)

    def gradient(outputs: Array) -> Array:
        lengths = np.sqrt(np.einsum("pj,pj->p", outputs, outputs)) + 1e-30
        ahead, behind = lengths.reshape(2, -1)
        level = np.tanh(((ahead + behind) / 2 - drawn.roots) / scales) / scales
        slope = _VALUE_SLOPE * np.tanh(((ahead - behind) / 2 - rises) / spans) / spans
        return np.asarray(outputs * (np.concatenate([level + slope, level - slope]) / lengths)[:, None])

    return np.concatenate([drawn.moved(moves), drawn.moved(-moves)]), gradient


def _noise(random: np.random.Generator, shape: tuple[int, ...]) -> Array:
    """Of variance 1."""
    return np.asarray((random.random(shape) - 0.5) * np.sqrt(12))
