"""Read states from a CSV file, however a spreadsheet saved it, or from a file of arrays."""

import csv
import math
import re
from collections.abc import Iterator, Sequence
from contextlib import closing, suppress
from itertools import islice
from pathlib import Path

import numpy as np

from ttgc.errors import InputError, located
from ttgc.reading.array_files import ARRAY_SUFFIXES, read_array_file
from ttgc.reading.columns import COMMENT_MARKS, Layout, Row, find_layout, listed
from ttgc.reading.expressions import evaluate
from ttgc.reading.names import loosely
from ttgc.reading.text import read_lines
from ttgc.runtime.arrays import Array

MAX_CSV_BYTES = 1024 * 2**20
_TOP_ROWS = 500  # the header and the delimiter are looked for in these
_BLOCK_CELLS = 100_000  # the rest is read in blocks, so that only its numbers stay in memory
_NUMBER = re.compile(r"[-+]?(?:[0-9]+(?:[.,][0-9]*)?|[.,][0-9]+)(?:[eE][-+]?[0-9]+)?")
_TOTAL = re.compile(r"(?:grand )?total|sum|mean|average|summe|gesamt|totale|somme|итого|всего|合計|合计|总计", re.I)
_Line = tuple[int, str]  # its number and its text


def read_points(path: Path, states: Sequence[str]) -> Array:
    """Shape (N, d), with columns in the order of `states`. Other named columns are ignored."""
    return read_points_and_parameters(path, states, ())[0]


read_starts = read_points


def read_points_and_parameters(
    path: Path, states: Sequence[str], varying: Sequence[str]
) -> tuple[Array, dict[str, Array]]:
    """The states, and the column of each varying parameter that the file names."""
    with located(path):
        return (read_array_file if path.suffix.lower() in ARRAY_SUFFIXES else _read_csv)(path, states, varying)


