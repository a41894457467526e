"""Expressions as plain data: a list of scalar instructions.

A tape is what is saved, fingerprinted, sent to workers, run inside compiled kernels and printed as C.
CasADi's own serialisation would tie all of these to one CasADi version.
"""

from __future__ import annotations

import hashlib
import math
from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import casadi as ca
import numpy as np

from ttgc.errors import InputError
from ttgc.runtime.arrays import Array, Indices
from ttgc.runtime.jit import kernel
from ttgc.symbolic.roots import GUARDED, GuardedRoots
from ttgc.symbolic.turns import take_turns

take_turns()

# CasADi's name of each operation, and its C form. An operation's position is its code in saved files: only append.
OPERATIONS = (
    ("INPUT", ""), ("OUTPUT", ""), ("CONST", ""),
    ("ADD", "{a} + {b}"), ("SUB", "{a} - {b}"), ("MUL", "{a} * {b}"), ("DIV", "{a} / {b}"), ("NEG", "-{a}"),
    ("SQ", "{a} * {a}"), ("TWICE", "2 * {a}"), ("INV", "1 / {a}"), ("SQRT", "sqrt({a})"), ("POW", "pow({a}, {b})"),
    ("EXP", "exp({a})"), ("LOG", "log({a})"), ("SIN", "sin({a})"), ("COS", "cos({a})"), ("TAN", "tan({a})"),
    ("ASIN", "asin({a})"), ("ACOS", "acos({a})"), ("ATAN", "atan({a})"), ("ATAN2", "atan2({a}, {b})"),
    ("SINH", "sinh({a})"), ("COSH", "cosh({a})"), ("TANH", "tanh({a})"),
    ("ASINH", "asinh({a})"), ("ACOSH", "acosh({a})"), ("ATANH", "atanh({a})"),
    ("FABS", "fabs({a})"), ("SIGN", "{a} > 0 ? 1 : {a} < 0 ? -1 : {a}"),
    ("FMIN", "fmin({a}, {b})"), ("FMAX", "fmax({a}, {b})"),
    ("LT", "{a} < {b}"), ("LE", "{a} <= {b}"), ("EQ", "{a} == {b}"), ("NE", "{a} != {b}"),
    ("NOT", "{a} == 0"), ("AND", "{a} != 0 && {b} != 0"), ("OR", "{a} != 0 || {b} != 0"),
    ("IF_ELSE_ZERO", "{a} != 0 ? {b} : 0"), ("ERF", "erf({a})"), ("LOG1P", "log1p({a})"), ("EXPM1", "expm1({a})"),
    ("HYPOT", "hypot({a}, {b})"), ("COPYSIGN", "copysign({a}, {b})"), ("FLOOR", "floor({a})"), ("CEIL", "ceil({a})"),
    ("FMOD", "fmod({a}, {b})"),
)  # fmt: skip


class Op(IntEnum):
    """The codes of `OPERATIONS`."""

    INPUT, OUTPUT, CONST, ADD, SUB, MUL, DIV, NEG, SQ, TWICE, INV, SQRT, POW = range(0, 13)
    EXP, LOG, SIN, COS, TAN, ASIN, ACOS, ATAN, ATAN2, SINH, COSH, TANH, ASINH = range(13, 26)
    ACOSH, ATANH, FABS, SIGN, FMIN, FMAX, LT, LE, EQ, NE, NOT, AND, OR, IF_ELSE_ZERO = range(26, 40)
    ERF, LOG1P, EXPM1, HYPOT, COPYSIGN, FLOOR, CEIL, FMOD = range(40, 48)


_CASADI = [getattr(ca, f"OP_{name}") for name, _ in OPERATIONS]
_CODES = {op: code for code, op in enumerate(_CASADI)} | {ca.OP_CONSTPOW: _CASADI.index(ca.OP_POW)}
_BINARY = ["{b}" in form for _, form in OPERATIONS]


