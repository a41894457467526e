"""The optimal path on given stages, by a primal-dual interior-point method.

The stages need not join until the end, so an unstable plant is never run open loop for long.
"""

from collections.abc import Callable
from enum import IntEnum
from typing import Any, NamedTuple

from ttgc.runtime.arrays import Array
from ttgc.runtime.jit import kernel
from ttgc.samplers.paths.newton.inequalities import (
    Rows,
    advance_rows,
    are_kept,
    barrier_after,
    centre,
    condense,
    fine_of,
    rows_of,
    step_rows,
    worst_of,
)
from ttgc.samplers.paths.newton.line_search import Line, Measures, Path, Step, clear_filter, filter_search
from ttgc.samplers.paths.newton.riccati import Convexity, Riccati, backward_pass, forward, set_final_cost
from ttgc.samplers.paths.records import COST_TO_GO, FIRST_STATE, TIME

MOST_ITERATIONS = 100
GOOD_STEP = 0.5  # as a share of Newton's. After it the barrier falls, and the dynamics' curvature counts for more
_AFTER_FULL_STEP, _AFTER_GOOD_STEP = 0.05, 0.3  # what is left of the barrier
_LEAST_CURVATURE = 0.25  # below this the model is Gauss-Newton's, which is convex
_BLOCKED = 0.15  # after so short a share of a very long step, the next is damped
_LEAST_DAMPING = 0.2
_SHORTEST_STEP = 1e-4
_FIRST_BARRIER = 10.0  # times the first gap; rows on their limits block each step until their duals are large
_RECENT = 0.25  # the last step's weight in the mean of their lengths
_CRAWL = 3e-3  # the mean at which a guess is hopeless
_RESIDUAL = 5e-5  # the most that a row may be off at the end
# A path that pays more for passing its soft rows than it costs is slow to converge, and need only be a good way back.
CLEARLY_OUTSIDE, _OUTSIDE_ITERATIONS, _NEARLY_JOINED = 0.05, 50, 0.03
_ROUGH_STEP, _ROUGHLY_JOINED = 0.02, 0.06
# A search ends once it is this near a known optimum, as a share of its extent, and has this share of its cost or more.
_SAME_PATH, _NO_CHEAPER = 0.07, 0.97


class Transcription(NamedTuple):
    """What a solver says of its stages. Each kernel's first arguments are the solver's own `model` and `work`."""

    # (start): of the path as it stands. It also sets the value of each row that is not linear.
    measure: Callable[..., Measures]
    # (start, measures, the last step's length or 0): before each step. It may drop stages from the end.
    prepare: Callable[..., Measures]
    # (k, convexity): stage k's map, the form of its own cost, and the gradients of its rows.
    linearise: Callable[..., None]
    # (): the line's direction and delays, from the stages' steps. Returns the share of it that may be taken.
    expand: Callable[..., float]


class Newton(NamedTuple):
    riccati: Riccati
    rows: Rows
    line: Line

    @staticmethod
    def empty(stages: int, order: int, controls: int, width: int, rows: int) -> "Newton":
        """For stages with that many `controls` in w, and nodes of that `width`."""
        riccati = Riccati.empty(stages, order, controls)
        line = Line.empty(stages, width, MOST_ITERATIONS)
        return Newton(riccati, Rows.empty(stages, rows, riccati.steps.shape[1]), line)


class Goal(NamedTuple):
    scale: float  # a guess of the cost
    active: int  # at most about so many rows are at their limits
    first_gap: float  # the least slack with which a row begins; at 0 the rows go on from the last solve
    last_gap: float  # the share by which the barrier holds the cost up at the end
    last_change: float  # of the last step: its share of the cost, and the square of its share of the extent
    last_defect: float  # as a share of the extent
    persists: bool  # where steps are blocked, damp them and go on; else the guess is soon given up
    may_pause: bool  # coarse stages can make the last iterations slow, so look at their errors first
    known: Array  # the record of an optimum that has been found already; it may have no rows


class Outcome(IntEnum):
    FAILED = 0
    CONVERGED = 1
    KNOWN = 2  # the path nears the known one
    PAUSED = 3  # it needs another solve


@kernel(inner=True, merged=True)
def _more_convex(how: Convexity, has_costates: bool) -> Convexity:
    if how.curvature > _LEAST_CURVATURE and has_costates:
        return Convexity(how.curvature / 2, how.damping)
    return Convexity(0.0 if how.curvature else -1.0, how.damping)


@kernel(inner=True, merged=True)
def _next_convexity(how: Convexity, step: Step, length: float, may_damp: bool) -> Convexity:
    curvature, damping = how
    if length >= GOOD_STEP * step.longest:
        curvature = min(1.0, max(2 * curvature, _LEAST_CURVATURE))
    else:
        curvature = max(curvature, 0.0) / 2
    if may_damp and length < _BLOCKED and step.moved > step.extent:
        damping = max(4 * damping, _LEAST_DAMPING)
    elif length > GOOD_STEP or step.moved < _BLOCKED * step.extent:
        damping = damping / 4 if damping > _LEAST_DAMPING else 0.0
    return Convexity(curvature, damping)


@kernel(inner=True)
def extent_of(nodes: Array, start: Array) -> float:
    """The largest of the first len(start) states."""
    extent = 1e-300
    for i in range(len(start)):
        extent = max(extent, abs(start[i]))
        for k in range(len(nodes)):
            extent = max(extent, abs(nodes[k, i]))
    return extent


