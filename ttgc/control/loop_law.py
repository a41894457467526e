"""The law of a closed-loop fit."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from ttgc.arrays import Array
from ttgc.control import entry_points as native
from ttgc.control import loop_runtime as runtime
from ttgc.control.law import Law
from ttgc.control.packing import Kernels, Packed, aligned
from ttgc.control.region import Region
from ttgc.control.schedule import lqr_schedule
from ttgc.model.problem import Problem
from ttgc.symbolic.tape import Tape
from ttgc.tt.compiled import blocked, padded
from ttgc.tt.gain import GainTrain

FORMAT_VERSION = 2
SCHEDULED_VERSION = 3  # of a law with a schedule, which earlier releases would drop


@dataclass(frozen=True, eq=False)
class LoopLaw(Law):
    """With z = x - equilibrium, u = holding + schedule(p) z + control(z, p), clipped, and V = |root(z, p)|^2.

    The trains' linear parts are LQR's, so u is LQR's to first order and V to second. The control does not depend on V.
    With varying parameters p, the equilibrium, the holding control and the limits are those at p. The linear parts are
    those of the defaults, and `schedule` is the change of the control's from there. `region` holds the starts and the
    optimal paths from them.
    """

    problem: Problem
    control: GainTrain
    root: GainTrain
    region: Region
    schedule: Tape | None = None  # p -> (m, d)

    kernels = Kernels(runtime.control_one, runtime.control_one_at, runtime.control_many, native.loop_control)

    def __post_init__(self) -> None:
        d, inputs = self.problem.dimension, self.problem.dimension + len(self.problem.varying)
        sizes = [
            len(part) for part in (self.root.base, self.region.lower, self.control.directions, self.root.directions)
        ]
        if self.control.base.shape != (d, len(self.problem.controls)) or sizes != [d, d, inputs, inputs]:
            raise ValueError("the train does not match the problem")
        if self.schedule and (not self.problem.varying or self.schedule.shape != self.control.base.T.shape):
            raise ValueError("the schedule does not match the problem")

    @staticmethod
    def lqr(problem: Problem) -> LoopLaw:
        """Clipped LQR, scheduled over the varying parameters."""
        squares, axes = np.linalg.eigh(problem.lqr * np.outer(problem.scales, problem.scales))
        root, q = axes * np.sqrt(np.maximum(squares, 0)) / problem.scales[:, None], len(problem.varying)
        return LoopLaw(
            problem,
            GainTrain.linear(-problem.gain.T, q),
            GainTrain.linear(root, q),
            Region(problem.lower, problem.upper),
            lqr_schedule(problem),
        )

    @property
    def ranks(self) -> tuple[int, ...]:
        return (1, *[self.control.rank] * (len(self.control.cores) + 1), 1)

    @property
    def nodes(self) -> list[int]:
        return [self.control.splines] * self.problem.dimension

    @cached_property
    def tape(self) -> Tape | None:
        """All that follows from p: [equilibrium | holding | low | high], and then the schedule by rows."""
        family = self.problem.family
        if family is None or self.schedule is None:
            return family.rest if family else None
        p = ca.SX.sym("p", len(family.names))
        return Tape.record(p, ca.densify(ca.vertcat(family.rest.expression(p), ca.vec(self.schedule.expression(p).T))))

    def controls(self, states: Array, p: Array) -> Array:
        """For states (N, d) and parameters (N, q)."""
        rest = self.problem.rest_at(p)
        inputs = train_inputs(self.problem, states, p)
        demands = rest.holding + self.control(inputs)
        if self.schedule:
            demands += np.einsum("pjd,pd->pj", self.schedule(p), inputs[:, : len(self.control.base)])
        return np.asarray(np.clip(demands, rest.low, rest.high))

    def value_and_gradient(self, states: Array, p: Array) -> tuple[Array, Array]:
        inputs = train_inputs(self.problem, states, p)
        roots = self.root(inputs)
        return (roots**2).sum(axis=1), self.root.pull_back(inputs, 2 * roots)

    def pack(self) -> Packed:
        problem, train = self.problem, self.control.in_lanes()
        linear = linear_map(problem, train)
        rest = np.r_[problem.equilibrium, problem.holding, *problem.limits.T, problem.defaults]
        tape = self.tape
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
        scheduled = train.base.size if self.schedule else 0
        meta = np.array([*sizes, *ends[:4], scheduled, *np.flatnonzero(problem.is_angle)])
        workspace = (
            padded(len(linear)) + padded(linear.shape[1]) + train.rank + (tape.shape[0] + tape.registers if tape else 0)
        )
        return Packed(meta, data, tape.code if tape else np.empty((0, 4), np.uint32), workspace)

    def to_record(self) -> tuple[int, dict[str, Any]]:
        parts = {key: asdict(getattr(self, key)) for key in ("control", "root", "region")}
        record = {"problem": self.problem.to_record()} | parts
        if self.schedule:
            return SCHEDULED_VERSION, record | {"schedule": self.schedule.to_record()}
        return FORMAT_VERSION, record

    @staticmethod
    def from_record(record: Mapping[str, Any]) -> LoopLaw:
        problem = Problem.from_record(record["problem"])
        control, root = (GainTrain(**record[key]) for key in ("control", "root"))
        schedule = Tape.from_record(record["schedule"], len(problem.varying)) if "schedule" in record else None
        return LoopLaw(problem, control, root, Region(**record["region"]), schedule)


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
