"""Parse the expressions of a problem file into CasADi. They are never given to Python."""

import math
import operator
import re
from collections.abc import Mapping
from typing import Any

import casadi as ca

from ttgc.errors import InputError, unknown
from ttgc.model.tracing import FUNCTIONS
from ttgc.reading.text import MAX_NESTING

NAME = re.compile(r"[^\W\d][\w\u0300-\u036f]*")
_NUMBER = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_TOKEN = re.compile(rf"{_NUMBER.pattern}|{NAME.pattern}|\*\*|\S")
_TYPOGRAPHY = str.maketrans("−–·×⋅", "--***")
_CONSTANTS = {"pi": math.pi, "π": math.pi}
# operator: (how tightly it binds to its left, to its right, function)
_BINARY = {
    "+": (1, 2, operator.add),
    "-": (1, 2, operator.sub),
    "*": (3, 4, operator.mul),
    "/": (3, 4, operator.truediv),
    "^": (6, 5, operator.pow),
    "**": (6, 5, operator.pow),
}
_SIGN = 5  # tighter than a product and looser than a power: -x^2 is -(x^2)


def names_in(text: str) -> set[str]:
    return {token for token in _TOKEN.findall(text) if NAME.fullmatch(token)}


def parse(given: Any, scope: Mapping[str, Any]) -> Any:
    """The CasADi scalar for a number or an expression in the names of `scope`."""
    if isinstance(given, str):
        return _Parser(given, scope).whole()
    if isinstance(given, bool) or not isinstance(given, int | float):
        raise InputError(f"expected a number or an expression in quotes, not {str(given)[:40]!r}.")
    if not abs(given) < 1e308:
        raise InputError("expected a finite number, not NaN or infinity.")
    return ca.SX(float(given))


def evaluate(given: Any, scope: Mapping[str, float]) -> Any:
    """A number for each number or expression in `given`, which may be nested in lists."""
    if isinstance(given, list):
        return [evaluate(item, scope) for item in given]
    if type(given) is float and math.isfinite(given):
        return given
    value = float(parse(given, scope))
    if not math.isfinite(value):
        raise InputError(f"{given[:60]!r} is NaN or infinite.")
    return value


class _Parser:
    def __init__(self, text: str, scope: Mapping[str, Any]) -> None:
        self._tokens, self._scope, self._next = [*_TOKEN.findall(text.translate(_TYPOGRAPHY)), ""], scope, 0

    def whole(self) -> Any:
        result = self._expression(0, 0)
        self._expect("")
        return result

    def _expression(self, binding: int, depth: int) -> Any:
        if depth > MAX_NESTING:
            raise InputError(f"the expression is nested deeper than the limit of {MAX_NESTING} levels.")
        left = self._operand(depth + 1)
        while (entry := _BINARY.get(self._tokens[self._next])) and entry[0] >= binding:
            self._next += 1
            left = entry[2](left, self._expression(entry[1], depth + (entry[0] > entry[1])))
        return left

    def _operand(self, depth: int) -> Any:
        token = self._tokens[self._next]
        if not (token in ("+", "-", "(") or _NUMBER.fullmatch(token) or NAME.fullmatch(token)):
            raise self._syntax_error("a number, a name or '('")
        self._next += 1
        if token in ("+", "-"):
            operand = self._expression(_SIGN, depth)
            return -operand if token == "-" else operand
        if token == "(":
            inner = self._expression(0, depth)
            self._expect(")")
            return inner
        if _NUMBER.fullmatch(token):
            return parse(float(token), {})
        return self._call(token, depth) if self._tokens[self._next] == "(" else self._name(token)

    def _name(self, name: str) -> Any:
        if name in self._scope or name in _CONSTANTS:
            return ca.SX(self._scope[name] if name in self._scope else _CONSTANTS[name])
        if name in FUNCTIONS:
            raise InputError(f"{name!r} is a function; write {name}(...).")
        if name in ("np", "numpy", "math") and self._tokens[self._next] == ".":
            raise InputError(f"write functions and pi without '{name}.'.")
        raise unknown("name", name, [*self._scope, "pi"])

    def _call(self, name: str, depth: int) -> Any:
        if name not in FUNCTIONS:
            if name in self._scope:
                raise InputError(f"{name!r} is not a function; for a product write {name}*(...).")
            raise unknown("function", name, FUNCTIONS)
        arguments: list[Any] = []
        while not arguments or self._tokens[self._next] == ",":
            self._next += 1
            arguments.append(self._expression(0, depth))
        self._expect(")")
        count, function = FUNCTIONS[name]
        if len(arguments) != count:
            raise InputError(f"{name} takes {count} argument{'s' * (count > 1)}, not {len(arguments)}.")
        return function(*arguments)

    def _expect(self, token: str) -> None:
        if self._tokens[self._next] != token:
            raise self._syntax_error(f"an operator or {token!r}" if token else "an operator such as '*'")
        self._next += 1

    def _syntax_error(self, wanted: str) -> InputError:
        token, before = self._tokens[self._next], "".join(self._tokens[max(0, self._next - 5) : self._next])
        place = f"after {before[-40:]!r}" if before else "at the start"
        return InputError(f"syntax error {place}: expected {wanted}, not {repr(token[:40]) if token else 'the end'}.")
