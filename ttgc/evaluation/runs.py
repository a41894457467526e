"""Closed-loop costs beside the optimal ones."""

import numpy as np

from ttgc.control.controller import Controller
from ttgc.control.loop_law import LoopLaw
from ttgc.control.native import native_feedback
from ttgc.control.simulation import Feedback
from ttgc.kernels.integration import SETTLED, Runs, Stepping
from ttgc.kernels.loop_runs import Runner, run_all
from ttgc.kernels.plant import Plant, by_parameters, compiled, scaled_starts
from ttgc.model.loop import Loop
from ttgc.model.problem import Problem
from ttgc.runtime.arrays import Array, Indices
from ttgc.runtime.parallel import in_threads
from ttgc.runtime.threads import usable_cores
from ttgc.samplers.paths.records import Paths
from ttgc.symbolic.tape import Tape

# A run has the longer of these to settle.
_TIME_CONSTANTS = 48  # LQR's slowest
_PATH_TIMES = 3  # the optimal path's duration
PASSED = 1e-9  # an excess up to this is rounding
_BATCH_WORK = 20_000
_BATCHES = 8  # at least, so that threads can share them
_STEPS_PER_TIME_CONSTANT = 10  # of a continuous run, roughly


def has_settled(problem: Problem, state: Array) -> bool:
    """The test that the compiled runs apply to their last state."""
    offsets = problem.offsets(state)
    least_value = problem.costed_modes[1]
    if least_value and offsets @ problem.lqr @ offsets < SETTLED**2 * least_value:
        return True
    return bool((np.abs(offsets) <= SETTLED * (problem.upper - problem.lower) / 2).all())


def time_allowed(paths: Paths) -> Array:
    """For the run from each path's start. A start without a path gets the longest time."""
    times = _PATH_TIMES * paths.durations.sum(axis=1)
    return np.asarray(np.where(paths.solved, times, times.max(initial=0)))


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


def kept_costs(runs: Runs) -> Array:
    """A run that passes a limit has failed, like one that does not settle."""
    return np.asarray(np.where(runs.excesses <= PASSED, runs.costs, np.inf))


def soft_excesses(problem: Problem, runs: Runs) -> Array:
    """The worst of each run, over the constraints that have a margin."""
    return np.asarray(runs.peaks[:, problem.constraints.hard if problem.constraints else 0 :].max(axis=1, initial=-1.0))


def optimal_costs(problem: Problem, paths: Paths, *runs: Runs) -> Array:
    """The least cost that is known to keep the margin from each start. It is infinite if the start is unreachable."""
    margins = problem.numbers_at(paths.parameters).margin
    optimal = np.where(paths.inside, paths.costs, np.inf)
    for each in runs:
        optimal = np.where(soft_excesses(problem, each) <= -margins, np.minimum(optimal, kept_costs(each)), optimal)
    return optimal


def gaps_of(costs: Array, optimal: Array) -> Array:
    """cost / optimal - 1, which is infinite where the run did not settle, and 0 where it did as well as `optimal`."""
    with np.errstate(all="ignore"):
        return np.asarray(
            np.where(np.isinf(costs), np.inf, np.where(costs > optimal + 1e-300, costs / optimal - 1, 0.0))
        )


def quantile(gaps: Array, share: float) -> float:
    """The least gap that this share of the starts stays within."""
    return float(np.quantile(gaps, share, method="inverted_cdf")) if len(gaps) else np.inf
