"""Closed-loop runs in compiled code, for the thousands that fits and verdicts need. They read the `Loop` as it is."""

from typing import NamedTuple

import numpy as np

from ttgc.kernels.integration import (
    MOST_STEPS,
    SETTLED,
    TIME,
    Integrator,
    Runs,
    Stepping,
    begin_run,
    field,
    find_step,
    is_at_rest,
    size_of,
    take_step,
)
from ttgc.kernels.plant import LoopPlant, NativeFeedback, Plant, lqr_value
from ttgc.model.loop import Loop
from ttgc.runtime.arrays import Array, zeros
from ttgc.runtime.jit import kernel
from ttgc.symbolic.machine_code import call

_DENSE_ROWS = 64  # samples that are all traced; then the gaps between rows grow in proportion to the time
_BISECTIONS = 30
_INSIDE = 1e-12
_LAG_PIECES = 6  # per time constant of a lag, in each of which the actuator is held at its mean
_LAG_OVER = 7  # time constants
_NOISE_ROWS = 4099
_SPENT = 1e-3  # a run is not at rest while more than this share of its cost is still to come
_ROUNDING = 1e-9  # of a sample time


class Signals(NamedTuple):
    """The controller's side of a run. Controls are offsets v."""

    s: Array  # the loop's state
    commands: Array  # (samples, m): the latest ones, in a ring
    actual: Array  # where lagging actuators are
    noise: Array  # (rows, d), of variance 1
    y: Array
    excesses: Array  # (3, c) at the start, the middle and the end of a step

    @staticmethod
    def empty(d: int, m: int, order: int, constraints: int, loop: Loop) -> "Signals":
        under_way = int(loop.delay / loop.sample_time) + 3 if loop.sample_time else 1
        noise = np.random.default_rng(0).standard_normal((_NOISE_ROWS if loop.noise else 0, d))
        s, commands, actual, y, excesses = zeros(order, (under_way, m), m, d + m, (3, constraints))
        return Signals(s, commands, actual, noise, y, excesses)


class Runner(NamedTuple):
    """All that a run needs beside its plant and its feedback."""

    loop: Loop
    stepping: Stepping
    integrator: Integrator
    signals: Signals

    @staticmethod
    def empty(plant: Plant, limits: LoopPlant, loop: Loop, stepping: Stepping) -> "Runner":
        m, order = limits.gain.shape
        d = len(plant.P)
        return Runner(loop, stepping, Integrator.empty(d, m), Signals.empty(d, m, order, limits.rows, loop))


@kernel(inner=True, merged=True)
def _clipped(value: float, low: float, high: float) -> float:
    """NaN stays NaN."""
    return low if value < low else high if value > high else value


@kernel(inner=True)
def _draw_in(plant: Plant, limits: LoopPlant, signals: Signals, last: Array, command: Array) -> None:
    """Hold LQR's command to the constraints on controls alone, on the line to the equilibrium input.

    With rates, the line goes to the last control.
    """
    d = len(plant.P)
    inside = 0.0
    share = 1.0
    has_rates = False
    for rate in limits.rates:
        has_rates |= rate < np.inf
    for halving in range(_BISECTIONS):
        for j in range(len(command)):
            anchor = last[j] if has_rates else 0.0
            signals.y[d + j] = anchor + share * (command[j] - anchor)
        call(limits.excesses, signals.y, signals.y, plant.context, signals.excesses[0])
        holds = True
        for row in range(limits.hard):
            holds &= signals.excesses[0, row] <= -_INSIDE
        if holds:
            inside = share
        if inside == 1:
            return
        share = inside + 0.5 ** (halving + 1)
    for j in range(len(command)):
        anchor = last[j] if has_rates else 0.0
        command[j] = anchor + inside * (command[j] - anchor)


