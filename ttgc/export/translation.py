"""The line's kernels as C, for the values of one controller. So its arithmetic is written once."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from ttgc.export.c_expressions import GIVEN, INT, NUMBERS, REAL, Term, bare, number
from ttgc.export.c_functions import Function, result_of
from ttgc.export.c_text import functions_of, literals, statements
from ttgc.runtime.frames import ByPrecision, Scratch, fields_of, frame_of
from ttgc.symbolic.machine_code import Code

_LONGEST_FREE = 600  # instructions; a longer tape works in an array, so that the optimiser cannot swell its frame
_LONGEST_MERGED = 160  # the stages of a step then share what depends on the control alone


class Translation:
    """Holds all that the kernels which it was asked for can reach. Names that it makes end in an underscore.

    A part that is `written` by hand is called under the name given there, without the frame.
    """

    def __init__(self, values: Mapping[str, Any], written: Mapping[Any, str], single: bool) -> None:
        self._values = {name: each[single] if isinstance(each, ByPrecision) else each for name, each in values.items()}
        self._written = written
        self._single = single
        self._names: dict[Any, str] = {}
        self._sizes: dict[str, int] = {}
        self._tables: dict[str, np.ndarray] = {}
        self._scratch: dict[str, int] = {}
        self._definitions: list[str] = []
        self._spills = 0
        self.frames = 0  # the kernels that may get one
        self.routines = 0
        self.functions: set[str] = set()  # of the maths library

    @property
    def constants(self) -> int:
        return sum(table.size for table in self._tables.values())

    @property
    def stack(self) -> int:
        """The numbers in the scratch arrays, and as many as the tapes can need."""
        return sum(self._scratch.values()) + self._spills

    def source(self) -> str:
        sizes = ",\n".join(f"    {name} = {value}" for name, value in self._sizes.items())
        tables = (
            f"static const real {name}[] = {{\n{literals(table, self._single) or 0}\n}};"
            for name, table in self._tables.items()
        )
        arrays = "".join(f"    real {name}[{size}];\n" for name, size in self._scratch.items())
        head = f"enum {{\n{sizes}\n}};", *tables, f"typedef struct {{\n{arrays}}} scratch;"
        return "\n\n".join([*head, *self._definitions])

    def name_of(self, kernel: Callable[..., Any], terms: Sequence[Term] = ()) -> str:
        """A merged kernel is printed once for each set of constant sizes that it is given."""
        function = getattr(kernel, "py_func", kernel)
        is_merged = bool(getattr(kernel, "targetoptions", {}).get("forceinline"))
        known = tuple(term.value if is_merged and term.kind == INT else None for term in terms)
        key = function, known if is_merged else ()
        if key not in self._names:
            sizes = [str(size) for size in known if size is not None and size >= 0]
            name = self._names[key] = self._unused("_".join([function.__name__.strip("_"), *sizes]))
            self._definitions.append(Function(self, function, known).source(name, is_merged))
            self.frames += not is_merged
        return self._names[key]

    def field(self, function: Callable[..., Any], name: str) -> Term:
        kind = dict(fields_of(frame_of(function)))[name]
        value = self._values.get(name)
        label = f"{name.upper()}_"
        if kind == "float":
            return number(float(value or 0))
        if kind == "int":
            self._sizes[label] = int(value or 0)
            return Term(label, INT, self._sizes[label])
        if isinstance(value, Scratch) or kind == "Numbers":
            self._scratch[f"{name}_"] = max(value.size if value else 0, 1)
            return Term(f"line->{name}_", NUMBERS)
        self._tables[label] = np.empty(0) if value is None else value
        return Term(label, GIVEN)

    def call(self, kernel: Callable[..., Any], terms: Sequence[Term]) -> Term:
        return Term(_called(self.name_of(kernel, terms), terms), result_of(getattr(kernel, "py_func", kernel)))

    def invocation(self, name: str, terms: Sequence[Term]) -> Term:
        value = self._values[name]
        if isinstance(value, Code):
            return Term(_called(self._routine(name, value), terms), REAL)
        if value in self._written:
            return Term(_called(self._written[value], terms), INT)
        return self.call(value, [Term("line", "frame"), *terms])

    def library(self, name: str) -> str:
        self.functions.add(name)
        return name + "f" * self._single

    def _routine(self, label: str, code: Code) -> str:
        if code not in self._names:
            name = self._names[code] = self._unused(f"{label}_tape")
            tape = code.tape
            sources = [*zip("ab", code.sizes), ("c", max(tape.inputs, default=0) + 1)]
            is_free = len(tape.code) <= _LONGEST_FREE
            self._spills += min(len(tape.code), 3 * tape.registers) if is_free else tape.registers
            self.functions |= functions_of(tape)
            kind = "static inline" if len(tape.code) <= _LONGEST_MERGED else "APART static"
            lines = [
                f"{kind} void {name}(const real *a, const real *b, const real *c, real *out)\n{{",
                f"    {'' if is_free else 'volatile '}real w[{tape.registers}];\n    (void)a, (void)b, (void)c;",
                statements(tape, self._single, sources, lambda place, value: f"out[{place}] = {value};"),
                "}",
            ]
            self._definitions.append("\n".join(lines))
            self.routines += 1
        return self._names[code]

    def _unused(self, stem: str) -> str:
        name = f"{stem}_"
        while name in self._names.values():
            name = f"other_{name}"
        return name


def _called(name: str, terms: Sequence[Term]) -> str:
    return f"{name}({', '.join(bare(term.text) for term in terms)})"
