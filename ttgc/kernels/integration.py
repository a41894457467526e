"""The integrator of compiled runs.

The method is ROS34PW2 of Rang and Angermann (2005): linearly implicit, L-stable, and of order three with any
approximation of the Jacobian. So stiff loops take no more steps than others, and one Jacobian serves many steps.

A step's own error estimate is blind to whatever lies between its stages. So f and L are also probed along the step, at
points so close that no feature as wide as `NARROWEST` fits between them.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ttgc.kernels.matrices import clear, dot, reduce_rows
from ttgc.kernels.plant import NativeFeedback, Plant, lqr_value
from ttgc.runtime.arrays import Array, Indices, zeros
from ttgc.runtime.jit import kernel
from ttgc.symbolic.machine_code import call, call_feedback
from ttgc.tt.compiled import padded

SETTLED = 0.01  # a run has settled if it ends within this share of each half-width of the equilibrium
NARROWEST = 0.01  # a feature of f or L is sure to be seen if crossing it moves a state by this share of its range
_FEWEST_PROBES, _MOST_PROBES = 4, 2000  # in one step
_PROBED = 20.0  # in half-widths; further out a run is nearly always lost, and probes would take most of its time
_ESCAPE = 1e4  # a run has diverged when it is this many times further out than both the domain and its start
_JACOBIAN_AGE = 8  # steps, or as many as there are states: a Jacobian costs that many evaluations
_DRIVEN = 0.03  # in half-widths; a driven run is taken to move at least so far
_AT_REST = 1e-7  # in half-widths; a run that has come this near has no need to go on

_GAMMA = 0.435866521508459
_ALPHAS = np.array(
    [[0, 0, 0, 0], [2 * _GAMMA, 0, 0, 0], [0.84457060015369423, -0.11299064236484185, 0, 0], [0, 0, 1, 0]]
)
_GAMMAS = _GAMMA * np.eye(4) + [
    [0, 0, 0, 0],
    [-2 * _GAMMA, 0, 0, 0],
    [-0.90338057013044082, 0.054180672388095326, 0, 0],
    [0.24212380706095346, -1.2232505839045147, 0.54526025533510214, 0],
]
_THIRD_ORDER = np.array([0.24212380706095346, -1.2232505839045147, 1.5452602553351020, _GAMMA])
_SECOND_ORDER = np.array([0.37810903145369372, -0.096042292212423178, 0.5, _GAMMA / 2])
# The same method in the stages U = Gamma k, which need no product with the Jacobian.
_INVERSE = np.linalg.inv(_GAMMAS)
_STAGE_TIMES = _ALPHAS.sum(axis=1)
_SHIFTS, _WEIGHTS, _ERRORS = _ALPHAS @ _INVERSE, _THIRD_ORDER @ _INVERSE, (_THIRD_ORDER - _SECOND_ORDER) @ _INVERSE


class Runs(NamedTuple):
    """Row k of a trace is [t | the loop's state | v | cost so far], with angles unwrapped.

    A run has `lengths` such rows, if they fit: one for each step, or for each sample that is traced.
    """

    costs: Array  # (N,), infinite where the run did not settle
    traces: Array  # (N, rows, order + m + 2)
    lengths: Indices
    peaks: Array  # (N, c): the largest excess of each constraint
    offsets: Array  # (N,): how far from the equilibrium the run ended, in half-widths; infinite if it diverged
    spent: Array  # (N,): its cost until then

    @staticmethod
    def empty(count: int, rows: int, width: int, constraints: int) -> "Runs":
        costs, traces, peaks, offsets, spent = zeros(count, (count, rows, width), (count, constraints), count, count)
        return Runs(costs, traces, np.zeros(count, np.int64), peaks, offsets, spent)

    @staticmethod
    def join(parts: Sequence["Runs"]) -> "Runs":
        return Runs._make(map(np.concatenate, zip(*parts)))

    @property
    def excesses(self) -> Array:
        """The worst of each run; -1 without constraints."""
        return np.asarray(self.peaks.max(axis=1, initial=-1.0))


class Integrator(NamedTuple):
    x: Array  # (d,) in the user's units
    u: Array
    y: Array  # [z | v]
    state: Array  # [z | cost]
    trial: Array
    rates: Array
    first_rates: Array
    stages: Array  # (4, d + 1)
    jacobian: Array  # (d + 1, d)
    system: Array  # [I / (gamma h) - J | I], and then its reduction
    turned: Array  # (d,) the whole turns that have been taken off the angles
    bend: Array  # (d,) a step follows the arc state + s (trial - state) + s (1 - s) bend, for s from 0 to 1
    anchors: Array  # (3, d + 1) the rates at that arc's start, middle and end
    unseen: Array  # (d + 1,) what the rates between the anchors could add to the step
    command: Array  # (m,) a held control's offset
    behind: Array  # (m,) how far lagging actuators are from it, at the start of the step
    nothing: Array
    clock: Array  # the numbers that a run carries from step to step, at the places below

    @staticmethod
    def empty(d: int, m: int) -> "Integrator":
        n = d + 1
        step = zeros(d, m, d + m, n, n, n, n, (4, n), (n, d), (n, padded(2 * n)))
        return Integrator(*step, *zeros(d, d, (3, n), n, m, m, 0, _CLOCK))


TIME, LAG, _STEP, _INVERTED, _AGE, LARGEST, _FIRST_VALUE, _ESCAPED, _CLOCK = range(9)


class Stepping(NamedTuple):
    tol: float
    rest: float = 0.0  # a run ends when it is this near the equilibrium, in half-widths; at least _AT_REST
    probing: bool = True  # a mere guess may step over a narrow feature


@kernel(inner=True, merged=True)
def lqr_control(plant: Plant, feedback: NativeFeedback, gain: Array, s: Array) -> float:
    """The offset of one control, whose row of the gain this is, at the loop's state s."""
    v = 0.0
    for i in range(len(gain)):
        v -= gain[i] * (s[i] - whole_turns(plant.turns[i], s[i]) if i < len(plant.P) else s[i])
    return v * feedback.context[0] / 100  # type: ignore[no-any-return]


@kernel(inner=True, merged=True)
def clipped(value: float, low: float, high: float) -> float:
    """NaN stays NaN."""
    return low if value < low else high if value > high else value


@kernel(inner=True, merged=True)
def actuate(work: Integrator, time: float) -> None:
    """`work.y` gets the held control that acts so long after the start of the step."""
    left = np.exp(-time / work.clock[LAG]) if work.clock[LAG] else 0.0
    for j in range(len(work.command)):
        work.y[len(work.x) + j] = work.command[j] + left * work.behind[j]


@kernel(inner=True, merged=True)
def field(plant: Plant, feedback: NativeFeedback, work: Integrator, state: Array, rates: Array, held: bool) -> None:
    """With `held`, the control stays as it is in `work.y`."""
    d, x, u, y = len(plant.P), work.x, work.u, work.y
    for i in range(d):
        y[i], x[i] = state[i], plant.equilibrium[i] + plant.scales[i] * state[i]
    if feedback.address and not held:
        call_feedback(feedback.address, feedback.context, work.nothing, x, plant.context, work.nothing, u)
    for j in range(0 if held else len(u)):
        v = u[j] - plant.holding[j] if feedback.address else lqr_control(plant, feedback, plant.gain[j], y)
        y[d + j] = clipped(v, plant.low[j], plant.high[j])
    call(plant.rates, y, y, plant.context, rates)


@kernel(inner=True, merged=True)
def whole_turns(turn: float, angle: float) -> float:
    return turn * np.floor(angle / turn + 0.5) if turn else 0.0


@kernel(inner=True, merged=True)
def wrap_angles(plant: Plant, work: Integrator) -> None:
    for i in range(len(plant.P)):
        turns = whole_turns(plant.turns[i], work.state[i])
        work.state[i] -= turns
        work.turned[i] += turns


@kernel(inner=True, merged=True)
def size_of(plant: Plant, z: Array) -> float:
    """In half-widths of the domain."""
    size = 0.0
    for i in range(len(plant.P)):
        size = max(size, abs(z[i]) / plant.half_widths[i])
    return size


@kernel(inner=True, merged=True)
def _differentiate(plant: Plant, feedback: NativeFeedback, work: Integrator, held: bool) -> None:
    d, trial = len(plant.P), work.trial
    size = 1e-7 * max(size_of(plant, work.state), 1e-2)
    for i in range(d):
        for j in range(d):
            trial[j] = work.state[j]
        trial[i] += size * plant.half_widths[i]
        field(plant, feedback, work, trial, work.rates, held)
        for j in range(d + 1):
            slope = (work.rates[j] - work.first_rates[j]) / (size * plant.half_widths[i])
            work.jacobian[j, i] = slope if abs(slope) < np.inf else 0.0


@kernel(inner=True, merged=True)
def _invert(work: Integrator, h: float) -> None:
    system, n = work.system, len(work.state)
    clear(system)
    for i in range(n):
        for j in range(n - 1):
            system[i, j] = -work.jacobian[i, j]
        system[i, i] += 1 / (_GAMMA * h)
        system[i, n + i] = 1.0
    reduce_rows(system, n)


@kernel(inner=True, merged=True)
def _step(plant: Plant, feedback: NativeFeedback, work: Integrator, h: float, held: bool) -> None:
    """Leaves the new state in `trial`, and its estimated error in `rates`."""
    n, stages, trial, rates, system = len(work.state), work.stages, work.trial, work.rates, work.system
    for s in range(4):
        for i in range(n):
            trial[i], rates[i] = work.state[i], work.first_rates[i]
            for earlier in range(s):
                trial[i] += _SHIFTS[s, earlier] * stages[earlier, i]
        if s:
            if work.clock[LAG]:
                actuate(work, _STAGE_TIMES[s] * h)
            field(plant, feedback, work, trial, rates, held)
        for earlier in range(s):
            for i in range(n):
                rates[i] -= _INVERSE[s, earlier] / h * stages[earlier, i]
        for i in range(n):
            stages[s, i] = dot(system, i * system.shape[1] + n, rates, n)
    for i in range(n):
        trial[i], rates[i] = work.state[i], 0.0
        for s in range(4):
            trial[i] += _WEIGHTS[s] * stages[s, i]
            rates[i] += _ERRORS[s] * stages[s, i]


@kernel(inner=True, merged=True)
def probe_spacing(half_width: float, z: float) -> float:
    """How far a state may move from one probe to the next. Beyond the domain that grows with its offset z."""
    return NARROWEST * max(half_width, abs(z) / 2)


@kernel(inner=True, merged=True)
def _probes_needed(plant: Plant, work: Integrator, h: float) -> int:
    """For the step to `trial`, whose `bend` this sets."""
    d = len(plant.P)
    for i in range(d):
        work.unseen[i] = h * work.first_rates[i] - (work.trial[i] - work.state[i])
    needed = 0.0
    for i in range(d):
        # The step's own inverse damps the stiff modes, whose first rates say nothing about the arc.
        work.bend[i] = dot(work.system, i * work.system.shape[1] + d + 1, work.unseen, d) / (_GAMMA * h)
        speed = abs(work.trial[i] - work.state[i]) + abs(work.bend[i])
        needed = max(needed, speed / probe_spacing(plant.half_widths[i], work.state[i]))
    return int(min(needed, _MOST_PROBES)) + 1


@kernel(inner=True, merged=True)
def _rates_on_arc(plant: Plant, work: Integrator, s: float, rates: Array) -> None:
    """The control stays as the last stage left it, since a feedback takes far longer than the rates."""
    for i in range(len(work.bend)):
        work.y[i] = work.state[i] + s * (work.trial[i] - work.state[i] + (1 - s) * work.bend[i])
    call(plant.rates, work.y, work.y, plant.context, rates)


@kernel(inner=True, merged=True)
def _probe(plant: Plant, work: Integrator, h: float, count: int) -> None:
    """`unseen` becomes the integral over the step of the rates' distance from the parabola through `anchors`."""
    anchors = work.anchors
    for k in range(3):
        _rates_on_arc(plant, work, k / 2, anchors[k])
    for i in range(len(work.unseen)):
        work.unseen[i] = 0.0
    for k in range(1, count):
        s = k / count
        _rates_on_arc(plant, work, s, work.rates)
        first, middle, last = (1 - s) * (1 - 2 * s), 4 * s * (1 - s), s * (2 * s - 1)
        for i in range(len(work.unseen)):
            smooth = first * anchors[0, i] + middle * anchors[1, i] + last * anchors[2, i]
            work.unseen[i] += h / count * abs(work.rates[i] - smooth)


@kernel(inner=True, merged=True)
def _relative(plant: Plant, error: Array, size: float, value: float, spent: float) -> float:
    """An `error` of [z | cost] as a share of the state's `size`, of LQR's `value` there, and of the whole cost."""
    return max(
        size_of(plant, error) / size,
        np.sqrt(abs(lqr_value(plant.P, error)) / (value + 1e-3 * spent)),
        abs(error[-1]) / (spent + value),
    )


@kernel(inner=True)
def begin_run(plant: Plant, work: Integrator, start: Array) -> None:
    d = len(plant.P)
    for i in range(d):
        work.state[i] = start[i]
        work.turned[i] = 0.0
    work.state[d] = 0.0
    wrap_angles(plant, work)
    clock = work.clock
    clock[TIME] = clock[_INVERTED] = 0.0
    clock[_STEP] = 0.1 * plant.fastest
    clock[_AGE] = np.inf
    clock[LARGEST] = size_of(plant, work.state)
    clock[_FIRST_VALUE] = lqr_value(plant.P, work.state)
    clock[_ESCAPED] = _ESCAPE * max(1.0, clock[LARGEST])


@kernel(inner=True)
def expect_motion(plant: Plant, work: Integrator) -> None:
    """Errors are measured by the start. That says little in a run that is driven by signals, noise or another plant."""
    clock = work.clock
    least = 0.0
    for i in range(len(plant.P)):
        least += plant.P[i, i] * (_DRIVEN * plant.half_widths[i]) ** 2
    clock[LARGEST] = max(clock[LARGEST], size_of(plant, work.state), _DRIVEN)
    clock[_FIRST_VALUE] = max(clock[_FIRST_VALUE], lqr_value(plant.P, work.state), least)
    clock[_ESCAPED] = max(clock[_ESCAPED], _ESCAPE * clock[LARGEST])


@kernel(inner=True)
def find_step(
    plant: Plant, feedback: NativeFeedback, work: Integrator, left: float, stepping: Stepping, held: bool
) -> float:
    """Leaves the end of an accurate step from `first_rates` in `trial`, and returns its length; 0 if there is none.

    The error is held to `tol` of the state's size, both in half-widths and in the norm of LQR's value. Once the state
    is far smaller than it has been, it adds little to the cost, and the steps may be rougher.
    """
    d = len(plant.P)
    clock = work.clock
    tol = stepping.tol
    oldest = max(_JACOBIAN_AGE, d)
    size = size_of(plant, work.state) + 0.03 * min(clock[LARGEST], 1.0) + 1e-7
    value = min(lqr_value(plant.P, work.state), clock[_FIRST_VALUE] + work.state[d])
    spent = work.state[d] + 1e-3 * clock[_FIRST_VALUE] + 1e-300
    while clock[_STEP] >= 1e-13 * (clock[TIME] + plant.fastest):
        if clock[_AGE] >= oldest:
            if clock[LAG]:
                actuate(work, 0.0)
            _differentiate(plant, feedback, work, held)
            clock[_AGE] = clock[_INVERTED] = 0.0
        h = left / np.ceil(left / clock[_STEP] - 1e-6) if held and left > clock[_STEP] else min(clock[_STEP], left)
        if abs(h - clock[_INVERTED]) > 1e-7 * h:
            _invert(work, h)
            clock[_INVERTED] = h
        _step(plant, feedback, work, h, held)
        error = _relative(plant, work.rates, size, value, spent)
        probes = _probes_needed(plant, work, h) if error <= tol and stepping.probing else 0
        if probes > 1 and size < _PROBED:
            _probe(plant, work, h, max(probes, _FEWEST_PROBES))
            error = max(error, _relative(plant, work.unseen, size, value, spent))
        if error <= tol and abs(work.trial[d]) < np.inf:
            factor = min(5.0, 0.85 * (tol / (error + 1e-300)) ** (1 / 3))
            proposed = h if 0.95 < factor < 1.2 else h * factor  # the same step needs no new inverse
            clock[_STEP] = max(proposed, clock[_STEP]) if factor > 1 else proposed
            return h
        clock[_STEP] = h * (max(0.2, 0.8 * (tol / error) ** (1 / 3)) if tol < error < np.inf else 0.2)
        if clock[_AGE] >= oldest // _JACOBIAN_AGE:
            clock[_AGE] = oldest
    return 0.0


@kernel(inner=True, merged=True)
def take_step(plant: Plant, work: Integrator, h: float) -> bool:
    """Move to `trial`. False if the run has diverged."""
    clock = work.clock
    for i in range(len(work.state)):
        work.state[i] = work.trial[i]
    wrap_angles(plant, work)
    clock[TIME] += h
    clock[_AGE] += 1
    clock[LARGEST] = max(clock[LARGEST], size_of(plant, work.state))
    return clock[LARGEST] <= clock[_ESCAPED] and abs(work.state[-1]) < np.inf  # type: ignore[no-any-return]


@kernel(inner=True, merged=True)
def is_at_rest(work: Integrator, size: float, stepping: Stepping) -> bool:
    return size <= max(stepping.rest, _AT_REST) * min(work.clock[LARGEST], 1.0)


@kernel(inner=True)
def run_loop(
    plant: Plant,
    feedback: NativeFeedback,
    work: Integrator,
    start: Array,
    end: float,
    stepping: Stepping,
    reach: float,
    trace: Array,
) -> tuple[float, int]:
    """A run in the ideal loop, as a guess for a path: its cost, if it fits into `trace`, and its rows.

    It is given up `reach` times as far out as both the domain and its start, if LQR's value has grown to match.
    """
    d = len(plant.P)
    begin_run(plant, work, start)
    farthest = reach * max(work.clock[LARGEST], 1.0)
    for row in range(len(trace)):
        field(plant, feedback, work, work.state, work.first_rates, False)
        t = trace[row, 0] = work.clock[TIME]
        trace[row, -1] = work.state[d]
        for i in range(len(work.y)):
            trace[row, 1 + i] = work.y[i] + (work.turned[i] if i < d else 0.0)
        size = size_of(plant, work.state)
        if t >= end or is_at_rest(work, size, stepping):
            return (work.state[d] + lqr_value(plant.P, work.state) if size <= SETTLED else np.inf), row + 1
        if size > farthest and lqr_value(plant.P, work.state) > reach * work.clock[_FIRST_VALUE]:
            return np.inf, row + 1
        h = find_step(plant, feedback, work, end - t + 1e-12 * end, stepping, False)
        if not (h and take_step(plant, work, h)):
            return np.inf, row + 1
    return np.inf, len(trace)