@kernel(inner=True)
def _advance_costates(costates: Array, targets: Array, length: float) -> None:
    for i in range(costates.size):
        costates.flat[i] += length * (targets.flat[i] - costates.flat[i])


@kernel(inner=True)
def _follows(path: Path, record: Array, distance: float) -> bool:
    """Whether the states stay within `distance` of another path's `record`, as far as both go."""
    k = 0
    for point in record:
        while k < path.size[0] and path.times[k + 1] < point[TIME]:
            k += 1
        if k == path.size[0]:
            break
        share = (point[TIME] - path.times[k]) / (path.times[k + 1] - path.times[k])
        for i in range(path.states):
            state = path.nodes[k, i] + share * (path.nodes[k + 1, i] - path.nodes[k, i])
            if abs(state - point[FIRST_STATE + i]) > distance:
                return False
    return True


def interior_point(transcription: Transcription) -> Callable[..., tuple[Outcome, float]]:
    """The method as a kernel. Numba can cache no kernel that is given others as arguments, so it closes over them."""
    measure, prepare, linearise, expand = transcription
    backward = backward_pass(linearise)
    line_search = filter_search(measure)

    @kernel(inner=True)
    def optimise(model: Any, work: Any, newton: Newton, path: Path, now: Measures, goal: Goal) -> tuple[Outcome, float]:
        """How the search for a local optimum ended, and the cost. `now` is what `measure` gave for the guess."""
        riccati, rows, line = newton
        count = path.size[0]
        table = rows_of(rows, 0, count)
        held_up = max(_FIRST_BARRIER * goal.first_gap, goal.last_gap)
        mu = held_up * goal.scale / goal.active if len(table) else 0.0
        if goal.first_gap:
            centre(table, mu, goal.first_gap)
        barrier = barrier_after(table, 0.0)
        how = Convexity(1.0, 0.0)
        may_raise_barrier = goal.persists
        length = 0.0
        pace = 1.0
        near_steps = 0
        line.filter[0, 0] = 0.0
        clear_filter(line)
        for iteration in range(MOST_ITERATIONS):
            now = prepare(model, work, path.start, now, length)
            if path.size[0] < count:
                count = path.size[0]
                table = rows_of(rows, 0, count)
                barrier = barrier_after(table, 0.0)
                clear_filter(line)

            condense(table, mu)
            set_final_cost(riccati.forms[count], path.P, path.nodes[count], path.one)
            while not backward(model, work, riccati, rows, count, path.one, how):
                if how.curvature < 0:
                    return Outcome.FAILED, now.cost
                how = _more_convex(how, iteration > 0)
            forward(riccati, count, path.one, path.start, path.nodes[0])
            longest = min(step_rows(rows, riccati.steps, count, path.one, mu), expand(model, work))
            extent = extent_of(path.nodes[: count + 1], path.start[: path.states])
            shortest = _SHORTEST_STEP / 10 if goal.persists else _SHORTEST_STEP
            step = Step(
                shortest, longest, extent, extent_of(riccati.steps[1 : count + 1], riccati.steps[0, : path.states])
            )

            length, new, barrier = line_search(model, work, path, line, table, step, mu, now, barrier)
            pace += _RECENT * (length - pace)
            if not length or pace < _CRAWL:
                return Outcome.FAILED, new.cost
            advance_rows(table, length)
            _advance_costates(path.costates[: count + 1], riccati.costates, length)
            change = max((step.moved / step.extent) ** 2, abs(new.cost - now.cost) / new.cost)
            now = new
            cost, defect = now.cost, now.gaps / step.extent

            may_be_known = len(goal.known) > 0 and length > GOOD_STEP and cost > _NO_CHEAPER * goal.known[0, COST_TO_GO]
            if may_be_known and _follows(path, goal.known, _SAME_PATH * step.extent):
                return Outcome.KNOWN, cost
            fine = fine_of(table) if barrier.penalty else 0.0
            is_way_back = iteration >= _OUTSIDE_ITERATIONS and fine > cost and defect <= _NEARLY_JOINED
            if is_way_back and worst_of(table) > CLEARLY_OUTSIDE:
                return Outcome.CONVERGED, cost

            last_mu = goal.last_gap * (cost + 0.01 * fine) / goal.active
            if mu <= 2 * last_mu:
                is_still = length > 0.9 and not how.damping and change <= goal.last_change
                if is_still and defect <= goal.last_defect and are_kept(table, _RESIDUAL, goal.last_gap * cost):
                    return Outcome.CONVERGED, cost
                near_steps += change <= _ROUGH_STEP and defect <= _ROUGHLY_JOINED
                if goal.may_pause and near_steps > 1:
                    return Outcome.PAUSED, cost
            elif length > GOOD_STEP and step.moved < GOOD_STEP * step.extent:
                mu = max(last_mu, mu * (_AFTER_FULL_STEP if length == 1 else _AFTER_GOOD_STEP))
                may_raise_barrier = False
                clear_filter(line)
            elif may_raise_barrier and held_up * cost > 2 * mu * goal.active:  # the guess of the cost was low
                mu = held_up * cost / goal.active
                clear_filter(line)
            how = _next_convexity(how, step, length, goal.persists)
        return Outcome.FAILED, now.cost

    return optimise
