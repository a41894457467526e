"""The two trains of a closed-loop fit while they learn, with their data set."""

from __future__ import annotations

from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass, replace

import numpy as np

from ttgc.control.filter.safety import SafetyFilter
from ttgc.control.loop_law import LoopLaw
from ttgc.control.region import Region
from ttgc.fit.descent import descend, losses
from ttgc.model.problem import Problem
from ttgc.runtime.arrays import Array
from ttgc.samplers.paths.records import POINTS, Paths
from ttgc.synthesis.loop.data import DataSet, Units
from ttgc.synthesis.loop.filter_design import design_filter, gated
from ttgc.synthesis.loop.first_form import Size, first_axes, first_form, grown_to, larger
from ttgc.synthesis.loop.local_stability import anchors
from ttgc.synthesis.loop.losses import control_examples, root_chances, root_examples
from ttgc.tt.gain import GainTrain
from ttgc.tt.gain_passes import SHARD

Report = Callable[[float], None]  # gets the share that is done

_DRAWS_PER_PATH = 2048  # that is new in the round
_SMALL_DRAWS = 24  # of each point, for a small train
_FEWEST_DRAWS, _MOST_DRAWS = 800_000, 16_000_000
_FEWEST_SHARDS, _MOST_SHARDS = 2, 16  # small batches learn more from each draw
_ENOUGH_STEPS = 4000  # beyond so many, the batch grows instead, and with it the threads that can share a step
_PRESSED_EFFORT = 3  # times as many draws between limits on states, which make the law sharp
_VALUE_STEPS = 100  # in each round
_LAST_VALUE_STEPS = 3000
_VALUE_RATE = 0.01
_FINE_VALUES = 8, 4  # up to each of these dimensions, V's splines are halved once
_MOST_VALUE_SPLINES = 19
_MOST_NUMBERS = 120_000  # in the cores; beyond this a control leaves the processor's cache and takes over 10 µs
_RATE = 0.02  # Adam's
# With its features, a large plant has so many inputs that it needs more rank, and the usual steps are mostly noise.
_MANY_INPUTS = 16
_WIDE_RANK = 16
_WIDE_RATE = 0.006
_SLOWING = 0.85  # from one round to the next
_SLOWEST = 0.004
_UNDERFIT = 2.0  # the train grows while its loss on held-out paths is within this factor of that on its own
_SAMPLE = 6000  # points on which the two losses are compared


