"""Size a law's safety filter: as few steps as predict each constraint's peak well, on the states of optimal paths."""

from dataclasses import replace

import numpy as np

from ttgc.control.safety import SafetyFilter, prediction_tapes
from ttgc.kernels.plant import compiled
from ttgc.model.problem import Problem
from ttgc.runtime.arrays import Array
from ttgc.samplers.paths.records import Paths

_HELD_STEPS = 1, 2, 3, 4, 6, 8
_FINE_STEPS = 32
_STABLE = 2.0  # the longest step, in the plant's fastest time constant
_BRAKING_STEPS = 14
_BRAKING_GROWTH = 1.3
_ACCURATE = 0.15  # of the margin
_NEAR = 0.3  # peaks count if they are within this much of a limit, in rooms
_POINTS = 1500


def design_filter(problem: Problem, paths: Paths) -> SafetyFilter | None:
    if not problem.constraints:
        return None
    safety = SafetyFilter.of_controls(problem)
    if len(problem.constraints.keys) == problem.constraints.hard:
        return safety
    safety = _with_model(problem, safety)
    if problem.loop.discrete:
        return safety
    states, p = paths.take(paths.solved).nodes
    controls = paths.controls[paths.solved].reshape(len(p), -1)
    now = problem.excesses(states[:, : problem.dimension], controls, p)

    def peaks(candidate: SafetyFilter) -> Array:
        held = replace(candidate, braking_steps=np.empty(0))
        return np.asarray(np.fmax(held.survey(problem, states[rows], controls[rows], p[rows])[0], now[rows]))

    rows = np.argsort(-now[:, problem.constraints.hard :].max(axis=1), kind="stable")[:_POINTS]
    true = peaks(_with_steps(problem, safety, _FINE_STEPS))
    for steps in _HELD_STEPS:
        safety = _with_steps(problem, safety, max(steps, safety.held_steps))
        errors = np.abs(peaks(safety) - true)[np.abs(true) < _NEAR]
        if errors.max(initial=0) <= _ACCURATE * problem.numbers.margin:
            break
    return safety


def _with_model(problem: Problem, safety: SafetyFilter) -> SafetyFilter:
    """With its tapes, the fewest steps that are stable, and braking steps that grow as far as they are."""
    speed = 0.0 if problem.loop.discrete else compiled(problem).speeds[0]
    is_stiff = speed * safety.hold > _STABLE * _HELD_STEPS[-1]
    quickest = safety.hold / 4 if is_stiff else 0.0
    longest = quickest or min(1.5 / (speed or 1e-300), problem.time_constant)
    first = min(max(safety.hold, 0.1 / np.abs(problem.poles).max()), longest)
    lengths = np.minimum(first * _BRAKING_GROWTH ** np.arange(_BRAKING_STEPS), longest)
    if problem.loop.discrete:
        lengths = np.ones(len(lengths))
    rates, brakes = prediction_tapes(problem, quickest)
    steps = 4 if is_stiff else max(1, int(np.ceil(speed * safety.hold / _STABLE)))
    hold = 1.0 if problem.loop.discrete else safety.hold
    return _with_steps(problem, replace(safety, rates=rates, brakes=brakes, braking_steps=lengths, hold=hold), steps)


def _with_steps(problem: Problem, safety: SafetyFilter, steps: int) -> SafetyFilter:
    return replace(safety, held_steps=steps, delay_steps=int(np.ceil(steps * problem.delay / safety.hold - 1e-9)))
