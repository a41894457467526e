"""Numerical checks of a problem's dynamics, on seeded points of its box."""

from __future__ import annotations

from collections.abc import Callable

import casadi as ca
import numpy as np

from ttgc.errors import InputError
from ttgc.model.building import Parts
from ttgc.model.building_limits import steered_states
from ttgc.model.cost import TURN
from ttgc.model.discrete_lqr import SampleTimeError
from ttgc.model.equilibrium import check_inside, probes_between
from ttgc.model.lqr import RiccatiError, hidden_states
from ttgc.model.regulator import Regulator
from ttgc.runtime.arrays import Array, Indices, uniform
from ttgc.symbolic.tape import Tape
from ttgc.work.sampling import describe_point

_NEGLIGIBLE = 1e-6  # of `extra` and its slope at rest, as a share of the typical running cost
_BEYOND = 2.0  # paths leave the domain, so `extra` must not be negative this much further out either
# Of the differences that give that slope, in half-widths. A soft limit that begins nearby spoils only one of them.
_STEPS = (1e-5, 1e-7, 1e-3)
# How many turns an angle's domain may span. Dynamics that are periodic in it speak for radians, so they allow more.
_TURNS, _PERIODIC_TURNS = 2.25, 4.25

Cost = Callable[[Array, Array], Array]


def check_soundness(problem: Parts, regulator: Regulator, cost: Cost) -> None:
    """Raise InputError unless the dynamics are finite, the cost is sound, and the equilibrium can be held."""
    check_inside(problem.equilibrium, problem.states, problem.lower, problem.upper)
    _check_radians(problem)
    for name, (low, high), held in zip(problem.controls, problem.control_bounds, problem.holding):
        if not low < held < high:
            raise InputError(
                f"[bounds] {name}: [{low:g}, {high:g}] leaves no room beside the holding control {held:g}. "
                "Widen the range, or choose an [equilibrium] that needs a control inside it."
            )
    points = np.vstack([problem.equilibrium, probes_between(problem.lower, problem.upper)])
    drift, B = _rates(problem, points, np.tile(problem.holding, (len(points), 1))), problem.input(points)
    _refuse(problem, points, ~np.isfinite(drift) | ~np.isfinite(B).all(axis=2), "the equation is NaN or infinite at")
    _refuse(problem, points, ~np.isfinite(regulator.A)[None].all(axis=2), "there is no derivative at")
    typical = np.median(np.abs(drift[1:]) + np.abs(B[1:]) @ np.abs(problem.holding), axis=0)
    controls = _probe_controls(problem, points)
    cusps = _cusps(problem.dynamics, np.r_[problem.equilibrium, problem.holding], np.hstack([points, controls]))
    _refuse(problem, points, cusps[None], "there is no derivative at")
    if problem.not_affine and np.isfinite(problem.control_bounds).all():
        rates = _rates(problem, points, controls)
        _refuse(problem, np.hstack([points, controls]), ~np.isfinite(rates), "the equation is NaN or infinite at")
    if problem.not_affine:
        _check_slopes(problem, points, controls)
    for angle in problem.angles:
        rates = _rates(problem, points, controls)
        changes = _rates(problem, points + TURN * (np.array(problem.states) == angle), controls) - rates
        cause = f"`angles` lists {angle}, but the equation changes when that turns by 2 pi from"
        _refuse(problem, points, np.abs(changes) > 1e-8 * (np.abs(rates) + typical), cause)
    if problem.extra:
        _check_extra(problem, problem.extra, np.hstack([points, controls]), regulator.weights, cost)
    if problem.semilinear is not None:
        terms = problem.semilinear(points) * (points - problem.equilibrium)[:, None, :]
        exact = np.abs(terms.sum(axis=2) - drift + drift[0]) <= 1e-8 * np.abs(terms).sum(axis=2) + 1e-8 * typical
        _refuse(problem, points, ~exact, "A(x) (x - equilibrium) differs from the dynamics at", "[semilinear] A, row")
    try:
        _ = regulator.P
    except SampleTimeError as error:
        raise InputError(f"{error}.") from None
    except RiccatiError as error:
        cause = _why_unstabilisable(problem, regulator) or (
            f"{error}. The controls must reach, and Q must weigh, every mode that does not decay by itself."
        )
        raise InputError(
            f"[dynamics] and [cost]: the system cannot be stabilised at the equilibrium: {cause}"
        ) from None


