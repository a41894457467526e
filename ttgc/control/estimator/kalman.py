"""A Kalman filter on w = [x | disturbances], in square-root form, so that rounding cannot make a variance negative.

The covariance is P = S'S. Each row of S is an independent error that the estimate may have. A disturbance drifts
slowly, and now and then it jumps. When a measurement's innovations are too large for the drift, S gains the errors that
a recent jump would have left, so the gain rises for a while. Measurements are taken in turn, so any may be missing.
"""

from __future__ import annotations

import math

from numpy import floor

from ttgc.control.layout import OUTSIDE, SKIPPED, clipped, copy, dot, is_finite
from ttgc.runtime.frames import Frame, Given, Numbers, Routine, invoke, tail
from ttgc.runtime.jit import kernel

ALARM = 3.5  # standard deviations, of an innovation or of its running mean
FADING = 0.7  # what a sample leaves of that mean
MEAN_ALARM = ALARM * math.sqrt((1 - FADING) / (1 + FADING))
JUMP_ROWS = 2  # of S, for each alarm
_SURELY = 4.0  # standard deviations
_LOST = 1e4  # a distance


class Kalman(Frame):
    """Its memory is [w | S | the gains | 1 / the innovations' deviations | their means | controls | p | counts]."""

    states: int
    controls: int
    varying: int
    unknowns: int
    measurements: int
    most_rows: int
    sent_count: int  # the controls that are kept, the oldest first
    first_passes: int  # over the first measurements, which may be far from linear about the first guess
    settling: int  # the samples after which the gains no longer change; 0 if they follow the state
    transition: Routine  # (w, controls, p) -> w a sample later
    tangent: Routine  # ([w | a row of S], controls, p) -> that row a sample later
    observation: Routine  # (w, unused, p) -> [the measurements | their slopes]
    usual_unknowns: Given
    first_deviations: Given
    drifts: Given  # standard deviations, in a sample
    noises: Given
    periods: Given  # of each measurement, or 0
    turning: Given  # whether a state is an angle that the measurements cannot count the turns of
    jumps: Given  # for each measurement, the rows that its alarm adds
    hidden_ranges: Given  # of the disturbances: the lower ends, and then the upper ones
    linearised: Numbers  # [w | a row of S]
    moved_rows: Numbers
    observed: Numbers
    correction: Numbers
    effects: Numbers
    # Places in the memory.
    factor_place: int
    gains_place: int
    sharpness_place: int
    means_place: int
    sent_place: int
    held_place: int
    rows_place: int  # how many rows S has; 0 before the first sample
    calm_place: int  # samples since the start, an alarm or a missing measurement


@kernel(inner=True)
def _set_diagonal(n: int, diagonal: Given, S: Numbers) -> None:
    for i in range(n * n):
        S[i] = 0.0
    for i in range(n):
        S[i * n + i] = diagonal[i]


@kernel(inner=True)
def _absorb(n: int, row: Numbers, S: Numbers) -> None:
    """Add row'row to S'S by Givens rotations. S is upper triangular, with a positive diagonal."""
    for i in range(n):
        if row[i] != 0:
            own = tail(S, i * n)
            length = math.sqrt(own[i] * own[i] + row[i] * row[i])
            cosine = own[i] / length
            sine = row[i] / length
            own[i] = length
            for k in range(i + 1, n):
                entry = own[k]
                own[k] = cosine * entry + sine * row[k]
                row[k] = cosine * row[k] - sine * entry


@kernel(inner=True)
def _predict(line: Kalman, memory: Numbers, is_settled: bool) -> None:
    """w and P = F P F' + drifts^2, from the last sample to this one."""
    n = line.unknowns
    sent = tail(memory, line.sent_place)
    held = tail(memory, line.held_place)
    copy(n, memory, line.linearised)
    invoke(line.transition, line.linearised, sent, held, memory)
    if not is_settled:
        S = tail(memory, line.factor_place)
        rows = int(memory[line.rows_place])
        for i in range(rows):
            copy(n, tail(S, i * n), tail(line.linearised, n))
            invoke(line.tangent, line.linearised, sent, held, tail(line.moved_rows, i * n))
        _set_diagonal(n, line.drifts, S)
        for i in range(rows):
            _absorb(n, tail(line.moved_rows, i * n), S)
        memory[line.rows_place] = n


@kernel(inner=True)
def _variance(line: Kalman, memory: Given, j: int) -> float:
    """Of measurement j's innovation. `effects` gets what each row of S does to it."""
    n = line.unknowns
    rows = int(memory[line.rows_place])
    for i in range(rows):
        line.effects[i] = 0.0
    for k in range(n):
        slope = line.observed[line.measurements + j * n + k]
        if slope != 0:
            for i in range(rows):
                line.effects[i] += slope * memory[line.factor_place + i * n + k]
    return dot(rows, line.effects, line.effects) + line.noises[j] * line.noises[j]  # type: ignore[no-any-return]


@kernel(inner=True)
def _renew_gain(line: Kalman, memory: Numbers, j: int, variance: float) -> None:
    """Measurement j's gain, and Potter's update of S."""
    n = line.unknowns
    rows = int(memory[line.rows_place])
    S = tail(memory, line.factor_place)
    gain = tail(memory, line.gains_place + j * n)
    sharpness = 1 / math.sqrt(variance)
    memory[line.sharpness_place + j] = sharpness
    for k in range(n):
        gain[k] = 0.0
    for i in range(rows):
        if line.effects[i] != 0:
            weight = line.effects[i] * sharpness * sharpness
            for k in range(n):
                gain[k] += weight * S[i * n + k]
    share = 1 / (1 + line.noises[j] * sharpness)
    for i in range(rows):
        if line.effects[i] != 0:
            weight = line.effects[i] * share
            for k in range(n):
                S[i * n + k] -= weight * gain[k]


