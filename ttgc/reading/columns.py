"""Tell from the top of a CSV file where its states begin, and which column holds each."""

import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from ttgc.errors import InputError
from ttgc.reading.names import joined, loosely

COMMENT_MARKS = ("#", "%", "//")
_NUMBER_LIKE = re.compile(r"[-+]?(?:[0-9.,]+(?:[ed][-+]?[0-9]+)?|nan|inf|infinity)", re.I)
_MISSING = re.compile(r"n[./]?[ad]\.?|null|none|missing|err(?:or|:\d+)|[-–—?]+", re.I)
_FORMULA = re.compile(r"[-+=(]*(?:[0-9.]+\S*|(?:pi|π)(?:\W.*)?|\w+\([-0-9.pi/*]+\))", re.I)
# Spreadsheets write their errors in capitals in every language, and fill a narrow column with #.
_ERROR_CELL = re.compile(r"#+|#[¡¿]?[^\W\d][\w/.]*[!?]?")
_BRACKETED = re.compile(r"\s*(?:\[[^\]]*\]|\([^)]*\)|\{[^}]*\}|（[^）]*）|【[^】]*】)")
_UNIT_AFTER_NAME = re.compile(r"(?:\s*[/,]|\s+in\s).*")
_ONE_UNIT = (
    r"(?:[kMcmµμun]?(?:rad|mol|Pa|Hz|Nm|bar|[msglLNAVWJKCTΩ])|deg(?:rees?|C)?|radians?|°[CF]?|rpm|sec|min|h|ft|in|%"
    r"|рад|град|[мс])(?:\^?-?[0-9]|⁻?[¹²³])?"
)
_UNIT = re.compile(rf"(?:1/)?{_ONE_UNIT}(?:[ /*·.]{_ONE_UNIT})*")
_UNIT_AFTER_PATH = re.compile(rf"(?:\s*[/,]\s*|\s+in\s+){_UNIT.pattern}$")
_NOT_RADIANS = re.compile(r"\b(?:deg|degrees?|grad|град|rpm)\b|°(?![CF])|度", re.I)
_PATH = re.compile(r"(.*[^\s./:])(::|[./:])([^\s./:]+)")  # as Simulink and ROS name a signal
_COUNTER = re.compile(r"(?:t|time|timestamp|index|id|step|no|#)?(?:\W.*)?", re.I)  # a column that can be no state
_log = logging.getLogger("ttgc")


class Row(NamedTuple):
    line: int
    cells: list[str]
    is_quoted: bool = False  # its first cell

    @property
    def is_marked(self) -> bool:
        return self.cells[0].startswith(COMMENT_MARKS)


@dataclass(frozen=True)
class Layout:
    """The states are in `columns` of the rows below line `top`, which have up to `width` cells."""

    top: int
    columns: list[int]
    width: int
    named: bool
    parameters: tuple[str, ...] = ()  # whose columns follow those of the states

    def is_comment(self, row: Row) -> bool:
        """Only a row that cannot be data is one."""
        first, *others = row.cells
        if not row.is_marked or _is_error(first, alone=len(row.cells) <= max(self.columns)):
            return False
        text = first.lstrip("#%/")
        if not text or text[0].isspace() or len(row.cells) <= max(self.columns):
            return True
        if _NUMBER_LIKE.fullmatch(text) and 0 in self.columns:  # a state that was commented out
            return True
        return not any(map(_NUMBER_LIKE.fullmatch, others))

    def is_contradicted(self, comment: Row, states: Sequence[str]) -> bool:
        """Whether the comment is a header that has the columns elsewhere, as when two logs were joined."""
        wanted = [*states, *self.parameters]
        names = _header_names(comment, set(map(joined, wanted)), self.width)
        if not set(map(joined, states)) <= _meanings(names):
            return False
        return [_candidates(names, name, wanted) for name in wanted] != [[column] for column in self.columns]


def _is_error(cell: str, *, alone: bool) -> bool:
    """Alone in its row, #TODO or a rule of # is a comment."""
    if not (_ERROR_CELL.fullmatch(cell) and cell == cell.upper()) or cell == "#":
        return False
    return not alone or any(mark in cell for mark in "/!?")


