"""A controller as C99 source."""

import re
from dataclasses import dataclass
from importlib.resources import files

import jinja2
import numpy as np

from ttgc.arrays import Array
from ttgc.control import runtime
from ttgc.control.law import Law
from ttgc.errors import InputError
from ttgc.model.tape import CONST, INPUT, OPERATIONS, OUTPUT, Tape
from ttgc.tt.compiled import RECURRENCE_A, RECURRENCE_B, padded, train_workspace


@dataclass(frozen=True)
class CSource:
    files: dict[str, str]
    constant_bytes: int
    stack_bytes: int


def c_source(law: Law, *, prefix: str = "ttgc", single: bool = False) -> CSource:
    """controller.c and controller.h, with `void PREFIX_control(const double *x, double *u)`."""
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", prefix):
        raise InputError(f"the prefix {prefix!r} must be a letter followed by letters, digits or underscores.")
    problem, packed = law.problem, runtime.pack(law)
    meta, d, m = packed.meta.tolist(), problem.dimension, len(problem.controls)
    trains = [train for train in (law.train, law.inner) if train]
    nodes = max(max(train.nodes) for train in trains)
    data = packed.data.copy()
    if single:  # round the bounds towards zero, so that they still hold
        bounds = data[runtime.PER_STATE + 4 * d :][: 4 * m : 4]
        nearest = bounds.astype(np.float32)
        bounds[:] = np.where(nearest > bounds, np.nextafter(nearest, np.float32(0)), nearest)
    sizes = {"wide": padded(d), "rows": padded(meta[runtime.MAPPED]), "width": meta[runtime.WIDTH]}
    sizes |= {"tables": max(map(train_workspace, trains)), "registers": meta[runtime.REGISTERS]}
    cores = meta[meta[runtime.OUTER_ROWS] :]
    values = sizes | {
        "prefix": prefix, "real": "float" if single else "double", "f": "f" * single, "d": d, "m": m,
        "name": _comment(problem.name), "states": map(_comment, problem.states),
        "controls": map(_comment, problem.controls),
        "cores": ", ".join(map(str, cores)),
        "data": _literals(data, single),
        "box": _literals(np.column_stack([problem.lower, problem.upper]).ravel(), single),
        "recurrence": _literals(np.column_stack([RECURRENCE_A, RECURRENCE_B])[:nodes].ravel(), single),
        "outer_map": meta[runtime.OUTER_MAP], "inner_map": meta[runtime.INNER_MAP],
        "inner_rows": meta[runtime.INNER_ROWS], "correction": meta[runtime.CORRECTION],
        "steering": _steering(problem.steering_tape, single) if len(packed.code) else "",
    }  # fmt: skip
    sources = {}
    for name in ("controller.c", "controller.h"):
        template = files("ttgc.export").joinpath(f"{name}.j2").read_text("utf-8")
        sources[name] = jinja2.Template(template, trim_blocks=True, keep_trailing_newline=True).render(values)
    size = 4 if single else 8
    stack = 2 * sizes["wide"] + sizes["rows"] + 2 * sizes["width"] + sizes["tables"] + sizes["registers"] + m
    return CSource(sources, size * (len(data) + 2 * d + 2 * nodes) + 8 * len(cores), size * stack)


def _comment(text: str) -> str:
    """Users' text as ASCII that cannot end a comment, continue a line or form a trigraph."""
    return re.sub(r"[^A-Za-z0-9_ .,()\[\]+-]", lambda match: f"<U+{ord(match[0]):04X}>", text)


def _literals(numbers: Array, single: bool) -> str:
    if single:
        if np.abs(numbers).max() > np.finfo(np.float32).max:
            raise InputError("this controller holds numbers beyond single precision. Export it in double precision.")
        texts = [f"{number:.9e}f" if number else "0" for number in numbers.astype(np.float32).tolist()]
    else:
        texts = [repr(number) if number else "0" for number in numbers.tolist()]
    return ",\n".join(", ".join(texts[start : start + 4]) for start in range(0, len(texts), 4))


def _steering(tape: Tape, single: bool) -> str:
    lines = []
    for op, target, a, b in tape.code.tolist():
        if op == OUTPUT:
            lines.append(f"s[{target // tape.shape[1]}] += w[{a}] * y[{target % tape.shape[1]}];")
        elif op == INPUT:
            lines.append(f"w[{target}] = x[{a}];")
        elif op == CONST:
            lines.append(f"w[{target}] = {_literals(tape.constants[a : a + 1], single).replace('inf', 'INFINITY')};")
        else:
            form = re.sub(r"^(\w+)\(", r"\1f(", OPERATIONS[op][1]) if single else OPERATIONS[op][1]
            lines.append(f"w[{target}] = {form.format(a=f'w[{a}]', b=f'w[{b}]')};")
    return "\n".join(f"    {line}" for line in lines)
