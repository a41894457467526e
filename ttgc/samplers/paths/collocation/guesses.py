"""Solve starts from one kind of guess, and keep each result that is cheaper than the best so far."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from ttgc.kernels.integration import Stepping, run_loop, whole_turns
from ttgc.kernels.matrices import copy_numbers
from ttgc.kernels.plant import Derivatives, NativeFeedback, Plant, lqr_value
from ttgc.runtime.arrays import Array, Indices
from ttgc.runtime.jit import kernel
from ttgc.samplers.paths.collocation.labels import write_record
from ttgc.samplers.paths.collocation.mesh import END, NO_ANCHOR, Mesh, Scheme, append_decay, from_trace
from ttgc.samplers.paths.collocation.mesh_error import nonlinearity
from ttgc.samplers.paths.collocation.refinement import RUN_REST, Refinement, Rival, run_cost, solve
from ttgc.samplers.paths.records import POINTS, Layout

_RUN_TOL = 3e-3  # at which two steps of a run are about as long as an interval should be
_RUN_TAIL = 3e-4  # the share of a run's cost that is cut from its end
_SAME = 0.01  # rough costs this close are taken for one optimum
_ROUGH = Stepping(6e-3, RUN_REST, probing=False)  # for a run whose cost is of no interest
_REACH = 10.0  # see `run_loop`
_FEWEST_STEPS = 9
_DIP = 0.7  # a detour must bring the estimate of the cost this far down from its peak
_EXCURSION = 3.0  # a coast must raise LQR's value this many times
_DETOUR_TAIL, _TAIL_INTERVALS = 3.0, 6  # time constants
_RUN_GAP, _DECAY_GAP = 1e-2, 1e-1  # the rows' first gap
_NUMBERS, _FEWEST_INTERVALS, _MOST_INTERVALS = 3e7, 40, 1000  # the room for a mesh


class Kind(IntEnum):
    RUN = 0  # a feedback's run, if that settles within `size` steps
    DETOUR = 1  # a weak feedback's run, as far as LQR's value shows it to be a short cut, and a decay from there
    DECAY = 2  # `share` of the start decays to rest, on `size` intervals and with the controls at rest
    HINT = 3  # a given trace, such as the path of a similar problem, and a decay from its end
    COAST = 4  # a feedback's run until `horizon`, if that leads far out, and a decay from there
    KEPT = 5  # the path that the last solve left in the workspace, for one start


class Guess(NamedTuple):
    """`horizon` is in time constants. A short one is lengthened step by step, which follows the plant's own way back.

    A `share` of 0 moves the start out from the equilibrium instead. A detour is followed only if it promises a cost
    below `share` times that of the best path.
    """

    kind: int
    size: int
    horizon: float
    share: float = 1.0
    long_shot: bool = False  # then it gets little patience
    is_draft: bool = False  # then its path only serves as another guess
    reach: float = _REACH


class Found(NamedTuple):
    costs: Array  # (N,) of the best paths so far
    records: Array  # (N, points, width)
    gradients: Array  # (N, d) their costates at the start
    run_costs: Array  # (N,) of the last run that was tried as a guess
    confirmed: Array  # (N,) how many further guesses led to the best path so far
    nonlinearity: Array  # (N,) along the best path, as a share of its cost

    @staticmethod
    def nothing(count: int, layout: Layout) -> "Found":
        return Found(
            costs=np.full(count, np.inf),
            records=np.zeros((count, POINTS, layout.width)),
            gradients=np.zeros((count, layout.states)),
            run_costs=np.full(count, np.inf),
            confirmed=np.zeros(count),
            nonlinearity=np.full(count, np.inf),
        )


class Workspace(NamedTuple):
    mesh: Mesh
    refinement: Refinement
    offset: Array
    hints: Array  # (N, rows, d + m + 2): the traces of the rows at work, for that kind of guess
    start: Array  # turned so that the path ends with no angle wound up

    @staticmethod
    def empty(d: int, m: int) -> "Workspace":
        """The mesh's capacity falls with the dimension, to bound the memory."""
        capacity = int(np.clip(_NUMBERS / (d + 2 * m) ** 2, _FEWEST_INTERVALS, _MOST_INTERVALS))
        return Workspace(
            Mesh.empty(capacity, d, m), Refinement.empty(capacity, d, m), np.zeros(d), np.zeros((0, 0, 0)), np.zeros(d)
        )

    def using(self, scheme: Scheme, anchor: int) -> "Workspace":
        return self._replace(mesh=self.mesh._replace(scheme=scheme, anchor=anchor))