def find_layout(rows: Sequence[Row], states: Sequence[str], parameters: Sequence[str] = ()) -> Layout:
    """`rows` are the first rows that are not blank. The `parameters` need not have a column."""
    if not rows:
        raise InputError("there is no row of numbers.")
    if rows[0].cells == ["", *map(str, range(len(states)))]:  # pandas, with its index and no names
        return Layout(rows[0].line, list(range(1, len(states) + 1)), len(states) + 1, named=True)
    header = _header(rows, [*states, *parameters]) if parameters else None
    present = tuple(name for name in parameters if header and _candidates(header.cells, name, [*states, *parameters]))
    if (header := _header(rows, [*states, *present])) is None:
        return _unnamed(rows, states)
    below = [row for row in rows if row.line > header.line]
    if _has_row_names(header, [row for row in below if not row.is_marked]):
        header = Row(header.line, ["", *header.cells])
    columns = _columns(header, [*states, *present])
    units = below[0] if below and _holds_units(below[0], columns) else None
    labels = [row for row in rows if row.line == header.line or row is units]
    if any(_NOT_RADIANS.search(cell) for row in labels for cell in row.cells):
        _log.warning("Line %d names a unit such as degrees. The numbers are taken as they are.", labels[-1].line)
    return Layout(labels[-1].line, columns, len(header.cells), named=True, parameters=present)


def _has_row_names(header: Row, rows: Sequence[Row]) -> bool:
    """R's write.table starts each row with its name, in quotes, and gives that column no heading."""
    is_wider = all(len(row.cells) == len(header.cells) + 1 for row in rows)
    is_counted = len(rows) > 2 and all(row.cells[0] == str(number) for number, row in enumerate(rows, 1))
    return bool(rows) and is_wider and (all(row.is_quoted for row in rows) or (is_counted and len(header.cells) > 1))


def _has_number(row: Row) -> bool:
    return not row.is_marked and any(map(_NUMBER_LIKE.fullmatch, row.cells))


def _is_value(cell: str) -> bool:
    """Whether it stands where a number was meant."""
    patterns = (_NUMBER_LIKE, _MISSING, _FORMULA)
    return any(pattern.fullmatch(cell) for pattern in patterns) or _is_error(cell, alone=True)


def _header(rows: Sequence[Row], states: Sequence[str]) -> Row | None:
    """The row that names the most states. A plain row goes before a comment, and then a later before an earlier."""
    wanted, found = set(map(joined, states)), list[tuple[int, bool, Row]]()
    width = max((len(row.cells) for row in rows if _has_number(row)), default=len(states))
    for row in rows:
        filled = [cell for cell in row.cells if cell]
        complete = any(count == len(wanted) for count, _, _ in found)
        if (complete and _has_number(row)) or (len(filled) >= len(states) and all(map(_is_value, filled))):
            break
        names = _header_names(row, wanted, width)
        if (count := len(wanted & _meanings(names))) and (len(names) > 1 or len(states) == 1):
            found.append((count, not row.is_marked, Row(row.line, names)))
    return max(found)[2] if found else None


def _header_names(row: Row, wanted: set[str], width: int) -> list[str]:
    names = _names(row, wanted)
    if row.is_marked and len(names) > width:  # prose, unless it starts as a header
        return names[:width] if wanted <= _meanings(names[:width]) else []
    return names


def _names(row: Row, wanted: set[str]) -> list[str]:
    """The cells without comment marks and units."""

    def bare(cell: str) -> str:
        cell = cell.strip("'\" ")
        plain = _BRACKETED.sub("", cell).strip()
        shorter = [cell, plain, _UNIT_AFTER_NAME.sub("", plain).strip()]
        paths = [cell, plain, _UNIT_AFTER_PATH.sub("", plain)]
        names = [name for name in shorter if joined(name) in wanted]
        names += [path for path in paths if joined(_last_part(path)) in wanted]
        return names[0] if names else plain

    cells = [row.cells[0].lstrip("#%/ "), *row.cells[1:]] if row.is_marked else row.cells
    cells = cells[1:] if row.is_marked and not cells[0] and len(cells) > 1 else cells
    names = list(map(bare, cells))
    spaced_units = any(map(_BRACKETED.fullmatch, cells))
    if wanted <= _meanings(names) and not spaced_units:
        return names
    # NumPy and people write the header with another delimiter than the rows, or with a label or spaced units.
    text = _BRACKETED.sub("", " ".join(cells)).rpartition(":")[2]
    words = [bare(word) for word in re.split(r"[\s,;|]+", text.strip(" ,;|"))]
    if all(cells) and wanted & set(map(joined, words)) and len(words) == len(wanted):
        return words
    return words if (len(cells) == 1 or spaced_units) and wanted <= set(map(joined, words)) else names


def _last_part(name: str) -> str:
    return path[3] if (path := _PATH.fullmatch(name)) else name


def _meanings(names: Sequence[str]) -> set[str]:
    return {joined(form) for name in names for form in (name, _last_part(name))}


def _candidates(names: Sequence[str], state: str, states: Sequence[str]) -> list[int]:
    """The columns with the state's own name, or else that in other letters, or else a path that ends in it."""
    ends = [_last_part(name) if _is_path(name, names) else name for name in names]
    for forms in (names, ends):
        exact = [i for i, form in enumerate(forms) if form == state]
        loose = [
            i
            for i, form in enumerate(forms)
            if joined(form) == joined(state) and form not in states and {form, state} != {"t", "T"}  # one is the time
        ]
        if exact or loose:
            return exact or loose
    return []


