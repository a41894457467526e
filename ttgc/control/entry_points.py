"""The line, as Python and the compiled runs call it."""

from __future__ import annotations

import numpy as np

from ttgc.control.layout import is_finite
from ttgc.control.line import Line, step, update
from ttgc.runtime.arrays import Array, Indices
from ttgc.runtime.frames import Given, Numbers, absent, opener, tail
from ttgc.runtime.jit import kernel

_line = opener(Line)


@kernel(inner=True, merged=True)
def _is_sound(line: Line, x: Array, last: Array) -> bool:
    is_sound = len(x) == line.states
    for j in range(line.order - line.states):
        is_sound &= is_finite(last[j])
    return is_sound


@kernel(nogil=False, lean=True, exact=True)
def step_once(block: Indices, x: Array, u: Array) -> bool:
    """Holds the interpreter lock throughout, so threads can share one block. Returns whether the input was sound."""
    line = _line(block)
    return _is_sound(line, x, u) and step(line, tail(x, 0), line.defaults, absent(), tail(u, 0))


@kernel(nogil=False, lean=True, exact=True)
def step_once_at(block: Indices, x: Array, p: Array, u: Array) -> bool:
    line = _line(block)
    return _is_sound(line, x, u) and len(p) == line.varying and step(line, tail(x, 0), tail(p, 0), absent(), tail(u, 0))


@kernel(lean=True, exact=True)
def step_rows(block: Indices, rows: Array, u: Array) -> None:
    """For finite rows [x | p]."""
    line = _line(block)
    for k in range(len(rows)):
        step(line, tail(rows[k], 0), tail(rows[k], line.states), absent(), tail(u[k], 0))


@kernel(nogil=False, lean=True, exact=True)
def update_once(block: Indices, memory: Array, y: Array, p: Array, ahead: Array, u: Array) -> int:
    window = tail(ahead, 0) if len(ahead) else absent()
    return update(_line(block), tail(memory, 0), tail(y, 0), tail(p, 0), window, tail(u, 0))


def known_state(line: Line, memory: Numbers, x: Given, p: Given, ahead: Given, u: Numbers) -> int:
    """For runs that tell the controller the state and all parameters. u holds the last control."""
    if not step(line, x, p, ahead, u):
        for j in range(line.controls):
            u[j] = np.nan
    return 0


def whole_line(line: Line, memory: Numbers, y: Given, p: Given, ahead: Given, u: Numbers) -> int:
    return update(line, memory, y, p, ahead, u)
