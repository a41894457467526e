"""The window on line: the table of the previewed signals, whose first row is the present, and its features."""

from __future__ import annotations

from ttgc.control.layout import OUTSIDE, SKIPPED, Layout, copy, is_finite
from ttgc.runtime.frames import Given, Numbers, is_given, tail
from ttgc.runtime.jit import kernel


class Window(Layout):
    columns: int
    previewed: Given  # each column's place in p
    readable: Given  # how many rows of it are known
    ranges: Given  # of the parameters: the lower ends, and then the upper ones
    table: Numbers  # (1 + window, columns)
    feature_rows: int
    feature_columns: Given
    feature_weights: Given  # (feature_rows, features)


@kernel(inner=True)
def read_window(line: Window, p: Given, ahead: Given) -> int:
    """An entry that is not finite repeats the one before it, as do those past a signal's own preview."""
    flags = 0
    columns = line.columns
    for c in range(columns):
        place = int(line.previewed[c])
        known = int(line.readable[c]) if is_given(ahead) else 0
        low = line.ranges[place]
        high = line.ranges[line.varying + place]
        line.table[c] = p[place]
        for k in range(known):
            entry = ahead[k * columns + c]
            if not (low <= entry and entry <= high):
                flags |= OUTSIDE if is_finite(entry) else SKIPPED
                entry = entry if is_finite(entry) else line.table[k * columns + c]
            line.table[(k + 1) * columns + c] = entry
        for k in range(known, line.window):
            line.table[(k + 1) * columns + c] = line.table[known * columns + c]
    entries = line.window * columns
    held = entries  # at the end of the table, that equal the row before
    for back in range(entries):
        if line.table[entries + columns - 1 - back] != line.table[entries - 1 - back]:
            held = back
            break
    moving = line.window - held // columns
    line.moving[0] = moving
    return flags


@kernel(inner=True)
def parameters_after(line: Window, samples: int, p: Numbers) -> None:
    """The previewed entries of p get their values so many samples on."""
    for c in range(line.columns):
        p[int(line.previewed[c])] = line.table[min(samples, line.window) * line.columns + c]


@kernel(inner=True)
def features_after(line: Window, samples: int, features: Numbers) -> None:
    """Those of what remains of the table so many samples on."""
    for i in range(line.features):
        features[i] = 0.0
    for k in range(min(line.feature_rows, int(line.moving[0]) - samples)):
        row = tail(line.table, (samples + k) * line.columns)
        for i in range(line.features):
            c = int(line.feature_columns[i])
            features[i] += (row[line.columns + c] - row[c]) * line.feature_weights[k * line.features + i]


@kernel(inner=True)
def drop_rows(line: Window, samples: int) -> None:
    """The table then begins so many samples on."""
    for k in range(line.window + 1):
        later = tail(line.table, min(k + samples, line.window) * line.columns)
        copy(line.columns, later, tail(line.table, k * line.columns))
    line.moving[0] = max(line.moving[0] - samples, 0.0)