def _why_unstabilisable(problem: Parts, regulator: Regulator) -> str | None:
    """The states at fault, and the way out."""
    d, is_map = len(problem.states), problem.loop.discrete

    def named(places: Indices) -> str:
        return ", ".join(problem.states[place] for place in places[:8]) + ", ..." * (len(places) > 8)

    unreached = hidden_states(regulator.A, regulator.B, is_map=is_map)
    if len(signals := np.setdiff1d(unreached, steered_states(problem.dynamics, len(problem.controls)))):
        return (
            f"no control affects {named(signals)}, which will not come to rest unaided. A load or a reference is no "
            "state: take it out of `states`, and give it a default in [parameters]. A load that is not measured gets a "
            "range in [disturbances]; a reference gets one in [varying], and a [preview] if it is known ahead. "
            "Otherwise, look for a missing control in the equations."
        )
    if len(unreached):
        return (
            f"to first order the controls cannot bring back {named(unreached)} there, as wheels cannot move a vehicle "
            "sideways at a standstill. Choose an [equilibrium] in motion, add a control, or leave such a state out."
        )
    if len(unseen := hidden_states(regulator.A.T, regulator.weights[:d, :d], is_map=is_map)):
        return f"the cost does not see {named(unseen)}, which will not come to rest unaided. Give it a weight in Q."
    return None


def _check_slopes(problem: Parts, states: Array, controls: Array) -> None:
    """Where a control acts but has no slope, as in a dead zone, leaving it alone is a local optimum from any state."""
    d, m = len(problem.states), len(problem.controls)
    w = ca.SX.sym("w", d + m)
    slopes_at = Tape.record(w, ca.jacobian(problem.dynamics.expression(w), w[d:]))
    far = np.clip(problem.holding + 30 * (controls - problem.holding), *problem.control_bounds.T)
    states, controls = np.vstack([states, states]), np.vstack([controls, far])
    # Each control alone is put back, and then all of them, since a product of two has a slope unless both are.
    for held in (*np.eye(m, dtype=bool), np.ones(m, dtype=bool)):
        idle = np.where(held, problem.holding, controls)
        with np.errstate(invalid="ignore"):
            effects = np.abs(_rates(problem, states, controls) - _rates(problem, states, idle))
            linear = np.einsum("nij,nj->ni", np.abs(slopes_at(np.hstack([states, idle]))), np.abs(controls - idle))
        if (effects > 0).any() and not (linear > _NEGLIGIBLE * effects)[effects > 0].any():
            state = problem.states[int((effects > 0).any(axis=0).argmax())]
            where = describe_point(problem.holding[held], np.array(problem.controls)[held].tolist())
            raise InputError(
                f"[dynamics] {state}: it has no slope in the control at the equilibrium input, {where}, as with a dead "
                "zone or a cube. Doing nothing would pass for the optimum. Make the actuator's effect the control, "
                "with its own [bounds], and turn that into the command outside the controller."
            )


def _rates(problem: Parts, states: Array, controls: Array) -> Array:
    return problem.dynamics(np.hstack([states, controls]))[:, :, 0]


def _check_radians(problem: Parts) -> None:
    for name in problem.angles:
        place = problem.states.index(name)
        low, high = problem.lower[place], problem.upper[place]
        turns = (high - low) / TURN
        if turns > (_PERIODIC_TURNS if place in problem.dynamics.inputs else _TURNS):
            raise InputError(
                f"[domain] {name}: [{low:g}, {high:g}] spans {turns:.0f} turns, since `angles` lists {name} and angles "
                "are in radians. If it is in degrees, convert its equations and its domain to radians, or take it out "
                'of `angles`. One turn is ["-pi", "pi"].'
            )


def _cusps(tape: Tape, rest: Array, points: Array) -> np.ndarray:
    """Which outputs have a root that vanishes at `rest`, and no derivative there: |v| and sqrt|v|, but not |v| v.

    The slope that the guarded roots give is a derivative if the differences towards `points` tend to it.
    """
    if not tape.has_roots:
        return np.zeros(tape.shape[0], dtype=bool)
    w = ca.SX.sym("w", len(rest))
    ways = np.vstack([points[1:9] - rest, rest - points[1:9]])
    way = ca.SX.sym("way", len(rest))
    plain, slopes = (
        Tape.record(ca.vertcat(w, way), ca.jtimes(tape.expression(w, guarded=guarded), w, way))(
            np.hstack([np.broadcast_to(rest, ways.shape), ways])
        )[:, :, 0]
        for guarded in (False, True)
    )
    with np.errstate(invalid="ignore"):
        whole, coarse, fine = (
            np.abs((tape(rest + step * ways) - tape(rest[None]))[:, :, 0] / step - slopes) for step in (1, 1e-4, 1e-8)
        )
        converges = fine <= coarse / 2 + _NEGLIGIBLE * np.nan_to_num(whole + np.abs(slopes)).max(axis=0)
    return np.asarray(~np.isfinite(plain).all(axis=0) & ~converges.all(axis=0))


def _probe_controls(problem: Parts, points: Array) -> Array:
    """Within the limits. A free control goes as far as costs what a typical state does, or to 1 if it costs nothing."""
    z = points - problem.equilibrium
    with np.errstate(divide="ignore"):
        reach = np.sqrt((np.median(((z @ problem.Q) * z).sum(axis=1)) or 1.0) / np.diag(problem.R))
    reach = np.where(np.isfinite(reach), reach, 1.0)
    low, high = np.where(
        np.isfinite(problem.control_bounds.T), problem.control_bounds.T, problem.holding + [[-1], [1]] * reach
    )
    return np.asarray(low + (high - low) * uniform((len(points), len(low)), 13))


