"""The filter on the linearised plant: its steady gains, and the errors that it has when a jump sets off an alarm."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ttgc.control.estimator.kalman import ALARM, FADING, JUMP_ROWS, MEAN_ALARM
from ttgc.runtime.arrays import Array

_LONGEST_SETTLING = 2000  # samples
_SETTLED = 1e-4  # the relative change in a sample, of each variance
_SIZES = np.linspace(0.05, 1.95, 20)  # of jumps, in half-widths
_AGES = 60  # samples, within which a jump that matters is noticed
_DRAWS = 12  # of the noise, for each size


class Steady(NamedTuple):
    gains: Array  # (measurements, n), for one measurement after the other
    deviations: Array  # of the innovations
    settling: int  # the samples until then; 0 if it takes too long


def steady_filter(F: Array, H: Array, first: Array, drifts: Array, noises: Array) -> Steady:
    """Run the covariance from the `first` deviations until it stands still."""
    P = np.diag(first**2)
    HR = H / noises[:, None]
    settling = 0
    for sample in range(1, _LONGEST_SETTLING):
        kept = np.eye(len(P)) - (K := np.linalg.solve(HR @ P @ HR.T + np.eye(len(H)), HR @ P).T) @ HR
        before, P = np.diag(P), F @ (kept @ P @ kept.T + K @ K.T) @ F.T + np.diag(drifts**2)
        if (np.abs(np.diag(P) - before) <= _SETTLED * before).all():
            settling = sample
            break
    gains, deviations = np.empty_like(H), np.empty(len(H))
    for j, slopes in enumerate(H):
        deviations[j] = np.sqrt(slopes @ P @ slopes + noises[j] ** 2)
        gains[j] = P @ slopes / deviations[j] ** 2
        P = P - np.outer(gains[j], gains[j]) * deviations[j] ** 2
    return Steady(gains, deviations, settling)


def jump_rows(F: Array, H: Array, steady: Steady, states: int) -> Array:
    """(measurements, JUMP_ROWS, n): the leading errors of the estimate, given that a jump set off this alarm first.

    All is in half-widths. A jump is the difference of two values in the range, so the small ones are the likelier.
    """
    n = len(F)
    sizes = np.repeat(_SIZES, _DRAWS)
    errors = np.kron(np.eye(n)[states:], sizes[:, None])
    weights = np.tile(2 - sizes, n - states)  # of the jumps that are not yet noticed
    means = np.zeros((len(H), len(errors)))
    moments, totals = np.zeros((len(H), n, n)), np.zeros(len(H))
    random = np.random.default_rng(0)
    for _ in range(_AGES):
        for j, (slopes, gain, deviation) in enumerate(zip(H, steady.gains, steady.deviations)):
            effects = errors @ slopes
            innovations = effects / deviation + random.standard_normal(len(errors))
            means[j] = FADING * means[j] + (1 - FADING) * innovations
            is_alarming = (np.abs(innovations) > ALARM) | (np.abs(means[j]) > MEAN_ALARM)
            noticed = weights * (is_alarming & (np.abs(effects) > deviation / 2))
            moments[j] += errors.T * noticed @ errors
            totals[j] += noticed.sum()
            weights = weights - noticed
            errors = errors - np.outer(effects, gain)
        errors = errors @ F.T
    moments /= np.maximum(totals, 0.1 * totals.max(initial=0) or 1.0)[:, None, None]
    return np.array([_leading_rows(moment, slopes) for moment, slopes in zip(moments, H)])


def _leading_rows(moment: Array, slopes: Array) -> Array:
    """The part that the measurement sees, and the largest of the rest."""
    seen = moment @ slopes / np.sqrt(np.maximum(slopes @ moment @ slopes, 1e-300))
    squares, axes = np.linalg.eigh(moment - np.outer(seen, seen))
    rest = (axes * np.sqrt(np.maximum(squares, 0))).T[::-1]
    rows = np.vstack([seen, rest, np.zeros((JUMP_ROWS, len(seen)))])[:JUMP_ROWS]
    return np.asarray(rows * (np.abs(rows) > 1e-6 * np.abs(rows).max()))
