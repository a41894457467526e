"""A controller in a loop other than its own: other timing, lagging actuators, noise, or another plant."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from ttgc.errors import InputError
from ttgc.model.loop import Loop, one_number
from ttgc.model.plant_model import PlantModel
from ttgc.model.problem import Problem
from ttgc.symbolic.tape import Tape

# The samples that stand in for a continuous loop, per time constant of its feedback.
_USUAL_SAMPLES = 10
_UNCOMPENSATED_SAMPLES = 40  # where no delay can take up the half sample
_MOST_SAMPLES = 200
_SAMPLES_IN_DELAY = 4
_LONGEST_DELAY = 100  # in LQR's slowest time constants


@dataclass(frozen=True, eq=False)
class Conditions:
    """`dynamics` are another plant's: [x | u | p] -> f, in the order of the controller's own problem."""

    problem: Problem
    loop: Loop
    dynamics: Tape | None = None
    plant_name: str | None = None

    @staticmethod
    def of(
        problem: Problem,
        sample_time: float | None = None,
        delay: float | None = None,
        lag: float | None = None,
        noise: float | None = None,
        plant: Problem | PlantModel | None = None,
    ) -> Conditions:
        """From a user's values. None keeps the problem's own."""
        own = problem.whole_loop
        loop = Loop(
            own.sample_time if sample_time is None else one_number(sample_time, "sample_time", may_be_zero=False),
            own.delay if delay is None else one_number(delay, "delay", may_be_zero=True),
            own.discrete,
            0.0 if lag is None else one_number(lag, "lag", may_be_zero=True),
            0.0 if noise is None else one_number(noise, "noise", may_be_zero=True),
        )
        if loop.noise >= 1:
            raise InputError(f"noise: {loop.noise:g} is more than a half-width of the domain. For 1%, give 0.01.")
        if loop.delay > _LONGEST_DELAY * max(problem.time_constant, own.sample_time):
            raise InputError(
                f"delay: {loop.delay:g} is so long beside the loop's time constant, {problem.time_constant:.3g}, that "
                "no control would act during a run. Give it in the problem's unit of time."
            )
        if loop.discrete:
            _check_map(own, loop)
        if plant is None:
            return Conditions(problem, loop)
        if isinstance(plant, Problem):
            plant = PlantModel.of(plant)
        if not isinstance(plant, PlantModel):
            raise InputError(f"plant: expected a ttgc.Problem, not {type(plant).__name__}. Use ttgc.load_problem.")
        return Conditions(problem, loop, _dynamics_of(plant, problem), plant.name)

    @property
    def are_own(self) -> bool:
        return self.loop == self.problem.whole_loop and self.dynamics is None

    @property
    def leave_offset(self) -> bool:
        """Whether the state may never reach the equilibrium, however good the controller."""
        return bool(self.loop.noise or self.dynamics)

    @cached_property
    def runnable(self) -> Loop:
        """The loop as runs take it. Fine samples stand in for a continuous one that is not ideal.

        A held control is half a sample late on average. That is taken off the delay, and failing that off the lag.
        """
        loop = self.loop
        if loop.sample_time or loop == Loop():
            return loop
        quickest = _feedback_time(self.problem)
        hold = quickest / _USUAL_SAMPLES
        if 2 * loop.delay < hold and (loop.lag or not loop.noise):
            hold = quickest / _UNCOMPENSATED_SAMPLES
        if lateness := loop.delay + loop.lag:
            hold = max(min(hold, lateness / _SAMPLES_IN_DELAY), quickest / _MOST_SAMPLES)
        delay = max(loop.delay - hold / 2, 0.0)
        lag = max(lateness - hold / 2 - delay, 0.0) if loop.lag else 0.0
        return loop._replace(sample_time=hold, delay=delay, lag=lag)

    @property
    def lead(self) -> float:
        """The first sample comes this late, so that the first command acts no earlier than it would in truth."""
        return self.loop.delay - self.runnable.delay

    def summary(self) -> dict[str, Any]:
        """As JSON."""
        loop = self.loop
        times = {"sample_time": loop.sample_time or None, "delay": loop.delay, "lag": loop.lag}
        return times | {"noise": loop.noise, "plant": self.plant_name}

    def __str__(self) -> str:
        loop = self.loop
        parts = [f"sample time {loop.sample_time:g}" if loop.sample_time else "continuous time"]
        if loop.discrete:
            parts.insert(0, "discrete time")
        if loop.delay:
            parts.append(f"delay {loop.delay:g}")
        if loop.lag:
            parts.append(f"actuator lag {loop.lag:g}")
        if loop.noise:
            renewed = "" if loop.sample_time else f", drawn every {self.runnable.sample_time:.2g}"
            parts.append(f"noise of {100 * loop.noise:g}% of each half-width{renewed}")
        if self.dynamics:
            parts.append(f"on the plant {self.plant_name}")
        return ", ".join(parts)


def _feedback_time(problem: Problem) -> float:
    """The quickest time constant that the feedback takes part in. A stiff mode that it leaves alone does not count."""
    crossover = np.abs(np.linalg.eigvals(problem.gain @ problem.linearisation[1])).max()
    return float(1 / max(crossover, np.abs(problem.poles.imag).max(), 1 / problem.time_constant))


def _check_map(own: Loop, loop: Loop) -> None:
    if loop.sample_time != own.sample_time:
        raise InputError(f"sample_time: a plant in discrete time has only its own, {own.sample_time:g}. Leave it out.")
    if loop.lag:
        raise InputError("lag: a plant in discrete time has no time between samples. Model the lag in another plant.")
    samples = loop.delay / loop.sample_time
    if abs(samples - round(samples)) > 1e-9:
        raise InputError(
            f"delay: a plant in discrete time takes whole samples. Give a multiple of {loop.sample_time:g}."
        )


def _dynamics_of(plant: PlantModel, problem: Problem) -> Tape:
    """A parameter that varies in both follows the controller's. The plant's other ones keep their values."""
    for kind, names, own in (("state", plant.states, problem.states), ("control", plant.controls, problem.controls)):
        if lacking := [name for name in own if name not in names]:
            raise InputError(f"plant: it has no {kind} {lacking[0]!r}. It needs the names of the controller's problem.")
        if further := [name for name in names if name not in own]:
            raise InputError(f"plant: the controller's problem has no {kind} {further[0]!r}. Give both the same names.")
    if plant.loop.discrete != problem.loop.discrete:
        raise InputError("plant: it and the controller's problem must both have [dynamics], or both [next].")
    if plant.loop.discrete and plant.loop.sample_time != problem.sample_time:
        raise InputError(
            f"plant: its map is for a sample time of {plant.loop.sample_time:g}. Give one for {problem.sample_time:g}."
        )
    names = problem.states + problem.controls + problem.varying
    symbols = ca.SX.sym("w", len(names))
    values = dict(plant.parameters) | dict(zip(names, ca.vertsplit(symbols)))
    inputs = ca.vertcat(*(values[name] for name in plant.states + plant.controls + plant.varying))
    rates = plant.dynamics.expression(inputs)
    return Tape.record(symbols, ca.densify(rates)[[plant.states.index(name) for name in problem.states]])
