"""Fit a gain train to any loss by stochastic gradient descent, in its cores and its coordinates together."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ttgc.arrays import Array
from ttgc.jit import kernel
from ttgc.tt.gain import GainTrain, store_mix, times_splines
from ttgc.tt.lanes import fused, load, repeat, spread, store, totals, zero
from ttgc.tt.splines import local_splines, spline_table

# Some inputs (B, d + q), and the function from the train's outputs there (B, m) to the loss's gradient in them.
Batch = tuple[Array, Callable[[Array], Array]]

_MOMENTUM, _MEMORY = 0.9, 0.98  # Adam's two averages
_WARM_UP = 40  # steps; then the rate falls linearly to zero
_FLAT_RATE = 0.3  # of the parts other than the cores, which every input moves
_FLOOR = 0.01  # of the typical gradient; entries that inputs rarely touch move no faster than this allows
_SMOOTHING = 0.01  # each step flattens the splines' second differences by this times the rate
_REPORT = 100  # steps


def descend(
    train: GainTrain, draw: Callable[[], Batch], steps: int, rate: float, report: Callable[[float], None]
) -> GainTrain:
    """Adam from `train`, whose inputs and outputs should be of size one. `base` stays. `report` gets the share done."""
    rank, start = train.rank, train.in_lanes()
    parts = [np.array(part, order="C") for part in (start.directions, start.inward, start.cores, start.outward)]
    directions, inward, cores, outward = parts
    averages = [np.zeros((2, part.size)) for part in parts]
    at_zero, k = spline_table(np.zeros(1), train.splines)[0][0], len(cores)
    tape = slopes = np.empty(0)
    for step in range(steps):
        inputs, loss_gradient = draw()
        z = inputs[:, : len(inward)]
        if not step:
            tape, slopes = np.zeros((2, k + 1, len(z), start.rank))
        y, tape[0] = directions.T @ inputs.T, z @ inward
        _forward(cores, y, tape, slopes)
        change = tape[k] - tape[0]
        pull = loss_gradient(z @ train.base + change @ outward)
        last, in_cores = pull @ outward.T, np.zeros_like(cores)
        first = last.copy()
        _backward(cores, y, tape, slopes, first, in_cores)
        _through_pinning(in_cores, at_zero)
        pace = rate * min((step + 1) / _WARM_UP, 1 - step / steps)
        unbiased = pace * np.sqrt(1 - _MEMORY ** (step + 1)) / (1 - _MOMENTUM ** (step + 1))
        for part, gradient, average in zip(
            parts, (inputs.T @ y.T, z.T @ (first - last), in_cores, change.T @ pull), averages
        ):
            _adam(part.ravel(), gradient.ravel(), average, unbiased if part is cores else unbiased * _FLAT_RATE)
        _smooth_and_pin(cores, _SMOOTHING * pace, at_zero)
        if step % _REPORT == 0:
            report(step / steps)
    return replace(
        train, directions=directions, inward=inward[:, :rank], cores=cores[:, :, :rank, :rank], outward=outward[:rank]
    )


@kernel(lean=True)
def _forward(cores: Array, y: Array, tape: Array, slopes: Array) -> None:
    """tape[j + 1] = tape[j] G_j(y_j), and slopes[j] its derivative in y_j."""
    k, n, r, _ = cores.shape
    for j in range(k):
        for p in range(y.shape[1]):
            first, values, derivatives = local_splines(y[j, p], n)
            for b in range(0, r, 4):
                parts = times_splines(tape[j, p], cores, (j * n + first) * r * r + b, r)
                store_mix(tape[j + 1, p], b, values, parts)
                store_mix(slopes[j, p], b, derivatives, parts)


@kernel(inner=True, inline=True)
def _pull_row(
    cores: Array, gradient: Array, at: int, size: int, factor: Array, pulls: tuple[Array, ...], total: Array
) -> Array:
    for i in range(4):
        here = at + i * size
        total = fused(load(cores, here), pulls[i], total)
        store(gradient, here, fused(factor, pulls[i], load(gradient, here)))
    return total


@kernel(lean=True)
def _backward(cores: Array, y: Array, tape: Array, slopes: Array, pull: Array, gradient: Array) -> None:
    """Turns `pull`, the gradient in the last row of the tape, into that in the first, and y into the gradient in y."""
    k, n, r, _ = cores.shape
    for j in range(k - 1, -1, -1):
        for p in range(y.shape[1]):
            first, values, _ = local_splines(y[j, p], n)
            row, after, before, along = tape[j, p], pull[p], slopes[j, p], 0.0
            for b in range(r):
                along += after[b] * before[b]
            y[j, p] = along
            for a in range(0, r, 4):
                s0 = s1 = s2 = s3 = zero()
                for b in range(0, r, 4):
                    g, at = load(after, b), ((j * n + first) * r + a) * r + b
                    pulls = (
                        fused(spread(values[0]), g, zero()), fused(spread(values[1]), g, zero()),
                        fused(spread(values[2]), g, zero()), fused(spread(values[3]), g, zero()),
                    )  # fmt: skip
                    s0 = _pull_row(cores, gradient, at, r * r, repeat(row, a), pulls, s0)
                    s1 = _pull_row(cores, gradient, at + r, r * r, repeat(row, a + 1), pulls, s1)
                    s2 = _pull_row(cores, gradient, at + 2 * r, r * r, repeat(row, a + 2), pulls, s2)
                    s3 = _pull_row(cores, gradient, at + 3 * r, r * r, repeat(row, a + 3), pulls, s3)
                store(before, a, totals(s0, s1, s2, s3))
            for b in range(0, r, 4):
                store(after, b, load(before, b))


def _through_pinning(gradient: Array, at_zero: Array) -> None:
    """The cores are C(y) - C(0) + I, so a gradient loses its part along C(0)."""
    total = gradient.sum(axis=1)
    for i in np.flatnonzero(at_zero):
        gradient[:, i] -= at_zero[i] * total


@kernel()
def _smooth_and_pin(cores: Array, amount: float, at_zero: Array) -> None:
    k, n, r, _ = cores.shape
    flat, offset = cores.reshape(k, n, r * r), np.empty(r * r)
    for core in flat:
        for i in range(1, n - 1):
            before, here, after = core[i - 1], core[i], core[i + 1]
            for e in range(r * r):
                bend = amount * (before[e] - 2 * here[e] + after[e])
                before[e], here[e], after[e] = before[e] - bend, here[e] + 2 * bend, after[e] - bend
        offset[:] = 0.0
        offset[:: r + 1] = 1.0
        for i in range(n):
            for e in range(r * r if at_zero[i] else 0):
                offset[e] -= at_zero[i] * core[i, e]
        for i in range(n):
            for e in range(r * r):
                core[i, e] += offset[e]


@kernel(lean=True)
def _adam(numbers: Array, gradient: Array, averages: Array, rate: float) -> None:
    mean, square, typical = averages[0], averages[1], 0.0
    for i in range(len(numbers)):
        mean[i] += (1 - _MOMENTUM) * (gradient[i] - mean[i] + 1e-100)  # the constants keep subnormal numbers away
        square[i] += (1 - _MEMORY) * (gradient[i] * gradient[i] - square[i] + 1e-100)
        typical += square[i]
    floor = _FLOOR**2 * typical / len(numbers)
    for i in range(len(numbers)):
        numbers[i] -= rate * mean[i] / np.sqrt(square[i] + floor)
