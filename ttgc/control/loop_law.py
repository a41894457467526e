"""The law of a closed-loop fit."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from ttgc.arrays import Array
from ttgc.control import entry_points as native
from ttgc.control import loop_runtime as runtime
from ttgc.control.law import Law
from ttgc.control.packing import Kernels, Packed, aligned
from ttgc.control.region import Region
from ttgc.model.problem import Problem
from ttgc.tt.compiled import blocked, padded
from ttgc.tt.gain import GainTrain

FORMAT_VERSION = 2


@dataclass(frozen=True, eq=False)
class LoopLaw(Law):
    """With z = x - equilibrium, u = holding + control(z, p), clipped to the limits, and V = |root(z, p)|^2.

    The trains' linear parts are LQR's, so u is LQR's to first order and V to second. The control does not depend on V.
    With varying parameters p, the equilibrium, the holding control and the limits are those at p; LQR is that of the
    defaults. `region` holds the starts and the optimal paths from them.
    """

    problem: Problem
    control: GainTrain
    root: GainTrain
    region: Region

    kernels = Kernels(runtime.control_one, runtime.control_one_at, runtime.control_many, native.loop_control)

    def __post_init__(self) -> None:
        d, inputs = self.problem.dimension, self.problem.dimension + len(self.problem.varying)
        sizes = [
            len(part) for part in (self.root.base, self.region.lower, self.control.directions, self.root.directions)
        ]
        if self.control.base.shape != (d, len(self.problem.controls)) or sizes != [d, d, inputs, inputs]:
            raise ValueError("the train does not match the problem")

    @staticmethod
    def lqr(problem: Problem) -> LoopLaw:
        """Clipped LQR."""
        squares, axes = np.linalg.eigh(problem.lqr * np.outer(problem.scales, problem.scales))
        root, q = axes * np.sqrt(np.maximum(squares, 0)) / problem.scales[:, None], len(problem.varying)
        return LoopLaw(
            problem,
            GainTrain.linear(-problem.gain.T, q),
            GainTrain.linear(root, q),
            Region(problem.lower, problem.upper),
        )

    @property
    def ranks(self) -> tuple[int, ...]:
        return (1, *[self.control.rank] * (len(self.control.cores) + 1), 1)

    @property
    def nodes(self) -> list[int]:
        return [self.control.splines] * self.problem.dimension

    def controls(self, states: Array, p: Array) -> Array:
        """For states (N, d) and parameters (N, q)."""
        rest = self.problem.rest_at(p)
        return np.asarray(
            np.clip(rest.holding + self.control(train_inputs(self.problem, states, p)), rest.low, rest.high)
        )

    def value_and_gradient(self, states: Array, p: Array) -> tuple[Array, Array]:
        inputs = train_inputs(self.problem, states, p)
        roots = self.root(inputs)
        return (roots**2).sum(axis=1), self.root.pull_back(inputs, 2 * roots)

    def pack(self) -> Packed:
        problem, train = self.problem, self.control.in_lanes()
        linear = linear_map(problem, train)
        rest = np.r_[problem.equilibrium, problem.holding, *problem.limits.T, problem.defaults]
        tape = problem.family and problem.family.rest
        parts = [
            train.cores.ravel(),
            blocked(linear),
            train.outward.T.ravel(),
            rest,
            tape.constants if tape else np.empty(0),
        ]
        ends = np.cumsum([part.size for part in parts])
        data = aligned(ends[-1])
        data[:] = np.concatenate(parts)
        sizes = [*train.base.shape, len(problem.varying), len(train.cores), train.splines, train.rank]
        meta = np.array([*sizes, *ends[:4], *np.flatnonzero(problem.is_angle)])
        workspace = (
            padded(len(linear)) + padded(linear.shape[1]) + train.rank + (len(rest) + tape.registers if tape else 0)
        )
        return Packed(meta, data, tape.code if tape else np.empty((0, 4), np.uint32), workspace)

    def to_record(self) -> tuple[int, dict[str, Any]]:
        parts = {key: asdict(getattr(self, key)) for key in ("control", "root", "region")}
        return FORMAT_VERSION, {"problem": self.problem.to_record()} | parts

    @staticmethod
    def from_record(record: Mapping[str, Any]) -> LoopLaw:
        problem = Problem.from_record(record["problem"])
        return LoopLaw(problem, GainTrain(**record["control"]), GainTrain(**record["root"]), Region(**record["region"]))


def linear_map(problem: Problem, train: GainTrain) -> Array:
    """[z | p - defaults] -> [the first row of the product | the coordinates | the control's linear part]."""
    family = problem.family
    inward, direct = (
        np.vstack([part, np.zeros((len(problem.varying), part.shape[1]))])
        for part in (train.inward, train.base - train.inward @ train.outward)
    )
    units = np.r_[np.ones(len(train.base)), (family.upper - family.lower) / 2 if family else []]
    return np.hstack([inward, train.directions / units[:, None], direct])


def train_inputs(problem: Problem, states: Array, p: Array) -> Array:
    """Rows [z | p], with p in half-widths of its ranges from the defaults."""
    z = problem.offsets(states, problem.rest_at(p).equilibrium)
    return np.hstack([z, problem.family.scaled(p)]) if problem.family else z
