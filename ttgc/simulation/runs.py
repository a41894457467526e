"""Many closed-loop runs at once."""

import numpy as np

from ttgc.control.controller import Controller
from ttgc.control.loop_law import LoopLaw
from ttgc.kernels.integration import Runs, Stepping
from ttgc.kernels.loop_runs import Runner, run_all
from ttgc.kernels.plant import Plant, by_parameters, compiled, scaled_starts
from ttgc.model.loop import Loop
from ttgc.model.problem import Problem
from ttgc.runtime.arrays import Array, Indices
from ttgc.runtime.parallel import in_threads
from ttgc.runtime.threads import usable_cores
from ttgc.simulation.native import Feedback, native_feedback
from ttgc.symbolic.tape import Tape

_TIME_CONSTANTS = 48  # LQR's slowest; a run has at least this long to settle
_BATCH_WORK = 20_000
_BATCHES = 8  # at least, so that threads can share them
_STEPS_PER_TIME_CONSTANT = 10  # of a continuous run, roughly


def run_from(
    problem: Problem,
    feedback: Feedback | None,
    starts: Array,
    ends: Array | float,
    stepping: Stepping,
    rows: int = 0,
    loop: Loop | None = None,
    dynamics: Tape | None = None,
    lead: float = 0.0,
) -> Runs:
    """With the stated cost, and the controls held to their bounds and rates.

    None stands for LQR, and for the problem's own loop and dynamics. For the time `lead` before the first sample, the
    plant runs under the last control. That is in the costs, but not in the traces.
    """
    loop = loop or problem.loop
    code = compiled(problem)
    other_rates = code.rates_with(dynamics) if dynamics else 0
    ends = np.broadcast_to(ends, len(starts))
    if feedback is None and not loop.sample_time and problem.constraints and problem.constraints.hard:
        feedback = Controller(LoopLaw.lqr(problem))
    shape = rows, problem.order + len(problem.controls) + 2, len(problem.constraints.keys) if problem.constraints else 0
    runs = Runs.empty(len(starts), *shape)

    def run_group(group: tuple[Plant, Indices]) -> None:
        plant, own = group
        plant = plant._replace(rates=other_rates or plant.rates)
        limits = code.loop_plant_at(starts[own[0], problem.order :])
        times = np.maximum(ends[own], _TIME_CONSTANTS * plant.slowest)
        part = Runs.empty(len(own), *shape)
        with native_feedback(problem, feedback) as native:
            budgets = np.full(len(own), np.inf)
            firsts = scaled_starts(plant, starts[own, : problem.order])
            if lead:
                early = Runs.empty(len(own), 2, *shape[1:])
                runner = Runner.empty(plant, limits, Loop(lead, lead), stepping)
                run_all(plant, limits, native, runner, firsts, np.full(len(own), lead), budgets, early)
                firsts = np.array(
                    early.traces[np.arange(len(own)), early.lengths - 1, 1 : 1 + problem.order], order="C"
                )
            run_all(plant, limits, native, Runner.empty(plant, limits, loop, stepping), firsts, times, budgets, part)
        if lead:
            part = part._replace(costs=part.costs + early.spent, spent=part.spent + early.spent)
        for whole, some in zip(runs, part):
            whole[own] = some

    samples = problem.time_constant / loop.sample_time if loop.sample_time else 0.0
    batches = _BATCHES if usable_cores() > 1 else 1
    most = min(_BATCH_WORK / (1 + samples / _STEPS_PER_TIME_CONSTANT), problem.dimension**2 * len(starts) / batches)
    groups = list(by_parameters(problem, starts, int(most)))
    in_threads(run_group, groups, parallel=feedback is None or type(feedback) is Controller)
    return runs


def trace_states(problem: Problem, start: Array, trace: Array) -> Array:
    """The loop's states in rows of the trace of a run from `start`."""
    rest = problem.rest_at(start[None, problem.order :])
    origin = np.r_[rest.equilibrium[0], rest.holding[0]][: problem.order]
    units = np.r_[problem.scales, np.ones(problem.order - problem.dimension)]
    return np.asarray(origin + units * trace[..., 1 : 1 + problem.order])
