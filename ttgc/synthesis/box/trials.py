"""A box fit's own check: a few runs, with the cost that it minimises."""

from functools import partial

import numpy as np

from ttgc.errors import InputError, SampleError, SimulationError
from ttgc.evaluation.runs import has_settled
from ttgc.model.problem import Problem
from ttgc.runtime.arrays import Array
from ttgc.samplers.saturation import penalised_cost
from ttgc.simulation.native import Feedback
from ttgc.simulation.simulate import closed_loop

_ROUGH = 1e4  # times the integrator's usual tolerance: a cost then has about five digits
_SECOND_CHANCE = 5  # a slow run gets this many times as long


def settling_time(problem: Problem) -> float:
    return 12 * problem.time_constant


def trial_cost(problem: Problem, feedback: Feedback, start: Array) -> float:
    """Infinite if the run does not settle."""
    for end in (settling_time(problem), _SECOND_CHANCE * settling_time(problem)):
        try:
            run = closed_loop(
                problem, feedback, start, end, np.array([0, end]), _ROUGH, cost_rate=partial(penalised_cost, problem)
            )
        except (SampleError, SimulationError, InputError):
            break
        if run.diverged or has_settled(problem, run.states[-1]):
            return run.cost
    return np.inf
