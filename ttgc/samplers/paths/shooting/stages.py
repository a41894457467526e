"""A path as a row of stages, and the ways to make or change one.

A stage spans one or more samples. Its controls step evenly from `a` at its first sample to `b` at its last, so a stage
of one or two samples is exact. In continuous time the samples are only a unit of length, and the control is linear.
"""

from typing import NamedTuple

import numpy as np

from ttgc.runtime.arrays import Array, Indices, zeros
from ttgc.runtime.jit import kernel

_HEAD_START = 2.0  # the first stage is as long as if the path had lasted so many of LQR's fastest time constants
_FIRST_STEP = 0.8  # of the integrator, in the plant's or LQR's fastest time constant


class Pacing(NamedTuple):
    """The time scales of one plant in its loop."""

    tick: float  # the sample time, or a tiny unit in continuous time
    delay: float
    is_sampled: bool
    is_map: bool
    fastest: float  # LQR's time constants
    slowest: float
    speed: float  # of the plant's own quickest mode
    longest: float  # a stage is no longer, so that an unstable mode grows little in it
    growth: float  # of the stages' length, per unit of time
    all_implicit: bool
    singles: int  # the first so many stages are one sample each


class Stages(NamedTuple):
    """The first `size[0]` are in use."""

    size: Indices
    samples: Indices  # (capacity,)
    density: Array  # (capacity,): the integrator's steps per unit of time that accuracy needs
    nodes: Array  # (capacity + 1, order + 2 m): [s | a | b]
    costates: Array  # (capacity + 1, order): the gradient of the remaining cost

    @staticmethod
    def empty(capacity: int, order: int, m: int) -> "Stages":
        numbers = zeros(capacity, (capacity + 1, order + 2 * m), (capacity + 1, order))
        return Stages(np.zeros(1, np.int64), np.zeros(capacity, np.int64), *numbers)


@kernel(inner=True)
def _interpolate(trace: Array, time: float, first: int, out: Array) -> None:
    """The columns of `trace` from `first` on. Its first column holds the times."""
    row = 0
    while row < len(trace) - 2 and trace[row + 1, 0] <= time:
        row += 1
    share = min((time - trace[row, 0]) / (trace[row + 1, 0] - trace[row, 0]), 1.0)
    for i in range(len(out)):
        out[i] = trace[row, first + i] + share * (trace[row + 1, first + i] - trace[row, first + i])


@kernel(inner=True, merged=True)
def duration_of(stages: Stages, pacing: Pacing) -> float:
    """Of the stages after the single samples."""
    duration = 0.0
    for k in range(pacing.singles, stages.size[0]):
        duration += stages.samples[k] * pacing.tick
    return duration


@kernel(inner=True)
def extend(stages: Stages, pacing: Pacing, trace: Array) -> bool:
    """Add stages along a trace [t | s | v], whose times count from the present end. False if they do not fit."""
    order = stages.costates.shape[1]
    m = (stages.nodes.shape[1] - order) // 2
    k = stages.size[0]
    elapsed = duration_of(stages, pacing)
    time = 0.0
    while time < trace[-1, 0] or k < pacing.singles + 2:
        if k == len(stages.samples):
            return False
        length = pacing.growth * (_HEAD_START * pacing.fastest + elapsed)
        length = min(length, pacing.longest, max(0.7 * pacing.slowest, 0.05 * elapsed))
        stages.samples[k] = 1
        if k >= pacing.singles:
            stages.samples[k] = max(1, int(length / pacing.tick))
            elapsed += stages.samples[k] * pacing.tick
        # A mode that is far quicker than the stage has died out, and needs no short steps.
        quickest = max(min(pacing.speed, 4 / (stages.samples[k] * pacing.tick)), 0.5 / pacing.slowest)
        stages.density[k] = quickest / _FIRST_STEP
        node = stages.nodes[k]
        _interpolate(trace, time, 1, node[: order + m])
        time += stages.samples[k] * pacing.tick
        _interpolate(trace, time - pacing.tick, 1 + order, node[order + m :])
        k += 1
        stages.costates[k] = 0.0
    _interpolate(trace, time, 1, stages.nodes[k])
    stages.size[0] = k
    return True


@kernel(inner=True)
def split(stages: Stages, pieces: Array, middles: Array) -> bool:
    """Cut each stage into `pieces`. `middles` holds a state halfway along each. False if they do not fit."""
    order = stages.costates.shape[1]
    m = (stages.nodes.shape[1] - order) // 2
    count = 0
    for k in range(stages.size[0]):
        count += int(pieces[k])
    if count > len(stages.samples):
        return False
    nodes = stages.nodes
    costates = stages.costates
    old = stages.size[0]
    stages.size[0] = count
    for i in range(order):
        nodes[count, i] = nodes[old, i]
        costates[count, i] = costates[old, i]
    for k in range(old - 1, -1, -1):  # from the end, so that nothing is overwritten before it is read
        samples = stages.samples[k]
        after = count
        parts = int(pieces[k])
        for part in range(parts - 1, -1, -1):
            count -= 1
            first = samples * part // parts
            last = samples * (part + 1) // parts - 1
            share = first / samples
            for i in range(order):
                bend = 4 * middles[k, i] - 2 * (nodes[k, i] + nodes[after, i]) if i < middles.shape[1] else 0.0
                nodes[count, i] = nodes[k, i] + share * (nodes[after, i] - nodes[k, i] + (1 - share) * bend)
                costates[count, i] = costates[k, i] + share * (costates[after, i] - costates[k, i])
            for j in range(order, order + m):
                a = nodes[k, j]
                rise = (nodes[k, j + m] - a) / max(samples - 1, 1)
                nodes[count, j] = a + first * rise
                nodes[count, j + m] = a + last * rise
                if part and order > middles.shape[1]:
                    nodes[count, j - m] = a + (first - 1) * rise
            stages.samples[count] = last - first + 1
            stages.density[count] = stages.density[k]
    return True


def trace_of(stages: Stages, pacing: Pacing, cost: float) -> Array:
    """Rows [t | s | v | the whole cost] at each stage's first and last sample, and at the end."""
    count, order = stages.size[0], stages.costates.shape[1]
    states = stages.nodes[: count + 1, :order]
    a, b = np.hsplit(stages.nodes[:count, order:], 2)
    ends = np.r_[0, np.cumsum(stages.samples[:count])]
    is_long = stages.samples[:count] > 1
    times = np.r_[ends, ends[1:][is_long] - 1]
    controls = np.vstack([a, b[-1] if is_long[-1] else a[-1], b[is_long]])
    columns = [pacing.tick * times, *(np.interp(times, ends, each) for each in states.T), controls]
    return np.column_stack([*columns, np.full(len(times), cost)])[np.argsort(times)]
