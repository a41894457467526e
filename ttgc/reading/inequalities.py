"""A constraint as it is written: `a <= b`, `a >= b`, or a chain of two."""

import re
from collections.abc import Mapping
from itertools import pairwise
from typing import Any

import casadi as ca

from ttgc.errors import InputError
from ttgc.reading.expressions import parse

_SIGNS = re.compile(r"[(\[]|[)\]]|=[<>]|[<>=!~]=|[<>=≤≥≦≧⩽⩾]")
_AT_MOST = ("<=", "≤", "≦", "⩽")
_AT_LEAST = (">=", "≥", "≧", "⩾")
_FORM = 'expected text such as "x + y <= 1" or "-4 <= grip <= 4".'


def inequality_rows(text: Any, scope: Mapping[str, Any]) -> Any:
    """One or two expressions that must be at most zero."""
    if not isinstance(text, str):
        raise InputError(f"{_FORM} The range of a single state or control goes into [bounds].")
    sides, signs = _split(text)
    for sign in signs:
        if sign in ("<", ">", "=<", "=>"):
            right = "<=" if "<" in sign else ">="
            raise InputError(
                f"write {right} for {sign}. A limit may be reached, and `margin` keeps the loop away from it."
            )
        if sign not in _AT_MOST + _AT_LEAST:
            raise InputError(
                f"{sign} leaves the loop no room. Use <= or >=, with a band if need be, "
                "or solve the equation for one variable and put that into [definitions]."
            )
    if not 1 <= len(signs) <= 2:
        raise InputError(_FORM)
    if len({sign in _AT_MOST for sign in signs}) > 1:
        raise InputError("the two signs of a chain must point the same way. Write it as two constraints.")
    values = [parse(side, scope) for side in (sides if signs[0] in _AT_MOST else sides[::-1])]
    return ca.vertcat(*(ca.SX(less - more) for less, more in pairwise(values)))


def _split(text: str) -> tuple[list[str], list[str]]:
    """At the signs outside all brackets."""
    sides, signs = list[str](), list[str]()
    depth = begin = 0
    for match in _SIGNS.finditer(text):
        if match[0] in "([)]":
            depth += 1 if match[0] in "([" else -1
        elif not depth:
            sides.append(text[begin : match.start()])
            signs.append(match[0])
            begin = match.end()
    return [*sides, text[begin:]], signs
