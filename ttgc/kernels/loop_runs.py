"""The closed-loop simulator's kernel. Fits, verdicts, margins, `simulate` and shooting's guesses all run it.

A run goes from event to event: the signals change, a sample is taken, a command arrives, or a time is asked for.
States and controls are offsets from the equilibrium at the signals' present values.
"""

import numpy as np

from ttgc.kernels.integration import (
    LAG,
    SETTLED,
    TIME,
    Runs,
    actuate,
    begin_run,
    clipped,
    expect_motion,
    field,
    find_step,
    is_at_rest,
    lqr_control,
    size_of,
    take_step,
    wrap_angles,
)
from ttgc.kernels.plant import LoopPlant, NativeFeedback, Plant, lqr_value
from ttgc.kernels.runner import ARRIVED, DUE, LOGGED, PAUSED, ROW, SENT, STOP, Runner, Side
from ttgc.runtime.arrays import Array
from ttgc.runtime.jit import kernel
from ttgc.symbolic.machine_code import call, call_feedback

__all__ = ["ROUNDING", "Runner", "run_all"]

ROUNDING = 1e-9  # of a sample time
_MOST_STEPS = 20_000  # from one sample to the next, or in a continuous run
_DENSE_ROWS = 64  # samples that are all traced; then the gaps between rows grow in proportion to the time
_BISECTIONS = 30
_INSIDE = 1e-12
_SPENT = 1e-3  # a run is not at rest while more than this share of its cost is still to come


@kernel(inner=True, merged=True)
def _begin(plant: Plant, runner: Runner, start: Array) -> None:
    d = len(plant.P)
    work = runner.integrator
    side = runner.side
    begin_run(plant, work, start)
    work.clock[LAG] = runner.loop.lag
    for j in range(len(work.command)):
        side.commands[0, j] = start[d + j] if len(start) > d else 0.0
        work.behind[j] = 0.0
    for cleared in (side.memory, side.moved):
        for i in range(len(cleared)):
            cleared[i] = 0.0
    for i in range(len(runner.counts)):
        runner.counts[i] = 0
    if runner.is_whole:
        expect_motion(plant, work)


@kernel(inner=True, merged=True)
def _follow_signals(plant: Plant, runner: Runner, row: int) -> None:
    """The plant's arrays are views of the present row, so it changes with it. Offsets move with the equilibrium."""
    d = len(plant.P)
    work = runner.integrator
    side = runner.side
    given = runner.signals.rows[row]
    for i in range(len(side.moved) if row else 0):
        shift = (given[i] - runner.signals.present[i]) / (plant.scales[i] if i < d else 1.0)
        side.moved[i] += shift
        if i < d:
            work.state[i] -= shift
        else:
            for slot in range(len(side.commands)):
                side.commands[slot, i - d] -= shift
    for i in range(len(given)):
        runner.signals.present[i] = given[i]
    wrap_angles(plant, work)
    expect_motion(plant, work)


@kernel(inner=True)
def _draw_in(plant: Plant, limits: LoopPlant, side: Side, last: Array, command: Array) -> None:
    """Hold LQR's command to the constraints on controls alone, on the line to the equilibrium input.

    With rates, the line goes to the last control.
    """
    d = len(plant.P)
    inside = 0.0
    share = 1.0
    has_rates = False
    for j in range(len(command)):
        has_rates |= min(limits.falls[j], limits.rises[j]) < np.inf
    for halving in range(_BISECTIONS):
        for j in range(len(command)):
            anchor = last[j] if has_rates else 0.0
            side.y[d + j] = anchor + share * (command[j] - anchor)
        call(limits.excesses, side.y, side.y, plant.context, side.excesses[0])
        holds = True
        for row in range(limits.hard):
            holds &= side.excesses[0, row] <= -_INSIDE
        if holds:
            inside = share
        if inside == 1:
            return
        share = inside + 0.5 ** (halving + 1)
    for j in range(len(command)):
        anchor = last[j] if has_rates else 0.0
        command[j] = anchor + inside * (command[j] - anchor)


@kernel(inner=True, merged=True)
def _ask(plant: Plant, feedback: NativeFeedback, runner: Runner, last: Array, number: int) -> None:
    """Show the feedback what it may know. Its control is left in `work.u`."""
    work = runner.integrator
    side = runner.side
    signals = runner.signals
    sensors = runner.sensors
    for i in range(len(work.x)):
        work.x[i] = plant.equilibrium[i] + plant.scales[i] * side.s[i]
    y = work.x
    p = plant.context
    if sensors.address:
        y = sensors.y
        p = sensors.p
        call(sensors.address, work.x, work.x, plant.context, y)
        for i in range(len(y) if number < len(sensors.noise) else 0):
            y[i] += sensors.noise[number, i]
        for i in range(sensors.told):
            p[i] = plant.context[i]
    for j in range(len(last)):
        work.u[j] = plant.holding[j] + last[j]
    ahead = signals.ahead[min(number + 1, len(signals.ahead) - signals.window) :]
    flags = call_feedback(feedback.address, feedback.context, side.memory, y, p, ahead, work.u)
    if number < len(runner.log.samples):
        kept = runner.log.samples[number]
        kept[0] = flags
        for i in range(len(kept) - 1):
            kept[1 + i] = y[i] if i < len(y) else side.memory[i - len(y)]


