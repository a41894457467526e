"""A box fit's own check: a few runs, with the cost that it minimises."""

import numpy as np

from ttgc.errors import InputError, SampleError, SimulationError
from ttgc.evaluation.runs import has_settled
from ttgc.model.problem import Problem
from ttgc.runtime.arrays import Array
from ttgc.simulation.native import Feedback
from ttgc.simulation.simulate import penalised_run

_TOLERANCE = 1e-5  # a cost then has about five digits
_SECOND_CHANCE = 5  # a slow run gets this many times as long


def settling_time(problem: Problem) -> float:
    return 12 * problem.time_constant


def trial_cost(problem: Problem, feedback: Feedback, start: Array) -> float:
    """Infinite if the run does not settle."""
    for end in (settling_time(problem), _SECOND_CHANCE * settling_time(problem)):
        try:
            run = penalised_run(problem, feedback, start, end, _TOLERANCE)
        except (SampleError, SimulationError, InputError):
            break
        if np.isinf(run.cost) or has_settled(problem, run.states[-1]):
            return run.cost
    return np.inf
