"""Parse the expressions of a problem file into CasADi. They are never given to Python."""

import logging
import math
import operator
import re
import unicodedata
from collections.abc import Callable, Collection, Mapping
from functools import partial
from itertools import pairwise
from typing import Any

import casadi as ca
import numpy as np

from ttgc.errors import InputError, unknown
from ttgc.model.signals import rate_name
from ttgc.reading.names import declared
from ttgc.reading.text import MAX_NESTING
from ttgc.runtime.arrays import Array
from ttgc.symbolic.tables import cubic_spline
from ttgc.symbolic.tracing import FUNCTIONS, linear_table

NAME = re.compile(r"[^\W\d][\w\u0300-\u036f]*")
_NUMBER = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_TOKEN = re.compile(rf"{_NUMBER.pattern}|{NAME.pattern}|\*\*|\.[*/^]|\S")
_TYPOGRAPHY = str.maketrans("−–—‐‑‒·×⋅∗∙÷∕（），＋－＊／＾", "------*****//(),+-*/^", "\u200b\ufeff")
_RAISED = "[⁰¹²³⁴-⁹]+"
_INFINITY = re.compile(r"\s*([-+−]?)\s*(?:(?:np\.|numpy\.|math\.)?inf|infinity|∞)\s*", re.I)
_CONSTANTS = {"pi": math.pi, "π": math.pi}
# operator: (how tightly it binds to its left, to its right, function)
_BINARY: dict[str, tuple[int, int, Callable[..., Any]]] = {
    "+": (1, 2, partial(ca.SX.binary, ca.OP_ADD)),
    "-": (1, 2, partial(ca.SX.binary, ca.OP_SUB)),
    "*": (3, 4, partial(ca.SX.binary, ca.OP_MUL)),
    "/": (3, 4, partial(ca.SX.binary, ca.OP_DIV)),
    "^": (6, 5, operator.pow),
    "**": (6, 5, operator.pow),
}
_BINARY |= {"." + sign: _BINARY[sign] for sign in "*/^"}  # MATLAB's, which for scalars are the same
_SIGN = 5  # tighter than a product and looser than a power: -x^2 is -(x^2)
_ONLY_MATLAB = re.compile(r"\.\^|[^\d\s]\s*\.[*/]|\s\.[*/]")  # in 2.*x the point may belong to the number
RATE_USE = "rate takes the name of a parameter in [preview], and only [cost] extra may use it."
_log = logging.getLogger("ttgc")