@kernel(exact=True)
def _rare(op: int, a: float, b: float) -> float:
    # fmt: off
    if op == Op.SQRT: return math.sqrt(a)
    if op == Op.POW: return math.pow(a, b)
    if op == Op.EXP: return math.exp(a)
    if op == Op.LOG: return math.log(a)
    if op == Op.SIN: return math.sin(a)
    if op == Op.COS: return math.cos(a)
    if op == Op.TAN: return math.tan(a)
    if op == Op.ASIN: return math.asin(a)
    if op == Op.ACOS: return math.acos(a)
    if op == Op.ATAN: return math.atan(a)
    if op == Op.ATAN2: return math.atan2(a, b)
    if op == Op.SINH: return math.sinh(a)
    if op == Op.COSH: return math.cosh(a)
    if op == Op.TANH: return math.tanh(a)
    if op == Op.ASINH: return math.asinh(a)
    if op == Op.ACOSH: return math.acosh(a)
    if op == Op.ATANH: return math.atanh(a)
    if op == Op.FABS: return abs(a)
    if op == Op.SIGN: return float(np.sign(a))
    if op == Op.FMIN: return float(np.fmin(a, b))
    if op == Op.FMAX: return float(np.fmax(a, b))
    if op == Op.LT: return 1.0 if a < b else 0.0
    if op == Op.LE: return 1.0 if a <= b else 0.0
    if op == Op.EQ: return 1.0 if a == b else 0.0
    if op == Op.NE: return 1.0 if a != b else 0.0
    if op == Op.NOT: return 1.0 if a == 0 else 0.0
    if op == Op.AND: return 1.0 if a != 0 and b != 0 else 0.0
    if op == Op.OR: return 1.0 if a != 0 or b != 0 else 0.0
    if op == Op.IF_ELSE_ZERO: return b if a != 0 else 0.0
    if op == Op.ERF: return math.erf(a)
    if op == Op.LOG1P: return math.log1p(a)
    if op == Op.EXPM1: return math.expm1(a)
    if op == Op.HYPOT: return math.hypot(a, b)
    if op == Op.COPYSIGN: return math.copysign(a, b)
    if op == Op.FLOOR: return float(np.floor(a))
    if op == Op.CEIL: return float(np.ceil(a))
    if op == Op.FMOD: return float(np.fmod(a, b))
    # fmt: on
    return math.nan


@kernel(exact=True)
def run_tape(code: Indices, constants: Array, inputs: Array, work: Array, out: Array) -> None:
    """Run a tape once. Entries of `out` that are structurally zero are left as they are."""
    for k in range(len(code)):
        op, target, a, b = code[k, 0], code[k, 1], code[k, 2], code[k, 3]
        if op == Op.MUL:
            work[target] = work[a] * work[b]
        elif op == Op.ADD:
            work[target] = work[a] + work[b]
        elif op == Op.SUB:
            work[target] = work[a] - work[b]
        elif op == Op.INPUT:
            work[target] = inputs[a]
        elif op == Op.OUTPUT:
            out[target] = work[a]
        elif op == Op.CONST:
            work[target] = constants[a]
        elif op == Op.DIV:
            work[target] = work[a] / work[b]
        elif op == Op.NEG:
            work[target] = -work[a]
        elif op == Op.SQ:
            work[target] = work[a] * work[a]
        elif op == Op.TWICE:
            work[target] = 2 * work[a]
        elif op == Op.INV:
            work[target] = 1 / work[a]
        else:
            work[target] = _rare(op, work[a], work[b])


@kernel(exact=True)
def _run_rows(code: Indices, constants: Array, inputs: Array, registers: int, size: int) -> Array:
    work, out = np.zeros(registers), np.zeros((len(inputs), size))
    for row in range(len(inputs)):
        run_tape(code, constants, inputs[row], work, out[row])
    return out


def unsupported(function: Any, k: int) -> InputError:
    """The error that names instruction k of a CasADi function."""
    op = function.instruction_id(k)
    if op == ca.OP_CALL:
        return InputError(
            "a call of a CasADi interpolant, integrator or solver cannot be traced. "
            "For a table, use ca.pw_lin with SX symbols, np.interp, or SciPy's CubicSpline."
        )
    name = next(name[3:].lower() for name in dir(ca) if name.startswith("OP_") and getattr(ca, name) == op)
    way_out = "Use SX symbols in place of MX." if function.is_a("MXFunction") else "Use elementary functions."
    return InputError(f"CasADi's operation {name!r} cannot be traced. {way_out}")


