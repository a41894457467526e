"""Starts with windows: what the previewed signals are about to do, and where a loop that has followed them stands."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from ttgc.model.preview_lqr import preview_lqr, rows_ahead
from ttgc.model.problem import Problem
from ttgc.runtime.arrays import Array, uniform

_HELD = 0.15  # of the starts have a flat window
_FOLLOWING = 0.65  # of them lie near the course of a loop that has followed the signals; the others anywhere
_NEAREST, _FARTHEST = 0.01, 0.5  # from that course, as a share of the domain
_PAST = 200  # samples, at most, for which it has followed them
_MOVES = 24  # at most, of a signal that goes from level to level
_SINES = 3
_DRAWS = 4 + 2 * _MOVES + 3 * _SINES  # random numbers for one signal
_GRAIN = 2.0**-20  # of a range; a start is rounded to this, so that it is the same key on every machine


def with_windows(
    problem: Problem, starts: Array, seed: tuple[int, ...], *, sharing: int, fixed: Collection[int], keep_states: bool
) -> Array:
    """Rows [x | last | p] become [x | last | p | the p of each later sample]. Fewer are the first of more.

    So many starts in a row are `sharing` their signals. The parameters at the `fixed` places stay as they are.
    """
    rows = rows_ahead(problem)
    if not any(rows):
        return starts
    order = problem.order
    past = int(np.clip(2 * problem.time_constant / problem.loop.sample_time, min(max(rows), _PAST), _PAST))
    kinds, distances = uniform((len(starts), 2), *seed, 2).T
    tables = np.repeat(starts[:, None, order:], past + 1 + max(rows), axis=1)
    for place, ahead in zip(problem.signals.previewed, rows):
        if ahead and place not in fixed:
            draws = uniform((-(-len(starts) // sharing), _DRAWS), *seed, 3, place)
            signals = np.repeat(_signals(problem, place, ahead, tables.shape[1], draws), sharing, axis=0)[: len(starts)]
            signals[:, past + ahead :] = signals[:, past + ahead, None]
            tables[:, :, place] = np.where(kinds[:, None] < _HELD, signals[:, past, None], signals)
    states = problem.starts_at(starts[:, : problem.dimension], tables[:, past])[:, :order]
    if not keep_states:
        own = kinds > 1 - _FOLLOWING
        shares = _NEAREST * (_FARTHEST / _NEAREST) ** distances[own]
        states[own] = _following(problem, tables[own], past, shares, states[own])
    return np.hstack([states, tables[:, past:].reshape(len(starts), tables[0, past:].size if len(starts) else -1)])


def held_windows(problem: Problem, starts: Array) -> Array:
    """Rows [x | last | p], with flat windows."""
    return np.hstack([starts, np.tile(starts[:, problem.order :], max(rows_ahead(problem), default=0))])


def starts_along(problem: Problem, start: Array, states: Array, times: Array) -> Array:
    """At the loop's `states` (N, order) on the run from `start`, with what remains of its window at those `times`."""
    table = start[problem.order :].reshape(-1, len(problem.varying)) if problem.varying else np.empty((1, 0))
    samples = np.round(times / (problem.sample_time or np.inf)).astype(int)
    rows = np.minimum(samples[:, None] + np.arange(len(table)), len(table) - 1)
    return np.hstack([states, table[rows].reshape(len(states), table.size)])


def _following(problem: Problem, tables: Array, past: int, shares: Array, anywhere: Array) -> Array:
    """Where the linearised loop is after `past` samples, moved by `shares` of the way from the centre to `anywhere`."""
    d = problem.dimension
    steps = np.diff(tables[:, :, problem.signals.previewed], axis=1)
    offsets = preview_lqr(problem, problem.defaults).run(steps, past)[0][-1]
    offsets[:, :d] += shares[:, None] * (anywhere[:, :d] - (problem.lower + problem.upper) / 2)
    rest = problem.rest_at(tables[:, past])
    widths = np.r_[problem.upper - problem.lower, np.ptp(problem.control_box, axis=0)][: problem.order]
    states = _rounded(np.hstack([rest.equilibrium, rest.holding])[:, : problem.order] + offsets, widths)
    states[:, :d] = np.clip(states[:, :d], problem.lower, problem.upper)
    if problem.needs_last:
        states[:, d:] = np.clip(states[:, d:], rest.low, rest.high)
    return states


def _signals(problem: Problem, place: int, ahead: int, samples: int, draws: Array) -> Array:
    """(N, samples): steps, ramps and sums of sines, within the parameter's range and rates."""
    assert problem.family
    low, high = problem.family.lower[place], problem.family.upper[place]
    fall, rise = np.abs(problem.signals.rates[place]) * problem.loop.sample_time / (high - low)
    kind, pace, pause, height = draws[:, :4].T
    slowest = max(ahead, problem.time_constant / problem.loop.sample_time)
    pauses = 0.3 * ahead * (2 * slowest / (0.3 * ahead)) ** pause
    # In ranges a sample. One that may step is also tried with ramps and waves, which cross it within about a window.
    brisk = min(fall, rise, 4 / ahead)
    gentle = brisk * (0.25 + 0.75 * pace)
    has_rate = np.isfinite(min(fall, rise))
    is_wave = kind < (0.45 if has_rate else 0.15)
    is_abrupt = kind > (0.7 if has_rate else 0.3)
    falls, rises = (np.where(is_abrupt, each, gentle) for each in (fall, rise))
    levels = _levels(draws[:, 4 : 4 + 2 * _MOVES], np.maximum(pauses, samples / _MOVES), falls, rises, samples)
    waves = _waves(draws[:, 4 + 2 * _MOVES :], np.minimum(0.25 + height, 1), gentle, samples)
    shares = np.where(is_wave[:, None], waves, levels)
    return np.asarray(np.clip(_rounded(low + (high - low) * shares, high - low), low, high))


def _levels(draws: Array, pauses: Array, falls: Array, rises: Array, samples: int) -> Array:
    """In [0, 1]: from level to level, as fast as it may."""
    levels, waits = np.hsplit(draws, 2)
    times = np.cumsum(2 * waits[:, 1:] * pauses[:, None], axis=1)
    signals = np.empty((len(draws), samples))
    now = levels[:, 0]
    for k in range(samples):
        aim = levels[np.arange(len(draws)), (times <= k).sum(axis=1)]
        signals[:, k] = now = np.clip(aim, now - falls, now + rises)
    return signals


def _waves(draws: Array, heights: Array, slopes: Array, samples: int) -> Array:
    """In [0, 1]: a sum of sines, which spans at most `heights` and is no steeper than `slopes`."""
    sizes, frequencies, phases = np.hsplit(draws, 3)
    sizes = heights[:, None] * sizes**2 / (2 * (sizes**2).sum(axis=1, keepdims=True))
    frequencies = 0.2 + frequencies
    frequencies *= slopes[:, None] / (sizes * frequencies).sum(axis=1, keepdims=True)
    angles = frequencies[:, None] * np.arange(samples)[:, None] + 2 * np.pi * phases[:, None]
    return np.asarray(0.5 + (sizes[:, None] * np.sin(angles)).sum(axis=2))


def _rounded(values: Array, widths: Array | float) -> Array:
    grain = _GRAIN * 2.0 ** np.round(np.log2(widths))
    return np.asarray(np.round(values / grain) * grain)
