"""Make threads take turns in CasADi.

Its calls release the GIL, and equal constants of all expressions share one node. Two threads can both free that node,
which crashes the process. So each call holds one lock, and an expression that is dropped is freed in the next call.
Work on numbers alone, such as a caller's own solver, still runs side by side.
"""

import threading
from collections.abc import Callable
from functools import cache, partial
from types import BuiltinFunctionType, MethodType
from typing import Any

import casadi as ca
from casadi import _casadi

_NUMERIC = "DM_", "Opti", "FunctionBuffer_", "_function_buffer_eval"  # how the names of such calls begin
_lock = threading.RLock()
_dropped: list[Any] = []


def _in_turn(call: Callable[..., Any]) -> Callable[..., Any]:
    def locked(*arguments: Any, **keywords: Any) -> Any:
        with _lock:
            _dropped.clear()
            return call(*arguments, **keywords)

    return locked


def _in_turn_if_symbolic(call: Callable[..., Any]) -> Callable[..., Any]:
    def evaluate(function: Any, inputs: Any, *options: Any) -> Any:
        values = list(inputs.values()) if isinstance(inputs, dict) else inputs
        is_symbolic = isinstance(values, list | tuple) and ca.SX in map(type, values)
        return (_in_turn(call) if is_symbolic else call)(function, inputs, *options)

    return evaluate


@cache
def take_turns() -> None:
    """CasADi's Python classes look up their calls in `_casadi` each time, so those are wrapped there."""
    for name, call in list(vars(_casadi).items()):
        if isinstance(call, BuiltinFunctionType) and not name.startswith(_NUMERIC):
            setattr(_casadi, name, (_in_turn_if_symbolic if name == "Function_call" else _in_turn)(call))
    for kind in (ca.SX, ca.MX, ca.Function):
        # `_dropped.append(self)` without a line of Python, since a finaliser that has one can swallow Ctrl-C.
        kind.__del__ = property(partial(MethodType, _dropped.append))
