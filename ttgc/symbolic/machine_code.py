"""Tapes as machine code, and calls of such code from kernels.

Every native function is `void f(double *a, double *b, double *c, double *out)`. A kernel gets it as an address, so one
cached kernel serves every problem. LLVM comes with Numba, so no compiler is needed.
"""

import re
import struct
import threading
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core.codegen import get_host_cpu_features
from numba.core.compiler_lock import global_compiler_lock
from numba.extending import intrinsic

from ttgc.symbolic.tape import OPERATIONS, Op, Tape

_OPTIMISED = 8000  # instructions; beyond that, optimising takes longer than it saves
_BLOCK = 200  # instructions per basic block, since some of LLVM's passes are quadratic in a block's length
_KEPT = 128  # pieces of machine code that no one holds

_TRUTH = "\n{r} = uitofp i1 {r}.t to double"
_BOTH = "{r}.a = fcmp une double {a}, 0.0\n{r}.b = fcmp une double {b}, 0.0\n"
# LLVM's form of the operations that are not one call of the C library.
_FORMS = {
    "ADD": "{r} = fadd double {a}, {b}",
    "SUB": "{r} = fsub double {a}, {b}",
    "MUL": "{r} = fmul double {a}, {b}",
    "DIV": "{r} = fdiv double {a}, {b}",
    "NEG": "{r} = fneg double {a}",
    "SQ": "{r} = fmul double {a}, {a}",
    "TWICE": "{r} = fadd double {a}, {a}",
    "INV": "{r} = fdiv double 1.0, {a}",
    "LT": "{r}.t = fcmp olt double {a}, {b}" + _TRUTH,
    "LE": "{r}.t = fcmp ole double {a}, {b}" + _TRUTH,
    "EQ": "{r}.t = fcmp oeq double {a}, {b}" + _TRUTH,
    "NE": "{r}.t = fcmp une double {a}, {b}" + _TRUTH,
    "NOT": "{r}.t = fcmp oeq double {a}, 0.0" + _TRUTH,
    "AND": _BOTH + "{r}.t = and i1 {r}.a, {r}.b" + _TRUTH,
    "OR": _BOTH + "{r}.t = or i1 {r}.a, {r}.b" + _TRUTH,
    "IF_ELSE_ZERO": "{r}.t = fcmp une double {a}, 0.0\n{r} = select i1 {r}.t, double {b}, double 0.0",
    "SIGN": "{r}.a = fcmp ogt double {a}, 0.0\n{r}.b = fcmp olt double {a}, 0.0\n"
    "{r}.c = select i1 {r}.a, double 1.0, double {a}\n{r} = select i1 {r}.b, double -1.0, double {r}.c",
}


class Native:
    """A tape whose inputs come from a, b and c in turn; `sizes` are those of a and b.

    Entries of `out` that are structurally zero are left as they are. The code lives as long as this object.
    """

    def __init__(self, tape: Tape, sizes: tuple[int, int]) -> None:
        source, self.size = _source(tape, sizes), len(tape.code)
        with global_compiler_lock:  # LLVM's context is shared with Numba
            binding.initialize_native_target()
            binding.initialize_native_asmprinter()
            level = 2 if len(tape.code) <= _OPTIMISED else 0
            processor = binding.get_host_cpu_name(), get_host_cpu_features()
            machine = binding.Target.from_default_triple().create_target_machine(*processor, opt=level, jit=True)
            self._engine = binding.create_mcjit_compiler(binding.parse_assembly(source), machine)
            self._engine.finalize_object()
            self.address: int = self._engine.get_function_address("tape")


@dataclass(frozen=True, eq=False)
class Code:
    """A tape that becomes machine code when its address is first asked for. Equal tapes share theirs."""

    tape: Tape
    sizes: tuple[int, int]

    @cached_property
    def _native(self) -> Native:
        key = self.tape.code.tobytes(), self.tape.constants.tobytes(), self.sizes
        with _lock:
            native = _natives[key] = _natives.pop(key) if key in _natives else Native(self.tape, self.sizes)
            if len(_natives) > _KEPT:
                del _natives[next(iter(_natives))]
        return native

    @property
    def address(self) -> int:
        return self._native.address


_natives = dict[tuple[bytes, bytes, tuple[int, int]], Native]()  # the least recently used first
_lock = threading.Lock()


def _source(tape: Tape, sizes: tuple[int, int]) -> str:
    lines, declared, names = list[str](), set[str](), [""] * tape.registers
    for k, (op, target, a, b) in enumerate(tape.code.tolist()):
        result = f"%v{k}"
        if k % _BLOCK == 0:
            lines.append(f"br label %b{k}\nb{k}:")
        if op == Op.CONST:
            result = "0x" + struct.pack(">d", tape.constants[a]).hex()
        elif op == Op.INPUT:
            array, first = ("a", 0) if a < sizes[0] else ("b", sizes[0]) if a < sum(sizes) else ("c", sum(sizes))
            place = f"%{array}, i64 {a - first}"
            lines.append(f"%p{k} = getelementptr double, double* {place}\n{result} = load double, double* %p{k}")
        elif op == Op.OUTPUT:
            lines.append(f"%p{k} = getelementptr double, double* %out, i64 {target}")
            lines.append(f"store double {names[a]}, double* %p{k}")
            continue
        else:
            lines.append(_form(op, declared).format(r=result, a=names[a], b=names[b]))
        names[target] = result
    head = "define void @tape(double* %a, double* %b, double* %c, double* noalias %out) nounwind {"
    return "\n".join([*sorted(declared), head, *lines, "ret void", "}"])


def _form(op: int, declared: set[str]) -> str:
    name, c_form = OPERATIONS[op]
    if name in _FORMS:
        return _FORMS[name]
    function, operands = c_form.partition("(")[0], re.findall(r"\{\w\}", c_form)
    declared.add(f"declare double @{function}({', '.join(['double'] * len(operands))}) nounwind readnone")
    return f"{{r}} = call double @{function}({', '.join(f'double {operand}' for operand in operands)})"


def _call(_: Any, address: Any, a: Any, b: Any, c: Any, out: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        arrays = zip(signature.args[1:], arguments[1:])
        pointers = [context.make_array(kind)(context, builder, array).data for kind, array in arrays]
        kind = ir.FunctionType(ir.VoidType(), [pointer.type for pointer in pointers])
        builder.call(builder.inttoptr(arguments[0], kind.as_pointer()), pointers)

    return types.void(address, a, b, c, out), build


def _call_feedback(_: Any, address: Any, *arrays: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointers = []
        for place, kind in enumerate(arrays):
            array = context.make_array(kind)(context, builder, builder.extract_value(arguments[1], place))
            is_empty = builder.icmp_signed("==", array.nitems, array.nitems.type(0))
            pointers.append(builder.select(is_empty, array.data.type(None), array.data))
        kind = ir.FunctionType(ir.IntType(64), [pointer.type for pointer in pointers])
        return builder.call(builder.inttoptr(arguments[0], kind.as_pointer()), pointers)

    return types.int64(address, types.StarArgTuple.from_types(arrays)), build


def _pointer(_: Any, address: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(types.voidptr))

    return types.voidptr(address), build


call = intrinsic(_call)  # (address, a, b, c, out), with contiguous arrays
call_feedback = intrinsic(_call_feedback)  # (address, arrays...) -> flags; an empty array is a null pointer
pointer = intrinsic(_pointer)  # (address): for numba.carray
