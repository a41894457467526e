"""A kernel as a C function. Branches and loops that the frame's sizes rule out are left out."""

from __future__ import annotations

import ast
import inspect
import textwrap
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from typing import Any

from ttgc.export.c_expressions import (
    GIVEN,
    INT,
    NUMBERS,
    REAL,
    Scope,
    Unit,
    bare,
    binary,
    number,
    truth,
    variable,
    widest,
)

KINDS = {"int": INT, "bool": INT, "float": REAL, "Given": GIVEN, "Numbers": NUMBERS, "None": "void"}
_BRIEF = 48  # lines; a loop that would be no longer is unrolled


@cache
def _parsed(function: Callable[..., Any]) -> ast.FunctionDef:
    tree = ast.parse(textwrap.dedent(inspect.getsource(function))).body[0]
    assert isinstance(tree, ast.FunctionDef)
    return tree


def result_of(function: Callable[..., Any]) -> str:
    return KINDS[function.__annotations__["return"]]


def declared(kind: str, name: str) -> str:
    return kind + name if kind.endswith("*") else f"{kind} {name}"


class Function:
    """A loop's variable is not read after the loop."""

    def __init__(self, unit: Unit, function: Callable[..., Any], known: Sequence[float | None]) -> None:
        """`known` has the values of those arguments that are constants."""
        self._tree = _parsed(function)
        self._result = result_of(function)
        self._arguments = {name: KINDS.get(kind) for name, kind in function.__annotations__.items() if name != "return"}
        frame = next((name for name, kind in self._arguments.items() if kind is None), None)
        self._scope = Scope(unit, function, frame)
        self._scope.kinds = {name: kind for name, kind in self._arguments.items() if kind}
        stored = (node for node in ast.walk(self._tree) if isinstance(node, ast.Name) and type(node.ctx) is ast.Store)
        self._assignments = Counter([*self._arguments, *(node.id for node in stored)])
        constants = ((name, value) for name, value in zip(self._arguments, known) if value is not None)
        self._scope.known = {name: value for name, value in constants if self._assignments[name] == 1}
        self._loops = 0

    def source(self, name: str, is_merged: bool) -> str:
        scope = self._scope
        before = None
        while before != scope.kinds:  # a variable may widen after its first use
            before = dict(scope.kinds)
            self._loops = 0
            body = list(self._block(self._tree.body))
        given = self._arguments
        arguments = [declared(kind or "scratch *", variable(each) if kind else "line") for each, kind in given.items()]
        own = {each: kind for each, kind in scope.kinds.items() if each not in given}
        variables = [f"{declared(kind, variable(each))} = 0;" for each, kind in own.items()]
        unread = [variable(each) for each in scope.kinds if each not in scope.read or each in scope.known]
        unread += ["line"] * bool(scope.frame)
        quiet = [", ".join(f"(void){each}" for each in unread) + ";"] * bool(unread)
        purpose = (ast.get_docstring(self._tree) or "").partition("\n")[0].replace("*/", "")
        head = [f"/* {purpose} */"] * bool(purpose)
        head.append(f"static inline {'MERGED ' * is_merged}{declared(self._result, name)}({', '.join(arguments)})")
        return "\n".join([*head, "{", *_indented(variables + quiet + body), "}"])

    def _block(self, nodes: list[ast.stmt]) -> Iterator[str]:
        for node in nodes:
            lines = list(self._statement(node))
            yield from lines
            if lines and lines[-1].startswith("return"):
                return

    def _statement(self, node: ast.stmt) -> Iterator[str]:
        term = self._scope.visit
        match node:
            case ast.Pass() | ast.Expr(value=ast.Constant()):
                pass
            case ast.Expr(value=value):
                yield f"{term(value).text};"
            case ast.Assign(targets=[target], value=value) | ast.AnnAssign(target=target, value=ast.expr() as value):
                yield self._assignment(target, term(value))
            case ast.AugAssign(target=target, op=op, value=value):
                yield self._assignment(target, binary(op, term(target), term(value)))
            case ast.Return(value=value):
                yield f"return {bare(term(value).text)};" if value else "return;"
            case ast.Break() | ast.Continue():
                yield f"{ast.unparse(node)};"
            case ast.If():
                yield from self._branches(node)
            case ast.For(target=ast.Name(id=name), iter=ast.Call(func=ast.Name(id="range"), args=ends), orelse=[]):
                yield from self._loop(name, ends, node.body)
            case _:
                self._scope.generic_visit(node)

    def _assignment(self, target: ast.expr, value: Any) -> str:
        scope = self._scope
        if not isinstance(target, ast.Name):
            return f"{scope.visit(target).text} = {bare(value.text)};"
        scope.kinds[target.id] = widest(scope.kinds.get(target.id, INT), value.kind)
        if self._assignments[target.id] == 1 and value.value is not None:
            scope.known[target.id] = value.value
        return f"{variable(target.id)} = {bare(value.text)};"

    def _branches(self, node: ast.If) -> Iterator[str]:
        test = self._scope.visit(node.test)
        if test.value is not None:
            yield from self._block(node.body if test.value else node.orelse)
            return
        yield f"if ({bare(truth(test))}) {{"
        yield from _indented(list(self._block(node.body)))
        if otherwise := list(self._block(node.orelse)):
            yield "} else {"
            yield from _indented(otherwise)
        yield "}"

    def _loop(self, name: str, ends: list[ast.expr], body: list[ast.stmt]) -> Iterator[str]:
        scope = self._scope
        first, end = [number(0), *map(scope.visit, ends)][-2:]
        assert len(ends) <= 2, "a loop with a stride cannot be printed as C"
        if first.value is not None and end.value is not None and first.value >= end.value:
            return
        self._loops += 1
        name = f"turn{self._loops}" if name == "_" else name
        scope.kinds[name] = INT
        scope.read.add(name)
        index, limit = variable(name), end.text
        start = f"{index} = {bare(first.text)}"
        if end.value is None:
            limit = f"end{self._loops}"
            scope.kinds[limit] = INT
            scope.read.add(limit)
            start = f"{limit} = {bare(end.text)}, {start}"
        lines = list(self._block(body))
        is_brief = (
            first.value is not None and end.value is not None and (end.value - first.value) * len(lines) <= _BRIEF
        )
        yield f"{'UNROLLED ' * is_brief}for ({start}; {index} < {limit}; {index}++) {{"
        yield from _indented(lines)
        yield "}"


def _indented(lines: list[str]) -> list[str]:
    return [f"    {line}" for line in lines]