def _of_degrees(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda angle: function(angle * (math.pi / 180))


def _in_degrees(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *arguments: function(*arguments) * (180 / math.pi)


_FUNCTIONS: dict[str, tuple[int, Callable[..., Any]]] = {
    **FUNCTIONS,
    **{name + "d": (1, _of_degrees(FUNCTIONS[name][1])) for name in ("sin", "cos", "tan")},
    **{name + "d": (FUNCTIONS[name][0], _in_degrees(FUNCTIONS[name][1])) for name in ("asin", "acos", "atan", "atan2")},
    "radians": FUNCTIONS["deg2rad"],
    "degrees": FUNCTIONS["rad2deg"],
    "power": FUNCTIONS["pow"],
    "sec": (1, lambda a: 1 / ca.cos(a)),
    "csc": (1, lambda a: 1 / ca.sin(a)),
    "cot": (1, lambda a: ca.cos(a) / ca.sin(a)),
    "sech": (1, lambda a: 1 / ca.cosh(a)),
}
_TABLES = {"interp": linear_table, "spline": cubic_spline}
_ADVICE = {
    "°": "Write an angle in degrees as deg2rad(30).",
    "%": "There is no %: a comment starts with #, outside the quotes.",
    ";": "Remove the semicolon.",
    "=": "Give the right-hand side alone.",
    "√": "Write sqrt(...).",
    "|": "Write abs(...).",
    "[": "Call each state by its name, and group with round brackets.",
    ",": "Write decimals with a point.",
}


def _tokens(text: str, known: Collection[str]) -> list[str]:
    """Raised digits are powers, unless they are part of a known name."""

    def power(raised: re.Match[str]) -> str:
        return f"^({unicodedata.normalize('NFKC', raised[0]).replace('−', '-')})"

    tokens = []
    for token in _TOKEN.findall(re.sub(f"[⁺⁻]{_RAISED}", power, text.translate(_TYPOGRAPHY))):
        if token.isascii() or token in known:
            tokens.append(token)
        else:
            tokens += _TOKEN.findall(re.sub(_RAISED, power, token))
    return tokens


def names_in(text: str, known: Collection[str]) -> set[str]:
    """The known names that an expression uses."""
    names = {declared(token, known) for token in set(_tokens(text, known)) if NAME.fullmatch(token)}
    return {name for name in names if name in known}


def reads_rate(text: str) -> bool:
    return ("rate", "(") in pairwise(_tokens(text, ()))


def parse(given: Any, scope: Mapping[str, Any]) -> Any:
    """The CasADi scalar for a number or an expression in the names of `scope`."""
    if isinstance(given, str):
        return _Parser(given, scope).whole()
    if isinstance(given, bool) or not isinstance(given, int | float):
        raise InputError(f"expected a number or an expression in quotes, not {str(given)[:40]!r}.")
    if not abs(given) < 1e308:
        raise InputError("expected a finite number, not NaN or infinity.")
    return ca.SX(float(given))


def evaluate(given: Any, scope: Mapping[str, Any], *, infinite: bool = False) -> Any:
    """A number for each number or expression in `given`, which may be nested in lists.

    With `infinite`, inf and -inf are numbers too. An expression that overflows is still refused.
    """
    if isinstance(given, list):
        return [evaluate(item, scope, infinite=infinite) for item in given]
    if infinite and str(given) not in scope and (unbounded := _INFINITY.fullmatch(str(given))):
        return math.inf if unbounded[1] in ("", "+") else -math.inf
    if type(given) is float and math.isfinite(given):
        return given
    expression = parse(given, scope)
    if not expression.is_constant():  # it holds a varying parameter
        return expression
    value = float(expression)
    if not math.isfinite(value):
        raise InputError(f"{given[:60]!r} is NaN or infinite.")
    return value


def _checked_knots(knots: list[Any], table: str) -> Array:
    if not all(knot.is_constant() and math.isfinite(knot) for knot in knots):
        raise InputError(
            f"the knots of {table} must be finite numbers, without states, controls or varying parameters."
        )
    numbers = [float(knot) for knot in knots]
    for before, after in pairwise(numbers):
        if not before < after:
            raise InputError(f"the knots of {table} must increase, but {after:g} follows {before:g}. Sort the table.")
    return np.array(numbers)


class _Parser:
    def __init__(self, text: str, scope: Mapping[str, Any]) -> None:
        self._tokens, self._scope, self._next = [*_tokens(text, scope), ""], scope, 0
        self._text, self._has_warned = text, False

    def whole(self) -> Any:
        result = self._expression(0, 0)
        self._expect("")
        return result

    def _expression(self, binding: int, depth: int, *, is_exponent: bool = False) -> Any:
        if depth > MAX_NESTING:
            raise InputError(f"the expression is nested deeper than the limit of {MAX_NESTING} levels.")
        left = self._operand(depth + 1, is_exponent=is_exponent)
        while (entry := _BINARY.get(self._tokens[self._next])) and entry[0] >= binding:
            if is_exponent:
                self._check_chain()
            self._next += 1
            is_power = entry[0] > entry[1]
            left = entry[2](left, self._expression(entry[1], depth + is_power, is_exponent=is_power))
        return left

    def _check_chain(self) -> None:
        """Mathematics and Python group two powers in a row from the right, and MATLAB from the left."""
        way_out = "Write (a^b)^c or a^(b^c)."
        if _ONLY_MATLAB.search(self._text):
            raise InputError(f"MATLAB groups two powers in a row from the left, and others from the right. {way_out}")
        if self._tokens[self._next] == "^" and not self._has_warned:
            self._has_warned = True
            _log.warning("In %r, a^b^c is read as a^(b^c), unlike in MATLAB. %s", self._text[:60], way_out)

    def _operand(self, depth: int, *, is_exponent: bool) -> Any:
        token = self._tokens[self._next]
        if not (token in ("+", "-", "(") or _NUMBER.fullmatch(token) or NAME.fullmatch(token)):
            raise self._syntax_error("a number, a name or '('")
        self._next += 1
        if token in ("+", "-"):
            operand = self._expression(_SIGN, depth, is_exponent=is_exponent)
            return -operand if token == "-" else operand
        if token == "(":
            inner = self._expression(0, depth)
            self._expect(")")
            return inner
        if _NUMBER.fullmatch(token):
            return parse(float(token), {})
        return self._call(token, depth) if self._tokens[self._next] == "(" else self._name(token)

    def _name(self, name: str) -> Any:
        if name not in _CONSTANTS:
            name = declared(name, self._scope)
        if name in self._scope or name in _CONSTANTS:
            value = self._scope[name] if name in self._scope else _CONSTANTS[name]
            return value if isinstance(value, ca.SX) else ca.SX(value)
        if name in _FUNCTIONS or name in _TABLES:
            power = f", and a power of it as {name}(...)^2" * (self._tokens[self._next] == "^")
            raise InputError(f"{name!r} is a function; write {name}(...){power}.")
        if name in ("np", "numpy", "math") and self._tokens[self._next] == ".":
            raise InputError(f"write functions and pi without '{name}.'.")
        if name in ("t", "time"):
            raise InputError(
                f"unknown name {name!r}. A problem must not depend on time. Make what changes a parameter: in "
                "[varying] if it is told, with a [preview] if it is known ahead, or else in [disturbances]."
            )
        foreign = [letter for letter in name if not letter.isascii() and letter not in "".join(self._scope)]
        letter = f" Its {foreign[0]!r} is {unicodedata.name(foreign[0], 'unnamed').lower()}." if foreign else ""
        raise InputError(f"{unknown('name', name, [*self._scope, 'pi'])}{letter}")

    def _call(self, name: str, depth: int) -> Any:
        if name in _TABLES:
            return self._table(name, depth)
        if name == "rate" and (name not in self._scope or self._rate_ahead() in self._scope):
            return self._rate()
        if name not in _FUNCTIONS:
            if name in self._scope:
                raise InputError(f"{name!r} is not a function; for a product write {name}*(...).")
            raise unknown("function", name, [*_FUNCTIONS, *_TABLES])
        arguments = self._list(")", depth)
        count, function = _FUNCTIONS[name]
        if len(arguments) != count:
            raise InputError(f"{name} takes {count} argument{'s' * (count > 1)}, not {len(arguments)}.")
        return function(*arguments)

    def _rate_ahead(self) -> str | None:
        inside = self._tokens[self._next + 1 : self._next + 3]
        return rate_name(declared(inside[0], self._scope)) if inside[1:] == [")"] else None

    def _rate(self) -> Any:
        if (name := self._rate_ahead()) is None or name not in self._scope:
            raise InputError(f"{name or 'rate(...)'}: {RATE_USE}")
        self._next += 3
        return self._scope[name]

    def _list(self, closing: str, depth: int) -> list[Any]:
        """The expressions from the opening bracket, which is next, up to `closing`."""
        entries: list[Any] = []
        while not entries or self._tokens[self._next] == ",":
            self._next += 1
            entries.append(self._expression(0, depth))
        self._expect(closing)
        return entries

    def _table(self, name: str, depth: int) -> Any:
        usage = InputError(f"write a table as {name}(x, [knots], [values]), with commas between the entries.")
        self._next += 1
        if self._tokens[self._next] == "[":
            raise usage
        x = self._expression(0, depth)
        lists = []
        while self._tokens[self._next : self._next + 2] == [",", "["]:
            self._next += 1
            lists.append(self._list("]", depth))
        if len(lists) != 2 or self._tokens[self._next] != ")":
            raise usage
        self._next += 1
        knots, values = lists
        if not len(knots) == len(values) > 1:
            raise InputError(
                f"{name} has {len(knots)} knot(s) and {len(values)} value(s). Give a value for each of two or more."
            )
        if not all(math.isfinite(value) for value in values if value.is_constant()):
            raise InputError(f"a value of {name} is NaN or infinite.")
        return _TABLES[name](x, _checked_knots(knots, name), values)

    def _expect(self, token: str) -> None:
        if self._tokens[self._next] != token:
            raise self._syntax_error(f"an operator or {token!r}" if token else "an operator such as '*'")
        self._next += 1

    def _syntax_error(self, wanted: str) -> InputError:
        token, before = self._tokens[self._next], "".join(self._tokens[max(0, self._next - 5) : self._next])
        place = f"after {before[-40:]!r}" if before else "at the start"
        found = repr(token[:40]) if token else "the end"
        return InputError(f"syntax error {place}: expected {wanted}, not {found}. {_ADVICE.get(token, '')}".rstrip())
