"""A problem as kernels see it: machine code for f(x, u), L(x, u) and their derivatives, and LQR at rest.

Kernels work with y = [z | v], where z is the state's offset from the equilibrium in units of `Problem.scales`, and v
is the control's offset from the holding control. Nothing here needs f to be affine in u, or L to be quadratic.
"""

from __future__ import annotations

import threading
from collections import OrderedDict
from collections.abc import Iterator
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ttgc.errors import InputError
from ttgc.kernels.matrices import dot
from ttgc.model.cost import TURN, extra_about, wrapped_symbols
from ttgc.model.limits import no_limits
from ttgc.model.lqr import RiccatiError
from ttgc.model.problem import Problem
from ttgc.runtime.arrays import Array, Indices, box_points
from ttgc.runtime.jit import kernel
from ttgc.symbolic.machine_code import Native
from ttgc.symbolic.smoothing import rounded_off
from ttgc.symbolic.tape import Tape
from ttgc.tt.compiled import padded
from ttgc.work.sampling import describe_point

# The dynamics' second derivatives are left out if the first ones take more instructions than this.
_CURVED = 20_000
_CORNER = 3e-5  # the share of a norm's size over which its corner is rounded off
_KEPT_PROBLEMS, _KEPT_PLANTS = 16, 2048


class Plant(NamedTuple):
    """For one value of the varying parameters."""

    rates: int  # native: (y, unused, context) -> [dz/dt | L]
    context: Array  # see `CompiledProblem.contexts`; unused if nothing varies
    P: Array  # (d, d); LQR's value is z'Pz
    gain: Array  # (m, d); its control is v = -gain z
    low: Array  # (m,) limits on v
    high: Array
    equilibrium: Array
    scales: Array
    holding: Array
    half_widths: Array  # of the domain, in units of z
    turns: Array  # (d,) a whole turn of each angle, in units of z; 0 for other states
    slowest: float  # LQR's time constants
    fastest: float
    least_value: float  # of an offset of one half-width from the modes that cost nothing; 0 if there are none


class Derivatives(NamedTuple):
    """Native functions (y, costate, context) -> padded rows [Jacobian of f (d) | gradient of L | Hessian (d + m)]."""

    flat: int  # with a convex model of L
    curved: int  # with the Hessian of L + costate'f


class LoopPlant(NamedTuple):
    """What a sampled or constrained loop adds to a `Plant`. Its state is s = [z | w], with w the last v if needed."""

    excesses: int  # native: (y, unused, context) -> (c,)
    rows: int  # c
    hard: int  # the first so many are on controls alone
    direct: int  # the first so many read a control
    margin: float
    rates: Array  # (m,) the smaller of the next two
    falls: Array  # limits on the change of v per unit of time
    rises: Array
    change: Array  # (m, m)
    P: Array  # LQR's value is s'Ps
    gain: Array  # its control is v = -gain s
    control_weights: Array


class SmoothRows(NamedTuple):
    """Native functions (y, multipliers, context) of the excesses, with the corners of their norms rounded off."""

    values: int
    table: int  # padded rows [Jacobian (c) | Hessian of multipliers'excesses (d + m)]
    is_curved: bool


class NativeFeedback(NamedTuple):
    """A native function (context, memory, y, p, ahead, u) -> flags, where u holds the last control and gets the next.

    The address 0 stands for LQR, at context[0] percent of its gain.
    """

    address: int
    context: Indices


LQR = NativeFeedback(0, np.array([100]))


