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
from ttgc.simulation.driving import Drive
from ttgc.simulation.native import Feedback, is_native, native_feedback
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
    *,
    is_whole: bool = False,
    budget: float = np.inf,
) -> Runs:
    """From a known state, with the stated cost, and the controls held to their bounds and rates.

    A start is a row [x | last | p]. It may go on with the p of later samples, the last of which holds.
    None stands for LQR, and for the problem's own loop and dynamics. For the time `lead` before the first sample, the
    plant runs under the last control. A run that `is_whole` goes on when it is at rest. One that has cost more
    than the `budget` is lost.
    """
    loop = loop or problem.loop
    code = compiled(problem)
    order = problem.order
    other_rates = code.rates_with(dynamics) if dynamics else 0
    ends = np.broadcast_to(ends, len(starts))
    q = len(problem.varying)
    has_tables = starts.shape[1] > order + q
    is_filtered = not loop.sample_time and problem.constraints and problem.constraints.hard
    if feedback is None and (has_tables or is_filtered):
        feedback = Controller(LoopLaw.lqr(problem))
    shape = rows, order + len(problem.controls) + 2, len(problem.constraints.keys) if problem.constraints else 0
    runs = Runs.empty(len(starts), *shape)
    finals = np.hstack([starts[:, :order], starts[:, starts.shape[1] - q :]])

    def run_group(group: tuple[Plant, Indices]) -> None:
        plant, own = group
        plant = plant._replace(rates=other_rates or plant.rates)
        limits = code.loop_plant_at(finals[own[0], order:])
        times = np.maximum(ends[own], _TIME_CONSTANTS * plant.slowest)
        runner = Runner.empty(plant, limits, loop, stepping)._replace(lead=float(lead), is_whole=is_whole)
        if has_tables:
            table = starts[own[0], order:].reshape(-1, q)
            plant, limits, runner = Drive.sampled(problem, table, loop.sample_time).applied(plant, limits, runner)
            times += len(table) * loop.sample_time
        part = Runs.empty(len(own), *shape)
        with native_feedback(problem, feedback) as native:
            firsts = scaled_starts(plant, starts[own, :order])
            run_all(plant, limits, native, runner, firsts, times, np.full(len(own), budget), part)
        for whole, some in zip(runs, part):
            whole[own] = some

    samples = problem.time_constant / loop.sample_time if loop.sample_time else 0.0
    batches = _BATCHES if usable_cores() > 1 else 1
    most = min(_BATCH_WORK / (1 + samples / _STEPS_PER_TIME_CONSTANT), problem.dimension**2 * len(starts) / batches)
    groups = list(by_parameters(problem, finals, 0 if has_tables else int(most)))
    in_threads(run_group, groups, parallel=is_native(problem, feedback))
    return runs


def trace_states(problem: Problem, start: Array, trace: Array) -> Array:
    """The loop's states in rows of the trace of a run from `start`."""
    rest = problem.rest_at(start[None, problem.order : problem.order + len(problem.varying)])
    origin = np.r_[rest.equilibrium[0], rest.holding[0]][: problem.order]
    units = np.r_[problem.scales, np.ones(problem.order - problem.dimension)]
    return np.asarray(origin + units * trace[..., 1 : 1 + problem.order])
