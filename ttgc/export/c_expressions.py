"""A kernel's expressions as C, with their types. What the frame's sizes decide is worked out here."""

from __future__ import annotations

import ast
import builtins
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

from ttgc.runtime.frames import invoke, is_given, tail

INT, REAL, NUMBERS, GIVEN = "int", "real", "real *", "const real *"
_WIDENING = INT, REAL, NUMBERS, GIVEN  # a variable takes the last of these that it is given
_BINARY: dict[type, tuple[str, Callable[[Any, Any], Any]]] = {
    ast.Add: ("+", operator.add), ast.Sub: ("-", operator.sub), ast.Mult: ("*", operator.mul),
    ast.Div: ("/", operator.truediv), ast.FloorDiv: ("/", operator.floordiv), ast.Mod: ("%", operator.mod),
    ast.BitOr: ("|", operator.or_), ast.BitAnd: ("&", operator.and_),
    ast.Lt: ("<", operator.lt), ast.LtE: ("<=", operator.le), ast.Gt: (">", operator.gt),
    ast.GtE: (">=", operator.ge), ast.Eq: ("==", operator.eq), ast.NotEq: ("!=", operator.ne),
}  # fmt: skip
_LIBRARY = "sqrt", "floor", "exp", "log", "sin", "cos", "tanh", "copysign", "pow"


class Term(NamedTuple):
    text: str  # it needs no brackets around it
    kind: str
    value: float | None = None  # if it is known now


class Unit(Protocol):
    """What a kernel reaches beyond its own variables."""

    def field(self, function: Callable[..., Any], name: str) -> Term: ...

    def call(self, kernel: Callable[..., Any], terms: Sequence[Term]) -> Term: ...

    def invocation(self, name: str, terms: Sequence[Term]) -> Term: ...

    def library(self, name: str) -> str: ...


def widest(*kinds: str) -> str:
    return max(kinds, key=_WIDENING.index)


def number(value: float) -> Term:
    if not isinstance(value, float):
        return Term(f"({int(value)})" if value < 0 else str(int(value)), INT, int(value))
    text = "NAN" if math.isnan(value) else repr(float(value)).replace("inf", "INFINITY")
    return Term(f"(real){text}" if value >= 0 else f"((real){text})", REAL, value)


def truth(term: Term) -> str:
    return f"({term.text} != 0)" if term.kind == REAL else term.text


def binary(op: ast.AST, left: Term, right: Term) -> Term:
    """Integers that are divided, or taken a remainder of, must not be negative."""
    if isinstance(op, ast.Pow):
        assert right.value == 2, "only squares are printed"
        return binary(ast.Mult(), left, left)
    sign, function = _BINARY[type(op)]
    kind = INT if isinstance(op, ast.cmpop) else REAL if isinstance(op, ast.Div) else widest(left.kind, right.kind)
    if left.value is not None and right.value is not None and (right.value or sign not in "/%"):
        known = number(function(left.value, right.value))
        if kind == REAL or isinstance(op, ast.cmpop):
            return known
        return Term(f"({left.text} {sign} {right.text})", kind, known.value)
    cast = "(real)" if isinstance(op, ast.Div) and left.kind == INT else ""
    return Term(f"({cast}{left.text} {sign} {right.text})", kind)


