"""The trains of a closed-loop fit while they learn: their first form, their growth and their training."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import scipy.linalg

from ttgc.arrays import Array
from ttgc.control.loop_law import LoopLaw
from ttgc.control.region import Region
from ttgc.fit.descent import descend
from ttgc.model.problem import Problem
from ttgc.samplers.paths.records import Paths
from ttgc.synthesis.loop.data import Lessons, Units, control_batch, control_loss, root_batch
from ttgc.tt.compiled import padded
from ttgc.tt.gain import GainTrain

_FIRST_SPLINES, _MOST_SPLINES = 7, 35
_FINE_VALUES, _MOST_VALUE_SPLINES = (8, 4), 19  # up to each of these dimensions, V's splines are halved once
_FEWEST_CORES, _FIRST_CORES, _MOST_CORES, _MORE_CORES = 6, 10, 16, 2
_LEAST_RANK, _MORE_RANK = 8, 4
_MOST_NUMBERS = 120_000  # in the cores; beyond this a control leaves the processor's cache and takes over 10 µs
_SPREAD = 1.5  # a coordinate's 90th percentile starts at 1 over this, well inside the splines' range
_RATE, _SLOWING, _SLOWEST = 0.015, 0.85, 0.004  # Adam's rate, and its fall from one round to the next
_UNDERFIT = 2.0  # the train grows while its loss on held-out paths is within this factor of that on its own
_SAMPLE = 6000  # points on which the two losses are compared


class Pupil:
    """Holds the lessons so far, and the control's train in their units."""

    def __init__(self, problem: Problem, first: Paths, seed: int, max_rank: int, trials: Array | None) -> None:
        self.problem, self._random, self._max_rank = problem, np.random.default_rng([seed, 1]), max_rank
        self._units = units = Units.of(problem, first.take(first.solved))
        self._lessons = Lessons.of(problem, units, first, first.costs)
        self._fresh = self._lessons  # the latest lessons from starts like the held-out ones
        self._rate, self._growths, self._lqr = _RATE, 0, LoopLaw.lqr(problem)
        control = self._lqr.control.between(units.back, np.diag(1 / units.controls))
        root = self._lqr.root.between(units.back, np.eye(problem.dimension) / np.sqrt(units.cost))
        axes = self._axes(control, root)
        self.train = self._first_form(control, axes, min(padded(max(_LEAST_RANK, len(problem.controls))), max_rank))
        self._root = self._first_form(root, axes, _LEAST_RANK)
        self._trials, self._visited = trials, list[Array]()
        self._cover(first)

    def add(self, fresh: Paths, beside: Paths, whole_costs: Array) -> None:
        """Paths from fresh starts, and from states beside the paths, which serve starts with the `whole_costs`."""
        latest = Lessons.of(self.problem, self._units, fresh, fresh.costs)
        self._fresh = latest if len(latest.states) else self._fresh
        self._lessons = self._lessons.plus(latest.plus(Lessons.of(self.problem, self._units, beside, whole_costs)))
        self._cover(fresh)

    def learn(self, steps: int, report: Callable[[float], None]) -> None:
        draw = partial(control_batch, self._lessons, self._random)
        self.train = descend(self.train, draw, steps, self._rate, report)
        self._rate = max(_SLOWING * self._rate, _SLOWEST)

    def learn_value(self, steps: int, report: Callable[[float], None]) -> None:
        self._root = descend(self._root, partial(root_batch, self._lessons, self._random), steps, _RATE, report)

    def refine_value(self) -> None:
        """In few dimensions the paths cover enough of the space for fine splines."""
        for most_states in _FINE_VALUES:
            if len(self._root.directions) <= most_states and self._root.splines < _MOST_VALUE_SPLINES:
                self._root = self._root.finer()

    def law(self) -> LoopLaw:
        control = replace(self._units.control_from(self.train), base=self._lqr.control.base)
        return LoopLaw(self.problem, control, self.root(), self._region())

    def root(self) -> GainTrain:
        return replace(self._units.root_from(self._root), base=self._lqr.root.base)

    def grow_if_underfit(self, held_out: Paths) -> None:
        """More data cannot help a train that is no better on its own paths than on others."""
        own, others = (
            control_loss(self.train, each.draw(self._random, _SAMPLE))
            for each in (self._fresh, Lessons.of(self.problem, self._units, held_out, held_out.costs))
        )
        if others > _UNDERFIT * own:
            return
        self._growths += 1
        ways = [self._finer, self._larger] if self._growths % 2 else [self._larger, self._finer]
        grown = (train for way in ways if self.train.cores.size < (train := way()).cores.size <= _MOST_NUMBERS)
        self.train = next(grown, self.train)

    def _finer(self) -> GainTrain:
        return self.train.finer() if self.train.splines < _MOST_SPLINES else self.train

    def _larger(self) -> GainTrain:
        (d, m), train = self.train.base.shape, self.train
        rank = min(_MORE_RANK, self._max_rank - train.rank)
        cores = int(np.clip(_MOST_CORES - len(train.cores), 0, _MORE_CORES))
        train = train.wider(self._small(d, rank), self._small(rank, m))
        return train.longer(self._spread(self._small(len(train.directions), cores)))

    def _small(self, rows: int, columns: int) -> Array:
        return self._random.normal(scale=0.5 / max(rows, 1) ** 0.5, size=(rows, columns))

    def _spread(self, directions: Array) -> Array:
        reach = np.percentile(np.abs(self._fresh.inputs @ directions), 90, axis=0)
        return np.asarray(directions / (_SPREAD * np.maximum(reach, 1e-3 * np.linalg.norm(directions, axis=0))))

    def _axes(self, control: GainTrain, root: GainTrain) -> Array:
        """Directions (d, any) to begin with; descent turns them.

        A few states are taken as they are, since plants are mostly nonlinear in single ones, and LQR's controls beside
        them. Of many, those mixtures come first in which the root of V differs most from LQR's.
        """
        lessons, d = self._lessons, self.problem.dimension
        if d <= _FEWEST_CORES:
            axes = np.hstack([self._units.back, control.base])
        else:
            linear = lessons.states @ root.base
            misfit = lessons.root_slopes - linear @ root.base.T / (
                np.linalg.norm(linear, axis=1, keepdims=True) + 1e-30
            )
            sizes = np.linalg.norm(misfit, axis=1, keepdims=True)
            misfit /= sizes + np.median(sizes) + 1e-30
            axes = np.linalg.eigh(misfit.T @ misfit)[1][:, ::-1]
        return _unit_columns(axes)

    def _first_form(self, linear: GainTrain, axes: Array, rank: int) -> GainTrain:
        """The linear map, as a train whose first rank goes to scaling that map's own leading parts."""
        (d, m), spare = linear.base.shape, np.hstack([axes, _unit_columns(self._small(len(axes), rank + _FIRST_CORES))])
        inward, sizes, outward = np.linalg.svd(linear.base, full_matrices=False)
        own = min(len(sizes), rank)
        mixing = self._small(rank, m) / 2
        mixing[:own] += np.minimum(sizes, 3)[:own, None] * outward[:own]
        directions = spare[:, : int(np.clip(d + 2, _FEWEST_CORES, _FIRST_CORES))]
        directions = self._spread(scipy.linalg.block_diag(directions, np.eye(len(self.problem.varying))))
        cores = np.tile(np.eye(rank), (directions.shape[1], _FIRST_SPLINES, 1, 1))
        return GainTrain(
            linear.base,
            directions,
            np.hstack([inward, spare])[:, :rank] if own < rank else inward[:, :rank],
            cores,
            mixing,
        )

    def _cover(self, paths: Paths) -> None:
        problem, states = self.problem, paths.states[paths.solved].reshape(-1, self.problem.dimension)
        states = np.where(problem.is_angle, problem.equilibrium + problem.offsets(states), states)
        if len(states):  # a box needs only its corners
            self._visited.append(
                states if self._trials is not None else np.array([states.min(axis=0), states.max(axis=0)])
            )

    def _region(self) -> Region:
        problem = self.problem
        if self._trials is not None:
            return Region.around(
                np.vstack([*self._visited, problem.equilibrium]), (problem.upper - problem.lower) / 2, self._trials
            )
        corners = np.vstack([*self._visited, problem.lower, problem.upper])
        return Region(corners.min(axis=0), corners.max(axis=0))


def _unit_columns(matrix: Array) -> Array:
    lengths = np.linalg.norm(matrix, axis=0)
    return np.asarray(matrix[:, lengths > 0] / lengths[lengths > 0])
