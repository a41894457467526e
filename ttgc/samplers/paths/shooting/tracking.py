"""Paths under a table of signals, with one row a sample."""

from functools import partial

import numpy as np

from ttgc.kernels.plant import CompiledProblem, compiled
from ttgc.model.family import Rest
from ttgc.model.problem import Problem
from ttgc.runtime.arrays import Array
from ttgc.runtime.jit import kernel
from ttgc.samplers.paths.records import POINTS, Layout, Paths
from ttgc.samplers.paths.shooting.integration import STAIRS, Model, Steps, integrate, plan_steps
from ttgc.samplers.paths.shooting.refinement import Found, Workspace
from ttgc.samplers.paths.shooting.schedule import Schedule
from ttgc.samplers.paths.shooting.search import Search, model_at, search
from ttgc.samplers.paths.shooting.sides import on_their_sides
from ttgc.samplers.paths.units import TINY, in_users_units, units_of, widths_of

_WAITING_STEPS = 16  # of the integrator, for each sample of a dead time


def held(tables: Array, rows: int) -> Array:
    """Tables (..., any, q), cut or lengthened to that many rows."""
    return tables[..., np.minimum(np.arange(rows), tables.shape[-2] - 1), :]


def follow(problem: Problem, points: Array, tables: Array, wait: int, *, wide: bool) -> Paths:
    """From the loop's states that begin the `points`. For `wait` samples the control is the first equilibrium input."""
    layout, count = Layout.of(problem), len(points)
    tables = held(tables, max(tables.shape[1], wait + POINTS + 1))
    work = Workspace.of(problem, tables.shape[1])
    found = Found.nothing(count, layout)
    starts, waits = np.zeros((count, layout.states)), np.zeros(count)
    for row, table in enumerate(tables):
        changes = np.flatnonzero((table[1:] != table[:-1]).any(axis=1))
        table = table[: max(changes.max(initial=0) + 1, wait + POINTS) + 1]
        rest = problem.rest_at(table)
        model = _model(problem, table, compiled(problem))
        starts[row] = _first_state(problem, points[row, : layout.states], rest, model.schedule)
        if wait:
            controls = rest.holding[0] - rest.holding[:wait]
            waits[row] = _coast(model, work.interior.steps, work.interior.stages.nodes[0], controls, starts[row])
        if np.isfinite(waits[row]):
            model_of = partial(_model, problem, table[wait:])
            search(
                problem,
                table[wait:],
                model_of,
                work,
                starts,
                found,
                np.array([row]),
                partial(Search.briefly, wide=wide),
            )

    size = problem.dimension + layout.controls
    rest = problem.rest_at(tables[:, wait : wait + POINTS].reshape(count * POINTS, tables.shape[2]))
    paths = Paths(layout, points, np.where(np.isfinite(waits), found.costs + waits, np.inf), found.records)
    found.forgive_rounding(paths)
    return on_their_sides(problem, in_users_units(problem, paths, np.hstack(rest[:2]).reshape(count, POINTS, size)))


def _model(problem: Problem, table: Array, code: CompiledProblem) -> Model:
    assert problem.constraints
    rest = problem.rest_at(table)
    following = np.minimum(np.arange(1, len(table) + 1), len(table) - 1)
    rates = (table[following] - table)[:, list(problem.signals.previewed)] / problem.loop.sample_time
    loop_states = np.hstack(rest[:2])[:, : problem.order]
    numbers = problem.numbers_at(table)
    size = problem.dimension + len(problem.controls)
    parts = (
        code.contexts(table, rates),
        problem.loop_offsets(loop_states, Rest._make(part[following] for part in rest)) / units_of(problem),
        np.stack(rest[2:], axis=1) - rest.holding[:, None],
        np.stack([-numbers.falls, numbers.rises], axis=1),
        numbers.change,
        numbers.margin,
    )
    moves_constraints = problem.has_margin and max(problem.constraints.tape.inputs) >= size
    schedule = Schedule._make([*(np.array(part, float, order="C") for part in parts), moves_constraints])
    model = model_at(problem, table[-1], code)
    return model._replace(pacing=model.pacing._replace(singles=len(table) - 1), schedule=schedule)


def _first_state(problem: Problem, loop_state: Array, rest: Rest, schedule: Schedule) -> Array:
    """In the kernels' units. Where nothing would move, rounding would spoil the solve, so the start moves a little."""
    offsets = problem.loop_offsets(loop_state[None], Rest._make(part[:1] for part in rest))[0] / units_of(problem)
    least = TINY * widths_of(problem) / units_of(problem)
    return offsets if (np.abs([offsets, *schedule.shifts]) > least).any() else least


@kernel(lean=True)
def _coast(model: Model, steps: Steps, node: Array, controls: Array, state: Array) -> float:
    """Move the loop's `state` on under given `controls`, one row a sample, and return the cost. `node` is spare."""
    order, m = len(state), controls.shape[1]
    count = plan_steps(model.pacing, 1, _WAITING_STEPS / model.pacing.tick, STAIRS, steps.table)
    cost = 0.0 if count > 0 else np.inf
    for k in range(len(controls)):
        for i in range(len(node)):
            node[i] = state[i] if i < order else controls[k, (i - order) % m]
        cost += integrate(model, steps, k, 0, count, 1, node, state)
    return cost
