"""Read states from a CSV file, however a spreadsheet saved it, or from a file of arrays."""

import csv
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, suppress
from itertools import islice
from pathlib import Path

import numpy as np

from ttgc.errors import InputError, located
from ttgc.reading.array_files import ARRAY_SUFFIXES, read_array_file
from ttgc.reading.columns import COMMENT_MARKS, Layout, Row, find_layout, listed
from ttgc.reading.expressions import evaluate
from ttgc.reading.names import mentions
from ttgc.reading.text import read_lines
from ttgc.runtime.arrays import Array

MAX_CSV_BYTES = 1024 * 2**20
_TOP_ROWS = 500  # the header and the delimiter are looked for in these
_BLOCK_CELLS = 100_000  # the rest is read in blocks, so that only its numbers stay in memory
_NUMBER = re.compile(r"[-+]?(?:[0-9]+(?:[.,][0-9]*)?|[.,][0-9]+)(?:[eEdD][-+]?[0-9]+)?")  # Fortran writes D
_PLAIN_NUMBER = str.maketrans(",dD", ".ee")
_TOTAL = re.compile(r"(?:grand )?total|sum|mean|average|summe|gesamt|totale|somme|итого|всего|合計|合计|总计", re.I)
_QUOTED = re.compile(r'(?<![^\s,;|])"(?:[^"]|"")*+"(?![^\s,;|])')
_OPEN_CELL = re.compile(r'(?<![^\s,;|])"')
# A note follows a number, or holds no delimiter. A spreadsheet's #N/A and a column named # are none.
_BEFORE_NOTE = re.compile(r'(?:"[^"]*+"|[^"#])*?(?:[0-9.];?(?=\s*#(?:\s|[a-z]))|\S(?= +# [^,;\t|]*$))')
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
        lines = _records(text)
        top = list(_top(lines))
        declared = re.fullmatch(r'"?sep=(.)"?', top[0][1], re.I) if top else None
        top = top[bool(declared) :]
        data = [_QUOTED.sub("0", line) for _, line in top if not _is_marked(line)]
        if not declared and _ends_rows_with_semicolons(data, len(states)):
            top, lines = list(map(_without_semicolon, top)), map(_without_semicolon, lines)
            data = [line.rstrip("; \t") for line in data]
        delimiter = declared[1] if declared else _delimiter(data[-1] if data else "")
        headers = [line for _, line in top if mentions(line, states[0])] if varying else []
        mentioned = [name for name in varying if any(mentions(line, name) for line in headers)]
        layout = find_layout([_row(line, delimiter) for line in top], states, mentioned)
        reader = _BlockReader(layout, delimiter, [*states, *layout.parameters])
        blocks = [reader.read([line for line in top if line[0] > layout.top])]
        while block := list(islice(lines, max(1, _BLOCK_CELLS // layout.width))):
            blocks.append(reader.read(block))
    if not any(map(len, blocks)):
        raise InputError(f"there is no row of numbers below line {layout.top}.")
    table = np.concatenate(blocks)
    return np.ascontiguousarray(table[:, : len(states)]), dict(zip(layout.parameters, table[:, len(states) :].T))


def _records(text: Iterable[str]) -> Iterator[_Line]:
    """The lines that are not blank, without a note at their end. A cell in quotes may go on in the next lines."""
    lines = enumerate(text, 1)
    for number, line in lines:
        if line.count('"') % 2 and not _is_marked(line) and _OPEN_CELL.search(_QUOTED.sub("0", line)):
            line = _until_closed(number, line, lines)
        if "#" in line and not _is_marked(line) and (found := _BEFORE_NOTE.match(line)):
            line = found[0]
        if line.strip(' \t,;"'):
            yield number, line.replace("−", "-")


def _until_closed(number: int, line: str, lines: Iterator[_Line]) -> str:
    for _, more in islice(lines, _TOP_ROWS):
        line += f" {more}"
        if not line.count('"') % 2:
            if '"' in _QUOTED.sub("", line):  # the quote that was found opens another cell
                break
            return line
    raise InputError(f"line {number} opens a quote that is not closed. Close it, or remove it.")


def _is_marked(line: str) -> bool:
    return line.lstrip().startswith(COMMENT_MARKS)


def _top(lines: Iterator[_Line]) -> Iterator[_Line]:
    count = 0
    for line in lines:
        yield line
        if (count := count + (not _is_marked(line[1]))) == _TOP_ROWS:
            return


def _ends_rows_with_semicolons(data: Sequence[str], states: int) -> bool:
    """As in a matrix of MATLAB's. With one state, `0,5;` is a number with a decimal comma."""
    rows = [line.rstrip("; \t") for line in data]
    if not any(";" in line for line in data) or any(";" in row for row in rows):
        return False
    return states > 1 or not _NUMBER.fullmatch(rows[-1].strip())


def _without_semicolon(line: _Line) -> _Line:
    return line[0], line[1].rstrip("; \t")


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
    return Row(number, cells, text.lstrip().startswith('"'))


class _BlockReader:
    """Turns lines into states, and sees to it that the whole file has one decimal mark."""

    def __init__(self, layout: Layout, delimiter: str, states: Sequence[str]) -> None:
        self._layout, self._delimiter, self._states = layout, delimiter, states
        self._plain = re.compile(rf"[-+0-9.eE {re.escape(delimiter)}]+")
        self._marks: dict[str, int] = {}  # a line that has each
        self._has_begun = False

    def read(self, lines: Sequence[_Line]) -> Array:
        if (table := self._all_at_once(lines)) is None:
            states = []
            for row in (_row(line, self._delimiter) for line in lines):
                if not self._layout.is_comment(row):
                    states.append(self._state(row))
                elif states or self._has_begun:
                    self._check_comment(row)
            table = np.array(states, dtype=float).reshape(-1, len(self._states))
        if len(self._marks) > 1:
            raise InputError(
                f"line {self._marks[',']} has a comma in a number and line {self._marks['.']} a point, so one of them "
                "may separate thousands. Use one decimal mark and no thousands separator."
            )
        self._has_begun |= len(table) > 0
        return table

    def _check_comment(self, row: Row) -> None:
        states = self._states[: len(self._states) - len(self._layout.parameters)]
        if mentions(" ".join(row.cells), states[0]) and self._layout.is_contradicted(row, states):
            raise InputError(
                f"line {row.line} is a second header, with other columns than the rows above it have. "
                "Give all rows one order, or split the file there."
            )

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
        number, cells, layout = row.line, row.cells, self._layout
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
        if _NUMBER.fullmatch(cell) and math.isfinite(value := float(cell.translate(_PLAIN_NUMBER))):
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