@kernel(inner=True, merged=True)
def _sample(plant: Plant, limits: LoopPlant, feedback: NativeFeedback, runner: Runner, number: int) -> None:
    """Measure, and add a command. Whatever the feedback says, the actuators keep their bounds and rates."""
    d = len(plant.P)
    work = runner.integrator
    signals = runner.signals
    s = signals.s
    command = signals.commands[(number + 1) % len(signals.commands)]
    last = signals.commands[number % len(signals.commands)]
    for i in range(d):
        if runner.loop.noise:
            s[i] += runner.loop.noise * plant.half_widths[i] * signals.noise[number % len(signals.noise), i]
        work.x[i] = plant.equilibrium[i] + plant.scales[i] * s[i]
    if feedback.address:
        for j in range(len(last)):
            work.u[j] = plant.holding[j] + last[j]
        call(feedback.address, work.x, plant.context, feedback.context, work.u)
    for j in range(len(last)):
        v = work.u[j] - plant.holding[j]
        if not feedback.address:
            v = 0.0
            for i in range(len(s)):
                v -= limits.gain[j, i] * s[i] * feedback.context[0] / 100
        fall, rise = limits.falls[j] * runner.loop.sample_time, limits.rises[j] * runner.loop.sample_time
        command[j] = _clipped(_clipped(v, last[j] - fall, last[j] + rise), plant.low[j], plant.high[j])
    if limits.hard and not feedback.address:
        _draw_in(plant, limits, signals, last, command)
    for j in range(len(last)):
        for k in range(len(last)):
            work.state[d] += (command[j] - last[j]) * limits.change[j, k] * (command[k] - last[k])


@kernel(inner=True, merged=True)
def _watch(plant: Plant, limits: LoopPlant, work: Integrator, signals: Signals, peaks: Array, brief: int) -> None:
    """Raise the `peaks` by the step to `trial`: the top of the parabola through its start, middle and end.

    The first `brief` rows count only at its start, since the control in `signals.y` holds no longer.
    """
    for point in range(3):
        share = point / 2
        for i in range(len(work.bend)):
            signals.y[i] = work.state[i] + share * (work.trial[i] - work.state[i] + (1 - share) * work.bend[i])
        call(limits.excesses, signals.y, signals.y, plant.context, signals.excesses[point])
    for row in range(limits.rows):
        first, middle, last = signals.excesses[0, row], signals.excesses[1, row], signals.excesses[2, row]
        top = max(first, middle, last)
        bend = 2 * middle - first - last
        if row >= limits.hard and bend > abs(last - first) / 2 + 1e-300:
            top = middle + (last - first) ** 2 / (8 * bend)
        peaks[row] = max(peaks[row], first if row < brief else top) if first + middle + last < np.inf else np.inf


@kernel(inner=True, merged=True)
def _hold(
    plant: Plant, limits: LoopPlant, feedback: NativeFeedback, runner: Runner, command: Array, time: float, peaks: Array
) -> bool:
    """Let a command act for some time. False if the run has diverged."""
    d = len(plant.P)
    loop = runner.loop
    work = runner.integrator
    signals = runner.signals
    left = time
    for _ in range(MOST_STEPS):
        if left <= _ROUNDING * loop.sample_time:
            return True
        is_moving = time - left < _LAG_OVER * loop.lag
        piece = min(left, loop.lag / _LAG_PIECES) if is_moving else left
        fading = -np.expm1(-piece / loop.lag) * loop.lag / piece if is_moving else 0.0
        for j in range(len(command)):
            v = command[j] + fading * (signals.actual[j] - command[j])
            work.y[d + j] = signals.y[d + j] = v * loop.gain if j == loop.actuator else v
        field(plant, feedback, work, work.state, work.first_rates, True)
        if loop.discrete:
            h = piece
            for i in range(d + 1):
                work.trial[i] = work.state[i] + work.first_rates[i]
        else:
            h = find_step(plant, feedback, work, piece, runner.stepping, True)
        if not h:
            return False
        if limits.rows:
            _watch(plant, limits, work, signals, peaks, limits.rows if loop.discrete else 0)
        if not take_step(plant, work, h):
            return False
        remaining = np.exp(-h / loop.lag) if is_moving else 0.0
        for j in range(len(command)):
            signals.actual[j] = command[j] + remaining * (signals.actual[j] - command[j])
        left -= h
    return False


