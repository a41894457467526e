"""Closed-loop runs in compiled code, for the thousands that fits and verdicts need.

The method is ROS34PW2 of Rang and Angermann (2005): linearly implicit, L-stable, and of order three with any
approximation of the Jacobian. So stiff loops take no more steps than others, and one Jacobian serves many steps.

A step's own error estimate is blind to whatever lies between its stages. So f and L are also probed along the step, at
points so close that no feature as wide as `NARROWEST` fits between them.
"""

from typing import NamedTuple

import numpy as np

from ttgc.arrays import Array, Indices, zeros
from ttgc.jit import kernel
from ttgc.kernels.matrices import clear, dot, reduce_rows
from ttgc.kernels.plant import NativeFeedback, Plant, lqr_value
from ttgc.symbolic.machine_code import call
from ttgc.tt.compiled import padded

SETTLED = 0.01  # a run has settled if it ends within this share of each half-width of the equilibrium
NARROWEST = 0.01  # a feature of f or L is sure to be seen if crossing it moves a state by this share of its range
_FEWEST_PROBES, _MOST_PROBES = 4, 2000  # in one step
_PROBED = 20.0  # in half-widths; further out a run is nearly always lost, and probes would take most of its time
_ESCAPE = 1e4  # a run has diverged when it is this many times further out than both the domain and its start
_MOST_STEPS = 20_000
_JACOBIAN_AGE = 8  # steps, or as many as there are states: a Jacobian costs that many evaluations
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
_SHIFTS, _WEIGHTS, _ERRORS = _ALPHAS @ _INVERSE, _THIRD_ORDER @ _INVERSE, (_THIRD_ORDER - _SECOND_ORDER) @ _INVERSE


class Runs(NamedTuple):
    """Row k of a trace is [t | z | v | cost so far] after k steps, with angles unwrapped.

    A run has `lengths` such rows, if they fit.
    """

    costs: Array  # (N,), infinite where the run did not settle
    traces: Array  # (N, rows, d + m + 2)
    lengths: Indices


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

    @staticmethod
    def empty(d: int, m: int) -> "Integrator":
        n = d + 1
        return Integrator(*zeros(d, m, d + m, n, n, n, n, (4, n), (n, d), (n, padded(2 * n)), d, d, (3, n), n))


class Stepping(NamedTuple):
    tol: float
    hold: float = 0.0  # the sample time; 0 for a control that is continuous in time


def run_loops(
    plant: Plant, feedback: NativeFeedback, starts: Array, ends: Array, stepping: Stepping, rows: int
) -> Runs:
    """Runs from `starts` (N, d) to the times `ends`, with the controls clipped. LQR's value stands for the rest."""
    work = Integrator.empty(len(plant.P), len(plant.low))
    z = np.ascontiguousarray((starts - plant.equilibrium) / plant.scales)
    runs = Runs(np.empty(len(z)), np.zeros((len(z), rows, len(work.y) + 2)), np.zeros(len(z), np.int64))
    _run_all(plant, feedback, work, z, np.array(ends, dtype=float), stepping, runs)
    return runs


@kernel(inner=True, merged=True)
def _field(plant: Plant, feedback: NativeFeedback, work: Integrator, state: Array, rates: Array, held: bool) -> None:
    """With `held`, the control stays as it is in `work.y`."""
    d, x, u, y = len(plant.P), work.x, work.u, work.y
    for i in range(d):
        y[i], x[i] = state[i], plant.equilibrium[i] + plant.scales[i] * state[i]
    if feedback.address and not held:
        call(feedback.address, x, plant.context, feedback.context, u)
    for j in range(0 if held else len(u)):
        v = u[j] - plant.holding[j] if feedback.address else 0.0
        for i in range(0 if feedback.address else d):
            v -= 0.01 * feedback.context[0] * plant.gain[j, i] * (y[i] - whole_turns(plant.turns[i], y[i]))
        y[d + j] = plant.low[j] if v < plant.low[j] else plant.high[j] if v > plant.high[j] else v  # NaN stays NaN
    call(plant.rates, y, y, plant.context, rates)


@kernel(inner=True, merged=True)
def whole_turns(turn: float, angle: float) -> float:
    return turn * np.floor(angle / turn + 0.5) if turn else 0.0


@kernel(inner=True, merged=True)
def _wrap(plant: Plant, work: Integrator) -> None:
    for i in range(len(plant.P)):
        turns = whole_turns(plant.turns[i], work.state[i])
        work.state[i] -= turns
        work.turned[i] += turns


@kernel(inner=True, merged=True)
def _size(plant: Plant, z: Array) -> float:
    """In half-widths of the domain."""
    size = 0.0
    for i in range(len(plant.P)):
        size = max(size, abs(z[i]) / plant.half_widths[i])
    return size