@dataclass(frozen=True)
class Trainer:
    """A value: each method returns a new one. The trains are in the data set's `units`."""

    problem: Problem
    units: Units
    data: DataSet
    fresh: DataSet  # the latest data from starts like the held-out ones
    train: GainTrain  # of the control
    root: GainTrain  # whose length is the root of V
    visited: Array  # states of the paths, or the corners of their box
    trials: Array | None  # the user's starts that only the verdict sees
    max_rank: int
    random: np.random.Generator  # which is copied before it is used
    safety: SafetyFilter | None = None
    rate: float = _RATE
    growths: int = 0

    @staticmethod
    def start(problem: Problem, first: Paths, seed: int, max_rank: int, trials: Array | None) -> Trainer:
        random = np.random.default_rng([seed, 1])
        units = Units.of(problem, first.take(first.solved))
        safety = design_filter(problem, first)
        data = DataSet.of(problem, units, first, first.costs)
        lqr = LoopLaw.lqr(problem)
        control = lqr.control.between(units.back, np.diag(1 / units.controls))
        d = problem.order
        root = lqr.root.between(units.back[:d, :d], np.eye(d) / np.sqrt(units.cost))
        axes = first_axes(data, units.back, control, root)
        states, controls = control.base.shape
        size = Size.of_control(states, controls, max_rank)
        rate = _RATE
        if len(lqr.features) and states > _MANY_INPUTS:
            size = size._replace(rank=min(max(size.rank, _WIDE_RANK), max_rank))
            rate = _WIDE_RATE
        control = first_form(control, axes, size, data.inputs, random, cancels=problem.has_margin)
        root = first_form(root, axes, Size.of_root(d), data.held(len(lqr.features)).inputs, random)
        visited = _visited(problem, first, keep_all=trials is not None)
        return Trainer(problem, units, data, data, control, root, visited, trials, max_rank, random, safety, rate)

    def with_paths(self, fresh: Paths, beside: Paths, whole_costs: Array) -> Trainer:
        """Paths from fresh starts, and from states beside the paths, which serve starts with the `whole_costs`."""
        latest = DataSet.of(self.problem, self.units, fresh, fresh.costs)
        return replace(
            self,
            data=self.data.plus(latest, DataSet.of(self.problem, self.units, beside, whole_costs)),
            fresh=latest if len(latest.states) else self.fresh,
            visited=np.vstack([self.visited, _visited(self.problem, fresh, keep_all=self.trials is not None)]),
        )

    def trained(self, new_paths: int, report: Report) -> Trainer:
        random = deepcopy(self.random)
        draws = int(np.clip(_DRAWS_PER_PATH * new_paths, _FEWEST_DRAWS, _MOST_DRAWS))
        draws *= _PRESSED_EFFORT if self.problem.has_margin else 1
        train = self._descended(self.train, draws, self.rate, random, report)
        root = _fitted_root(self.root, self._held, _VALUE_STEPS, random, lambda _: None)
        return replace(self, train=train, root=root, random=random, rate=max(_SLOWING * self.rate, _SLOWEST))

    def small_train(self, size: Size, smaller: GainTrain | None, report: Report) -> GainTrain:
        """Another train of the control on the same data, grown from a `smaller` one or else from LQR."""
        random = deepcopy(self.random)
        inputs = self.fresh.inputs
        axes = first_axes(self.fresh, self.units.back, self.train, self.root)
        if smaller:
            train = grown_to(smaller, size, axes, inputs, random)
        else:
            train = first_form(self.train, axes, size, inputs, random, cancels=self.problem.has_margin)
        each = _PRESSED_EFFORT * _DRAWS_PER_PATH // POINTS if self.problem.has_margin else _SMALL_DRAWS
        draws = int(np.clip(each * len(self.data.inputs), _FEWEST_DRAWS, _MOST_DRAWS))
        return self._descended(train, draws, _RATE, random, report)

    def _descended(
        self, train: GainTrain, draws: int, rate: float, random: np.random.Generator, report: Report
    ) -> GainTrain:
        passes = draws // SHARD
        shards = int(np.clip(passes // _ENOUGH_STEPS, _FEWEST_SHARDS, _MOST_SHARDS))
        steps = passes // shards
        data = self.data.plus(anchors(self.data, train, random)) if self.problem.varying else self.data
        examples = control_examples(data)
        chances = data.chances if self.problem.constraints else None
        return descend(
            train, examples, steps=steps, shards=shards, rate=rate, chances=chances, random=random, report=report
        )

    def with_value(self, report: Report) -> Trainer:
        """Finish the train of V. In few dimensions the paths cover enough of the space for fine splines."""
        random = deepcopy(self.random)
        root = self.root
        for most_states in _FINE_VALUES:
            if len(root.directions) <= most_states and root.splines < _MOST_VALUE_SPLINES:
                root = root.finer()
        root = _fitted_root(root, self._held, _LAST_VALUE_STEPS, random, report)
        return replace(self, root=root, random=random)

    def grown(self, held_out: Paths) -> Trainer:
        """More data cannot help a train that is no better on its own paths than on others."""
        random = deepcopy(self.random)
        own = _mean_loss(self.train, self.fresh, random)
        others = DataSet.of(self.problem, self.units, held_out, held_out.costs)
        if _mean_loss(self.train, others, random) > _UNDERFIT * own:
            return replace(self, random=random)
        ways = larger(self.train, self.max_rank, self.fresh.inputs, random)
        turn = self.growths % len(ways)
        candidates = ways[turn:] + ways[:turn]
        train = next((each for each in candidates if self.train.cores.size < each.cores.size <= _MOST_NUMBERS), None)
        return replace(self, train=train or self.train, random=random, growths=self.growths + 1)

    def law(self) -> LoopLaw:
        lqr = LoopLaw.lqr(self.problem)
        control = replace(self.units.control_from(self.train), base=lqr.control.base)
        root = replace(self.units.root_from(self.root), base=lqr.root.base)
        return gated(
            LoopLaw(self.problem, control, root, self._region(), lqr.schedule, self.safety, features=lqr.features)
        )

    @property
    def _held(self) -> DataSet:
        return self.data.held(len(self.train.base) - len(self.root.base))

    def _region(self) -> Region:
        problem = self.problem
        if self.trials is not None:
            half_widths = (problem.upper - problem.lower) / 2
            return Region.around(np.vstack([self.visited, problem.equilibrium]), half_widths, self.trials)
        corners = np.vstack([self.visited, problem.lower, problem.upper])
        return Region(corners.min(axis=0), corners.max(axis=0))


def _mean_loss(train: GainTrain, data: DataSet, random: np.random.Generator) -> float:
    sample = data.take(random.permutation(len(data.inputs))[:_SAMPLE])
    return float(losses(train, control_examples(sample)).mean())


def _fitted_root(root: GainTrain, data: DataSet, steps: int, random: np.random.Generator, report: Report) -> GainTrain:
    chances = root_chances(data)
    if not chances.any():
        return root
    examples = root_examples(data, root.base.shape[1])
    return descend(
        root,
        examples,
        steps=steps,
        shards=_FEWEST_SHARDS,
        rate=_VALUE_RATE,
        chances=chances,
        random=random,
        report=report,
    )


def _visited(problem: Problem, paths: Paths, *, keep_all: bool) -> Array:
    states = paths.states[paths.solved, :, : problem.dimension].reshape(-1, problem.dimension)
    states = np.where(problem.is_angle, problem.equilibrium + problem.offsets(states), states)
    return states if keep_all or not len(states) else np.array([states.min(axis=0), states.max(axis=0)])