@kernel(inner=True)
def _dip(plant: Plant, trace: Array, steps: int, z: Array) -> tuple[float, int]:
    """The lowest dip of the cost so far plus LQR's value, and the number of steps to it."""
    peak = 0.0
    lowest = np.inf
    best = 0
    for step in range(steps):
        for i in range(len(z)):
            z[i] = trace[step, 1 + i] - whole_turns(plant.turns[i], trace[step, 1 + i])
        estimate = trace[step, -1] + lqr_value(plant.P, z)
        peak = max(peak, estimate)
        if step >= _FEWEST_STEPS and step % 2 == 0 and estimate < min(lowest, _DIP * peak):
            lowest = estimate
            best = step + 1
    return lowest, best


@kernel(inner=True, merged=True)
def _detour(plant: Plant, gains: Indices, work: Workspace, horizon: float, trace: Array, beat: float) -> int:
    """Of the runs of LQR at these percentages of its gain, leave the most promising in `trace`. Returns its steps."""
    integrator = work.refinement.integrator
    best = steps = 0
    for number in range(len(gains)):
        _, rows = run_loop(
            plant, NativeFeedback(0, gains[number:]), integrator, work.start, horizon, _ROUGH, _REACH, trace
        )
        estimate, length = _dip(plant, trace, rows, work.offset)
        if estimate < beat:
            beat = estimate
            best = number
            steps = length
    if steps and best < len(gains) - 1:  # `trace` holds the last run
        run_loop(plant, NativeFeedback(0, gains[best:]), integrator, work.start, horizon, _ROUGH, _REACH, trace)
    return steps


@kernel(inner=True, merged=True)
def _coast(plant: Plant, feedback: NativeFeedback, work: Workspace, horizon: float, trace: Array) -> int:
    """Leave the run in `trace`. Returns its steps, or 0 if it goes nowhere that a decay would not."""
    _, steps = run_loop(plant, feedback, work.refinement.integrator, work.start, horizon, _ROUGH, _REACH, trace)
    far = _EXCURSION * lqr_value(plant.P, work.start)
    for step in range(steps):
        if lqr_value(plant.P, trace[step, 1:]) > far:
            return steps
    return 0


@kernel(inner=True)
def _hinted(plant: Plant, hint: Array, start: Array, trace: Array) -> int:
    """Copy the hint into `trace`, and turn the start to where that begins. Returns its steps."""
    copy_numbers(hint, trace, hint.size)
    for i in range(len(start)):
        start[i] -= whole_turns(plant.turns[i], start[i] - hint[0, 1 + i])
    steps = 0
    while steps < len(hint) and hint[steps, 0] >= 0:
        steps += 1
    return steps


@kernel(inner=True)
def _unwind(plant: Plant, trace: Array, steps: int, start: Array) -> None:
    """Turn the run and its start, so that it ends with no angle wound up."""
    for i in range(len(start)):
        turned = whole_turns(plant.turns[i], trace[steps - 1, 1 + i])
        start[i] -= turned
        for step in range(steps):
            trace[step, 1 + i] -= turned