def _is_path(name: str, names: Sequence[str]) -> bool:
    """In `flow/h` the h may be a unit, unless other columns start with `flow/` too."""
    if not (path := _PATH.fullmatch(name)):
        return False
    return not (path[2] == "/" and _UNIT.fullmatch(path[3])) or sum(n.startswith(f"{path[1]}/") for n in names) > 1


def _columns(header: Row, states: Sequence[str]) -> list[int]:
    names, columns = header.cells, []

    def refusal(amount: str, state: str) -> InputError:
        return InputError(
            f"line {header.line}: {amount} is named {state!r}. The columns are {listed(names)}. "
            f"Give that name to the one that holds {state}, and to no other."
        )

    for state in states:
        if len(found := _candidates(names, state, states)) != 1:
            raise refusal("more than one column" if found else "no column", state)
        columns.append(found[0])
    # V need not be v. It is taken for it if no other column could be, or if all the names have their case changed.
    matched = [_last_part(names[column]) for column in columns]
    has_spare = any(i not in columns and not _COUNTER.fullmatch(name) for i, name in enumerate(names))
    is_recased = len(states) > 1 and all(name != state for name, state in zip(matched, states))
    for name, state in zip(matched, states):
        if len(state) == 1 and name == state.swapcase() != state and has_spare and not is_recased:
            raise refusal("no column", state)
    if paths := [
        f"{state} from {names[i]!r}" for state, i in zip(states, columns) if joined(names[i]) != joined(state)
    ]:
        _log.info("Reading %s.", ", ".join(paths[:8]) + ", ..." * (len(paths) > 8))
    return columns


def _holds_units(row: Row, columns: Sequence[int]) -> bool:
    """A dash stands for no unit, unless the row has a number: then it stands for a missing one."""
    cells = [row.cells[k] for k in columns if k < len(row.cells) and row.cells[k]]
    units = [cell for cell in cells if cell.strip("-–—")]
    if not units:
        return len(cells) == len(columns) and not _has_number(row)
    return all(
        (_UNIT.fullmatch(cell) or _BRACKETED.fullmatch(cell)) and not _is_value(cell) and cell.strip("[()]") != "NA"
        for cell in units
    )


def _unnamed(rows: Sequence[Row], states: Sequence[str]) -> Layout:
    """The rows above the first value are titles, unless they may say something about the columns."""
    size = len(states)
    plain = Layout(0, list(range(size)), size, named=False)
    valued = [not plain.is_comment(row) and (row.is_marked or any(map(_is_value, row.cells))) for row in rows]
    if not any(valued):
        raise InputError("there is no row of numbers.")
    start = valued.index(True)
    for row in rows[:start]:
        is_wider_header = row is rows[start - 1] and len(row.cells) == len(rows[start].cells) > size
        if is_wider_header:
            raise InputError(
                f"line {row.line}: no column is named {states[0]!r}. The columns are {listed(row.cells)}. "
                f"Rename those that hold the states to {listed(states)}."
            )
        if (len(row.cells) == size > 1 and not row.is_marked) or _mentions_out_of_order(row, states):
            raise InputError(
                f"line {row.line} seems to name the columns {listed(row.cells)}, but the states are {listed(states)}. "
                "Rename the columns or remove the line."
            )
    _check_numbered_columns([row for row in rows[start:] if not row.is_marked], states)
    return Layout(rows[start].line - 1, plain.columns, size, named=False)


def _mentions_out_of_order(row: Row, states: Sequence[str]) -> bool:
    text = loosely(" ".join(row.cells))
    mentions = (re.search(rf"(?<![^\W_]){re.escape(loosely(state))}(?![^\W_])", text) for state in states)
    places = [mention.start() for mention in mentions if mention]
    return places != sorted(places)


def _check_numbered_columns(rows: Sequence[Row], states: Sequence[str]) -> None:
    """pandas names columns 0, 1, ..., and writes a decimal mark in all of a column or in none of it."""
    if len(rows) < 2 or rows[0].cells != list(map(str, range(len(states)))):
        return
    columns = zip(*(row.cells for row in rows[1:]))
    whole = [{cell.lstrip("-").isdigit() for cell in column} for column in columns]
    if any(len(kinds) > 1 for kinds in whole):
        return
    doubt = f"{rows[0].line} may be a state, or the numbers of the columns as pandas writes them"
    if {False} in whole:
        raise InputError(f"line {doubt}. Name the columns {listed(states)} in its place, or above it if it is a state.")
    _log.warning("Line %s. It is read as a state.", doubt)


def listed(names: Sequence[str]) -> str:
    return ", ".join(repr(name[:30]) for name in names[:8]) + ", ..." * (len(names) > 8)
