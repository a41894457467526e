"""Read states from a CSV file, however a spreadsheet saved it."""

import csv
import math
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ttgc.arrays import Array
from ttgc.errors import InputError, located
from ttgc.reading.text import read_text

MAX_CSV_BYTES = 1024 * 2**20
_NUMBER = re.compile(r"[-+]?(?:[0-9]+(?:[.,][0-9]*)?|[.,][0-9]+)(?:[eE][-+]?[0-9]+)?")
_NUMBER_LIKE = re.compile(r"[-+]?(?:[0-9.,]+(?:e[-+]?[0-9]+)?|nan|inf|infinity)", re.I)
_Row = tuple[int, list[str]]  # a line's number and its cells


def read_points(path: Path, states: Sequence[str]) -> Array:
    """Shape (N, d), with columns in the order of `states`. Other named columns are ignored."""
    with located(path):
        text = read_text(path, MAX_CSV_BYTES).replace("−", "-")
        lines = [(number, line) for number, line in enumerate(text.split("\n"), 1) if line.strip(' \t,;"')]
        declared = re.fullmatch(r'"?sep=(.)"?', lines[0][1], re.I) if lines else None
        lines = lines[bool(declared) :]
        data = [line for _, line in lines if not line.lstrip().startswith("#")]
        delimiter = declared[1] if declared else _delimiter(data[-1] if data else "")
        rows = [(number, _cells(line, delimiter)) for number, line in lines]
        start = next((i for i, (_, cells) in enumerate(rows) if _is_data(cells)), None)
        if start is None:
            raise InputError("there is no row of numbers.")
        body = [row for row in rows[start:] if not _is_comment(row[1])]
        header = _header(rows[:start], states, len(body[0][1]))
        if header and len(states) == len(header[1]) == 1:  # with one named column, a comma can only be a decimal one
            body = [(number, [",".join(cells)]) for number, cells in body]
        return _table(body, _columns(header, states), len(header[1]) if header else len(states), states)


def _delimiter(line: str) -> str:
    for delimiter in ";\t|":
        if delimiter in line.strip():
            return delimiter
    words = line.split()
    if line.rstrip().endswith(";"):
        return ";"
    return " " if len(words) > 1 and all(_NUMBER.fullmatch(word) and word.strip(",") == word for word in words) else ","


def _cells(line: str, delimiter: str) -> list[str]:
    try:
        cells = next(csv.reader([line.strip(" ")], delimiter=delimiter, skipinitialspace=True))
    except csv.Error as error:
        raise InputError(f"the file is not CSV: {error}.") from None
    cells = [cell.strip() for cell in cells]
    while len(cells) > 1 and not cells[-1]:
        cells.pop()
    return cells


def _is_comment(cells: Sequence[str]) -> bool:
    return cells[0].startswith("#")


def _is_data(cells: Sequence[str]) -> bool:
    """A row with one number in it counts, so that a mistyped first row is refused and not taken for a title."""
    return not _is_comment(cells) and any(_NUMBER_LIKE.fullmatch(cell) for cell in cells)


def _header(rows: Sequence[_Row], states: Sequence[str], width: int) -> _Row | None:
    """Of the rows of text above the numbers, the one that names the columns."""
    folded = {state.lower() for state in states}
    for number, cells in reversed(rows):
        names = [cell.lstrip("#' ") for cell in (cells[1:] if cells[0] == "#" else cells)]
        if (
            len(names) == 1
            and len(words := re.split(r"[\s,;]+", names[0])) == width
            and folded <= {w.lower() for w in words}
        ):
            names = words  # NumPy and people write the header with another delimiter than the rows
        if folded & {name.lower() for name in names} and (len(names) > 1 or len(states) == 1):
            return number, names
    for number, cells in rows[-1:]:
        if len(cells) == width > 1 and not _is_comment(cells):
            raise InputError(
                f"line {number} seems to name the columns {_listed(cells)}, but the states are {_listed(states)}. "
                "Rename the columns or remove the line."
            )
    return None


def _columns(header: _Row | None, states: Sequence[str]) -> list[int]:
    if header is None:
        return list(range(len(states)))
    (number, names), columns = header, []
    for state in states:
        found = [i for i, name in enumerate(names) if name == state]
        found = found or [i for i, name in enumerate(names) if name.lower() == state.lower() and name not in states]
        if len(found) != 1:
            amount = "more than one column" if found else "no column"
            raise InputError(f"line {number}: {amount} is named {state!r}. The columns are {_listed(names)}.")
        columns.append(found[0])
    return columns


def _table(body: Sequence[_Row], columns: Sequence[int], width: int, states: Sequence[str]) -> Array:
    table, marks = np.empty((len(body), len(states))), dict[str, int]()
    for row, (number, cells) in zip(table, body):
        if not max(columns) < len(cells) <= width:
            hint = " If the commas are decimal ones, name the columns and separate them with ';'." * (
                len(cells) > width
            )
            raise InputError(f"line {number} has {len(cells)} columns; expected {width} ({_listed(states)}).{hint}")
        for k, cell in enumerate(cells[column] for column in columns):
            if not _NUMBER.fullmatch(cell) or not math.isfinite(value := float(cell.replace(",", "."))):
                raise InputError(f"line {number}, {states[k]}: {cell[:40]!r} is not a finite number.")
            row[k] = value
            marks.setdefault("," if "," in cell else "." if "." in cell else "", number)
    if "," in marks and "." in marks:
        raise InputError(
            f"line {marks[',']} has a comma in a number and line {marks['.']} a point, so one of them may "
            "separate thousands. Use one decimal mark and no thousands separator."
        )
    return table


def _listed(names: Sequence[str]) -> str:
    return ", ".join(repr(name[:30]) for name in names[:8]) + ", ..." * (len(names) > 8)