@kernel(inner=True, merged=True)
def _lay_decay(plant: Plant, work: Workspace, guess: Guess) -> None:
    work.mesh.size[0] = 0
    for i in range(len(work.start)):
        work.offset[i] = guess.share * work.start[i]
        work.mesh.costates[0, i] = 0.0
    append_decay(work.mesh, work.offset, plant.fastest / 2, guess.horizon * plant.slowest, guess.size)


@kernel(inner=True, merged=True)
def _lay_trace(plant: Plant, work: Workspace, trace: Array, steps: int, at_rest: bool) -> None:
    """A trace that does not end `at_rest` gets a decay."""
    mesh = work.mesh
    _unwind(plant, trace, steps, work.start)
    while steps > _FEWEST_STEPS and lqr_value(plant.P, trace[steps - 4, 1:]) < _RUN_TAIL * trace[steps - 1, -1]:
        steps -= 1
    from_trace(mesh, trace, min(steps, 2 * (len(mesh.points) - 1 - _TAIL_INTERVALS)))
    if not at_rest:
        end = mesh.points[mesh.size[0] - 1, END]
        append_decay(mesh, end, plant.fastest / 2, _DETOUR_TAIL * plant.slowest, _TAIL_INTERVALS)


@kernel(lean=True)
def improve(
    plant: Plant,
    derivatives: Derivatives,
    lqr: NativeFeedback,
    work: Workspace,
    guess: Guess,
    feedback: NativeFeedback,
    starts: Array,
    rows: Indices,
    margin: float,
    found: Found,
) -> None:
    """A path replaces an earlier one if it is cheaper by the share `margin`."""
    mesh, refinement, start = work.mesh, work.refinement, work.start
    interior = refinement.interior
    trace = refinement.trace[: guess.size]
    horizon = guess.horizon * plant.slowest
    for number in range(len(rows)):
        row = rows[number]
        beat = found.costs[row] * (1 - margin)
        if guess.kind != Kind.KEPT:
            copy_numbers(starts[row], start, len(start))
        if guess.kind == Kind.DECAY:
            _lay_decay(plant, work, guess)
        elif guess.kind != Kind.KEPT:
            if guess.kind == Kind.HINT:
                steps = _hinted(plant, work.hints[number], start, trace)
            elif guess.kind == Kind.DETOUR:
                steps = _detour(plant, feedback.context, work, horizon, trace, guess.share * beat)
            elif guess.kind == Kind.COAST:
                steps = _coast(plant, feedback, work, horizon, trace)
            else:
                linear = lqr_value(plant.P, start)
                stepping = Stepping(_RUN_TOL, RUN_REST, mesh.anchor != NO_ANCHOR)
                found.run_costs[row], steps = run_cost(
                    plant, feedback, refinement.integrator, start, horizon, stepping, guess.reach, trace, linear
                )
                if found.run_costs[row] == np.inf:
                    continue
            if steps < 3:
                continue
            _lay_trace(plant, work, trace, steps, guess.kind == Kind.RUN)

        gap = _DECAY_GAP if guess.kind == Kind.DECAY else _RUN_GAP
        # A decay is no path yet, so an anchor would only keep it from finding the plant's own way.
        anchor = NO_ANCHOR if guess.kind == Kind.DECAY else mesh.anchor
        cost = solve(
            plant,
            derivatives,
            lqr,
            mesh,
            refinement,
            start,
            gap,
            anchor,
            Rival(beat, found.gradients[row], found.records[row, : POINTS if beat < np.inf else 0]),
            guess.long_shot,
            guess.is_draft,
        )
        found.confirmed[row] += abs(cost - found.costs[row]) < _SAME * cost
        if cost < beat:
            if cost <= (1 - _SAME) * beat:
                found.confirmed[row] = 0
            found.costs[row] = cost
            copy_numbers(mesh.costates[0], found.gradients[row], len(start))
            found.nonlinearity[row] = nonlinearity(plant, mesh, interior.rates, refinement.probe) / cost
            write_record(plant, derivatives, mesh, interior, refinement.probe, cost, found.records[row])
