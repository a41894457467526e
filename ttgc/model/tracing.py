"""Turn Python functions that use NumPy-style maths into CasADi expressions."""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from ttgc.errors import InputError

_ARITHMETIC = {
    "add": ("add", operator.add), "subtract": ("sub", operator.sub), "multiply": ("mul", operator.mul),
    "divide": ("truediv", operator.truediv), "power": ("pow", operator.pow),
    "less": ("lt", operator.lt), "less_equal": ("le", operator.le),
    "greater": ("gt", operator.gt), "greater_equal": ("ge", operator.ge),
    "equal": ("eq", operator.eq), "not_equal": ("ne", operator.ne),
    "negative": ("neg", operator.neg), "positive": ("pos", operator.pos), "absolute": ("abs", ca.fabs),
}  # fmt: skip

# Elementary functions by name, with their number of arguments. Problem files offer the same ones.
FUNCTIONS: dict[str, tuple[int, Callable[..., Any]]] = {
    **{name: (1, getattr(ca, name)) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "exp", "log", "log10")},
    **{name: (1, getattr(ca, name)) for name in ("sqrt", "sign", "erf", "log1p", "expm1", "fabs")},
    **{
        prefix + name: (1, getattr(ca, "a" + name))
        for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")
        for prefix in ("a", "arc")
    },
    **dict.fromkeys(("atan2", "arctan2"), (2, ca.atan2)),
    **dict.fromkeys(("min", "minimum", "fmin"), (2, ca.fmin)),
    **dict.fromkeys(("max", "maximum", "fmax"), (2, ca.fmax)),
    "abs": (1, ca.fabs),
    "ln": (1, ca.log),
    "log2": (1, lambda a: ca.log(a) / np.log(2)),
    "hypot": (2, ca.hypot),
    "pow": (2, operator.pow),
    "square": (1, lambda a: a * a),
    "reciprocal": (1, lambda a: 1 / a),
    "deg2rad": (1, lambda a: a * (np.pi / 180)),
    "rad2deg": (1, lambda a: a * (180 / np.pi)),
}
_UFUNCS: dict[str, Callable[..., Any]] = {
    **{name: function for name, (_, function) in (FUNCTIONS | _ARITHMETIC).items()},
    "clip": lambda a, low, high: ca.fmin(ca.fmax(a, low), high),
    "conjugate": lambda a: a,
}


def _scalar(item: Any) -> Any:
    return item.symbol if isinstance(item, Symbol) else item if isinstance(item, ca.SX) else ca.SX(float(item))


def _plain(item: Any) -> Any:
    if isinstance(item, Symbol | ca.SX):
        holder = np.empty((), dtype=object)
        holder[()] = Symbol(_scalar(item))
        return holder
    return np.asarray(item)


def _traced(result: Any) -> Any:
    return result.view(SymbolArray) if isinstance(result, np.ndarray) and result.dtype == object else result


def _elementwise(function: Callable[..., Any], *arguments: Any) -> Any:
    each = np.frompyfunc(lambda *items: Symbol(function(*map(_scalar, items))), len(arguments), 1)
    return _traced(each(*map(_plain, arguments)))


class _Dispatch:
    """Sends NumPy's functions to CasADi."""

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, out: Any = None, **options: Any) -> Any:
        if method == "__call__" and ufunc.__name__ in _UFUNCS:
            result = _elementwise(_UFUNCS[ufunc.__name__], *inputs)
        else:
            result = _traced(getattr(ufunc, method)(*map(_plain, inputs), **options))
        if out is None:
            return result
        out[0][...] = result
        return out[0]

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        if function is np.where:
            return _elementwise(ca.if_else, *arguments)
        if function is np.clip:
            return _elementwise(_UFUNCS["clip"], *arguments)
        if function in (np.linalg.solve, np.linalg.inv):
            solution = (ca.solve if function is np.linalg.solve else ca.inv)(*map(to_matrix, arguments))
            entries = [Symbol(entry) for entry in ca.vertsplit(ca.vec(ca.densify(solution).T))]
            return _traced(np.array(entries, dtype=object).reshape(np.shape(arguments[-1])))
        return _traced(function._implementation(*arguments, **options))


class SymbolArray(_Dispatch, np.ndarray):
    """An array of symbols."""


class Symbol(_Dispatch):
    """A scalar that records what is done to it. CasADi's own would turn into NaN inside `math.sin`."""

    def __init__(self, symbol: Any) -> None:
        self.symbol = symbol

    def __SX__(self) -> Any:
        return self.symbol

    def __bool__(self) -> bool:
        raise TypeError("a state or control decides an `if`, `min` or `max`; use np.where, np.minimum or np.maximum")

    def __float__(self) -> float:
        raise TypeError(
            "a state or control was turned into a float; use np.sin in place of math.sin, "
            "and a list or np.zeros_like(x) in place of np.zeros"
        )


def _method(function: Callable[..., Any], reflected: bool = False) -> Callable[..., Any]:
    def method(*arguments: Any) -> Any:
        ordered = arguments[::-1] if reflected else arguments
        if all(isinstance(item, Symbol | int | float) for item in ordered):
            return Symbol(function(*map(_scalar, ordered)))
        return _elementwise(function, *ordered)

    return method


for _name, _function in _UFUNCS.items():  # NumPy calls these methods on the entries of a plain object array
    setattr(Symbol, _name, _method(_function))
for _name, _function in _ARITHMETIC.values():
    setattr(Symbol, f"__{_name}__", _method(_function))
    setattr(Symbol, f"__r{_name}__", _method(_function, reflected=True))


def to_matrix(result: Any) -> Any:
    """A CasADi matrix from a scalar, an array or nested lists. A flat sequence becomes a column."""
    if isinstance(result, ca.SX | ca.DM):
        return ca.SX(result)
    if isinstance(result, np.ndarray):
        result = result.tolist()
    if isinstance(result, list | tuple):
        return ca.vertcat(*(row.T if isinstance(item, list | tuple | np.ndarray) else row
                            for item in result for row in [to_matrix(item)]))  # fmt: skip
    return _scalar(result)


def trace(function: Callable[..., Any], *vectors: Any) -> Any:
    """The CasADi expression of `function(*vectors)`, whether it is written for NumPy or for CasADi."""
    if isinstance(function, ca.Function):
        attempts = [vectors]
    else:
        arrays = [np.array([Symbol(entry) for entry in ca.vertsplit(vector)], dtype=object) for vector in vectors]
        attempts = [tuple(map(_traced, arrays)), vectors]
    failure: BaseException | None = None
    for arguments in attempts:
        try:
            with np.errstate(all="ignore"):
                expression = to_matrix(function(*arguments))
        except InputError:
            raise
        except Exception as error:
            failure = failure or error.__cause__ or error
            continue
        if failure is None or not _holds_nan(expression):
            return expression
    reason = str(failure).strip().splitlines()[-1:] or [""]
    raise InputError(f"the function cannot be traced: {type(failure).__name__}: {reason[0]}.") from failure


def _holds_nan(expression: Any) -> bool:
    function = ca.Function("f", ca.symvar(expression), [expression])
    steps = range(function.n_instructions())
    return any(function.instruction_id(k) == ca.OP_CONST and np.isnan(function.instruction_constant(k)) for k in steps)
