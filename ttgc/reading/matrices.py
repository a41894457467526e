"""Vectors and matrices typed as text, in the manner of Python or of MATLAB."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from ttgc.errors import InputError, located
from ttgc.model import fields
from ttgc.reading.expressions import evaluate
from ttgc.reading.names import with_declared_keys
from ttgc.reading.text import MAX_NESTING

_PUNCTUATION = str.maketrans("，、；＝（）［］−", ",,;=()[]-")
_FACTOR = r"(?:[0-9][eE][-+]|[\w.^/* ])+?"  # no sum, so that it cannot matter what it multiplies first
_CALL = re.compile(
    rf"(?:(?P<before>{_FACTOR})\*\s*)?(?:np\.|numpy\.)?(?P<name>diag|eye|identity|array)\((?P<inside>.*)\)"
    rf"(?P<after>\s*[*/]{_FACTOR})?",
    re.S,
)
# As in MATLAB, `1 -2` is two entries and `1 - 2` is one.
_GAP = r"(?<=[\w.)\]])\s++(?=[\w.\[(]|[-+]\S)"
_DECIMAL_COMMA = re.compile(r"\s*[-+]?[0-9]+,[0-9]+\s*")
_LONGEST_FACTOR = 200


def evaluate_array(given: Any, scope: Mapping[str, Any], *, infinite: bool = False, depth: int = 0) -> Any:
    """As `evaluate`, but text may also be a list in brackets, or a multiple of diag(...) or eye(n)."""
    if depth > MAX_NESTING:
        raise InputError(f"the list is nested deeper than the limit of {MAX_NESTING} levels.")

    def inner(item: Any) -> Any:
        return evaluate_array(item, scope, infinite=infinite, depth=depth + 1)

    if isinstance(given, list):
        return [inner(item) for item in given]
    text = given.translate(_PUNCTUATION).strip() if isinstance(given, str) else ""
    if text.startswith("[") and text.endswith("]"):
        rows = [inner(_entries(row)) for row in _split(text[1:-1], ";")]
        if len(rows) > 1 and any(map(_DECIMAL_COMMA.fullmatch, _split(text[1:-1], ";"))):
            raise InputError("the commas may be decimal ones. Use points, and put a space after each other comma.")
        return rows[0] if len(rows) == 1 else [row[0] if len(row) == 1 else row for row in rows]
    if 0 <= text.find("(") < _LONGEST_FACTOR and (call := _CALL.fullmatch(text)):
        factor = evaluate(f"{call['before'] or 1}*1{call['after'] or ''}", scope)
        arguments = inner(_entries(call["inside"]))
        return _times(factor, _built(call["name"], arguments[0] if len(arguments) == 1 else arguments))
    return evaluate(given, scope, infinite=infinite)


def _times(factor: Any, entries: Any) -> Any:
    return [_times(factor, entry) for entry in entries] if isinstance(entries, list) else factor * entries


def _built(name: str, argument: Any) -> Any:
    """Nested lists, since an entry may be an expression of the varying parameters."""
    if name == "array":
        return argument
    entries = argument if isinstance(argument, list) else [argument]
    if name != "diag" and isinstance(argument, float) and argument in range(1, fields.MAX_DIMENSION + 1):
        entries = [1.0] * int(argument)
    elif name != "diag" or len(entries) > fields.MAX_DIMENSION or any(isinstance(entry, list) for entry in entries):
        raise InputError(f"{name} takes {'a list of numbers' if name == 'diag' else 'one size'}.")
    return [[0.0] * row + [entry] + [0.0] * (len(entries) - row - 1) for row, entry in enumerate(entries)]


def parse_state(text: str, states: Sequence[str], scope: Mapping[str, float]) -> list[float]:
    """One number or expression per state, either in order or each as `name=value`."""
    inside = _unwrapped(text.translate(_PUNCTUATION))
    rows = _split(inside, ";")
    if len(rows) == len(states) > 1:  # the semicolons part all the states, so a comma can only be a decimal one
        entries = [re.sub(r"^([^(,]*[0-9]),(?=[0-9]+$)", r"\1.", row) for row in rows]
    else:
        entries = [entry for row in rows for entry in _entries(row)]
    named = [re.split("[=:]", entry, maxsplit=1) for entry in entries]
    if any(len(pair) == 2 for pair in named):
        table = {pair[0].strip(" '\""): pair[1] for pair in named if len(pair) == 2}
        if len(table) != len(entries):
            raise InputError("name every state once, or none. Write decimals with a point.")
        entries = fields.by_name(with_declared_keys(table, states), states, "by name")
    if len(entries) != len(states):
        hint = " Write decimals with a point." * (len(entries) > len(states))
        raise InputError(f"expected {len(states)} numbers ({', '.join(states[:8])}), not {len(entries)}.{hint}")
    values = []
    for state, entry in zip(states, entries):
        with located(state):
            values.append(evaluate(_as_number(_unwrapped(entry)), scope))
    return values


def _as_number(text: str) -> float | str:
    with suppress(ValueError):
        return float(text)
    return text


def _unwrapped(text: str) -> str:
    """Without the brackets round all of it, and what NumPy and MATLAB put beside them."""
    text = re.sub(r"^(?:np\.|numpy\.)?array(?=\()|(?<=\])\.?'$", "", text.strip())
    while text.startswith(tuple("([{")) and text.endswith(tuple(")]}")) and min(_depths(text)[:-1]) > 0:
        text = text[1:-1].strip()
    return text


def _depths(text: str) -> list[int]:
    return list(np.cumsum([(letter in "([{") - (letter in ")]}") for letter in text]))


def _split(text: str, separator: str) -> list[str]:
    """At the separators outside brackets. One at the very end parts nothing."""
    depths = _depths(text)
    cuts = [match.span() for match in re.finditer(separator, text) if depths[match.start()] == 0]
    parts = [text[start:end].strip() for (_, start), (end, _) in zip([(0, 0), *cuts], [*cuts, (len(text), 0)])]
    return parts if parts[-1] else parts[:-1]


def _entries(row: str) -> list[str]:
    return parts if len(parts := _split(row, ",")) > 1 else _split(row.rstrip(", "), _GAP)
