"""A problem in words and formulas, read back from what ttgc holds and not from the user's text."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import casadi as ca
import numpy as np

from ttgc.model.problem import Problem
from ttgc.runtime.arrays import Array
from ttgc.symbolic.tape import OPERATIONS, Op, Tape
from ttgc_storage.tables import unused_name

MOST_LINES = 24
_SHARED, _LONGEST = 45, 600  # characters: from which a part that is used twice gets a name, and at which a line is cut
_SUM, _PRODUCT, _SIGN, _POWER, _ATOM = range(5)
# The form, how tightly the result binds, and how tightly each operand must.
_FORMS = {
    Op.ADD: ("{a} + {b}", _SUM, _SUM, _SUM), Op.SUB: ("{a} - {b}", _SUM, _SUM, _PRODUCT),
    Op.MUL: ("{a}·{b}", _PRODUCT, _PRODUCT, _PRODUCT), Op.DIV: ("{a}/{b}", _PRODUCT, _PRODUCT, _POWER),
    Op.NEG: ("-{a}", _PRODUCT, _PRODUCT, _SUM), Op.SQ: ("{a}²", _POWER, _ATOM, _SUM),
    Op.TWICE: ("2·{a}", _PRODUCT, _PRODUCT, _SUM), Op.INV: ("1/{a}", _PRODUCT, _POWER, _SUM),
    Op.POW: ("{a}^{b}", _POWER, _ATOM, _ATOM), Op.SIGN: ("sign({a})", _ATOM, _SUM, _SUM),
}  # fmt: skip


class _Text(NamedTuple):
    text: str
    binds: int

    def within(self, least: int, *, leads: bool = True) -> str:
        return (
            self.text
            if self.binds >= least and (leads or not self.text.startswith("-") or least == _SUM)
            else f"({self.text})"
        )


def formulas(tape: Tape, inputs: Sequence[str], outputs: Sequence[str], form: str = "{} = {}") -> list[str]:
    """One line for each of the first outputs, and then one for each long part that they share."""
    nodes, results, writer = list[tuple[int, int, int]](), dict[int, int](), dict[int, int]()
    for op, target, a, b in tape.code.tolist():
        if op == Op.OUTPUT:
            results[target] = writer[a]
            continue
        nodes.append((op, a, a) if op in (Op.INPUT, Op.CONST) else (op, writer[a], writer[b]))
        writer[target] = len(nodes) - 1
    shown = [results.get(row) for row in range(min(len(outputs), MOST_LINES))]
    uses = Counter(node for node in shown if node is not None)
    for number in reversed(range(len(nodes))):
        if uses[number] and nodes[number][0] not in (Op.INPUT, Op.CONST):
            uses.update(set(nodes[number][1:]))
    texts, named = dict[int, _Text](), list[str]()
    for number, (op, a, b) in enumerate(nodes):
        if not uses[number]:
            continue
        if op in (Op.INPUT, Op.CONST):
            text = (
                _Text(inputs[a], _ATOM)
                if op == Op.INPUT
                else _Text(f"{tape.constants[a]:.6g}", _SIGN if tape.constants[a] < 0 else _ATOM)
            )
        else:
            text = _applied(op, texts[a], texts[b])
        if uses[number] > 1 and len(text.text) > _SHARED:
            named.append(f"{(name := unused_name(f't{len(named) + 1}', inputs))} = {text.text}")
            text = _Text(name, _ATOM)
        texts[number] = text
    lines = [form.format(name, "0" if node is None else texts[node].text) for name, node in zip(outputs, shown)]
    return (
        lines
        + named[: 2 * MOST_LINES]
        + [f"… and {len(outputs) - len(shown)} more equations"] * (len(outputs) > len(shown))
    )


def _applied(op: int, a: _Text, b: _Text) -> _Text:
    c_form = OPERATIONS[op][1].removeprefix("f") if op in (Op.FABS, Op.FMIN, Op.FMAX) else OPERATIONS[op][1]
    usual = (c_form, _ATOM, _SUM, _SUM) if c_form[0].isalpha() else (f"({c_form})", _ATOM, _SUM, _SUM)
    form, binds, first, second = _FORMS.get(Op(op), usual)
    text = form.format(a=a.within(first, leads=op != Op.NEG), b=b.within(second, leads=False)).replace("+ -", "- ")
    return _Text(text if len(text) <= _LONGEST else text[:_LONGEST] + "…", binds)


def equations_of(problem: Problem) -> list[str]:
    tape = problem.family.dynamics if problem.family else problem.dynamics_tape
    names = problem.states + problem.controls + problem.varying
    if not problem.loop.discrete:
        return formulas(tape, names, [f"d{state}/dt" for state in problem.states])
    w = ca.SX.sym("w", len(names))
    # The tape holds the next state less this one. CasADi undoes that difference when the state is added.
    following = Tape.record(w, tape.expression(w) + w[: problem.dimension])
    return formulas(following, names, [f"next {state}" for state in problem.states])


def constraints_of(problem: Problem) -> list[str]:
    """Those of [constraints]. A state's bounds are shown with its range."""
    if not problem.constraints:
        return []
    rows = [row for row, key in enumerate(problem.constraints.keys) if key.startswith("[constraints]")]
    if not rows:
        return []
    names = problem.states + problem.controls + problem.varying
    w = ca.SX.sym("w", len(names))
    tape = Tape.record(w, problem.constraints.tape.expression(w)[rows])
    return formulas(tape, names, [f"{problem.constraints.names[row]}:" for row in rows], "{} {} ≤ 0")


def cost_of(problem: Problem) -> list[str]:
    extra = problem.family.extra if problem.family else problem.extra_tape
    running = "z'Qz + v'Rv" + " + extra" * bool(extra)
    total = f"Σ ({running})" if problem.loop.discrete else f"∫ ({running}) dt"
    lines = [f"cost = {total}", f"Q = {_matrix(problem.Q)}", f"R = {_matrix(problem.R)}"]
    if problem.numbers.change.any():
        lines[0] += " + Σ (u - last)' change (u - last)"
        lines.append(f"change = {_matrix(problem.numbers.change)}")
    return lines + (formulas(extra, problem.states + problem.controls + problem.varying, ["extra"]) if extra else [])


def _matrix(matrix: Array) -> str:
    diagonal = np.diag(matrix)
    if (matrix != np.diag(diagonal)).any():
        rows = "; ".join(", ".join(f"{entry:.4g}" for entry in row) for row in matrix[:8])
        return f"[{rows}]" if len(matrix) <= 8 else f"a full {len(matrix)} × {len(matrix)} matrix"
    if (diagonal == diagonal[0]).all():
        return f"{diagonal[0]:.6g}" + "·I" * (len(matrix) > 1)
    return f"diag({', '.join(f'{entry:.6g}' for entry in diagonal[:MOST_LINES])}{', …' * (len(matrix) > MOST_LINES)})"
