"""The part of a law that keeps rates and constraints: its numbers, its tapes, and how they are packed."""

from __future__ import annotations

import threading
from collections import OrderedDict
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

import casadi as ca
import numpy as np

from ttgc.control import safety_runtime as runtime
from ttgc.model.limits import Limits
from ttgc.model.problem import Problem
from ttgc.runtime.arrays import Array, Indices
from ttgc.symbolic.machine_code import Native
from ttgc.symbolic.tape import Tape

FULL_AUTHORITY = 3.0
_NUDGE = 1e-4  # of a control's range, for differences; single precision can still tell that apart
_TOLERANCE = 0.1  # of the margin, within which the filter meets its target
_SMOOTH_TOLERANCE = 1e-3  # in continuous time, where a jump in the control slows every integrator
_LOOK_AHEAD = 0.1  # in continuous time the control counts as held for this share of LQR's fastest time constant
_DEGREE = 4  # a brake's direction is looked for in up to so many derivatives of a constraint
_KEPT = 64

_natives = OrderedDict[tuple[str, int], Native]()
_lock = threading.Lock()


@dataclass(frozen=True, eq=False)
class SafetyFilter:
    """Without `held_steps` it predicts nothing, and keeps only the rates and the constraints on controls alone."""

    rates: Tape  # [x | u | p] -> f, with any stiff modes slowed down
    brakes: Tape  # [x | u | p] -> (c, m): its sign says whether each control raises each constraint
    weights: Array  # (m,) of a change of each control; changing all by their ranges has the size 1
    box: Array  # (2, m): how far a brake goes where there is no bound
    hold: float  # for how long the control acts
    tolerance: float
    delay_steps: int
    held_steps: int
    braking_steps: Array  # their lengths
    authority: float = FULL_AUTHORITY  # the size of the largest change that one constraint may ask for
    strength: float = 1.0  # the share of each control's reach that braking counts on

    @staticmethod
    def of_controls(problem: Problem) -> SafetyFilter:
        ranges = np.ptp(problem.control_box, axis=0)
        nothing = Tape.record(ca.SX(0, 1), ca.SX(0, 1))
        return SafetyFilter(
            rates=nothing,
            brakes=nothing,
            weights=problem.control_weights / (problem.control_weights @ ranges**2),
            box=problem.control_box,
            hold=problem.sample_time or _LOOK_AHEAD / float(np.abs(problem.poles).max()),
            tolerance=_TOLERANCE if problem.sample_time else _SMOOTH_TOLERANCE,
            delay_steps=0,
            held_steps=0,
            braking_steps=np.empty(0),
        )

    def check(self, problem: Problem) -> None:
        """Raise ValueError unless the kernels can run it, since they check no index."""
        d, m, c = problem.dimension, len(problem.controls), len(limits_of(problem).keys)
        is_sound = (self.weights.shape, self.box.shape, self.braking_steps.ndim) == ((m,), (2, m), 1)
        if self.held_steps or self.delay_steps:
            is_sound &= (self.rates.shape, self.brakes.shape) == ((d, 1), (c, m)) and self.held_steps > 0
        if not is_sound:
            raise ValueError("the safety filter does not match the problem")

    def pack(self, problem: Problem) -> tuple[Indices, Array, int, list[Native]]:
        """`meta`, `data`, the size of the workspace, and the machine code, which must be kept while they are in use."""
        limits = limits_of(problem)
        d, m, c = problem.dimension, len(problem.controls), len(limits.keys)
        code = [_native(values_tape(problem), (d + m, d))] if c else []
        if self.held_steps:
            code += [_native(tape, (d + m, 0)) for tape in (self.rates, self.brakes)]
        addresses = [each.address for each in code] + [0] * (3 - len(code))
        width = max(d + m, 2 * c)
        sizes = [d, m, c, limits.hard, limits.direct, width, problem.loop.discrete, self.delay_steps, self.held_steps]
        steps = problem.delay / max(self.delay_steps, 1), self.hold / max(self.held_steps, 1)
        per_control = np.column_stack([self.weights, *self.box, _NUDGE * np.ptp(self.box, axis=0)])
        data = np.r_[self.authority, self.strength, self.tolerance, steps, per_control.ravel(), self.braking_steps]
        return (
            np.array([*sizes, *addresses, len(self.braking_steps)], np.int64),
            data,
            runtime.GRADIENTS * width + 2 * c * m,
            code,
        )

    def survey(self, problem: Problem, loop_states: Array, controls: Array, p: Array) -> tuple[Array, Array]:
        """Each constraint's predicted peak (N, c) under these controls, and its gradient in them (N, c, m)."""
        meta, data, workspace, _code = self.pack(problem)
        rest = problem.rest_at(p)
        last = loop_states[:, problem.dimension :] if problem.needs_last else rest.holding
        points = np.hstack([loop_states[:, : problem.dimension], last, controls])
        out = np.zeros((len(points), len(limits_of(problem).keys), 1 + len(problem.controls)))
        settings = np.ascontiguousarray(settings_tape(problem)(p)[:, :, 0])
        rests = np.ascontiguousarray(np.hstack(rest))
        runtime.survey(
            meta, data, np.array(p, order="C"), rests, settings, np.zeros(workspace), np.array(points, order="C"), out
        )
        return out[:, :, 0], out[:, :, 1:]

    def to_record(self) -> dict[str, Any]:
        record = {field.name: getattr(self, field.name) for field in fields(self)}
        return record | {"rates": self.rates.to_record(), "brakes": self.brakes.to_record()}

    @staticmethod
    def from_record(record: Mapping[str, Any], inputs: int) -> SafetyFilter:
        return SafetyFilter(**{**record, **{key: Tape.from_record(record[key], inputs) for key in ("rates", "brakes")}})


