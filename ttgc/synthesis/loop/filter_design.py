"""Size a law's safety filter: as few steps as predict each constraint's peak well, on the states of optimal paths."""

from dataclasses import replace

import numpy as np

from ttgc.arrays import Array
from ttgc.control.safety import SafetyFilter, limits_of, prediction_tapes
from ttgc.kernels.plant import compiled
from ttgc.model.problem import Problem
from ttgc.samplers.paths.records import Paths

_HELD_STEPS = 1, 2, 3, 4, 6, 8
_FINE_STEPS = 32
_STABLE = 2.0  # the longest step, in the plant's fastest time constant
_BRAKING_STEPS = 1, 2, 3, 4, 6, 8, 11, 14
_BRAKING_GROWTH = 1.3
_ACCURATE = 0.15  # of the margin
_NEAR = 0.3  # peaks count if they are within this much of a limit, in rooms
_POINTS = 1500


def design_filter(problem: Problem, paths: Paths) -> SafetyFilter | None:
    if not problem.further:
        return None
    safety = SafetyFilter.of_controls(problem)
    if len(safety.braking) == problem.further.hard:
        return safety
    paths = paths.take(paths.inside if paths.inside.any() else paths.solved)
    states, p = paths.nodes
    early = np.argsort(np.tile(np.arange(paths.times.shape[1]) // 2, len(paths)) + np.arange(len(p)) * 0.618 % 1 * 6)[
        :_POINTS
    ]
    points = states[early], paths.controls.reshape(len(p), -1)[early], p[early]
    allowed = _ACCURATE * float(problem.numbers.margin)

    def peaks(candidate: SafetyFilter) -> Array:
        return np.nan_to_num(candidate.survey(problem, *points)[0], nan=1e3, posinf=1e3, neginf=-1e3)

    def errors(candidate: SafetyFilter, true: Array) -> Array:
        """The worst for each constraint."""
        return np.asarray(np.where(np.abs(true) < _NEAR, np.abs(peaks(candidate) - true), 0).max(axis=0))

    safety = _with_model(problem, safety)
    if not problem.loop.discrete:
        true = peaks(_with_steps(problem, safety, _FINE_STEPS))
        candidates = [_with_steps(problem, safety, steps) for steps in _HELD_STEPS if steps >= safety.held_steps]
        safety = next((each for each in candidates if errors(each, true).max() <= allowed), candidates[-1])
    counts = np.array(_BRAKING_STEPS)
    has_brake = np.arange(len(safety.braking)) >= limits_of(problem).direct
    true = peaks(replace(safety, braking=has_brake * counts[-1]))
    # One more than the paths need, since the controller goes a little beyond them. Without any need, there is none.
    misses = np.array(
        [errors(replace(safety, braking=has_brake * count), true) > allowed / 3 for count in (0, *counts)]
    )
    needed = np.where(misses.any(axis=0), len(misses) - np.argmax(misses[::-1], axis=0), 0)
    braking = np.where(needed > 0, counts[np.minimum(needed, len(counts) - 1)], 0)
    return replace(safety, braking=braking, braking_steps=safety.braking_steps[: braking.max()])


def _with_model(problem: Problem, safety: SafetyFilter) -> SafetyFilter:
    """With its tapes, the fewest steps that are stable, and braking steps that grow as far as they are."""
    speed = 0.0 if problem.loop.discrete else compiled(problem).speeds[0]
    is_stiff = speed * safety.hold > _STABLE * _HELD_STEPS[-1]
    quickest = safety.hold / 4 if is_stiff else 0.0
    longest = quickest or min(1.5 / (speed or 1e-300), problem.time_constant)
    first = min(max(safety.hold, 0.1 / np.abs(problem.poles).max()), longest)
    lengths = np.minimum(first * _BRAKING_GROWTH ** np.arange(_BRAKING_STEPS[-1]), longest)
    if problem.loop.discrete:
        lengths = np.ones(len(lengths))
    rates, brakes = prediction_tapes(problem, quickest)
    steps = 4 if is_stiff else max(1, int(np.ceil(speed * safety.hold / _STABLE)))
    hold = 1.0 if problem.loop.discrete else safety.hold
    return _with_steps(problem, replace(safety, rates=rates, brakes=brakes, braking_steps=lengths, hold=hold), steps)


def _with_steps(problem: Problem, safety: SafetyFilter, steps: int) -> SafetyFilter:
    return replace(safety, held_steps=steps, delay_steps=int(np.ceil(steps * problem.delay / safety.hold - 1e-9)))
