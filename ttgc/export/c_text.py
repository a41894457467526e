"""Numbers, tapes and users' text as pieces of C."""

import re
from collections.abc import Callable, Sequence

import numpy as np

from ttgc.errors import InputError
from ttgc.runtime.arrays import Array
from ttgc.symbolic.tape import OPERATIONS, Op, Tape


def comment(text: str) -> str:
    """Users' text as ASCII that cannot end a comment, continue a line or form a trigraph."""
    return re.sub(r"[^A-Za-z0-9_ .,()\[\]+-]", lambda match: f"<U+{ord(match[0]):04X}>", text)


def literals(numbers: Array, single: bool) -> str:
    numbers = np.ravel(numbers)
    if single and np.abs(numbers[np.isfinite(numbers)]).max(initial=0) > np.finfo(np.float32).max:
        raise InputError("this controller holds numbers beyond single precision. Export it in double precision.")

    def literal(number: float) -> str:
        if np.isinf(number):
            return "-" * (number < 0) + "(real)INFINITY"
        return "0" if not number else f"{number:.9e}f" if single else repr(number)

    texts = list(map(literal, (numbers.astype(np.float32) if single else numbers).tolist()))
    return ",\n".join(", ".join(texts[start : start + 4]) for start in range(0, len(texts), 4))


def statements(
    tape: Tape, single: bool, source: str | Sequence[tuple[str, int]], output: Callable[[int, str], str]
) -> str:
    """The tape on the registers `w`, with its inputs in the array `source`, or in several of the given sizes.

    `output` stores an entry's value.
    """
    inputs = [] if isinstance(source, str) else [f"{name}[{i}]" for name, size in source for i in range(size)]
    lines = []
    for op, target, a, b in tape.code.tolist():
        if op == Op.OUTPUT:
            lines.append(output(target, f"w[{a}]"))
        elif op == Op.INPUT:
            lines.append(f"w[{target}] = {inputs[a] if inputs else f'{source}[{a}]'};")
        elif op == Op.CONST:
            lines.append(f"w[{target}] = {literals(tape.constants[a : a + 1], single)};")
        else:
            form = re.sub(r"(\w+)\(", r"\1f(", _form(op)) if single else _form(op)
            lines.append(f"w[{target}] = {form.format(a=f'w[{a}]', b=f'w[{b}]')};")
    return "\n".join(f"    {line}" for line in lines)


def functions_of(tape: Tape | None) -> set[str]:
    """Those of the maths library that the tape calls."""
    forms = map(_form, set(tape.code[:, 0].tolist())) if tape else ()
    return {name for form in forms for name in re.findall(r"(\w+)\(", form)}


def _form(op: int) -> str:
    """A library's atan2 spends much of its time on special cases."""
    return "{b} > 0 ? atan({a} / {b}) : atan2({a}, {b})" if op == Op.ATAN2 else OPERATIONS[op][1]
