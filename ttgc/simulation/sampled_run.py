"""One run of a sampled loop, by SciPy's integrators. It shares no code with the compiled runs, and so checks them."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
import scipy  # which loads `integrate` on first use

from ttgc.control.law import RunningCost
from ttgc.errors import SimulationError
from ttgc.model.cost import extra_about, wrapped_symbols
from ttgc.model.problem import Problem
from ttgc.runtime.arrays import Array
from ttgc.simulation.conditions import Conditions
from ttgc.simulation.strides import Strides
from ttgc.symbolic.tape import Tape, run_tape

_TOLERANCE = 1e-8
_EXPLICIT_STEPS = 60  # more in one sample mean that the plant is stiff
_MOST_STEPS = 20_000  # in one sample
_ROUNDING = 1e-9  # of a sample time
_SHOWN = np.array([0.25, 0.5, 0.75, 1.0])  # the points of a step that are kept

Actuators = Callable[[Any], Array]  # a time, or a column of times -> the controls that act


class Course(NamedTuple):
    """A run or a piece of it. The controls are those that act on the plant."""

    times: Array
    states: Array
    controls: Array
    p: Array

    @staticmethod
    def join(pieces: list[Course]) -> Course:
        return Course._make(map(np.concatenate, zip(*pieces)))


class _Plant:
    """At one value of the varying parameters. Its state is y = [offset from the equilibrium | cost]."""

    def __init__(self, conditions: Conditions, p: Array, cost_of: Callable[[Problem], RunningCost]) -> None:
        self.p = p
        self.problem = problem = conditions.problem.at(p)
        self.strides = Strides(problem)
        self._cost = cost_of(problem)
        self._has_own_cost = self._cost != problem.running_cost
        self._tape = _rates_and_cost(problem, conditions.dynamics_at(p))
        self._inputs = np.zeros(problem.dimension + len(problem.controls))
        self._work = np.zeros(self._tape.registers)

    def rates(self, y: Array, u: Array) -> Array:
        d = len(y) - 1
        self._inputs[:d] = y[:d]
        self._inputs[d:] = u
        rates = np.zeros(d + 1)
        run_tape(self._tape.code, self._tape.constants, self._inputs, self._work, rates)
        if self._has_own_cost:
            rates[d] = self._cost(y[:d] + self.problem.equilibrium, u)
        return rates

    def course(self, times: Array, ys: Array, actuators: Actuators) -> Course:
        controls = np.empty((len(times), len(self.problem.controls)))
        controls[:] = actuators(times[:, None])
        return Course(times, ys[:, :-1] + self.problem.equilibrium, controls, self.p[None].repeat(len(times), axis=0))


def _rates_and_cost(problem: Problem, dynamics: Tape) -> Tape:
    """[z | u] -> [f | the stated running cost]."""
    z = ca.SX.sym("z", problem.dimension)
    u = ca.SX.sym("u", len(problem.controls))
    offsets = wrapped_symbols(ca.vertcat(z, u - problem.holding), problem.is_angle)
    cost = ca.bilin(ca.sparsify(ca.diagcat(ca.DM(problem.Q), ca.DM(problem.R))), offsets, offsets)
    if problem.extra_tape:
        w = ca.SX.sym("w", offsets.numel())
        cost += extra_about(problem.extra_tape.expression(w), w, np.r_[problem.equilibrium, problem.holding], offsets)
    rates = dynamics.expression(ca.vertcat(z + problem.equilibrium, u))
    return Tape.record(ca.vertcat(z, u), ca.vertcat(rates, cost))


class SampledRun:
    """`schedule` has the varying parameters from each time on. The run has diverged once an offset reaches `escape`.

    `pieces` gets a few points of each step, with both ends of each held control, and `asked` the `wanted` times.
    """

    def __init__(
        self,
        conditions: Conditions,
        schedule: Mapping[float, Array],
        cost_of: Callable[[Problem], RunningCost],
        wanted: Array,
        escape: Array,
        floor: Array,
    ) -> None:
        self._loop = conditions.runnable
        self._lead = conditions.lead
        self._plants = {time: _Plant(conditions, p, cost_of) for time, p in schedule.items()}
        self._plant = self._plants.pop(0.0)
        self._wanted = wanted
        self._escape = escape
        self._floor = floor
        self._method: Any = scipy.integrate.DOP853
        self._step = np.inf
        self._y = np.empty(0)
        self._acting = self._plant.problem.holding
        self.pieces: list[Course] = []
        self.asked: list[Course] = []

    def run(self, feedback: Callable[[Array, Array, Array], Any], start: Array, end: float) -> float:
        """The cost, which is infinite if the run diverges. `feedback` takes the state, p and the last control."""
        loop = self._loop
        self._y = np.append(start - self._plant.problem.equilibrium, 0.0)
        commands = [self._acting]
        noise = np.random.default_rng(0)
        late = int(loop.delay / loop.sample_time + _ROUNDING)  # whole samples
        self._keep(np.zeros(1), self._y[None], lambda _: commands[0], self.pieces)
        lead = min(self._lead, end / 2)
        if lead and not self._hold(commands[0], 0.0, lead):
            return np.inf
        for number in range(max(int(np.ceil((end - lead) / loop.sample_time - _ROUNDING)), 1)):
            now = lead + number * loop.sample_time
            self._follow_parameters(now)
            commands.append(self._command(feedback, commands[-1], noise))
            arrival = now + loop.delay - late * loop.sample_time
            for begin, finish in self._spans(now, arrival, min(now + loop.sample_time, end)):
                self._follow_parameters(begin)
                age = late + (begin + finish < 2 * arrival)
                command = commands[max(number + 1 - age, 0)]
                if not (np.isfinite(command).all() and self._hold(command, begin, finish)):
                    return np.inf
        if len(self._wanted):  # at the very end
            self._keep(self._wanted, np.tile(self._y, (len(self._wanted), 1)), lambda _: self._acting, self.asked)
        return float(self._y[-1])

    @property
    def course(self) -> Course:
        """The start was kept alone, in case the run ends there."""
        return Course.join(self.pieces[1:] or self.pieces)

    def _follow_parameters(self, now: float) -> None:
        for time in [time for time in self._plants if time <= now + _ROUNDING * self._loop.sample_time]:
            before = self._plant.problem.equilibrium
            self._plant = self._plants.pop(time)
            self._y = self._y + np.append(before - self._plant.problem.equilibrium, 0.0)

    def _command(self, feedback: Callable[[Array, Array, Array], Any], last: Array, noise: Any) -> Array:
        """Whatever the feedback says, the actuators keep their bounds and rates. The change is paid for here."""
        problem = self._plant.problem
        measured = self._y[:-1] + problem.equilibrium
        if self._loop.noise:
            measured += self._loop.noise * (problem.upper - problem.lower) / 2 * noise.standard_normal(len(measured))
        move = problem.numbers.rate_limits * self._loop.sample_time
        command = np.ravel(feedback(measured, self._plant.p, last.copy())).astype(float)
        command = command.clip(last - move, last + move).clip(*problem.control_bounds.T)
        self._y[-1] += (command - last) @ problem.numbers.change @ (command - last)
        return np.asarray(command)

    def _spans(self, now: float, arrival: float, finish: float) -> Iterator[tuple[float, float]]:
        """A sample is cut where its delayed command arrives, and at each step of the parameters."""
        slack = _ROUNDING * self._loop.sample_time
        cuts = [] if self._loop.discrete else [arrival, *self._plants]
        return pairwise([now, *sorted({time for time in cuts if now + slack < time < finish - slack}), finish])

    def _hold(self, command: Array, begin: float, finish: float) -> bool:
        """False if the run diverges."""
        behind = self._acting - command
        lag = self._loop.lag

        def actuators(time: Any) -> Array:
            return np.asarray(command + behind * np.exp((begin - time) / lag)) if lag else command

        self._acting = actuators(finish)
        return (self._jump if self._loop.discrete else self._flow)(actuators, begin, finish)

    def _jump(self, actuators: Actuators, begin: float, finish: float) -> bool:
        """The state of a map stays as it is until the next sample."""
        y = self._y
        self._keep(np.array([begin]), y[None], actuators, self.pieces)
        self._answer(finish, lambda times: np.tile(y, (len(times), 1)), actuators)
        self._y = y + self._plant.rates(y, actuators(begin))
        if not self._is_near(self._y):
            return False
        if len(self.pieces) > 2:
            del self.pieces[-2]  # the end of the sample before is this one's start
        self._keep(np.array([begin + self._loop.sample_time]), self._y[None], actuators, self.pieces)
        return True

    def _flow(self, actuators: Actuators, begin: float, finish: float) -> bool:
        plant = self._plant

        def solver_from(t: float, y: Array, first_step: float) -> Any:
            return self._method(
                lambda time, y: plant.rates(y, actuators(time)), t, y, finish,
                rtol=_TOLERANCE, atol=self._floor, first_step=min(first_step, finish - t),
            )  # fmt: skip

        solver = solver_from(begin, self._y, self._step)
        times = [np.array([begin])]
        ys = [self._y[None].copy()]
        before = plant.strides.natural
        self._step = 0.0
        while solver.status == "running":
            steps = plant.strides.natural - before
            if steps > _MOST_STEPS:
                raise SimulationError(f"One sample took {_MOST_STEPS} steps at t = {solver.t:.4g}. Shorten t_final.")
            if steps > _EXPLICIT_STEPS and self._method is scipy.integrate.DOP853:
                self._method = scipy.integrate.Radau
                solver = solver_from(solver.t, solver.y, solver.step_size)
            try:
                solver = plant.strides.step(solver, solver_from)
            except ValueError:  # Radau met dynamics that are not finite
                break
            if solver.status == "failed" or not self._is_near(solver.y):
                break
            between = partial(_rows, solver.dense_output())
            times.append(solver.t - (1 - _SHOWN) * solver.step_size)
            ys.append(between(times[-1]))
            self._answer(solver.t, between, actuators)
            self._step = max(self._step, 2 * solver.step_size)
        self._keep(np.concatenate(times), np.vstack(ys), actuators, self.pieces)
        self._y = solver.y.copy()
        return solver.status == "finished" and self._is_near(self._y)

    def _is_near(self, y: Array) -> bool:
        return bool((np.abs(y[:-1]) < self._escape).all() and np.isfinite(y[-1]))

    def _answer(self, until: float, ys_at: Callable[[Array], Array], actuators: Actuators) -> None:
        """The wanted times before `until`. One that falls on a sample belongs to the control that begins there."""
        if count := int(np.searchsorted(self._wanted, until - _ROUNDING * self._loop.sample_time)):
            times, self._wanted = np.split(self._wanted, [count])
            self._keep(times, ys_at(times), actuators, self.asked)

    def _keep(self, times: Array, ys: Array, actuators: Actuators, pieces: list[Course]) -> None:
        pieces.append(self._plant.course(times, ys, actuators))


def _rows(interpolant: Callable[[Array], Array], times: Array) -> Array:
    return interpolant(times).T
