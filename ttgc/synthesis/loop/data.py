"""The points of optimal paths as data for the two trains."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ttgc.control.loop_law import train_inputs
from ttgc.control.preview.features import features_of
from ttgc.control.schedule import lqr_schedule
from ttgc.model.family import Rest
from ttgc.model.problem import Problem
from ttgc.runtime.arrays import Array
from ttgc.samplers.paths.records import POINTS, Paths
from ttgc.synthesis.loop.faces import Labels, labels_of
from ttgc.tt.gain import GainTrain

FLOOR = 0.1  # an error is set against the cost that remains, plus this share of the cost from the start
_WHITENING = 0.25  # the power of the states' covariance that is divided out; all of it, 0.5, lets thin directions rule
_DEEP = 3.0  # a demand beyond this many times its limit says nothing more about the size of the controls
_STEEPEST = 1e12  # a path far outside its limits can have costates that overflow; so steep a slope has no weight
_FREE_MOVE = 10  # ranges of a control, where it has no rate
_SCATTER = 0.07  # each draw moves its point by about this share of its size, and its label by the point's gain
_FILLED, _MOST_SCATTER = 8, 3  # paths fill the space of so many inputs; with more, up to so many times as far
_EARLY = 4  # paths soon run together along a limit, so as many first points are drawn as many times as often
_OUTSIDE = 0.1  # the chance of a point that cannot keep the margin; its extreme controls would bend the train nearby
_ENOUGH_FOR_UNITS, _BLOCK = 2000, 500  # paths; working on all of a large store at once takes several times its size


def _scatter(problem: Problem, inputs: int) -> float:
    """An ideal loop gains nothing from wider moves."""
    return _SCATTER * (min(max(inputs / _FILLED, 1), _MOST_SCATTER) if problem.sample_time else 1)


def _rate_windows(problem: Problem, p: Array, last: Array) -> Array:
    numbers = problem.numbers_at(p)
    free = _FREE_MOVE * np.ptp(problem.control_box, axis=0)
    falls, rises = (np.minimum(rates * problem.loop.sample_time, free) for rates in (numbers.falls, numbers.rises))
    return np.stack(np.broadcast_arrays(last + (rises - falls) / 2, (rises + falls) / 2), axis=1)


def _points(problem: Problem, paths: Paths) -> tuple[Array, Rest]:
    """The control train's inputs at each point of the paths, and the rest that it belongs to."""
    features = features_of(problem).along(problem, paths.signals, POINTS)
    return train_inputs(problem, *paths.nodes, features), problem.rest_at(paths.nodes[1])


def _widths(problem: Problem, states: int) -> Array:
    """Of the domain, and 1 for each further state of the paths."""
    return np.concatenate([problem.upper - problem.lower, np.ones(states - problem.dimension)])


def _whitening(rows: Array, floors: Array | float) -> Array:
    sizes = np.sqrt((rows**2).mean(axis=0)) + floors
    variances, axes = np.linalg.eigh((rows / sizes).T @ (rows / sizes) / len(rows))
    scaled = axes * (np.maximum(variances, 0) + (1e-6 * variances.max(initial=0) or 1.0)) ** -_WHITENING
    return np.asarray(scaled @ axes.T / sizes[:, None])


class Units(NamedTuple):
    """Those in which the trains are fitted: [z | features] onto and v / controls are about 1, and so is V / cost.

    The first entries in these units are what the window's features leave unexplained of z. So with a flat window they
    follow from z alone, and moving them moves no feature.
    """

    onto: Array  # (d + features, the same)
    back: Array
    controls: Array  # (m,)
    cost: float

    @staticmethod
    def of(problem: Problem, paths: Paths) -> Units:
        paths = paths.take(slice(None, None, math.ceil(len(paths) / _ENOUGH_FOR_UNITS)))
        cost = float(np.median(paths.costs))
        damping = 1 / np.sqrt(1 + paths.values.reshape(-1, 1) / cost)
        inputs, rest = _points(problem, paths)
        d = paths.layout.states
        z, features, _ = np.hsplit(inputs * damping, [d, inputs.shape[1] - len(problem.varying)])
        explained = np.linalg.lstsq(features, z, rcond=None)[0]
        own = _whitening(z - features @ explained, 1e-9 * _widths(problem, d))
        onto = np.block([[own, np.zeros(explained.T.shape)], [-explained @ own, _whitening(features, 1e-9)]])
        limits = (_DEEP * (end - rest.holding) for end in (rest.low, rest.high))
        demands = (
            np.clip(
                (paths.controls if problem.constraints else paths.demands).reshape(len(z), -1) - rest.holding, *limits
            )
            * damping
        )
        weights = problem.control_weights
        squares = (demands**2).mean(axis=0) * weights
        return Units(onto, np.linalg.inv(onto), np.sqrt((squares + (1e-6 * squares.max() or 1.0)) / weights), cost)

    def control_from(self, train: GainTrain) -> GainTrain:
        return train.between(self.onto, np.diag(self.controls))

    def root_from(self, train: GainTrain) -> GainTrain:
        d = len(train.base)
        return train.between(self.onto[:d, :d], np.sqrt(self.cost) * np.eye(train.base.shape[1]))


def _faces(labels: Labels, weights: Array, units: Units) -> Array:
    normals = labels.normals * units.controls
    normals /= np.sqrt((normals**2 / (weights + 1e-100)).sum(axis=1, keepdims=True)) + 1e-300
    pushes = (normals * np.clip(labels.pulls / units.controls, -_DEEP, _DEEP)).sum(axis=1)
    return np.column_stack([normals, np.maximum(pushes, 0)])


