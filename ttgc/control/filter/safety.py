"""The safety filter's numbers and tapes."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any

import casadi as ca
import numpy as np

from ttgc.control.filter.lawful import keep_control_limits
from ttgc.control.filter.look_ahead import keep_limits
from ttgc.model.discrete_lqr import one_sample
from ttgc.model.limits import Limits
from ttgc.model.problem import Problem
from ttgc.runtime.arrays import Array
from ttgc.runtime.frames import ByPrecision, Scratch
from ttgc.symbolic.machine_code import Code
from ttgc.symbolic.tape import Tape

ITERATIONS = 3
# Of passing a goal by a room, in the first stage and in the last. A change of all controls by their ranges costs 1/2.
_PRICES = 3000.0, 100.0
_KEPT_MARGINS = 0.5, 0.8  # the shares that the first stage and the furthest keep free: a later one can be corrected
_TOLERANCE = 0.1  # of the margin, within which the goals count as met
_SMOOTH_TOLERANCE = 1e-3  # in continuous time, where a jump in the control slows every integrator
_HOLD = 0.1  # in continuous time the control counts as held for this share of LQR's fastest time constant
_NUDGE = ByPrecision(1e-4, 2e-3)  # of a shift, for its slopes
_FLOOR = 1e-2  # of their diagonal is added to the weights, so that no change is free


@dataclass(frozen=True, eq=False)
class SafetyFilter:
    """Without `spans` it looks nowhere ahead, and keeps only the constraints on controls alone."""

    weights: Array  # (m, m) of a change of the control
    hold: float  # for how long a control acts
    dynamics: Tape | None = None  # [x | u | p] -> f, with any stiff modes slowed down
    steps: int = 0  # of the model in a sample
    spans: Array = field(default_factory=lambda: np.empty(0))  # the samples in each stage of the look-ahead
    reach: Array | None = None  # see `LookAhead`; it holds for one policy. Without it, the filter always looks ahead.
    farthest: float = 0.0

    @staticmethod
    def of_controls(problem: Problem) -> SafetyFilter:
        return SafetyFilter(_weights(problem), problem.sample_time or _HOLD / float(np.abs(problem.poles).max()))

    def check(self, problem: Problem) -> None:
        """Raise ValueError unless the kernels can run it, since they check no index."""
        m = len(problem.controls)
        is_sound = self.weights.shape == (m, m) and self.spans.ndim == 1 and bool((self.spans >= 1).all())
        if len(self.spans):
            is_sound &= self.steps > 0 and self.dynamics is not None and self.dynamics.shape == (problem.dimension, 1)
        if self.reach is not None:
            is_sound &= self.reach.shape == (len(limits_of(problem).keys),)
        if not is_sound:
            raise ValueError("the safety filter does not match the problem")

    def fields(self, problem: Problem) -> dict[str, Any]:
        limits = limits_of(problem)
        m = len(problem.controls)
        own = _lawful_fields(problem)
        own |= {"has_filter": bool(limits.hard), "filter": keep_control_limits, "units": np.diag(self.weights) ** -0.5}
        rows, n = limits.hard + 2 * m, m
        if len(self.spans):
            own |= self._prediction_fields(problem) | self._look_ahead_fields(problem)
            rows, n = max(rows, own["stages"] * own["width"]), own["stages"] * m
        sizes = {"multipliers": rows, "is_active": rows, "active": n, "shares": n}
        sizes |= {"basis": (n + 1) * n, "triangle": (n + 1) ** 2}
        return own | _scratch(sizes) | {"slight": ByPrecision(1e-12, 1e-6)}

    def _prediction_fields(self, problem: Problem) -> dict[str, Any]:
        assert self.dynamics
        limits = limits_of(problem)
        d, m, c = problem.dimension, len(problem.controls), len(limits.keys)
        delay = problem.loop.delay
        delay_steps, held_steps = (int(np.ceil(self.steps * t / self.hold - 1e-9)) for t in (delay, self.hold - delay))
        sizes = {"y": d + m, "measured": d, "after": d + 2 * c, "before": 2 * c, "trial": d + m, "slope": d, "total": d}
        return _scratch(sizes) | {
            "constraints": c,
            "direct": limits.direct,
            "is_map": problem.loop.discrete,
            "has_moving_limits": _has_moving_limits(problem),
            "held_steps": held_steps,
            "held_step": (self.hold - delay) / max(held_steps, 1),
            "delay_steps": delay_steps,
            "delay_step": delay / max(delay_steps, 1),
            "dynamics": Code(self.dynamics, (d + m, 0)),
            "look": Code(_look_tape(problem, self.dynamics), (d + m, 0)),
            "glance": Code(limits.tape, (d + m, 0)),
        }

    def _look_ahead_fields(self, problem: Problem) -> dict[str, Any]:
        d, m, c = problem.dimension, len(problem.controls), len(limits_of(problem).keys)
        stages = len(self.spans)
        soft_end = 2 * c - limits_of(problem).hard
        width = soft_end + (4 if problem.numbers.has_rates else 2) * m
        rows, n = stages * width, stages * m
        sizes = {"z": problem.order, "delayed": d, "wish": m, "previous": m, "change": m, "course": stages * (d + m)}
        sizes |= {"changes": n, "shifts": n, "kept_shifts": n, "best_shifts": n, "nudged": width, "normals": rows * n}
        sizes |= {"goals": rows, "values": rows, "misses": rows, "prices": rows}
        sizes |= {"nominal": int(self.spans.sum()) * (problem.order + m), "moments": stages * c}
        root = np.linalg.cholesky(self.weights).T
        first, furthest = _KEPT_MARGINS
        return _scratch(sizes) | {
            "has_filter": True,
            "filter": keep_limits,
            "stages": stages,
            "width": width,
            "soft_end": soft_end,
            "iterations": ITERATIONS,
            "tolerance": _TOLERANCE if problem.sample_time else _SMOOTH_TOLERANCE,
            "nudge": _NUDGE,
            "gain": problem.gain.flatten(),
            "spans": np.array(self.spans, float),
            "first_samples": np.cumsum(self.spans) - self.spans,
            "kept_margins": furthest - (furthest - first) * 0.5 ** (np.cumsum(self.spans) - self.spans),
            "stage_prices": np.geomspace(*_PRICES, stages),
            "root": root.flatten(),
            "inverse": np.linalg.inv(root).flatten(),
            "per_half_width": 1 / half_widths(problem),
            "reach": np.zeros(c) if self.reach is None else np.array(self.reach, float),
            "farthest": -1.0 if self.reach is None else self.farthest,
        }

    def to_record(self) -> dict[str, Any]:
        record = {each.name: getattr(self, each.name) for each in fields(self)}
        return record | {"dynamics": self.dynamics and self.dynamics.to_record()}

    @staticmethod
    def from_record(record: Mapping[str, Any], inputs: int) -> SafetyFilter:
        dynamics = record["dynamics"] and Tape.from_record(record["dynamics"], inputs)
        return SafetyFilter(**{**record, "dynamics": dynamics})


def limits_of(problem: Problem) -> Limits:
    assert problem.constraints
    return problem.constraints


def half_widths(problem: Problem) -> Array:
    """Of the loop's state."""
    return np.asarray(np.r_[problem.upper - problem.lower, np.ptp(problem.control_box, axis=0)][: problem.order] / 2)