@kernel(inner=True, merged=True)
def _sample(plant: Plant, limits: LoopPlant, feedback: NativeFeedback, runner: Runner) -> None:
    """Measure, and add a command. Whatever the feedback says, the actuators keep their bounds and rates."""
    d = len(plant.P)
    work = runner.integrator
    side = runner.side
    hold = runner.loop.sample_time
    number = runner.counts[SENT]
    command = side.commands[(number + 1) % len(side.commands)]
    last = side.commands[number % len(side.commands)]
    for i in range(d if runner.loop.noise else 0):
        side.s[i] += runner.loop.noise * plant.half_widths[i] * side.noise[number % len(side.noise), i]
    if feedback.address:
        _ask(plant, feedback, runner, last, number)
    for j in range(len(last)):
        v = work.u[j] - plant.holding[j] if feedback.address else lqr_control(plant, feedback, limits.gain[j], side.s)
        v = clipped(v, last[j] - limits.falls[j] * hold, last[j] + limits.rises[j] * hold)
        command[j] = clipped(v, plant.low[j], plant.high[j])
    if limits.hard and not feedback.address:
        _draw_in(plant, limits, side, last, command)
    for j in range(len(last)):
        for k in range(len(last)):
            work.state[d] += (command[j] - last[j]) * limits.change[j, k] * (command[k] - last[k])


@kernel(inner=True, merged=True)
def _receive(runner: Runner, now: float) -> float:
    """The actuators take the latest command that has come through the delay. Returns the time of the next event."""
    loop = runner.loop
    work = runner.integrator
    counts = runner.counts
    commands = runner.side.commands
    before = commands[counts[ARRIVED] % len(commands)]
    arrival = runner.lead + counts[ARRIVED] * loop.sample_time + loop.delay
    if counts[ARRIVED] < counts[SENT] and arrival <= now:
        counts[ARRIVED] += 1
        arrival += loop.sample_time
    command = commands[counts[ARRIVED] % len(commands)]
    for j in range(len(command)):
        gain = loop.gain if j == loop.actuator else 1.0
        work.command[j] = gain * command[j]
        work.behind[j] += gain * (before[j] - command[j]) if loop.lag else 0.0
    actuate(work, 0.0)
    return min(arrival, runner.lead + counts[SENT] * loop.sample_time)  # type: ignore[no-any-return]


@kernel(inner=True, merged=True)
def _watch(plant: Plant, limits: LoopPlant, runner: Runner, h: float, peaks: Array) -> None:
    """Raise the `peaks` by the step to `trial`: the top of the parabola through its start, middle and end.

    Rows that read a control count only at its start unless the control is held, and so do all rows of a map.
    """
    work = runner.integrator
    side = runner.side
    loop = runner.loop
    d = len(plant.P)
    brief = limits.rows if loop.discrete else 0 if loop.sample_time else limits.direct
    for point in range(3):
        share = point / 2
        for i in range(d):
            side.y[i] = work.state[i] + share * (work.trial[i] - work.state[i] + (1 - share) * work.bend[i])
        for j in range(len(work.command) if loop.lag else 0):
            side.y[d + j] = work.command[j] + np.exp(-share * h / loop.lag) * work.behind[j]
        call(limits.excesses, side.y, side.y, plant.context, side.excesses[point])
    for row in range(limits.rows):
        first, middle, last = side.excesses[0, row], side.excesses[1, row], side.excesses[2, row]
        top = max(first, middle, last)
        bend = 2 * middle - first - last
        if row >= limits.hard and bend > abs(last - first) / 2 + 1e-300:
            top = middle + (last - first) ** 2 / (8 * bend)
        peaks[row] = max(peaks[row], first if row < brief else top) if first + middle + last < np.inf else np.inf


@kernel(inner=True, merged=True)
def _move(
    plant: Plant, limits: LoopPlant, feedback: NativeFeedback, runner: Runner, until: float, peaks: Array
) -> bool:
    """One step from `first_rates`, at most to the next event. False if the run has diverged."""
    d = len(plant.P)
    loop = runner.loop
    work = runner.integrator
    for j in range(d, len(work.y)):
        runner.side.y[j] = work.y[j]
    h = left = until - work.clock[TIME]
    if loop.discrete:
        for i in range(d + 1):
            work.trial[i] = work.state[i] + work.first_rates[i]
    else:
        h = find_step(plant, feedback, work, left, runner.stepping, loop.sample_time > 0)
    if not h:
        return False
    if limits.rows:
        _watch(plant, limits, runner, h, peaks)
    for j in range(len(work.behind) if loop.lag else 0):
        work.behind[j] *= np.exp(-h / loop.lag)
    goes_on = take_step(plant, work, h)
    if h == left:
        work.clock[TIME] = until
    return goes_on