class DataSet(NamedTuple):
    """One row per point, in `Units` and single precision."""

    inputs: Array  # (N, d + features + q)
    demands: Array  # (N, m)
    limits: Array  # (N, 2, m)
    weights: Array  # (N, m): the gap that a squared error of the control adds
    gains: Array  # (N, m, d), or (N, m, 0)
    scatter: Array  # (N,)
    roots: Array  # (N,): of V
    root_slopes: Array  # (N, d)
    windows: Array  # (N, 2, m): the middle of what the rates allow, and half its width; (N, 2, 0) without rates
    window_gains: Array  # (N, m, d): how the last control follows the states; (N, m, 0) without rates
    faces: Array  # (N, m + 1): a constraint's normal, of length 1 under the weights, and its multiplier; or (N, 0)
    chances: Array  # (N,): of being drawn

    @staticmethod
    def of(problem: Problem, units: Units, paths: Paths, whole_costs: Array) -> DataSet:
        """`whole_costs` are those of the starts whose runs the paths serve."""
        useful = np.flatnonzero(paths.solved & (paths.costs > 0))
        data = None
        for first in range(0, len(useful) or 1, _BLOCK):
            rows = useful[first : first + _BLOCK]
            block = DataSet._of_block(problem, units, paths.take(rows), whole_costs[rows])
            data = data or DataSet._make(
                np.empty((POINTS * len(useful), *part.shape[1:]), np.float32) for part in block
            )
            for whole, part in zip(data, block):
                whole[POINTS * first :][: len(part)] = part
        assert data
        return data

    @staticmethod
    def _of_block(problem: Problem, units: Units, paths: Paths, whole: Array) -> DataSet:
        d = paths.layout.states
        m = len(problem.controls)
        inputs, rest = _points(problem, paths)
        linear = inputs[:, : len(units.onto)] @ units.onto
        states = linear[:, :d]
        back = units.back[:d, :d]
        labels = labels_of(problem, paths) if problem.constraints else None
        demands = ((labels.demands if labels else paths.demands.reshape(-1, m)) - rest.holding) / units.controls
        limits = np.stack([rest.low - rest.holding, rest.high - rest.holding], axis=1) / units.controls
        shares = paths.durations / (paths.values + FLOOR * whole[:, None])
        weights = (shares[..., None] * paths.weights).reshape(-1, m) * units.controls**2
        gains = paths.gains.reshape(len(states), m, paths.gains.shape[-1])
        size = np.linalg.norm(states, axis=1)
        scatter = np.zeros(len(states))
        if paths.layout.has_gains:
            gains = gains @ back.T / units.controls[:, None]
            # The label is linear only while the demand changes by a small part of itself.
            reach = 2 * (np.linalg.norm(demands, axis=1) + np.minimum(size, 1))
            scatter = np.minimum(size / np.sqrt(d), reach / (np.linalg.norm(gains, axis=(1, 2)) + 1e-30))
            scatter *= _scatter(problem, inputs.shape[1])
            scatter *= gains.any(axis=(1, 2))  # a path may have no gain to give for a point
        has_rates = problem.numbers.has_rates
        windows = limits[:, :, :0]
        window_gains = np.zeros((len(states), m, d * has_rates))
        if has_rates:
            windows = _rate_windows(problem, paths.nodes[1], inputs[:, d - m : d]) / units.controls
            window_gains += back.T[d - m :] / units.controls[:, None]
        faces = _faces(labels, weights, units) if labels and problem.is_constrained else demands[:, :0]
        chances = np.where((weights > 0).any(axis=1), 1.0, 0.0)  # a short path repeats points, mostly without weight
        if problem.has_margin:
            chances[np.arange(len(chances)) % POINTS < _EARLY] *= _EARLY
            chances[paths.excesses.ravel() > 0] *= _OUTSIDE
        if schedule := lqr_schedule(problem):  # the train gives what remains
            scheduled = schedule(paths.nodes[1]) @ units.back.T / units.controls[:, None]
            given = np.einsum("pjd,pd->pj", scheduled, linear)
            demands = demands - given
            limits = limits - given[:, None]
            gains = gains - scheduled[:, :, : gains.shape[2]]
            windows[:, 0] -= given[:, : windows.shape[2]]
            window_gains -= scheduled[:, :, : window_gains.shape[2]]
        roots = np.sqrt(np.maximum(paths.values.ravel(), 1e-12 * np.repeat(paths.costs, POINTS)) / units.cost)
        slopes = paths.gradients.reshape(-1, d) @ back.T / (2 * units.cost * roots[:, None])
        slopes = np.clip(slopes, -_STEEPEST, _STEEPEST)
        inputs[:, : len(units.onto)] = linear
        parts = inputs, demands, limits, weights, gains, scatter, roots, slopes
        return DataSet._make((*parts, windows, window_gains, faces, chances))

    @property
    def states(self) -> Array:
        return self.inputs[:, : self.root_slopes.shape[1]]

    def held(self, features: int) -> DataSet:
        """Without the inputs that are features, and with a chance only where they are zero. V is fitted to these."""
        columns = self.states.shape[1] + np.arange(features)
        is_flat = ~self.inputs[:, columns].any(axis=1)
        inputs = np.delete(self.inputs, columns, axis=1) if features else self.inputs
        return self._replace(inputs=inputs, chances=np.asarray(is_flat, float))

    def plus(self, *others: DataSet) -> DataSet:
        if not any(len(other.inputs) for other in others):
            return self
        return DataSet(*map(np.concatenate, zip(self, *others)))

    def take(self, rows: np.ndarray | slice) -> DataSet:
        return DataSet(*(part[rows] for part in self))