@kernel(inner=True, merged=True)
def _sampled_move(
    plant: Plant, limits: LoopPlant, feedback: NativeFeedback, runner: Runner, number: int, peaks: Array
) -> bool:
    """From a sample to the next. Under a delay an older command acts first."""
    loop = runner.loop
    commands = runner.signals.commands
    late = int(loop.delay / loop.sample_time + _ROUNDING)  # whole samples
    time = loop.delay - late * loop.sample_time
    for age in (late + 1, late):
        if not _hold(plant, limits, feedback, runner, commands[max(number + 1 - age, 0) % len(commands)], time, peaks):
            return False
        time = loop.sample_time - time
    return True


@kernel(inner=True, merged=True)
def _continuous_move(
    plant: Plant, limits: LoopPlant, feedback: NativeFeedback, runner: Runner, left: float, peaks: Array
) -> bool:
    """One step."""
    d = len(plant.P)
    work = runner.integrator
    for j in range(d, len(work.y)):
        runner.signals.y[j] = work.y[j]
    h = find_step(plant, feedback, work, left, runner.stepping, False)
    if h and limits.rows:
        _watch(plant, limits, work, runner.signals, peaks, limits.direct)
    return h > 0 and take_step(plant, work, h)


@kernel(inner=True)
def run_once(
    plant: Plant,
    limits: LoopPlant,
    feedback: NativeFeedback,
    runner: Runner,
    start: Array,
    end: float,
    budget: float,
    runs: Runs,
    k: int,
) -> None:
    """Run k, from the loop's state `start` to the time `end`. LQR's value stands for the cost after it.

    A run that has cost more than its `budget` is given up.
    """
    d = len(plant.P)
    work = runner.integrator
    signals = runner.signals
    s = signals.s
    trace = runs.traces[k]
    hold = runner.loop.sample_time
    begin_run(plant, work, start)
    for j in range(len(signals.actual)):
        signals.actual[j] = signals.commands[0, j] = start[d + j] if len(s) > d else 0.0
    runs.peaks[k] = -np.inf
    runs.costs[k] = runs.offsets[k] = runs.spent[k] = np.inf
    runs.lengths[k] = due = 0
    for number in range(int(end / hold) + 2 if hold else MOST_STEPS):
        t = number * hold if hold else work.clock[TIME]
        for i in range(len(s)):
            s[i] = work.state[i] if i < d else signals.commands[number % len(signals.commands), i - d]
        size = size_of(plant, s)
        spent = work.state[d]
        value = lqr_value(limits.P, s)
        if t >= end or (is_at_rest(work, size, runner.stepping) and value <= _SPENT * spent and not runner.loop.noise):
            runs.offsets[k] = size
            runs.spent[k] = spent
            settled = size <= SETTLED or value < SETTLED**2 * plant.least_value
            runs.costs[k] = spent + value if settled else np.inf
        row = runs.lengths[k]
        is_traced = number >= due and row < len(trace)
        if is_traced:
            trace[row, 0] = t
            trace[row, -1] = spent
            for i in range(len(s)):
                trace[row, 1 + i] = s[i] + (work.turned[i] if i < d else 0.0)
            runs.lengths[k] += 1
            due = number + 1 + (number // _DENSE_ROWS if hold else 0)
        control = work.y[d:]
        if hold:
            _sample(plant, limits, feedback, runner, number)
            control = signals.commands[(number + 1) % len(signals.commands)]
        else:
            field(plant, feedback, work, work.state, work.first_rates, False)
        if is_traced:
            for j in range(len(control)):
                trace[row, 1 + len(s) + j] = control[j]
        if runs.offsets[k] < np.inf or spent > budget:
            return
        if hold:
            goes_on = _sampled_move(plant, limits, feedback, runner, number, runs.peaks[k])
        else:
            goes_on = _continuous_move(plant, limits, feedback, runner, end - t + 1e-12 * end, runs.peaks[k])
        if not goes_on:
            return


@kernel(lean=True)
def run_all(
    plant: Plant,
    limits: LoopPlant,
    feedback: NativeFeedback,
    runner: Runner,
    starts: Array,
    ends: Array,
    budgets: Array,
    runs: Runs,
) -> None:
    for k in range(len(starts)):
        run_once(plant, limits, feedback, runner, starts[k], ends[k], budgets[k], runs, k)
