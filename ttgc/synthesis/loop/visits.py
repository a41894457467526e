"""States that the controller visits, as starts for further paths. This is DAgger's sampling."""

import numpy as np

from ttgc.control.controller import Controller
from ttgc.evaluation.runs import gaps_of, kept_costs, time_allowed
from ttgc.evaluation.starts import keeps_margin, within_margin
from ttgc.evaluation.windows import starts_along
from ttgc.kernels.integration import SETTLED, Runs, Stepping
from ttgc.model.problem import Problem
from ttgc.runtime.arrays import Array
from ttgc.samplers.paths.records import Paths
from ttgc.simulation.runs import run_from, trace_states

ROUGH = Stepping(1e-3, rest=3e-3)
_GLANCE = Stepping(1e-2, rest=SETTLED, probing=False)
_WORST = 0.1  # gaps count up to this, in the choice of runs to learn from
_OUTSIDE_NEED = 0.01  # of a run that is lost from a start that cannot keep the margin; it teaches the way back
_AROUND = 0.12  # half-widths
_TRACE = 400  # rows
# States are taken from a run until it has spent one of these.
_AFTER_LOSS = 1.5  # of the optimal cost
_BEFORE_REST = 0.98  # of its own


def glancing_runs(controller: Controller, starts: Array, ends: Array) -> Runs:
    """For when it only matters whether a run settles. Only those that seem lost get care."""
    problem = controller.problem
    runs = run_from(problem, controller, starts, ends, _GLANCE)
    lost = np.isinf(kept_costs(runs))
    for whole, part in zip(runs, run_from(problem, controller, starts[lost], ends[lost], ROUGH)):
        whole[lost] = part
    return runs


def starts_around(problem: Problem, starts: Array, count: int, random: np.random.Generator) -> Array:
    """Starts that fail are rare, so fresh ones seldom fall near them."""
    if not len(starts):
        return starts
    around = starts[random.integers(len(starts), size=count)]
    states = around[:, : problem.dimension]
    states += _AROUND * (problem.upper - problem.lower) / 2 * random.standard_normal(states.shape)
    states[:] = np.clip(states, problem.lower, problem.upper)
    return around.compress(keeps_margin(problem, around), axis=0)


def states_on_runs(
    controller: Controller, paths: Paths, count: int, random: np.random.Generator
) -> tuple[Array, Array]:
    """On the runs from the paths' starts, the more the worse a run is; and the costs of those paths."""
    problem = controller.problem
    runs = run_from(problem, controller, paths.starts, time_allowed(paths), ROUGH, _TRACE)
    need = np.clip(gaps_of(kept_costs(runs), paths.costs), 1e-9, _WORST)
    need = np.where(paths.inside, need, _OUTSIDE_NEED * np.isinf(runs.costs) + 1e-9)
    chosen = random.choice(len(need), count, p=need / need.sum()) if len(need) else need.astype(int)
    starts = paths.starts[chosen]
    for start, run in zip(starts, chosen):
        trace = runs.traces[run, : runs.lengths[run]]
        last = np.searchsorted(trace[:, -1], min(_AFTER_LOSS * paths.costs[run], _BEFORE_REST * runs.costs[run]))
        step = min(random.integers(1, max(last, 2) + 1), len(trace) - 1)
        row = trace[step : step + 1]
        start[:] = starts_along(problem, start, trace_states(problem, start, row), row[:, 0])[0]
    starts, first = np.unique(within_margin(problem, starts), axis=0, return_index=True)
    return starts, paths.costs[chosen[first]]
