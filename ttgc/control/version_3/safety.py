"""The braking filter's numbers and tapes, as they were stored."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

import casadi as ca
import numpy as np

from ttgc.control.filter.safety import limits_of, symbols_of
from ttgc.control.version_3.braking import brake_for_limits
from ttgc.model.problem import Problem
from ttgc.runtime.arrays import Array
from ttgc.runtime.frames import ByPrecision, Scratch
from ttgc.symbolic.machine_code import Code
from ttgc.symbolic.tape import Tape

_NUDGE = 1e-4  # of a control's range, for differences
_SINGLE_NUDGE = 2e-3


@dataclass(frozen=True, eq=False)
class BrakingFilter:
    """Without `held_steps` it predicts nothing, and keeps only the constraints on controls alone."""

    rates: Tape  # [x | u | p] -> f, with any stiff modes slowed down
    brakes: Tape  # [x | u | p] -> (c, m): its sign says whether each control raises each constraint
    weights: Array  # (m,) of a change of each control; changing all by their ranges has the size 1
    box: Array  # (2, m): how far a brake goes where there is no bound
    hold: float  # for how long the control acts
    tolerance: float
    delay_steps: int
    held_steps: int
    braking_steps: Array  # their lengths
    authority: float  # the size of the largest change that one constraint may ask for
    strength: float  # the share of each control's reach that braking counts on

    def check(self, problem: Problem) -> None:
        """Raise ValueError unless the kernels can run it, since they check no index."""
        d, m, c = problem.dimension, len(problem.controls), len(limits_of(problem).keys)
        is_sound = (self.weights.shape, self.box.shape, self.braking_steps.ndim) == ((m,), (2, m), 1)
        if self.held_steps or self.delay_steps:
            is_sound &= (self.rates.shape, self.brakes.shape) == ((d, 1), (c, m)) and self.held_steps > 0
        if not is_sound:
            raise ValueError("the safety filter does not match the problem")

    def fields(self, problem: Problem) -> dict[str, Any]:
        limits = limits_of(problem)
        d, m, c = problem.dimension, len(problem.controls), len(limits.keys)
        sizes = dict.fromkeys(("y", "trial", "delayed", "held"), d + m) | dict.fromkeys(("f", "slope", "total"), d)
        sizes |= dict.fromkeys(("before", "after", "at_held", "tried"), 2 * c)
        sizes |= dict.fromkeys(("brake", "anchor", "wish", "shifted", "probe"), m)
        sizes |= dict.fromkeys(("peaks", "nudged", "goals", "multipliers", "is_cut"), c)
        sizes |= dict.fromkeys(("gradients", "signs"), c * m)
        ranges = np.ptp(self.box, axis=0)
        own = {name: Scratch(size) for name, size in sizes.items()} | {
            "has_filter": True,
            "filter": brake_for_limits,
            "constraints": c,
            "hard": limits.hard,
            "direct": limits.direct,
            "is_map": problem.loop.discrete,
            "delay_steps": self.delay_steps,
            "delay_step": problem.delay / max(self.delay_steps, 1),
            "held_steps": self.held_steps,
            "held_step": self.hold / max(self.held_steps, 1),
            "braking": len(self.braking_steps),
            "braking_steps": np.array(self.braking_steps, float),
            "authority": self.authority,
            "strength": self.strength,
            "tolerance": self.tolerance,
            "inside": ByPrecision(1e-12, 2e-6),
            "weights": np.array(self.weights, float),
            "brake_box": np.array(self.box, float).flatten(),
            "nudges": ByPrecision(_NUDGE * ranges, _SINGLE_NUDGE * ranges),
            "limits": Code(_limits_tape(problem), (d + m, d)),
        }
        if self.held_steps:
            own |= {"dynamics": Code(self.rates, (d + m, 0)), "brakes": Code(self.brakes, (d + m, 0))}
        return own

    def to_record(self) -> dict[str, Any]:
        record = {field.name: getattr(self, field.name) for field in fields(self)}
        return record | {"rates": self.rates.to_record(), "brakes": self.brakes.to_record()}

    @staticmethod
    def from_record(record: Mapping[str, Any], inputs: int) -> BrakingFilter:
        tapes = {key: Tape.from_record(record[key], inputs) for key in ("rates", "brakes")}
        return BrakingFilter(**{**record, **tapes})


def _limits_tape(problem: Problem) -> Tape:
    """[x | u | f | p] -> [the constraints | their rates when x moves at the rate f]."""
    x, u, p = symbols_of(problem)
    f = ca.SX.sym("f", x.numel())
    values = limits_of(problem).tape.expression(ca.vertcat(x, u, p))
    return Tape.record(ca.vertcat(x, u, f, p), ca.densify(ca.vertcat(values, ca.jtimes(values, x, f))))