def _read_csv(path: Path, states: Sequence[str], varying: Sequence[str]) -> tuple[Array, dict[str, Array]]:
    with closing(read_lines(path, MAX_CSV_BYTES)) as text:
        lines = ((number, line.replace("−", "-")) for number, line in enumerate(text, 1) if line.strip(' \t,;"'))
        top = list(_top(lines))
        declared = re.fullmatch(r'"?sep=(.)"?', top[0][1], re.I) if top else None
        top = top[bool(declared) :]
        data = [line for _, line in top if not _is_marked(line)]
        delimiter = declared[1] if declared else _delimiter(data[-1] if data else "")
        headers = [line for _, line in top if _mentions(line, states[0])] if varying else []
        mentioned = [name for name in varying if any(_mentions(line, name) for line in headers)]
        layout = find_layout([_row(line, delimiter) for line in top], states, mentioned)
        reader = _BlockReader(layout, delimiter, [*states, *layout.parameters])
        blocks = [reader.read([line for line in top if line[0] > layout.top])]
        while block := list(islice(lines, max(1, _BLOCK_CELLS // layout.width))):
            blocks.append(reader.read(block))
    if not any(map(len, blocks)):
        raise InputError(f"there is no row of numbers below line {layout.top}.")
    table = np.concatenate(blocks)
    return np.ascontiguousarray(table[:, : len(states)]), dict(zip(layout.parameters, table[:, len(states) :].T))


def _mentions(line: str, name: str) -> bool:
    return bool(re.search(rf"(?<!\w){re.escape(loosely(name))}(?!\w)", loosely(line)))


def _is_marked(line: str) -> bool:
    return line.lstrip().startswith(COMMENT_MARKS)


def _top(lines: Iterator[_Line]) -> Iterator[_Line]:
    count = 0
    for line in lines:
        yield line
        if (count := count + (not _is_marked(line[1]))) == _TOP_ROWS:
            return


def _delimiter(line: str) -> str:
    for delimiter in ";\t|":
        if delimiter in line.strip():
            return delimiter
    words = line.split()
    numbers = [word for word in words if _NUMBER.fullmatch(word) and word.strip(",") == word]
    return " " if len(words) > 1 and (numbers == words or "," not in line) else ","


def _row(line: _Line, delimiter: str) -> Row:
    number, text = line
    try:
        cells = next(csv.reader([text.strip(" ")], delimiter=delimiter, skipinitialspace=True))
    except csv.Error as error:
        raise InputError(f"line {number} is not CSV: {error}.") from None
    cells = [cell.strip() for cell in cells]
    while len(cells) > 1 and not cells[-1]:
        cells.pop()
    return Row(number, cells)


class _BlockReader:
    """Turns lines into states, and sees to it that the whole file has one decimal mark."""

    def __init__(self, layout: Layout, delimiter: str, states: Sequence[str]) -> None:
        self._layout, self._delimiter, self._states = layout, delimiter, states
        self._plain = re.compile(rf"[-+0-9.eE {re.escape(delimiter)}]+")
        self._marks: dict[str, int] = {}  # a line that has each

    def read(self, lines: Sequence[_Line]) -> Array:
        if (table := self._all_at_once(lines)) is None:
            rows = (_row(line, self._delimiter) for line in lines)
            states = [self._state(row) for row in rows if not self._layout.is_comment(row)]
            table = np.array(states, dtype=float).reshape(-1, len(self._states))
        if len(self._marks) > 1:
            raise InputError(
                f"line {self._marks[',']} has a comma in a number and line {self._marks['.']} a point, so one of them "
                "may separate thousands. Use one decimal mark and no thousands separator."
            )
        return table

    def _all_at_once(self, lines: Sequence[_Line]) -> Array | None:
        """None unless the lines are a full table of plain numbers."""
        texts = [text for _, text in lines]
        if "," in self._marks or not self._plain.fullmatch("".join(texts)):
            return None
        with suppress(ValueError):
            table = np.loadtxt(texts, delimiter=self._delimiter.strip(" ") or None, ndmin=2)
            if table.shape == (len(lines), self._layout.width) and np.isfinite(table).all():
                states = table[:, self._layout.columns]
                for row in np.flatnonzero((states % 1).any(axis=1))[:1]:
                    self._marks.setdefault(".", lines[row][0])
                return states
        return None

    def _state(self, row: Row) -> list[float]:
        (number, cells), layout = row, self._layout
        if layout.named and layout.width == 1 and self._delimiter == ",":  # a comma can only be a decimal one
            cells = [",".join(cells)]
        # Spaces do not show where a cell is empty.
        least = layout.width if self._delimiter == " " else max(layout.columns) + 1
        if not least <= len(cells) <= layout.width:
            hint = " If the commas are decimal ones, name the columns and separate them with ';'."
            raise InputError(
                f"line {number} has {len(cells)} columns ({listed(cells)}); expected {layout.width}, with "
                f"{listed(self._states)}.{hint * (len(cells) > layout.width and self._delimiter == ',')}"
            )
        if row.is_marked and 0 not in layout.columns and not cells[0].isupper():
            raise InputError(
                f"line {number} may be a state or a comment. Remove its {cells[0][0]}, or put a space after that."
            )
        if 0 not in layout.columns and _TOTAL.fullmatch(cells[0].rstrip(":")):
            raise InputError(f"line {number}, {cells[0]!r}, seems to sum up the others. Remove it, or rename it.")
        return [self._number(cells[column], number, state) for column, state in zip(layout.columns, self._states)]

    def _number(self, cell: str, line: int, state: str) -> float:
        if _NUMBER.fullmatch(cell) and math.isfinite(value := float(cell.replace(",", "."))):
            for mark in ",.":
                if mark in cell:
                    self._marks.setdefault(mark, line)
            return value
        if "pi" in cell or "π" in cell:  # other expressions are not read, since 1/2 and 1-2 may be dates
            with suppress(InputError):
                return float(evaluate(cell, {}))
        comment = " A comment has a space after its mark." * cell.startswith(COMMENT_MARKS)
        raise InputError(
            f"line {line}, {state}: {cell[:40]!r} is not a finite number. Correct it or remove the row.{comment}"
        )