def symbols_of(problem: Problem) -> list[Any]:
    """x, u and p."""
    return list(map(ca.SX.sym, "xup", (problem.dimension, len(problem.controls), len(problem.varying))))


def _scratch(sizes: Mapping[str, int]) -> dict[str, Any]:
    return {name: Scratch(size) for name, size in sizes.items()}


def _weights(problem: Problem) -> Array:
    """R + B'PB, scaled so that changing each control by its range costs 1 in all."""
    lqr = problem.regulator
    d, m = lqr.B.shape
    weights = lqr.weights[d:, d:]
    if problem.sample_time:
        flow, cost = one_sample(lqr.A, lqr.B, lqr.weights, lqr.change, lqr.loop)
        effect = flow[: problem.order, d + m :]
        weights = cost[d + m :, d + m :] + effect.T @ lqr.P @ effect
    weights = (weights + weights.T) / 2 + _FLOOR * np.diag(np.diag(weights))
    return np.asarray(weights / (np.diag(weights) @ np.ptp(problem.control_box, axis=0) ** 2))


def _lawful_fields(problem: Problem) -> dict[str, Any]:
    limits = limits_of(problem)
    if not (hard := limits.hard):
        return {}
    _, u, p = symbols_of(problem)
    m = u.numel()
    values = limits.tape.expression(ca.vertcat(problem.equilibrium, u, p))[:hard]
    tape = Tape.record(ca.vertcat(u, p), ca.densify(ca.vertcat(values, ca.vec(ca.jacobian(values, u).T))))
    rows = hard + 2 * m
    sizes = {"hard_values": hard * (1 + m), "hard_normals": rows * m, "hard_misses": rows, "hard_prices": rows}
    sizes |= {"hard_shift": m, "point": m, "closest": m, "anchor": m}
    margins = {"inside": ByPrecision(1e-12, 2e-6), "aimed": ByPrecision(1e-5, 1e-4)}
    return _scratch(sizes) | margins | {"hard": hard, "hard_limits": Code(tape, (m, 0))}


def _has_moving_limits(problem: Problem) -> bool:
    x, u, p = symbols_of(problem)
    rows = ca.vertsplit(limits_of(problem).tape.expression(ca.vertcat(x, u, p)))
    return any(ca.depends_on(row, p) for row in rows[limits_of(problem).direct :])


def _look_tape(problem: Problem, dynamics: Tape) -> Tape:
    x, u, p = symbols_of(problem)
    point = ca.vertcat(x, u, p)
    f = dynamics.expression(point)
    values = limits_of(problem).tape.expression(point)
    return Tape.record(point, ca.densify(ca.vertcat(f, values, ca.jtimes(values, x, f))))