@kernel(inner=True, merged=True)
def _write(plant: Plant, runner: Runner, s: Array, control: Array, cost: float, row: Array) -> None:
    """[t | s | v | cost], as offsets from the first equilibrium, with angles unwrapped."""
    d = len(plant.P)
    moved = runner.side.moved
    size = len(row) - len(control) - 2
    row[0] = runner.integrator.clock[TIME]
    for i in range(size):
        row[1 + i] = s[i] + moved[i] + (runner.integrator.turned[i] if i < d else 0.0)
    for j in range(len(control)):
        row[1 + size + j] = control[j] + moved[d + j]
    row[-1] = cost


@kernel(inner=True, merged=True)
def _take_stock(plant: Plant, limits: LoopPlant, runner: Runner, is_over: bool, runs: Runs, k: int) -> bool:
    """Whether run k ends here. If so, LQR's value stands for the cost after it."""
    d = len(plant.P)
    work = runner.integrator
    side = runner.side
    for i in range(len(side.s)):
        side.s[i] = work.state[i] if i < d else side.commands[runner.counts[SENT] % len(side.commands), i - d]
    size = size_of(plant, side.s)
    spent = work.state[d]
    value = lqr_value(limits.P, side.s)
    is_driven = runner.is_whole or runner.loop.noise > 0 or runner.counts[ROW] < len(runner.signals.rows)
    if not is_over and (is_driven or not (is_at_rest(work, size, runner.stepping) and value <= _SPENT * spent)):
        return False
    runs.offsets[k] = size
    runs.spent[k] = spent
    settled = size <= SETTLED or value < SETTLED**2 * plant.least_value
    runs.costs[k] = spent + value if settled else np.inf
    return True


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
    """Run k, from the loop's state `start` to the first sample after `end`, or to the log's last stop.

    A run that has cost more than its `budget` is given up. One whose log is full is paused, and the next call goes on.
    """
    d = len(plant.P)
    work = runner.integrator
    side = runner.side
    counts = runner.counts
    times = runner.signals.times
    log = runner.log
    hold = runner.loop.sample_time
    is_thinned = hold > 0 and not len(log.samples)
    if not counts[PAUSED]:
        _begin(plant, runner, start)
        runs.peaks[k] = -np.inf
        runs.costs[k] = runs.offsets[k] = runs.spent[k] = np.inf
        runs.lengths[k] = 0
    counts[PAUSED] = counts[LOGGED] = steps = 0
    while steps < _MOST_STEPS and not counts[PAUSED]:
        now = work.clock[TIME] + ROUNDING * hold
        while counts[ROW] < len(times) and times[counts[ROW]] <= now:
            _follow_signals(plant, runner, counts[ROW])
            counts[ROW] += 1
        while counts[STOP] < len(log.stops) and log.stops[counts[STOP]] <= now:
            counts[STOP] += 1
        is_last_stop = 0 < counts[STOP] == len(log.stops)
        spent = work.state[d]
        if not hold:
            field(plant, feedback, work, work.state, work.first_rates, False)
        if runner.lead + counts[SENT] * hold <= now and not is_last_stop:
            has_ended = _take_stock(plant, limits, runner, end <= now, runs, k)
            is_traced = counts[SENT] >= counts[DUE] and runs.lengths[k] < runs.traces.shape[1]
            if is_traced:
                _write(plant, runner, side.s, work.y[d:], spent, runs.traces[k, runs.lengths[k]])
                runs.lengths[k] += 1
                counts[DUE] = counts[SENT] + 1 + (counts[SENT] // _DENSE_ROWS if is_thinned else 0)
            if hold:
                _sample(plant, limits, feedback, runner)
                steps = 0
            counts[SENT] += 1
            for j in range(len(work.command) if hold and is_traced else 0):
                sent = side.commands[counts[SENT] % len(side.commands), j]
                runs.traces[k, runs.lengths[k] - 1, 1 + len(side.s) + j] = sent + side.moved[d + j]
            if has_ended or spent > budget:
                return
        until = end
        if hold:
            until = _receive(runner, now if not is_last_stop else -np.inf)
            field(plant, feedback, work, work.state, work.first_rates, True)
        if len(log.steps):
            _write(plant, runner, work.state, work.y[d:], work.state[d], log.steps[counts[LOGGED]])
            counts[LOGGED] += 1
        if is_last_stop:
            runs.spent[k] = spent
            return
        if counts[ROW] < len(times):
            until = min(until, times[counts[ROW]])
        if counts[STOP] < len(log.stops):
            until = min(until, log.stops[counts[STOP]])
        if not _move(plant, limits, feedback, runner, until, runs.peaks[k]):
            return
        steps += 1
        counts[PAUSED] = 0 < counts[LOGGED] == len(log.steps)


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
