"""The estimator's model: w = [x | disturbances] from one sample to the next, and what the sensors see of it."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np
import scipy.linalg

from ttgc.model.problem import Problem
from ttgc.runtime.arrays import Array, box_points
from ttgc.symbolic.tape import Tape

_STEPS = 1, 2, 4, 8, 16, 32
_ACCURATE = 1e-4  # in half-widths: the median error of a sample's integration
_NEGLIGIBLE = 1e-13  # in half-widths; such an entry of a matrix is the rounding of a zero
_WHOLE = 1e-9  # of a sample


@dataclass(frozen=True, eq=False)
class SampleModel:
    """The plant is integrated by the exponential Runge-Kutta method of second order, about its Jacobian A at rest.

    That is exact for a linear plant and stable for a stiff one, and it leaves every equilibrium where it is.
    """

    problem: Problem
    steps: int  # in a sample

    @property
    def told(self) -> int:
        return len(self.problem.signals.told)

    @property
    def half_widths(self) -> Array:
        return np.asarray(np.ptp(self.problem.unknowns_box, axis=0) / 2)

    @property
    def usual(self) -> Array:
        """w at rest, with the default parameters."""
        return np.asarray(np.r_[self.problem.equilibrium, self.problem.defaults[self.told :]])

    @cached_property
    def shares(self) -> tuple[float, ...]:
        """Of a sample, for which each of the oldest controls under way acts."""
        late = self._samples_late % 1
        return (late, 1 - late) if _WHOLE < late < 1 - _WHOLE else (1.0,)

    @property
    def sent_count(self) -> int:
        """How many controls ago the oldest was sent that acted in the last sample."""
        return math.floor(self._samples_late + _WHOLE) + len(self.shares)

    @property
    def _samples_late(self) -> float:
        return self.problem.delay / self.problem.loop.sample_time

    @cached_property
    def transition(self) -> Tape:
        """[w | controls | p] -> the next w."""
        return Tape.record(ca.vertcat(*self._symbols), ca.densify(self._next))

    @cached_property
    def tangent(self) -> Tape:
        """[w | v | controls | p] -> the transition's Jacobian times v."""
        return self._product(lambda v: ca.jtimes(self._next, self._symbols[0], v))

    @cached_property
    def frozen_tangent(self) -> Tape:
        """The same with the Jacobian at rest."""
        return self._product(lambda v: _sparse(self.F, self.half_widths) @ v)

    def _product(self, times: Callable[[Any], Any]) -> Tape:
        w, controls, p = self._symbols
        v = ca.SX.sym("v", w.numel())
        return Tape.record(ca.vertcat(w, v, controls, p), ca.densify(times(v)))

    @cached_property
    def observation(self) -> Tape:
        """[w | p] -> [the measurements | their slopes in w, row by row]."""
        w, _, p = self._symbols
        return Tape.record(ca.vertcat(w, p), ca.densify(ca.vertcat(self._seen, ca.vec(ca.jacobian(self._seen, w).T))))

    @cached_property
    def F(self) -> Array:
        return self._at_rest(ca.jacobian(self._next, self._symbols[0]))

    @cached_property
    def H(self) -> Array:
        return self._at_rest(ca.jacobian(self._seen, self._symbols[0]))

    @cached_property
    def has_linear_sensors(self) -> bool:
        return not ca.symvar(ca.jacobian(self._seen, self._symbols[0]))

    @cached_property
    def is_turning(self) -> np.ndarray:
        """The angles whose whole turns change no measurement, but by its period."""
        problem, sensors = self.problem, self.problem.sensors
        point = np.r_[problem.lower + 0.37 * (problem.upper - problem.lower), problem.defaults]
        turned = point + math.tau * np.eye(problem.dimension, len(point))
        changes = (sensors.tape(turned) - sensors.tape(point[None]))[:, :, 0]
        periods = np.where(sensors.turns > 0, sensors.turns, np.inf)
        changes -= sensors.turns * np.round(changes / periods)
        return np.asarray(problem.is_angle & (np.abs(changes) <= 1e-6 * self.spreads).all(axis=1))

    @cached_property
    def spreads(self) -> Array:
        """About how far each measurement moves over the half-widths, or 1 if it does not."""
        told = self.problem.defaults[: self.told]
        steps = np.vstack([np.zeros(len(self.usual)), np.diag(self.half_widths)])
        points = [np.clip(self.usual + sign * steps, *self.problem.unknowns_box) for sign in (-1, 1)]
        d = self.problem.dimension
        values = self.problem.sensors.tape(np.insert(np.vstack(points), [d] * len(told), told, axis=1))[:, :, 0]
        spreads = np.ptp(np.nan_to_num(values), axis=0) / 2
        return np.asarray(np.where(spreads > 0, spreads, 1.0))

    @cached_property
    def is_linear(self) -> bool:
        return not ca.symvar(ca.jacobian(self._dynamics(*self._plant_symbols), self._plant_symbols[0]))

    def _at_rest(self, expression: Any) -> Array:
        point = np.r_[self.usual, np.tile(self.problem.holding, len(self.shares)), self.problem.defaults]
        return np.asarray(Tape.record(ca.vertcat(*self._symbols), expression)(point[None])[0])

    @cached_property
    def _symbols(self) -> tuple[Any, Any, Any]:
        controls = ca.SX.sym("u", len(self.problem.controls) * len(self.shares))
        return ca.SX.sym("w", len(self.usual)), controls, ca.SX.sym("p", len(self.problem.varying))

    @property
    def _plant_symbols(self) -> tuple[Any, Any]:
        return self._symbols[0], self._symbols[1][: len(self.problem.controls)]

    @cached_property
    def _seen(self) -> Any:
        w = self._symbols[0]
        return self._continued(self.problem.sensors.tape, w[: self.problem.dimension], w)

    def _dynamics(self, w: Any, u: Any) -> Any:
        problem = self.problem
        tape = problem.family.dynamics if problem.family else problem.dynamics_tape
        return self._continued(tape, ca.vertcat(w[: problem.dimension], u), w)

    def _continued(self, tape: Tape, first: Any, w: Any) -> Any:
        """A tape of [first | p]. Beyond a disturbance's range, where it need not be defined, it goes on straight."""
        d = self.problem.dimension
        hidden = ca.SX.sym("hidden", w.numel() - d)
        inputs = ca.SX.sym("first", first.numel())
        value = tape.expression(ca.vertcat(inputs, *ca.vertsplit(self._symbols[2])[: self.told], hidden))
        estimates = ca.vertcat(ca.SX(0, 1), *ca.vertsplit(w)[d:])
        nearest = estimates
        if hidden.numel() and ca.depends_on(ca.jacobian(value, hidden), hidden):
            nearest = ca.fmin(ca.fmax(estimates, self.problem.unknowns_box[0, d:]), self.problem.unknowns_box[1, d:])
            value += ca.jtimes(value, hidden, beyond := ca.SX.sym("beyond", hidden.numel()))
            value = ca.substitute(value, beyond, estimates - nearest)
        return ca.substitute(value, ca.vertcat(inputs, hidden), ca.vertcat(first, nearest))

    @cached_property
    def _next(self) -> Any:
        problem, d = self.problem, self.problem.dimension
        w, controls, _ = self._symbols
        still = ca.SX(w.numel() - d, 1)
        for share, u in zip(self.shares, ca.vertsplit(controls, len(problem.controls))):
            if problem.loop.discrete:
                return w + ca.vertcat(self._dynamics(w, u), still)
            steps = math.ceil(share * self.steps)
            first, second, cross = self._propagators(share * problem.loop.sample_time / steps)
            for _ in range(steps):
                slope = self._dynamics(w, u)
                w = w + ca.vertcat(first @ slope, still)
                if not self.is_linear:
                    w = w + ca.vertcat(second @ (self._dynamics(w, u) - cross @ slope), still)
        return w

    def _propagators(self, h: float) -> list[Any]:
        """h phi1(hA), h phi2(hA) and exp(hA)."""
        d, units = self.problem.dimension, self.half_widths[: self.problem.dimension]
        generator = np.eye(3 * d, k=d)
        generator[:d, :d] = h * self.problem.linearisation[0] * units / units[:, None]
        flow, first, second = np.hsplit(scipy.linalg.expm(generator)[:d], 3)
        scaled = (_sparse(each * units[:, None] / units, units) for each in (first, second, flow))
        return [factor * each for factor, each in zip((h, h, 1.0), scaled)]


def accurate_steps(problem: Problem, model: Callable[[int], SampleModel]) -> int:
    """Twice as many would change little, half way from the equilibrium to the domain's edge."""
    first = model(1)
    held = np.r_[np.tile(problem.holding, len(first.shares)), problem.defaults]
    points = (first.usual + box_points(*problem.unknowns_box, 32, 0, 1)) / 2
    points = np.hstack([points, np.tile(held, (len(points), 1))])
    for steps in _STEPS[:-1]:
        errors = (model(steps).transition(points) - model(2 * steps).transition(points))[:, :, 0]
        if np.median(np.abs(errors / first.half_widths).max(axis=1)) <= _ACCURATE:
            return steps
    return _STEPS[-1]


def _sparse(matrix: Array, units: Array) -> Any:
    return ca.sparsify(ca.DM(matrix * (np.abs(matrix * units / units[:, None]) > _NEGLIGIBLE)))