def _check_extra(problem: Parts, extra: Tape, points: Array, weights: Array, cost: Cost) -> None:
    """`points` are rows [x | u]."""
    names, rest, d = problem.states + problem.controls, np.r_[problem.equilibrium, problem.holding], len(problem.states)
    points = np.vstack([rest, points, rest + (points - rest) / 30])
    values, z, v = extra(points)[:, 0, 0], (points - rest)[:, :d], (points - rest)[:, d:]
    if not np.isfinite(values).all():
        raise InputError(
            f"[cost] extra: it is NaN or infinite at {describe_point(points[np.argmin(np.isfinite(values))], names)}."
        )
    small = _NEGLIGIBLE * np.mean(((z @ problem.Q) * z).sum(axis=1) + ((v @ problem.R) * v).sum(axis=1))
    if values[0] > small:
        raise InputError(
            f"[cost] extra: it is {values[0]:.6g} at the equilibrium, not 0, so every cost would be infinite. "
            "Make it vanish there, as max(x - limit, 0)^2 does."
        )
    points = np.vstack([points, rest + _BEYOND * (points - rest)])
    is_signed = np.nan_to_num(extra(points)).min() < -small
    if is_signed:
        _check_whole_cost(problem, extra, cost, points, small)
    reach = np.abs(points - rest).max(axis=0)
    slopes = np.min([_excess_slopes(extra, rest, reach, step) for step in _STEPS], axis=0)
    if not (slopes <= small).all() or _cusps(extra, rest, points[1:]).any() or not np.isfinite(weights).all():
        raise InputError(
            f"[cost] extra: it has a slope or a kink in {names[np.argmax(slopes)]} at the equilibrium. "
            "It and its gradient must vanish there, and its curvature be finite, as for max(x - limit, 0)^2."
        )
    _check_curvature(problem, weights * np.outer(reach, reach))


def _excess_slopes(extra: Tape, rest: Array, reach: Array, step: float) -> Array:
    """The steeper of the two one-sided slopes along each axis, less what the curvature may account for."""
    at_rest = extra(rest[None])[0, 0, 0]
    near, far = (
        np.array([extra(rest + side * factor * step * np.diag(reach))[:, 0, 0] - at_rest for side in (1, -1)])
        for factor in (1, 2)
    )
    return np.asarray((np.abs(2 * near - far / 2).max(axis=0) - 2e-3 * np.abs(near.sum(axis=0))) / step)


def _check_whole_cost(problem: Parts, extra: Tape, cost: Cost, points: Array, small: float) -> None:
    """`extra` may be negative, as a cross term is, where Q and R make up for it."""
    rest, d = np.r_[problem.equilibrium, problem.holding], len(problem.states)
    points = np.vstack([points, rest + _BEYOND**2 * (points - rest)])  # a higher power outgrows Q and R further out
    points[:, d:] = np.clip(points[:, d:], *problem.control_bounds.T)
    is_negative = cost(points[:, :d], points[:, d:]) < -small
    if is_negative.any():
        point = points[np.argmax(is_negative)]
        raise InputError(
            f"[cost] extra: it is negative, {extra(point[None]).item():.6g}, at "
            f"{describe_point(point, problem.states + problem.controls)}, and Q and R do not make up for that. "
            "The whole cost must not reward the plant; raise Q and R, or square the term."
        )


def _check_curvature(problem: Parts, weights: Array) -> None:
    """Probes can miss the narrow cone in which a cross term outweighs Q and R."""
    d = len(problem.states)
    sizes = np.sqrt(np.maximum(np.abs(np.diag(weights)), 1e-12 * np.abs(weights).max()))
    unit = weights / np.outer(sizes, sizes)
    # A sampled loop may charge for the controls' changes in place of R.
    least_of_controls = 1e-13 if np.linalg.matrix_rank(problem.R) == len(problem.R) else -_NEGLIGIBLE
    for part, first, least in ((unit, 0, -_NEGLIGIBLE), (unit[d:, d:], d, least_of_controls)):
        values, vectors = np.linalg.eigh(part)
        if values[0] <= least:
            names = (problem.states + problem.controls)[first:]
            involved = ", ".join(name for name, share in zip(names, vectors[:, 0]) if abs(share) > 0.1)
            raise InputError(
                f"[cost] extra: it is negative near the equilibrium, along {involved}, and Q and R do not make up for "
                "that. The whole cost must not reward the plant, and every control must cost something; raise Q and R."
            )


def _refuse(problem: Parts, points: Array, faults: np.ndarray | np.bool, cause: str, key: str = "[dynamics]") -> None:
    if faults.any():
        row, state = np.argwhere(faults)[0]
        raise InputError(
            f"{key} {problem.states[state]}: {cause} {describe_point(points[row], problem.states + problem.controls)}."
        )
