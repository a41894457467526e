"""The law of a closed-loop fit."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from ttgc.control.estimator.estimator import Estimator, usual_estimator
from ttgc.control.filter.safety import SafetyFilter
from ttgc.control.law import Law
from ttgc.control.line_fields import line_fields, target_tape
from ttgc.control.loop_runtime import PER_COORDINATE, gain_train, loop_policy
from ttgc.control.preview.features import NO_FEATURES, Features, features_of
from ttgc.control.preview.fields import preview_fields
from ttgc.control.region import Region
from ttgc.control.schedule import lqr_schedule
from ttgc.control.version_3.safety import BrakingFilter
from ttgc.model.problem import Problem
from ttgc.runtime.arrays import Array
from ttgc.runtime.frames import Scratch, aligned_copy
from ttgc.symbolic.tape import Tape
from ttgc.tt.compiled import blocked, padded
from ttgc.tt.gain import GainTrain

PLAIN_VERSION = 2
SCHEDULED_VERSION = 3  # also of a law with a braking filter
FULL_VERSION = 4  # of any other law for a sampled or constrained loop
_BLOCK = 256  # states at a time, whose tables of splines take some 10 kB each


@dataclass(frozen=True, eq=False)
class LoopLaw(Law):
    """With z = x - equilibrium, u = holding + schedule(p) z + control(z, p), clipped, and V = |root(z, p)|^2.

    The trains' linear parts are LQR's, so u is LQR's to first order and V to second. The control does not depend on V.
    With varying parameters p, the equilibrium, the holding control and the limits are those at p. The linear parts are
    those of the defaults, and `schedule` is the change of the control's from there. `region` holds the starts and the
    optimal paths from them. z includes the last control if the loop needs it, and `safety` has the last word on u.
    With preview, the window's `features` follow z among the inputs of the control and the schedule. V holds the window.
    """

    problem: Problem
    control: GainTrain
    root: GainTrain
    region: Region
    schedule: Tape | None = None  # p -> (m, order + features)
    safety: SafetyFilter | BrakingFilter | None = None  # where there are constraints
    estimator: Estimator | None = None  # None stands for the usual one, where the problem needs any
    features: Features = NO_FEATURES  # of the window

    def __post_init__(self) -> None:
        problem = self.problem
        order = problem.order
        inputs = order + len(problem.varying)
        sizes = list(map(len, (self.root.base, self.region.lower, self.control.directions, self.root.directions)))
        if self.control.base.shape != (order + len(self.features), len(problem.controls)) or sizes != [
            order,
            problem.dimension,
            inputs + len(self.features),
            inputs,
        ]:
            raise ValueError("the train does not match the problem")
        if self.schedule and (not problem.varying or self.schedule.shape != self.control.base.T.shape):
            raise ValueError("the schedule does not match the problem")
        if (self.safety is not None) != problem.is_constrained:
            raise ValueError("the safety filter does not match the problem")
        if self.safety:
            self.safety.check(problem)
        self.features.check(problem)

    @staticmethod
    def lqr(problem: Problem) -> LoopLaw:
        """LQR, scheduled over the varying parameters, and held to the limits on controls alone."""
        scales = np.r_[problem.scales, np.ptp(problem.control_box, axis=0)][: problem.order]
        squares, axes = np.linalg.eigh(problem.lqr * np.outer(scales, scales))
        root = axes * np.sqrt(np.maximum(squares, 0)) / scales[:, None]
        q = len(problem.varying)
        features = features_of(problem)
        return LoopLaw(
            problem,
            GainTrain.linear(np.vstack([-problem.gain.T, features.gains(problem, problem.defaults).T]), q),
            GainTrain.linear(root, q),
            Region(problem.lower, problem.upper),
            lqr_schedule(problem),
            SafetyFilter.of_controls(problem) if problem.is_constrained else None,
            features=features,
        )

    @property
    def ranks(self) -> tuple[int, ...]:
        return (1, *[self.control.rank] * (len(self.control.cores) + 1), 1)

    @property
    def nodes(self) -> list[int]:
        return [self.control.splines] * self.problem.dimension

    def controls(self, states: Array, p: Array, features: Array | None = None) -> Array:
        """For the loop's states (N, order), parameters (N, q) and any features, before the safety filter."""
        rest = self.problem.rest_at(p)
        features = np.zeros((len(p), len(self.features))) if features is None else features
        inputs = train_inputs(self.problem, states, p, features)
        demands = rest.holding + self.control(inputs)
        if self.schedule:
            demands += np.einsum("pjd,pd->pj", self.schedule(p), inputs[:, : len(self.control.base)])
        return np.asarray(np.clip(demands, rest.low, rest.high))

    def value_and_gradient(self, states: Array, p: Array) -> tuple[Array, Array]:
        inputs = train_inputs(self.problem, states, p)
        values, gradients = np.empty(len(states)), np.empty((len(states), len(self.root.base)))
        for first in range(0, len(states), _BLOCK):
            block = slice(first, first + _BLOCK)
            roots = self.root(inputs[block])
            values[block] = (roots**2).sum(axis=1)
            gradients[block] = self.root.pull_back(inputs[block], 2 * roots)
        return values, gradients

    def fields(self) -> dict[str, Any]:
        problem = self.problem
        train = self.control.in_lanes()
        linear = linear_map(problem, train)
        own: dict[str, Any] = {
            "policy": loop_policy,
            "has_schedule": self.schedule is not None,
            "inputs": Scratch(padded(len(linear))),
            "train": gain_train,
            "input_count": len(linear),
            "coordinates": len(train.cores),
            "splines": train.splines,
            "rank": train.rank,
            "cores": aligned_copy(train.cores),
            "linear": aligned_copy(blocked(linear)),
            "outward": aligned_copy(train.outward.T),
            "mapped": Scratch(padded(linear.shape[1]) + train.rank),
            "local_splines": Scratch(PER_COORDINATE * len(train.cores)),
        }
        safety = self.safety.fields(problem) if self.safety else {}
        fields = line_fields(problem, self.region, self.schedule, len(self.features)) | own | safety
        fields |= preview_fields(problem, self.features, fields["target_size"], int(sum(safety.get("spans", ()))))
        if problem.needs_estimator:
            fields |= (self.estimator or usual_estimator(problem)).fields(problem, fields["memory_size"])
        return fields

    def numbers(self) -> Array:
        problem = self.problem
        train = self.control.in_lanes()
        tables = train.cores.ravel(), blocked(linear_map(problem, train)), train.outward.T.ravel()
        usual = problem.defaults, problem.equilibrium, problem.holding, *problem.control_bounds.T
        constants = [target_tape(problem, self.schedule).constants] if problem.varying else []
        return np.concatenate([*tables, *usual, *constants])

    def to_record(self) -> tuple[int, dict[str, Any]]:
        parts = {key: asdict(getattr(self, key)) for key in ("control", "root", "region")}
        further = {key: part.to_record() for key in ("schedule", "safety", "estimator") if (part := getattr(self, key))}
        version = SCHEDULED_VERSION if further else PLAIN_VERSION
        if self.problem.constraints and not isinstance(self.safety, BrakingFilter):
            version = FULL_VERSION
        further |= {"features": self.features.to_record()} if len(self.features) else {}
        return version, {"problem": self.problem.to_record()} | parts | further

    @staticmethod
    def from_record(record: Mapping[str, Any]) -> LoopLaw:
        problem = Problem.from_record(record["problem"])
        control, root = (GainTrain(**record[key]) for key in ("control", "root"))
        schedule = Tape.from_record(record["schedule"], len(problem.varying)) if "schedule" in record else None
        safety = None
        if problem.is_constrained:
            inputs = problem.dimension + len(problem.controls) + len(problem.varying)
            kind = BrakingFilter if "brakes" in record["safety"] else SafetyFilter
            safety = kind.from_record(record["safety"], inputs)
        estimator = Estimator.from_record(record["estimator"], problem) if "estimator" in record else None
        features = Features.from_record(record["features"]) if "features" in record else NO_FEATURES
        return LoopLaw(problem, control, root, Region(**record["region"]), schedule, safety, estimator, features)


def linear_map(problem: Problem, train: GainTrain) -> Array:
    """[z | features | p - defaults] -> [the first row of the product | the coordinates | the control's linear part]."""
    family = problem.family
    inward, direct = (
        np.vstack([part, np.zeros((len(problem.varying), part.shape[1]))])
        for part in (train.inward, train.base - train.inward @ train.outward)
    )
    units = np.r_[np.ones(len(train.base)), (family.upper - family.lower) / 2 if family else []]
    return np.hstack([inward, train.directions / units[:, None], direct])


def train_inputs(problem: Problem, states: Array, p: Array, *features: Array) -> Array:
    """Rows [z | any features | p], with p in half-widths of its ranges from the defaults."""
    z = problem.loop_offsets(states, problem.rest_at(p))
    return np.hstack([z, *features, problem.family.scaled(p)]) if problem.family else z