class CompiledProblem:
    """Owns the machine code, so keep it while a kernel runs."""

    def __init__(self, problem: Problem) -> None:
        self._problem, family, d, m = problem, problem.family, problem.dimension, len(problem.controls)
        self._y, w = ca.SX.sym("y", d + m), ca.SX.sym("w", d + m)
        rates = ca.SX.sym("rates", len(problem.signals.previewed))
        if family:
            p, rest, residual = ca.SX.sym("p", len(family.names)), ca.SX.sym("rest", d + m), ca.SX.sym("residual", d)
            self._rooms = ca.SX.sym("rooms", len(problem.constraints.keys) if problem.constraints else 0)
            self._context, weights = ca.vertcat(p, rest, residual, self._rooms, rates), family.weights.expression(p)
            dynamics, extra = family.dynamics, family.extra
        else:
            p = self._context = ca.SX(0, 1)
            rest, weights = np.r_[problem.equilibrium, problem.holding], ca.diagcat(ca.DM(problem.Q), ca.DM(problem.R))
            residual = problem.dynamics(problem.equilibrium[None], problem.holding)[0]
            dynamics, extra = problem.dynamics_tape, problem.extra_tape
        offsets = np.r_[problem.scales, np.ones(m)] * self._y
        self._point = ca.vertcat(rest + offsets, p)
        self._residual = residual
        self._f = self._field_of(dynamics)
        offsets = wrapped_symbols(offsets, problem.is_angle)
        self._quadratic = ca.bilin(ca.sparsify(weights), offsets, offsets)
        self._extra = extra_about(extra.expression(ca.vertcat(w, p)), w, rest, offsets) if extra else ca.SX(1, 1)
        if rate_cost := problem.signals.rate_cost:
            self._extra += rate_cost.expression(ca.vertcat(rest + offsets, p, rates))
        self._code: list[Native] = []
        self._rates = self._keep(ca.densify(ca.vertcat(self._f, self._quadratic + self._extra)))
        self._plants = lru_cache(_KEPT_PLANTS)(self._plant)
        self._other_rates: dict[str, int] = {}

    def _field_of(self, dynamics: Tape) -> Any:
        """Only this problem's own rounding error is taken off, so another plant keeps its drift at the equilibrium."""
        return ca.densify(dynamics.expression(self._point) - self._residual) / self._problem.scales

    def rates_with(self, dynamics: Tape | None, added_cost: Tape | None = None) -> int:
        """`Plant.rates` for another plant's dynamics, or with more running cost. Both are functions of [x | u | p]."""
        if (key := " ".join(tape.digest() if tape else "" for tape in (dynamics, added_cost))) not in self._other_rates:
            cost = self._quadratic + self._extra + (added_cost.expression(self._point) if added_cost else 0)
            rates = ca.vertcat(self._field_of(dynamics) if dynamics else self._f, cost)
            self._other_rates[key] = self._keep(ca.densify(rates))
        return self._other_rates[key]

    def contexts(self, p: Array, rates: Array | None = None) -> Array:
        """Rows [p | equilibrium | holding | f's rounding error there | rooms | rates], for values (N, q).

        `rates` are those of the previewed parameters, which rest by default.
        """
        problem = self._problem
        if problem.family is None:
            return np.zeros((len(p), 1))
        rest = np.hstack(problem.rest_at(p)[:2])
        residual = problem.family.dynamics(np.hstack([rest, p]))[:, :, 0]
        rooms = problem.room_tape(p)[:, :, 0] if problem.is_constrained else np.empty((len(p), 0))
        rates = np.zeros((len(p), len(problem.signals.previewed))) if rates is None else rates
        return np.hstack([p, rest, residual, rooms, rates])

    def plant_at(self, p: Array) -> Plant:
        return self._plants(tuple(p.tolist()))[0]

    def loop_plant_at(self, p: Array) -> LoopPlant:
        return self._plants(tuple(p.tolist()))[1]

    def _plant(self, values: tuple[float, ...]) -> tuple[Plant, LoopPlant]:
        problem, p, d = self._problem, np.array(values), self._problem.dimension
        scales, rest = problem.scales, [np.array(part[0]) for part in problem.rest_at(p[None])]
        units = np.r_[scales, np.ones(problem.order - d)]
        numbers, lqr = problem.numbers_at(p), problem.regulator_at(p)
        try:
            P, gain = lqr.P * np.outer(units, units), lqr.gain * units
            if not ((rest[2] < rest[1]) & (rest[1] < rest[3])).all():
                raise RiccatiError("the equilibrium input is not inside [bounds]")
        except (RiccatiError, np.linalg.LinAlgError) as error:
            where = describe_point(p, problem.varying)
            raise InputError(f"{problem.signals.tables}: at {where} the equilibrium cannot be held: {error}.") from None
        slowest, least_value = lqr.costed_modes
        limits = problem.constraints or no_limits(d, len(problem.controls))
        loop_plant = LoopPlant(
            excesses=self._excesses if limits.keys else 0,
            rows=len(limits.keys),
            hard=limits.hard,
            direct=limits.direct,
            margin=float(numbers.margin),
            rates=np.array(numbers.rate_limits),
            falls=np.array(numbers.falls),
            rises=np.array(numbers.rises),
            change=np.array(numbers.change, order="C"),
            P=np.array(P, order="C"),
            gain=np.array(gain, order="C"),
            control_weights=np.array(lqr.control_weights),
        )
        plant = Plant(
            rates=self._rates,
            context=self.contexts(p[None])[0],
            P=np.array(P[:d, :d], order="C"),
            gain=np.array(gain[:, :d], order="C"),
            low=rest[2] - rest[1],
            high=rest[3] - rest[1],
            equilibrium=rest[0],
            scales=scales.copy(),
            holding=rest[1],
            half_widths=lqr.half_widths / scales,
            turns=problem.is_angle * TURN / scales,
            slowest=slowest,
            fastest=float(1 / np.abs(lqr.poles).max()),
            least_value=least_value,
        )
        return plant, loop_plant

    @cached_property
    def is_linear_quadratic(self) -> bool:
        return not (
            ca.depends_on(ca.jacobian(self._f, self._y), self._y) or self._problem.extra_tape or self._problem.angles
        )

    @cached_property
    def speeds(self) -> tuple[float, float]:
        """How fast the plant's quickest mode is in most of the domain, and how fast an unstable one grows."""
        problem = self._problem
        states = box_points(problem.lower, problem.upper, max(2, min(32, 20_000 // problem.dimension**2)), 20)
        poles = np.linalg.eigvals(
            np.nan_to_num(problem.jacobians(np.vstack([problem.equilibrium, states])), posinf=0, neginf=0)
        )
        return float(np.quantile(np.abs(poles).max(axis=1), 0.9)), float(np.quantile(poles.real.max(axis=1), 0.9))

    def _excesses_of(self, constraints: Tape) -> Any:
        """As `Problem.excess_tape`, but the rooms are in the context: they may take Newton steps to find."""
        rooms = self._rooms if self._problem.family else self._problem.room_tape(np.empty((1, 0)))[0]
        return ca.densify(constraints.expression(self._point) / rooms)

    @cached_property
    def _excesses(self) -> int:
        assert self._problem.constraints
        return self._keep(self._excesses_of(self._problem.constraints.tape))

    @cached_property
    def smooth_rows(self) -> SmoothRows:
        problem = self._problem
        if not (problem.constraints and problem.constraints.keys):
            return SmoothRows(0, 0, False)
        box = np.hstack([[problem.lower, problem.upper], problem.control_box, [problem.defaults] * 2])
        excesses = self._excesses_of(rounded_off(problem.constraints.tape, box_points(box[0], box[1], 64, 19), _CORNER))
        multipliers = ca.SX.sym("multipliers", excesses.numel())
        rows = ca.vertcat(ca.jacobian(excesses, self._y), ca.hessian(ca.dot(multipliers, excesses), self._y)[0])
        table = ca.horzcat(rows, ca.SX(rows.shape[0], -self._y.numel() % 4))
        return SmoothRows(self._keep(excesses), self._keep(table, multipliers), rows[excesses.numel() :, :].nnz() > 0)

    @cached_property
    def derivatives(self) -> Derivatives:
        y, costate, cost = self._y, ca.SX.sym("costate", self._f.numel()), self._quadratic + self._extra
        jacobian = ca.vertcat(ca.jacobian(self._f, y), ca.jacobian(cost, y))

        def table(hessian: Any) -> Any:
            return ca.horzcat(rows := ca.vertcat(jacobian, hessian), ca.SX(rows.shape[0], -y.numel() % 4))

        # `extra` may be concave. Gauss-Newton's model takes it for the square of one residual.
        slope = ca.gradient(self._extra, y)
        convex = ca.hessian(self._quadratic, y)[0] + ca.if_else(self._extra > 0, slope @ slope.T / (2 * self._extra), 0)
        flat = self._keep(table(convex), costate)
        if self._code[-1].size > _CURVED and not (self._problem.not_affine or self._problem.extra_tape):
            return Derivatives(flat, flat)
        return Derivatives(flat, self._keep(table(ca.hessian(cost + ca.dot(costate, self._f), y)[0]), costate))

    def _keep(self, expression: Any, costate: Any = None) -> int:
        costate = ca.SX(0, 1) if costate is None else costate
        tape = Tape.record(ca.vertcat(self._y, costate, self._context), expression)
        self._code.append(native := Native(tape, (self._y.numel(), costate.numel())))
        return native.address


_compiled, _lock = OrderedDict[tuple[str, bytes, tuple[int, ...]], CompiledProblem](), threading.Lock()


def compiled(problem: Problem) -> CompiledProblem:
    """Equal problems share their code, since a worker gets a new copy of the problem with each round."""
    key = problem.digest, (problem.upper - problem.lower).tobytes(), problem.signals.previewed
    with _lock:
        code = _compiled[key] = _compiled.pop(key) if key in _compiled else CompiledProblem(problem)
        if len(_compiled) > _KEPT_PROBLEMS:
            _compiled.popitem(last=False)
    return code


def by_parameters(problem: Problem, starts: Array, work: int) -> Iterator[tuple[Plant, Indices]]:
    """The `starts` in groups of one plant, so small that Ctrl-C need not wait long for a kernel.

    A group has at most `work` divided by the square of the number of states.
    """
    code, d, groups = compiled(problem), problem.dimension, dict[tuple[float, ...], list[int]]()
    for row, p in enumerate(starts[:, problem.order :].tolist()):
        groups.setdefault(tuple(p), []).append(row)
    step = max(1, work // d**2)
    for p, rows in groups.items():
        for first in range(0, len(rows), step):
            yield code.plant_at(np.array(p)), np.array(rows[first : first + step])


def scaled_starts(plant: Plant, loop_states: Array) -> Array:
    """Rows [x | last] as rows [z | w]."""
    order = loop_states.shape[1]
    units = np.r_[plant.scales, np.ones(len(plant.holding))][:order]
    return np.ascontiguousarray((loop_states - np.r_[plant.equilibrium, plant.holding][:order]) / units)


def table_shape(states: int, controls: int) -> tuple[int, int]:
    """Of the array that `Derivatives` write to, with spare rows so that any block can be read in fours."""
    return 2 * states + controls + 4, padded(states + controls)


@kernel(inner=True, merged=True)
def lqr_value(P: Array, z: Array) -> float:
    total = 0.0
    for i in range(len(P)):
        total += z[i] * dot(P, i * len(P), z, len(P))
    return total
