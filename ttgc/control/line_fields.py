"""The values of the line's frame that follow from the problem, whatever the policy."""

from itertools import accumulate
from typing import Any

import casadi as ca
import numpy as np

from ttgc.control.line import aim_ahead
from ttgc.control.region import Region
from ttgc.model.problem import Problem
from ttgc.runtime.arrays import Array
from ttgc.runtime.frames import ByPrecision, Scratch
from ttgc.symbolic.machine_code import Code
from ttgc.symbolic.tape import Tape

EPSILON = ByPrecision(2.0**-52, 2.0**-23)
_ROUNDING = 1e-12  # of the fitted box


def line_fields(problem: Problem, region: Region, schedule: Tape | None, features: int = 0) -> dict[str, Any]:
    d, m, q = problem.dimension, len(problem.controls), len(problem.varying)
    sizes = {"states": d, "controls": m, "order": problem.order, "varying": q, "epsilon": EPSILON}
    gaps = {"estimate": m, "parameters": d, "has_begun": q, "has_last": 1, "under_way": 1}
    memory = _places(gaps | {"memory_size": m * (problem.dead_samples + 1) if problem.dead_samples else 0})
    angles = np.flatnonzero(problem.is_angle).astype(float)
    scratch = {"least": m, "most": m, "last": m, "seen": problem.order, "nearest": q, "told_bounds": 2 * m}
    fields = sizes | memory | {name: Scratch(size) for name, size in scratch.items()}
    fields["told_count"] = len(problem.signals.told)
    fields |= {"angles": angles, "angle_count": len(angles), "has_rates": problem.numbers.has_rates}
    return fields | _target_fields(problem, schedule, features) | _region_fields(region)


def target_tape(problem: Problem, schedule: Tape | None) -> Tape:
    """p -> a target, but for its p."""
    if problem.family and not (problem.constraints or schedule or problem.moved_tape):
        return problem.family.rest
    p = ca.SX.sym("p", len(problem.varying))
    usual = np.r_[problem.equilibrium, problem.holding, *problem.control_bounds.T]
    parts = [problem.family.rest.expression(p) if problem.family else ca.SX(usual)]
    if problem.constraints:
        m = len(problem.controls)
        numbers = problem.constraints.numbers.expression(p)
        rises = numbers[:m]
        falls = numbers[-m:] if numbers.numel() > m + 1 + 2 * problem.dimension + m * m else rises
        parts += [ca.vertcat(falls, rises) * (problem.sample_time or 1.0), numbers[m]]
        parts.append(1 / problem.room_tape.expression(p))
    if schedule:
        parts.append(schedule.expression(p))
    if problem.moved_tape:
        parts.append(problem.moved_tape.expression(p))
    return Tape.record(p, ca.densify(ca.vertcat(*(ca.vec(part.T) for part in parts))))


def _places(gaps: dict[str, int]) -> dict[str, int]:
    """From each place's distance to the one before."""
    return dict(zip(gaps, accumulate(gaps.values())))


def _target_fields(problem: Problem, schedule: Tape | None, features: int) -> dict[str, Any]:
    d, m, q = problem.dimension, len(problem.controls), len(problem.varying)
    limits = problem.constraints
    gaps = {"holding": d, "low": m, "high": m, "falls": m}
    gaps |= {"rises": m, "margin": m, "scales": 1} if limits else {"rises": 0, "margin": 0, "scales": 0}
    gaps |= {"schedule": len(limits.keys) if limits else 0, "moved": m * (problem.order + features) if schedule else 0}
    gaps |= {"told": int(problem.moved_tape is not None), "target_size": q + features}
    places = _places(gaps)
    tape = target_tape(problem, schedule)
    usual = np.r_[tape(problem.defaults[None]).ravel(), problem.defaults]
    usual[: places["falls"]] = np.r_[problem.equilibrium, problem.holding, *problem.control_bounds.T]
    usual[places["schedule"] : places["moved"]] = 0.0
    single = usual.copy()
    single[places["low"] : places["falls"]] = towards(problem.control_bounds.T, problem.holding).ravel()
    fields = places | {"usual": ByPrecision(usual, single), "defaults": np.array(problem.defaults, float)}
    fields |= {"features": features, "aim_ahead": aim_ahead}
    if family := problem.family:
        fields |= {
            "aim": Code(tape, (q, 0)),
            "target": Scratch(len(usual)),
            "ranges": np.r_[family.lower, family.upper],
        }
    return fields


def _region_fields(region: Region) -> dict[str, Any]:
    rounding = _ROUNDING * (region.upper - region.lower)
    fields: dict[str, Any] = {"box": np.r_[region.lower - rounding, region.upper + rounding]}
    if region.centre is not None and region.axes is not None:
        fields |= {"has_ellipsoid": True, "centre": np.array(region.centre), "axes": region.axes.T.flatten()}
    return fields


def towards(numbers: Array, inside: Array) -> Array:
    """Rounded to single precision on the side of `inside`, so that limits still hold."""
    with np.errstate(over="ignore", invalid="ignore"):
        nearest = numbers.astype(np.float32)
        beyond = np.abs(nearest - inside) > np.abs(numbers - inside)
        return np.where(beyond, np.nextafter(nearest, inside.astype(np.float32)), nearest).astype(float)