@kernel(inner=True)
def _innovation(line: Kalman, y: Given, j: int) -> float:
    """What the measurements before j leave unexplained of it."""
    miss = y[j] - line.observed[j]
    if line.periods[j] != 0:
        miss -= line.periods[j] * floor(miss / line.periods[j] + 0.5)
    slopes = tail(line.observed, line.measurements + j * line.unknowns)
    return miss - dot(line.unknowns, slopes, line.correction)  # type: ignore[no-any-return]


@kernel(inner=True)
def _is_alarming(line: Kalman, memory: Numbers, j: int, size: float) -> bool:
    """`size` is an innovation in standard deviations. An alarm clears the running mean."""
    mean = FADING * memory[line.means_place + j] + (1 - FADING) * size
    is_alarming = abs(size) > ALARM or abs(mean) > MEAN_ALARM
    memory[line.means_place + j] = 0.0 if is_alarming else mean
    return is_alarming


@kernel(inner=True)
def _correct(line: Kalman, memory: Numbers, y: Given, p: Given, is_settled: bool) -> None:
    n = line.unknowns
    invoke(line.observation, memory, memory, p, line.observed)
    for k in range(n):
        line.correction[k] = 0.0
    for j in range(line.measurements):
        if is_finite(y[j]):
            innovation = _innovation(line, y, j)
            variance = 0.0 if is_settled else _variance(line, memory, j)
            size = innovation * memory[line.sharpness_place + j] if is_settled else innovation / math.sqrt(variance)
            rows = int(memory[line.rows_place])
            if _is_alarming(line, memory, j, size) and rows + JUMP_ROWS <= line.most_rows:
                copy(JUMP_ROWS * n, tail(line.jumps, j * JUMP_ROWS * n), tail(memory, line.factor_place + rows * n))
                memory[line.rows_place] = rows + JUMP_ROWS
                memory[line.calm_place] = 0.0
                is_settled = False
                variance = _variance(line, memory, j)
            if not is_settled:
                _renew_gain(line, memory, j, variance)
            for k in range(n):
                line.correction[k] += memory[line.gains_place + j * n + k] * innovation
    for k in range(n):
        memory[k] += line.correction[k]


@kernel(inner=True)
def _begin(line: Kalman, memory: Numbers, x: Given, y: Given, p: Given) -> None:
    """From the guess x, with no more known than the domain and the ranges."""
    copy(line.unknowns, line.usual_unknowns, memory)
    copy(line.states, x, memory)
    for _ in range(line.first_passes):
        _set_diagonal(line.unknowns, line.first_deviations, tail(memory, line.factor_place))
        memory[line.rows_place] = line.unknowns
        for j in range(line.measurements):
            memory[line.means_place + j] = 0.0
        _correct(line, memory, y, p, False)
    memory[line.calm_place] = 0.0


@kernel(inner=True)
def _distance(line: Kalman, memory: Given) -> float:
    """Of the estimate from the equilibrium, in first deviations."""
    total = 0.0
    for k in range(line.unknowns):
        total += abs(memory[k] - line.usual_unknowns[k]) / line.first_deviations[k]
    return total


@kernel(inner=True)
def _hand_over(line: Kalman, memory: Numbers, x: Numbers, p: Numbers) -> int:
    """The policy knows the disturbances only in their ranges."""
    n = line.unknowns
    hidden = n - line.states
    for i in range(line.states):
        if line.turning[i] != 0:
            memory[i] -= math.tau * floor((memory[i] - line.usual_unknowns[i]) / math.tau + 0.5)
        x[i] = memory[i]
    flags = 0
    for k in range(hidden):
        value = memory[line.states + k]
        nearest = clipped(value, line.hidden_ranges[k], line.hidden_ranges[hidden + k])
        p[line.varying - hidden + k] = nearest
        if value != nearest:
            variance = 0.0
            for i in range(int(memory[line.rows_place])):
                variance += memory[line.factor_place + i * n + line.states + k] ** 2
            if abs(value - nearest) > _SURELY * math.sqrt(variance):
                flags = OUTSIDE
    return flags


def estimate(line: Kalman, memory: Numbers, y: Given, last: Given, x: Numbers, p: Numbers) -> int:
    """One sample. x and the disturbances in p get their estimates; at the first sample x holds a guess.

    An estimate that is lost, as after a wild measurement or where the model is not defined, begins again.
    """
    m = line.controls
    flags = 0
    for j in range(line.measurements):
        if not is_finite(y[j]):
            flags = SKIPPED
    is_first = memory[line.rows_place] == 0
    sent = tail(memory, line.sent_place)
    for k in range(line.sent_count):
        copy(m, last if is_first or k == line.sent_count - 1 else tail(sent, (k + 1) * m), tail(sent, k * m))
    if is_first:
        _begin(line, memory, x, y, p)
    else:
        memory[line.calm_place] = 0.0 if flags else min(memory[line.calm_place] + 1, line.settling)
        is_settled = line.settling > 0 and memory[line.calm_place] == line.settling
        _predict(line, memory, is_settled)
        _correct(line, memory, y, p, is_settled)
    if not _distance(line, memory) < _LOST:
        flags |= OUTSIDE
        _begin(line, memory, line.usual_unknowns, y, p)
        if not is_finite(_distance(line, memory)):
            copy(line.unknowns, line.usual_unknowns, memory)
    flags |= _hand_over(line, memory, x, p)
    copy(line.varying, p, tail(memory, line.held_place))
    return flags
