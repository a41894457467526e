"""The law of a closed-loop fit."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from ttgc.control import entry_points as native
from ttgc.control import loop_runtime as runtime
from ttgc.control.law import Law
from ttgc.control.packing import Kernels, Packed, aligned
from ttgc.control.region import Region
from ttgc.control.safety import SafetyFilter, settings_tape
from ttgc.control.schedule import lqr_schedule
from ttgc.model.problem import Problem
from ttgc.runtime.arrays import Array
from ttgc.symbolic.tape import Tape
from ttgc.tt.compiled import blocked, padded
from ttgc.tt.gain import GainTrain

FORMAT_VERSION = 2
FULL_VERSION = 3  # of a law with a schedule or a safety filter, which earlier releases would drop


@dataclass(frozen=True, eq=False)
class LoopLaw(Law):
    """With z = x - equilibrium, u = holding + schedule(p) z + control(z, p), clipped, and V = |root(z, p)|^2.

    The trains' linear parts are LQR's, so u is LQR's to first order and V to second. The control does not depend on V.
    With varying parameters p, the equilibrium, the holding control and the limits are those at p. The linear parts are
    those of the defaults, and `schedule` is the change of the control's from there. `region` holds the starts and the
    optimal paths from them. z includes the last control if the loop needs it, and `safety` has the last word on u.
    """

    problem: Problem
    control: GainTrain
    root: GainTrain
    region: Region
    schedule: Tape | None = None  # p -> (m, order)
    safety: SafetyFilter | None = None  # for a sampled loop, or one with constraints

    kernels = Kernels(runtime.control_one, runtime.control_one_at, runtime.control_many, native.loop_control)

    def __post_init__(self) -> None:
        problem = self.problem
        order = problem.order
        inputs = order + len(problem.varying)
        sizes = list(map(len, (self.root.base, self.region.lower, self.control.directions, self.root.directions)))
        if self.control.base.shape != (order, len(problem.controls)) or sizes != [
            order,
            problem.dimension,
            inputs,
            inputs,
        ]:
            raise ValueError("the train does not match the problem")
        if self.schedule and (not problem.varying or self.schedule.shape != self.control.base.T.shape):
            raise ValueError("the schedule does not match the problem")
        if (self.safety is None) != (problem.constraints is None):
            raise ValueError("the safety filter does not match the problem")
        if self.safety:
            self.safety.check(problem)

    @staticmethod
    def lqr(problem: Problem) -> LoopLaw:
        """LQR, scheduled over the varying parameters, and held to the limits on controls alone."""
        scales = np.r_[problem.scales, np.ptp(problem.control_box, axis=0)][: problem.order]
        squares, axes = np.linalg.eigh(problem.lqr * np.outer(scales, scales))
        root = axes * np.sqrt(np.maximum(squares, 0)) / scales[:, None]
        q = len(problem.varying)
        return LoopLaw(
            problem,
            GainTrain.linear(-problem.gain.T, q),
            GainTrain.linear(root, q),
            Region(problem.lower, problem.upper),
            lqr_schedule(problem),
            SafetyFilter.of_controls(problem) if problem.constraints else None,
        )

    @property
    def ranks(self) -> tuple[int, ...]:
        return (1, *[self.control.rank] * (len(self.control.cores) + 1), 1)

    @property
    def nodes(self) -> list[int]:
        return [self.control.splines] * self.problem.dimension

    @cached_property
    def tape(self) -> Tape | None:
        """All that follows from p: [equilibrium | holding | low | high | the filter's settings | schedule]."""
        family = self.problem.family
        if family is None or not (self.schedule or self.safety):
            return family.rest if family else None
        p = ca.SX.sym("p", len(family.names))
        tapes = [family.rest, self.safety and settings_tape(self.problem), self.schedule]
        return Tape.record(p, ca.densify(ca.vertcat(*(ca.vec(tape.expression(p).T) for tape in tapes if tape))))

    @cached_property
    def at_defaults(self) -> Array:
        """The tape's outputs at the default parameters, without the schedule, which is zero there."""
        problem = self.problem
        settings = settings_tape(problem)(problem.defaults[None]).ravel() if self.safety else np.empty(0)
        return np.asarray(np.r_[problem.equilibrium, problem.holding, *problem.control_bounds.T, settings])

    def controls(self, states: Array, p: Array) -> Array:
        """For the loop's states (N, order) and parameters (N, q), before the safety filter."""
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
        problem = self.problem
        train = self.control.in_lanes()
        linear = linear_map(problem, train)
        tape = self.tape
        own_meta, own_data, own_work, code = (
            self.safety.pack(problem) if self.safety else (np.empty(0, int), np.empty(0), 0, [])
        )
        parts = [
            train.cores.ravel(),
            blocked(linear),
            train.outward.T.ravel(),
            np.r_[problem.defaults, self.at_defaults],
            tape.constants if tape else np.empty(0),
            own_data,
        ]
        ends = np.cumsum([part.size for part in parts])
        data = aligned(ends[-1])
        data[:] = np.concatenate(parts)
        m = len(problem.controls)
        sizes = [problem.dimension, m, problem.order, len(problem.varying), len(train.cores), train.splines, train.rank]
        outputs = tape.shape[0] if tape else len(self.at_defaults)
        workspace = (
            padded(len(linear)) + padded(linear.shape[1]) + train.rank + (outputs + tape.registers if tape else 0)
        )
        angles = np.flatnonzero(problem.is_angle)
        places = [*ends[:5], len(self.at_defaults), outputs, workspace, runtime.ANGLES + len(angles)]
        meta = np.array([*sizes, *places, *angles, *own_meta], np.int64)
        return Packed(meta, data, tape.code if tape else np.empty((0, 4), np.uint32), workspace + m + own_work, code)

    def to_record(self) -> tuple[int, dict[str, Any]]:
        parts = {key: asdict(getattr(self, key)) for key in ("control", "root", "region")}
        further = {key: part.to_record() for key in ("schedule", "safety") if (part := getattr(self, key))}
        return FULL_VERSION if further else FORMAT_VERSION, {"problem": self.problem.to_record()} | parts | further

    @staticmethod
    def from_record(record: Mapping[str, Any]) -> LoopLaw:
        problem = Problem.from_record(record["problem"])
        control, root = (GainTrain(**record[key]) for key in ("control", "root"))
        schedule = Tape.from_record(record["schedule"], len(problem.varying)) if "schedule" in record else None
        inputs = problem.dimension + len(problem.controls) + len(problem.varying)
        safety = SafetyFilter.from_record(record["safety"], inputs) if "safety" in record else None
        return LoopLaw(problem, control, root, Region(**record["region"]), schedule, safety)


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
    z = problem.loop_offsets(states, problem.rest_at(p))
    return np.hstack([z, problem.family.scaled(p)]) if problem.family else z
