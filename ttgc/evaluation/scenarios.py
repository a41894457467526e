"""Seeded scenarios: signals that move for two thirds of a run, from a start near their first equilibrium."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ttgc.errors import InputError
from ttgc.evaluation.starts import keeps_margin
from ttgc.model.problem import Problem
from ttgc.runtime.arrays import Array, uniform
from ttgc.simulation.scenarios import Scenarios
from ttgc.simulation.timetable import SETTLING, Timetable

_STREAM = 35  # of random numbers
_PARTS = 12  # of a run
_MOVING = 8  # parts
_STEPS = 3
_SINES = 3
_LONGER = 3
_DRAWS = 3 + _STEPS + _MOVING + 3 * _SINES  # random numbers for one signal
_FEWEST_SAMPLES, _MOST_SAMPLES = 240, 6000
_MOST_OWN_SAMPLES = 1_000_000
_NEAR, _NEAR_IF_UNSEEN = 0.1, 0.4  # a start's distance from the equilibrium, in half-widths
_GRAIN = 2.0**-30  # of a range; a scenario is rounded to this, so that it is the same key on every machine


def settling_samples(problem: Problem) -> int:
    """After the signals have stopped."""
    return int(np.ceil(SETTLING * problem.time_constant / problem.loop.sample_time)) + problem.dead_samples


def draw_scenarios(problem: Problem, count: int, seed: int, share: float = 1.0) -> Scenarios:
    """Fewer are the first of more. The disturbances move in this `share` of their ranges, about their defaults."""
    samples = np.clip(max(3 * settling_samples(problem), 4 * problem.signals.window), _FEWEST_SAMPLES, _MOST_SAMPLES)
    samples = _PARTS * -(-int(samples) // _PARTS)
    signals = _shrunk(problem, draw_signals(problem, count, samples * _MOVING // _PARTS + 1, seed), share)
    return Scenarios(starts_near(problem, signals[:, 0], seed), signals, samples, 1_000_003 * seed + np.arange(count))


def own_scenarios(problem: Problem, timetable: Timetable, starts: Array | int | None) -> Scenarios:
    """A user's signals, and then the time to settle. Each start has noise of its own.

    `starts` are states, or how many to draw; by default there is one, at the first equilibrium.
    """
    hold = problem.loop.sample_time
    if not hold:
        raise InputError("--signals: scenarios need a sample time. Fit with --sample-time, or use ttgc simulate.")
    rows = int(np.ceil(timetable.times[-1] / hold)) + 1
    count = 1 if starts is None else starts if isinstance(starts, int) else len(starts)
    if not 0 < count * rows <= _MOST_OWN_SAMPLES:
        raise InputError(
            f"--signals: {count:,} runs of {rows:,} samples are asked for, and there must be from 1 to "
            f"{_MOST_OWN_SAMPLES:,} samples in all. Check the unit of time, or give fewer --starts."
        )
    table = timetable.at(np.arange(rows, dtype=float) * hold, hold)
    if starts is None:
        starts = np.array(problem.rest_at(table[:1]).equilibrium)
    elif isinstance(starts, int):
        starts = starts_near(problem, np.tile(table[0], (count, 1)), 0)
    samples = (rows + settling_samples(problem)) * _PARTS // (_PARTS - 1)
    return Scenarios(starts, np.tile(table, (count, 1, 1)), samples, np.arange(count))


def lengthened(scenarios: Scenarios) -> Scenarios:
    """An estimator, a bound or a rate can make the loop far slower than LQR."""
    return replace(scenarios, samples=_LONGER * scenarios.samples)


def with_share(problem: Problem, scenarios: Scenarios, share: float) -> Scenarios:
    return replace(scenarios, signals=_shrunk(problem, scenarios.signals, share))


def at_range_ends(problem: Problem, scenarios: Scenarios) -> Scenarios:
    """Each disturbance that steps is at the nearer end of its range."""
    assert problem.family
    low, high = problem.family.lower, problem.family.upper
    steps = np.isin(problem.varying, problem.signals.disturbances) & np.isinf(problem.signals.rates).all(axis=1)
    ends = np.where(2 * scenarios.signals > low + high, high, low)
    return replace(scenarios, signals=np.where(steps, ends, scenarios.signals))


def _shrunk(problem: Problem, signals: Array, share: float) -> Array:
    is_hidden = np.arange(len(problem.varying)) >= len(problem.signals.told)
    return np.where(is_hidden & (share < 1), problem.defaults + share * (signals - problem.defaults), signals)


def starts_near(problem: Problem, p: Array, seed: int) -> Array:
    """In the domain, and near the equilibria at values (N, q). One that uses a margin is drawn in."""
    equilibria = problem.rest_at(p).equilibrium
    widths = problem.upper - problem.lower
    reach = (_NEAR_IF_UNSEEN if problem.needs_estimator else _NEAR) * widths / 2
    starts = equilibria + reach * (2 * uniform(equilibria.shape, _STREAM, seed) - 1)
    starts = starts.clip(np.minimum(problem.lower, equilibria), np.maximum(problem.upper, equilibria))
    for _ in range(20):
        outside = ~keeps_margin(problem, problem.starts_at(starts, p))
        starts[outside] = (starts + equilibria)[outside] / 2
    return _rounded(starts, widths)


def draw_signals(problem: Problem, count: int, samples: int, seed: int) -> Array:
    """(N, samples, q). A signal without a rate steps three times; one with a rate follows ramps, or a sum of sines."""
    signals = np.empty((count, samples, len(problem.varying)))
    for place in range(len(problem.varying)):
        assert problem.family
        low, high = problem.family.lower[place], problem.family.upper[place]
        fall, rise = np.abs(problem.signals.rates[place]) * problem.loop.sample_time / (high - low)
        draws = uniform((count, _DRAWS), _STREAM, seed, 1, place)
        kinds, paces = draws[:, 0], 0.8 + 0.19 * draws[:, 1]
        shares = _steps(draws[:, 2 : -3 * _SINES], samples)
        if np.isfinite(slowest := min(fall, rise)):
            waves = _waves(draws[:, -3 * _SINES :], paces * slowest, samples)
            shares = _ramped(np.where(kinds[:, None] < 0.5, waves, shares), paces * fall, paces * rise)
        signals[:, :, place] = _rounded(low + (high - low) * shares, high - low).clip(low, high)
    return signals


def _steps(draws: Array, samples: int) -> Array:
    """In [0, 1]. The steps are a twelfth of the run apart or more."""
    levels, shifts, order = np.hsplit(draws, [_STEPS + 1, _STEPS + 2])
    times = (1 + np.argsort(order, axis=1)[:, :_STEPS] + shifts) * (samples - 1) / _MOVING
    taken = (times[:, None] <= np.arange(samples)[:, None]).sum(axis=2)
    return np.take_along_axis(levels, taken, axis=1)


def _waves(draws: Array, slopes: Array, samples: int) -> Array:
    """In [0, 1], and no steeper than `slopes`. A period has at least a twelfth of the run."""
    sizes, frequencies, phases = np.hsplit(draws, 3)
    sizes = sizes / (2 * sizes.sum(axis=1, keepdims=True))
    frequencies = 0.2 + frequencies
    frequencies *= slopes[:, None] / (sizes * frequencies).sum(axis=1, keepdims=True)
    frequencies /= np.maximum(frequencies.max(axis=1, keepdims=True) * samples / (2 * np.pi * _MOVING), 1)
    angles = frequencies[:, None] * np.arange(samples)[:, None] + 2 * np.pi * phases[:, None]
    return np.asarray(0.5 + (sizes[:, None] * np.sin(angles)).sum(axis=2))


def _ramped(aims: Array, falls: Array, rises: Array) -> Array:
    signals = aims.copy()
    for k in range(1, aims.shape[1]):
        signals[:, k] = aims[:, k].clip(signals[:, k - 1] - falls, signals[:, k - 1] + rises)
    return signals


def _rounded(values: Array, widths: Array | float) -> Array:
    grain = _GRAIN * 2.0 ** np.round(np.log2(widths))
    return np.asarray(np.round(values / grain) * grain)