class Scope(ast.NodeVisitor):
    """The names that one kernel can see. `visit` turns an expression into a term."""

    def __init__(self, unit: Unit, function: Callable[..., Any], frame: str | None) -> None:
        self.unit = unit
        self.function = function
        self.frame = frame
        self.kinds: dict[str, str] = {}  # of arguments and variables
        self.known: dict[str, float] = {}  # variables that only ever get one constant
        self.read: set[str] = set()

    def generic_visit(self, node: ast.AST) -> Term:
        raise NotImplementedError(f"{self.function.__name__}: {ast.unparse(node)} cannot be printed as C")

    def visit_Constant(self, node: ast.Constant) -> Term:
        assert isinstance(node.value, int | float)
        return number(node.value)

    def visit_Name(self, node: ast.Name) -> Term:
        if node.id not in self.kinds:
            return number(self._global(node))
        self.read.add(node.id)
        return Term(variable(node.id), self.kinds[node.id], self.known.get(node.id))

    def visit_Attribute(self, node: ast.Attribute) -> Term:
        if not self._is_frame(node.value):
            return number(self._global(node))
        return self.unit.field(self.function, node.attr)

    def visit_Subscript(self, node: ast.Subscript) -> Term:
        return Term(f"{self.visit(node.value).text}[{bare(self.visit(node.slice).text)}]", REAL)

    def visit_BinOp(self, node: ast.BinOp) -> Term:
        return binary(node.op, self.visit(node.left), self.visit(node.right))

    def visit_UnaryOp(self, node: ast.UnaryOp) -> Term:
        term = self.visit(node.operand)
        if isinstance(node.op, ast.Not):
            return Term(f"(!{truth(term)})", INT) if term.value is None else number(not term.value)
        return Term(f"(-{term.text})", term.kind) if term.value is None else number(-term.value)

    def visit_Compare(self, node: ast.Compare) -> Term:
        terms = [self.visit(each) for each in (node.left, *node.comparators)]
        parts = [binary(op, left, right) for op, left, right in zip(node.ops, terms, terms[1:])]
        return parts[0] if len(parts) == 1 else Term(f"({' && '.join(part.text for part in parts)})", INT)

    def visit_BoolOp(self, node: ast.BoolOp) -> Term:
        """Its value is taken as a truth."""
        decisive = isinstance(node.op, ast.Or)
        parts: list[str] = []
        for each in node.values:
            term = self.visit(each)
            if term.value is None:
                parts.append(truth(term))
            elif bool(term.value) == decisive:
                if not parts:
                    return number(decisive)
                parts.append(str(int(decisive)))
                break
        return Term(f"({(' || ' if decisive else ' && ').join(parts)})", INT) if parts else number(not decisive)

    def visit_IfExp(self, node: ast.IfExp) -> Term:
        test = self.visit(node.test)
        if test.value is not None:
            chosen: Term = self.visit(node.body if test.value else node.orelse)
            return chosen
        first, second = self.visit(node.body), self.visit(node.orelse)
        return Term(f"({truth(test)} ? {first.text} : {second.text})", widest(first.kind, second.kind))

    def visit_Call(self, node: ast.Call) -> Term:
        callee = self._global(node.func)
        if callee is invoke:
            target = node.args[0]
            assert isinstance(target, ast.Attribute)
            return self.unit.invocation(target.attr, self._arguments(node.args[1:]))
        terms = self._arguments(node.args)
        if callee is tail:
            return Term(f"({terms[0].text} + {terms[1].text})", terms[0].kind)
        if callee is is_given:
            return Term(f"({terms[0].text} != 0)", INT)
        if hasattr(callee, "py_func"):
            return self.unit.call(callee, terms)
        return self._built_in(callee.__name__, terms)

    def _built_in(self, name: str, terms: Sequence[Term]) -> Term:
        kind = widest(*(term.kind for term in terms))
        texts = ", ".join(bare(term.text) for term in terms)
        if name in ("int", "float"):
            kind = INT if name == "int" else REAL
            return Term(f"({kind}){terms[0].text}", kind)
        if name in ("min", "max") and len(terms) == 2:
            return Term(f"{name}_{kind}({texts})", kind)
        if name == "abs" and kind == INT:
            return Term(f"max_int({texts}, -{terms[0].text})", INT)
        name = "fabs" if name == "abs" else name
        assert name in (*_LIBRARY, "fabs"), f"{self.function.__name__}: {name} cannot be printed as C"
        return Term(f"{self.unit.library(name)}({texts})", REAL)

    def _arguments(self, nodes: Sequence[ast.expr]) -> list[Term]:
        return [Term("line", "frame") if self._is_frame(node) else self.visit(node) for node in nodes]

    def _is_frame(self, node: ast.AST) -> bool:
        return isinstance(node, ast.Name) and node.id == self.frame

    def _global(self, node: ast.expr) -> Any:
        if isinstance(node, ast.Attribute):
            return getattr(self._global(node.value), node.attr)
        assert isinstance(node, ast.Name)
        return (vars(builtins) | self.function.__globals__)[node.id]


_RESERVED = {
    "auto", "case", "char", "const", "default", "do", "double", "enum", "extern", "far", "goto", "inline", "long",
    "near", "real", "register", "restrict", "short", "signed", "sizeof", "static", "struct", "switch", "typedef",
    "union", "unsigned", "void", "volatile", "I", *_LIBRARY,
}  # fmt: skip


def variable(name: str) -> str:
    return f"the_{name}" if name in _RESERVED else name


def bare(text: str) -> str:
    """Without brackets around the whole."""
    depth = 0
    for place, letter in enumerate(text):
        depth += (letter == "(") - (letter == ")")
        if depth == 0:
            return text[1:-1] if place == len(text) - 1 and place else text
    return text