def limits_of(problem: Problem) -> Limits:
    assert problem.constraints
    return problem.constraints


def _symbols(problem: Problem) -> list[Any]:
    return list(map(ca.SX.sym, "xup", (problem.dimension, len(problem.controls), len(problem.varying))))


def settings_tape(problem: Problem) -> Tape:
    """p -> [the largest move of each control in a sample | margin | 1 / room of each constraint]."""
    limits = limits_of(problem)
    x, u, p = _symbols(problem)
    m = u.numel()
    numbers = limits.numbers.expression(p)
    rest = ca.DM(np.r_[problem.equilibrium, problem.holding])
    if problem.family:
        rest = problem.family.rest.expression(p)[: x.numel() + m]
    scales = -1 / limits.tape.expression(ca.vertcat(rest, p))
    return Tape.record(p, ca.densify(ca.vertcat(numbers[:m] * (problem.sample_time or 1.0), numbers[m], scales)))


def values_tape(problem: Problem) -> Tape:
    """[x | u | f | p] -> [the constraints | their rates when x moves at the rate f]."""
    x, u, p = _symbols(problem)
    f = ca.SX.sym("f", x.numel())
    values = limits_of(problem).tape.expression(ca.vertcat(x, u, p))
    return Tape.record(ca.vertcat(x, u, f, p), ca.densify(ca.vertcat(values, ca.jtimes(values, x, f))))


def prediction_tapes(problem: Problem, quickest: float) -> tuple[Tape, Tape]:
    """`rates` and `brakes`. Modes quicker than the time `quickest` are slowed to about that, if it is not 0."""
    x, u, p = _symbols(problem)
    w = ca.vertcat(x, u, p)
    f = (problem.family.dynamics if problem.family else problem.dynamics_tape).expression(w)
    brakes = ca.SX.zeros(len(limits_of(problem).keys), u.numel())
    for row, value in enumerate(ca.vertsplit(limits_of(problem).tape.expression(w))):
        direction = ca.gradient(value, x)
        unknown = list(range(u.numel()))
        for _ in range(_DEGREE):
            effects = ca.jtimes(f, u, direction, True)
            for j in [j for j in unknown if not effects[j].is_zero()]:
                brakes[row, j] = effects[j]
                unknown.remove(j)
            direction = ca.jtimes(f, x, direction, True)
    if quickest:
        A = quickest * problem.linearisation[0]
        resolvent = np.linalg.inv(np.eye(len(A)) - A)
        f = ca.DM(resolvent @ resolvent @ (np.eye(len(A)) - 2 * A)) @ f
    return Tape.record(w, ca.densify(f)), Tape.record(w, ca.densify(brakes))


def _native(tape: Tape, sizes: tuple[int, int]) -> Native:
    """Each round of a fit brings a new law with the same tapes."""
    key = tape.digest(), sizes[0]
    with _lock:
        native = _natives[key] = _natives.pop(key) if key in _natives else Native(tape, sizes)
        if len(_natives) > _KEPT:
            _natives.popitem(last=False)
    return native