@kernel(inner=True, merged=True)
def _differentiate(plant: Plant, feedback: NativeFeedback, work: Integrator, held: bool) -> None:
    d, trial = len(plant.P), work.trial
    size = 1e-7 * max(_size(plant, work.state), 1e-2)
    for i in range(d):
        for j in range(d):
            trial[j] = work.state[j]
        trial[i] += size * plant.half_widths[i]
        _field(plant, feedback, work, trial, work.rates, held)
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
            _field(plant, feedback, work, trial, rates, held)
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
        _size(plant, error) / size,
        np.sqrt(abs(lqr_value(plant.P, error)) / (value + 1e-3 * spent)),
        abs(error[-1]) / (spent + value),
    )


@kernel(inner=True)
def run_loop(
    plant: Plant,
    feedback: NativeFeedback,
    work: Integrator,
    start: Array,
    end: float,
    stepping: Stepping,
    trace: Array,
    must_fit: bool,
) -> tuple[float, int]:
    """The cost, and the number of rows of the whole trace.

    The error of a step is held to `tol` of the state's size, both in half-widths and in the norm of LQR's value. Once
    the state is far smaller than it has been, it adds little to the cost, and the steps may be rougher.
    """
    d, state, trial, rates = len(plant.P), work.state, work.trial, work.rates
    for i in range(d):
        state[i], work.turned[i] = start[i], 0.0
    state[d], (tol, hold), oldest = 0.0, stepping, max(_JACOBIAN_AGE, d)
    _wrap(plant, work)
    largest, first_value = _size(plant, state), lqr_value(plant.P, state)
    escape, t, h, inverted = _ESCAPE * max(1.0, largest), 0.0, 0.1 * plant.fastest, 0.0
    age, rows, moved, sampled, samples = oldest, 0, True, hold > 0, 0
    for _ in range(_MOST_STEPS + int(2 * end / hold if sampled else 0)):
        if moved:
            due = t >= (samples - 1e-6) * hold
            _field(plant, feedback, work, state, work.first_rates, not due)
            samples += due
            if rows < len(trace):
                trace[rows, 0], trace[rows, -1] = t, state[d]
                for i in range(len(work.y)):
                    trace[rows, 1 + i] = work.y[i] + (work.turned[i] if i < d else 0.0)
            elif must_fit:
                break
            rows += 1
            if t >= end or _size(plant, state) < _AT_REST * min(largest, 1.0):
                return (state[d] + lqr_value(plant.P, state) if _size(plant, state) <= SETTLED else np.inf), rows
        if age >= oldest:
            _differentiate(plant, feedback, work, sampled)
            age, inverted = 0, 0.0
        h = min(h, end - t + 1e-12 * end)
        if sampled:  # equal steps to the next sample
            h = (samples * hold - t) / np.ceil((samples * hold - t) / h - 1e-6)
        if abs(h - inverted) > 1e-7 * h:
            _invert(work, h)
            inverted = h
        _step(plant, feedback, work, h, sampled)
        size = _size(plant, state) + 0.03 * min(largest, 1.0) + 1e-7
        value = min(lqr_value(plant.P, state), first_value + state[d])
        spent = state[d] + 1e-3 * first_value + 1e-300
        error = _relative(plant, rates, size, value, spent)
        probes = _probes_needed(plant, work, h) if error <= tol and size < _PROBED else 0
        if probes > 1:
            _probe(plant, work, h, max(probes, _FEWEST_PROBES))
            error = max(error, _relative(plant, work.unseen, size, value, spent))
        moved = error <= tol and abs(trial[d]) < np.inf
        if moved:
            for i in range(d + 1):
                state[i] = trial[i]
            _wrap(plant, work)
            t, age, largest = t + h, age + 1, max(largest, _size(plant, state))
            factor = min(5.0, 0.85 * (tol / (error + 1e-300)) ** (1 / 3))
            h *= 1.0 if 0.95 < factor < 1.2 else factor  # the same step needs no new inverse
        else:
            h *= max(0.2, 0.8 * (tol / error) ** (1 / 3)) if tol < error < np.inf else 0.2
            age = oldest if age >= oldest // _JACOBIAN_AGE else age
        if largest > escape or h < 1e-13 * (t + plant.fastest):
            break
    return np.inf, rows


@kernel(lean=True)
def _run_all(
    plant: Plant, feedback: NativeFeedback, work: Integrator, starts: Array, ends: Array, stepping: Stepping, runs: Runs
) -> None:
    for k in range(len(starts)):
        runs.costs[k], runs.lengths[k] = run_loop(
            plant, feedback, work, starts[k], ends[k], stepping, runs.traces[k], False
        )
