"""Judge a controller: closed-loop runs from random starts, beside LQR and the sampler used directly."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ttgc.arrays import Array, box_points, norm
from ttgc.control.simulation import Feedback, Simulation, closed_loop
from ttgc.errors import InputError, SampleError, SimulationError
from ttgc.model.problem import Problem
from ttgc.samplers.saturation import Saturation, penalised_cost
from ttgc.sampling import Sampler


def lqr_sampler(problem: Problem) -> Sampler:
    """The value function of the linearised problem."""

    def sampler(points: Array) -> tuple[Array, Array]:
        z = points - problem.equilibrium
        linear = z @ problem.lqr
        return (linear * z).sum(axis=1), 2 * linear

    return sampler


def lqr_feedback(problem: Problem) -> Feedback:
    """Plain LQR. A simulation clips it to the bounds."""
    return lambda x: problem.holding - problem.offsets(x) @ problem.gain.T


def direct_feedback(problem: Problem, sampler: Sampler) -> Feedback:
    """The control that a perfect fit would give: one solve per evaluation."""
    return lambda x: Saturation.of(problem).apply(problem.steer(x[None], sampler(x[None])[1]))[0]


def relative_error(approximate: Array, exact: Array) -> float:
    return norm(approximate - exact) / (norm(exact) or 1.0)


def hjb_residual(problem: Problem, states: Array, gradients: Array) -> float:
    """The L2 size of the Hamiltonian relative to the running cost. It is zero for the optimal value function."""
    controls = Saturation.of(problem).apply(problem.steer(states, gradients))
    return relative_error(
        -(gradients * problem.rates(states, controls)).sum(axis=1), penalised_cost(problem, states, controls)
    )


def random_starts(problem: Problem, count: int) -> Array:
    return box_points(problem.lower, problem.upper, count, 23)


def settling_time(problem: Problem) -> float:
    return 12 * problem.time_constant


@dataclass(frozen=True)
class Trials:
    """Runs of one feedback law. A run that could not be computed is None."""

    runs: Sequence[Simulation | None]
    stabilised: np.ndarray  # of bool

    @property
    def costs(self) -> Array:
        return np.array([np.inf if run is None else run.cost for run in self.runs])

    @property
    def left_box(self) -> float:
        return float(np.mean([run is None or run.left_box for run in self.runs]))


def run_trials(problem: Problem, feedback: Feedback, starts: Array, *, rough: bool = False) -> Trials:
    """A run is stabilised if it ends within 2% of a half-width of the equilibrium. Slow runs get five times as long.

    A `rough` run has its cost to about five digits, and only its first and last states.
    """
    runs: list[Simulation | None] = []
    reach = 0.01 * (problem.upper - problem.lower)

    def settled(run: Simulation | None) -> bool:
        return (
            run is not None and not run.diverged and bool((np.abs(run.states[-1] - problem.equilibrium) <= reach).all())
        )

    for start in starts:
        try:
            for end in (settling_time(problem), 5 * settling_time(problem)):
                run = closed_loop(
                    problem, feedback, start, end, np.array([0, end]) if rough else None, 1e4 if rough else 1
                )
                if run.diverged or settled(run):
                    break
            runs.append(run)
        except (SampleError, SimulationError, InputError):
            runs.append(None)
    return Trials(runs, np.array([settled(run) for run in runs]))
