"""A law's safety filter as the values of its C template."""

from typing import Any, NamedTuple

import numpy as np

from ttgc.control import safety_runtime as runtime
from ttgc.control.safety import SafetyFilter, limits_of, values_tape
from ttgc.export.c_text import functions_of, literals, statements
from ttgc.model.problem import Problem
from ttgc.symbolic.tape import Tape

_FRAMES = 1536  # bytes of stack beside the arrays, for all of the filter's functions together
_SINGLE_NUDGE = 20  # differences take steps this many times as long in single precision
_INSIDE = {False: 1e-12, True: 2e-6}


class FilterSource(NamedTuple):
    """Sizes count numbers, but for the frames."""

    values: dict[str, Any]
    constants: int
    stack: int
    frames: int
    functions: set[str]


def filter_source(problem: Problem, safety: SafetyFilter, single: bool) -> FilterSource:
    limits = limits_of(problem)
    d, m, c = problem.dimension, len(problem.controls), len(limits.keys)
    data = safety.pack(problem)[1]
    per_control = data[runtime.PER_CONTROL :][: 4 * m].reshape(m, 4) * [1, 1, 1, _SINGLE_NUDGE if single else 1]
    numbers = {
        "per_control": per_control,
        "braking_steps": safety.braking_steps,
        "delay_step": data[runtime.DELAY_STEP],
        "held_step": data[runtime.HELD_STEP],
        "authority": safety.authority,
        "strength": safety.strength,
        "tolerance": safety.tolerance,
        "hard_authority": runtime.HARD_AUTHORITY,
        "hard_tolerance": runtime.HARD_TOLERANCE,
        "kept_margin": runtime.KEPT_MARGIN,
        "return": runtime.RETURN,
        "inside": _INSIDE[single],
    }
    values: dict[str, Any] = {name: literals(np.asarray(each, float), single) for name, each in numbers.items()}
    values |= {"c": c, "hard": limits.hard, "direct": limits.direct, "is_map": int(problem.loop.discrete)}
    values |= {"delay_steps": safety.delay_steps, "held_steps": safety.held_steps, "braking": len(safety.braking_steps)}
    values |= {"iterations": runtime.ITERATIONS, "sweeps": runtime.SWEEPS, "bisections": runtime.BISECTIONS}
    values["evaluations"] = f"{most_evaluations(problem, safety):,}"
    tapes: dict[str, Tape] = {"values": values_tape(problem)} if c else {}
    if safety.held_steps:
        tapes |= {"rates": safety.rates, "brakes": safety.brakes}
    for name, tape in tapes.items():
        sources = [("y", d + m), *[("f", d)] * (name == "values"), ("p", len(problem.varying))]
        values[f"{name}_code"] = statements(tape, single, sources, lambda place, value: f"out[{place}] = {value};")
        values[f"{name}_registers"] = tape.registers
    arrays = 8 * d + 12 * m + 13 * c + 2 * c * m if c else 2 * m
    functions = set().union({"sqrt"}, *map(functions_of, tapes.values()))
    stack = arrays + sum(tape.registers for tape in tapes.values())
    return FilterSource(values, per_control.size + len(safety.braking_steps), stack, _FRAMES if c else 128, functions)


def most_evaluations(problem: Problem, safety: SafetyFilter) -> int:
    """Of the model, the constraints or the brakes' signs, for one control."""
    limits = limits_of(problem)
    if not limits.keys:
        return 0
    per_step = 5
    drawing_in = (1 + runtime.BISECTIONS) * bool(limits.hard)
    braking = 1 + drawing_in + len(safety.braking_steps) * (per_step + 2)
    prediction = (
        2 + safety.held_steps * per_step + (len(limits.keys) - limits.direct) * braking * bool(safety.held_steps)
    )
    predictions = runtime.ITERATIONS * (1 + len(problem.controls))
    return 2 + safety.delay_steps * per_step + predictions * prediction + 3 + drawing_in
