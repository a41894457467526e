"""Solve starts from one kind of guess, and keep each result that is cheaper than the best so far."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from ttgc.arrays import Array, Indices
from ttgc.jit import kernel
from ttgc.kernels.integration import Stepping, run_loop, whole_turns
from ttgc.kernels.plant import Derivatives, NativeFeedback, Plant, lqr_value
from ttgc.samplers.paths.collocation.labels import write_record
from ttgc.samplers.paths.collocation.mesh import END, Mesh, Scheme, append_decay, copy_numbers, from_trace
from ttgc.samplers.paths.collocation.refinement import Refinement, solve

_RUN_TOL = 3e-3  # at which two steps of a run are about as long as an interval should be
_RUN_TAIL = 3e-4  # the share of a run's cost that is cut from its end
_SAME = 0.01  # rough costs this close are taken for one optimum
_DETOUR_TOL = 6e-3
_FEWEST_STEPS = 9
_DIP = 0.7  # a detour must bring the estimate of the cost this far down from its peak
_DETOUR_TAIL, _TAIL_INTERVALS = 3.0, 6  # time constants
_RUN_GAP, _DECAY_GAP = 1e-2, 1e-1  # the barrier's first weight


class Kind(IntEnum):
    RUN = 0  # a feedback's run, if that settles within `size` steps
    DETOUR = 1  # a weak feedback's run, as far as LQR's value shows it to be a short cut, and a decay from there
    DECAY = 2  # `share` of the start decays to rest, on `size` intervals and with the controls at rest
    HINT = 3  # a path of a similar problem, and a decay from its end


class Guess(NamedTuple):
    """`horizon` is in time constants. A short one is lengthened step by step, which follows the plant's own way back.

    A `share` of 0 moves the start out from the equilibrium instead. A detour is followed only if it promises a cost
    below `share` times that of the best path.
    """

    kind: int
    size: int
    horizon: float
    share: float = 1.0


class Found(NamedTuple):
    costs: Array  # (N,) of the best paths so far
    records: Array  # (N, points, width)
    run_costs: Array  # (N,) of the last run that was tried as a guess
    confirmed: Array  # (N,) how many further guesses led to the best path so far


class Workspace(NamedTuple):
    mesh: Mesh
    refinement: Refinement
    offset: Array
    hints: Array  # (N, rows, d + m + 2): the traces of the rows at work, for that kind of guess
    start: Array  # turned so that the path ends with no angle wound up

    @staticmethod
    def empty(d: int, m: int) -> "Workspace":
        """The mesh's capacity falls with the dimension, to bound the memory."""
        capacity = int(np.clip(3e7 / (d + 2 * m) ** 2, 40, 1000))
        return Workspace(
            Mesh.empty(capacity, d, m), Refinement.empty(capacity, d, m), np.zeros(d), np.zeros((0, 0, 0)), np.zeros(d)
        )

    def using(self, scheme: Scheme) -> "Workspace":
        return self._replace(mesh=self.mesh._replace(scheme=scheme))


@kernel(inner=True)
def _dip(plant: Plant, trace: Array, steps: int, z: Array) -> tuple[float, int]:
    """The lowest dip of the cost so far plus LQR's value, and the number of steps to it."""
    peak, lowest, best = 0.0, np.inf, 0
    for step in range(min(steps, len(trace))):
        for i in range(len(z)):
            z[i] = trace[step, 1 + i] - whole_turns(plant.turns[i], trace[step, 1 + i])
        estimate = trace[step, -1] + lqr_value(plant.P, z)
        peak = max(peak, estimate)
        if step >= _FEWEST_STEPS and step % 2 == 0 and estimate < min(lowest, _DIP * peak):
            lowest, best = estimate, step + 1
    return lowest, best


@kernel(inner=True)
def _detour(plant: Plant, gains: Indices, work: Workspace, horizon: float, trace: Array, beat: float) -> int:
    """Of the runs of LQR at these percentages of its gain, leave the most promising in `trace`. Returns its steps."""
    best, steps = -1, 0
    for number in range(len(gains) + 1):
        which = number if number < len(gains) else best
        if which >= 0 and (which == number or which < len(gains) - 1):  # the last run is still in `trace`
            feedback, integrator = NativeFeedback(0, gains[which:]), work.refinement.integrator
            rows = run_loop(plant, feedback, integrator, work.start, horizon, Stepping(_DETOUR_TOL, 0.0), trace, True)[
                1
            ]
            estimate, length = _dip(plant, trace, rows, work.offset)
            if estimate < beat:
                best, beat, steps = which, estimate, length
    return steps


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
        for step in range(steps if turned else 0):
            trace[step, 1 + i] -= turned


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
    mesh, trace, refinement = work.mesh, work.refinement.trace[: guess.size], work.refinement
    for number, row in enumerate(rows):
        start, beat = work.start, found.costs[row] * (1 - margin)
        copy_numbers(starts[row], start, len(start))
        horizon, gap = guess.horizon * plant.slowest, _RUN_GAP
        if guess.kind == Kind.DECAY:
            mesh.size[0], mesh.costates[0], gap = 0, 0.0, _DECAY_GAP
            for i in range(len(start)):
                work.offset[i] = guess.share * start[i]
            append_decay(mesh, work.offset, plant.fastest / 2, horizon, guess.size)
        else:
            if guess.kind == Kind.RUN:
                stepping = Stepping(_RUN_TOL, 0.0)
                cost, steps = run_loop(plant, feedback, refinement.integrator, start, horizon, stepping, trace, True)
                found.run_costs[row], steps = cost, steps if cost < np.inf else 0
            elif guess.kind == Kind.HINT:
                steps = _hinted(plant, work.hints[number], start, trace)
            else:
                steps = _detour(plant, feedback.context, work, horizon, trace, guess.share * beat)
            if steps < 3:
                continue
            _unwind(plant, trace, steps, start)
            while steps > _FEWEST_STEPS and lqr_value(plant.P, trace[steps - 4, 1:]) < _RUN_TAIL * trace[steps - 1, -1]:
                steps -= 1
            from_trace(mesh, trace, min(steps, 2 * (len(mesh.points) - _TAIL_INTERVALS)))
            if guess.kind != Kind.RUN:
                end = mesh.points[mesh.size[0] - 1, END]
                append_decay(mesh, end, plant.fastest / 2, _DETOUR_TAIL * plant.slowest, _TAIL_INTERVALS)
        cost = solve(plant, derivatives, lqr, mesh, refinement, start, gap, beat)
        found.confirmed[row] += abs(cost - found.costs[row]) < _SAME * cost
        if cost < beat:
            found.costs[row], found.confirmed[row] = cost, found.confirmed[row] * (cost > (1 - _SAME) * beat)
            write_record(
                plant, derivatives, mesh, refinement.interior.newton, refinement.probe, cost, found.records[row]
            )