@dataclass(frozen=True, eq=False)
class Tape:
    """A matrix-valued function of a vector. Rows of `code` are (operation, target, operand, operand)."""

    code: Indices
    constants: Array
    shape: tuple[int, int]
    registers: int

    @staticmethod
    def record(symbols: Any, expression: Any) -> Tape:
        """The tape of a CasADi SX `expression` of the vector `symbols`."""
        function = ca.Function("f", [symbols], [expression], {"cse": True})
        rows, columns = function.sparsity_out(0).get_triplet()
        code: list[tuple[int, int, int, int]] = []
        constants: list[float] = []
        for k in range(function.n_instructions()):
            op = _CODES.get(function.instruction_id(k))
            if op is None:
                raise unsupported(function, k)
            source, target = function.instruction_input(k), function.instruction_output(k)
            if op == Op.OUTPUT:
                code.append((op, rows[target[1]] * expression.shape[1] + columns[target[1]], source[0], 0))
            elif op == Op.CONST:
                code.append((op, target[0], len(constants), 0))
                constants.append(function.instruction_constant(k))
            elif op == Op.INPUT:
                code.append((op, target[0], source[1], 0))
            else:
                code.append((op, target[0], source[0], source[-1]))
        table = np.array(code, dtype=np.uint32).reshape(-1, 4)
        return Tape(table, np.array(constants, dtype=float), expression.shape, max(function.sz_w(), 1))

    def __call__(self, inputs: Array) -> Array:
        """Inputs (N, n) to outputs (N, rows, columns)."""
        inputs = np.require(inputs, float, ["C", "W"])
        flat = _run_rows(self.code, self.constants, inputs, self.registers, math.prod(self.shape))
        return flat.reshape(len(inputs), *self.shape)

    @property
    def is_constant(self) -> bool:
        return not (self.code[:, 0] == Op.INPUT).any()

    @property
    def has_roots(self) -> bool:
        return bool(np.isin(self.code[:, 0], (Op.SQRT, Op.POW, Op.HYPOT)).any())

    @property
    def inputs(self) -> set[int]:
        """The places of those that are read."""
        return set(self.code[self.code[:, 0] == Op.INPUT, 2].tolist())

    def expression(self, symbols: Any, *, guarded: bool = True, rewrite: Callable[..., Any] | None = None) -> Any:
        """The function as a CasADi expression of `symbols`. A `guarded` root has the slope 0 where it is 0.

        `rewrite(op, a, b)` gives what stands for an operation, or None to keep it.
        """
        inputs, work = ca.vertsplit(symbols), [None] * self.registers
        entries = {}
        roots = GuardedRoots()
        for op, target, a, b in self.code.tolist():
            if op == Op.OUTPUT:
                entries[divmod(target, self.shape[1])[::-1]] = work[a]
            elif op == Op.INPUT:
                work[target] = inputs[a]
            elif op == Op.CONST:
                work[target] = ca.SX(self.constants[a])
            elif rewrite and (other := rewrite(op, work[a], work[b])) is not None:
                work[target] = other
            elif guarded and _CASADI[op] in GUARDED:
                work[target] = roots.apply(_CASADI[op], work[a], work[b])
            elif _BINARY[op]:
                work[target] = ca.SX.binary(_CASADI[op], work[a], work[b])
            else:
                work[target] = ca.SX.unary(_CASADI[op], work[a])
        places = sorted(entries)  # column by column, as CasADi stores them
        pattern = ca.Sparsity.triplet(*self.shape, [row for _, row in places], [column for column, _ in places])
        return ca.SX(pattern, ca.vertcat(*(entries[place] for place in places))) if places else ca.SX(*self.shape)

    def digest(self) -> str:
        """A hash of the expression graph, blind to instruction order and to CasADi's shorthand operations."""

        def node(op: int, *parts: bytes) -> bytes:
            return hashlib.blake2b(bytes([op]) + b"".join(sorted(parts) if op in (Op.ADD, Op.MUL) else parts)).digest()[
                :16
            ]

        def constant(value: float) -> bytes:
            return node(Op.CONST, float(value + 0.0).hex().encode())

        work, outputs = [b""] * self.registers, {}
        for op, target, a, b in self.code.tolist():
            if op == Op.OUTPUT:
                outputs[target] = work[a].hex()
            elif op == Op.INPUT:
                work[target] = node(op, str(a).encode())
            elif op == Op.CONST:
                work[target] = constant(self.constants[a])
            elif op in (Op.SQ, Op.TWICE):
                work[target] = node(Op.MUL, work[a], work[a] if op == Op.SQ else constant(2))
            elif op == Op.INV:
                work[target] = node(Op.DIV, constant(1), work[a])
            else:
                work[target] = node(op, work[a], work[b] if _BINARY[op] else b"")
        nonzero = sorted(item for item in outputs.items() if item[1] != constant(0).hex())
        return hashlib.sha256(repr((self.shape, nonzero)).encode()).hexdigest()

    def to_record(self) -> dict[str, Any]:
        return {"code": self.code, "constants": self.constants, "shape": list(self.shape), "registers": self.registers}

    @staticmethod
    def from_record(record: dict[str, Any], inputs: int) -> Tape:
        """Rebuild a tape. Its indices are checked here, because the kernels do not check them."""
        code, constants = np.array(record["code"], dtype=np.uint32), np.array(record["constants"], dtype=float)
        (rows, columns), registers = record["shape"], int(record["registers"])
        op, target, a, b = code.T
        reads = np.select([op == Op.INPUT, op == Op.CONST], [inputs, len(constants)], registers)
        writes = np.where(op == Op.OUTPUT, rows * columns, registers)
        if (op >= len(OPERATIONS)).any() or (a >= reads).any() or (b >= registers).any() or (target >= writes).any():
            raise ValueError("an expression refers to data that it does not have")
        return Tape(code, constants, (rows, columns), registers)
