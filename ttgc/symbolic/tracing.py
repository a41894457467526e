"""Turn Python functions that use NumPy-style maths into CasADi expressions."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import casadi as ca
import numpy as np

from ttgc.errors import InputError
from ttgc.runtime.arrays import Array
from ttgc.symbolic.linear_algebra import dense, symbolic_products, symbolic_routines
from ttgc.symbolic.tables import spline_entries, symbolic_splines
from ttgc.symbolic.tape import unsupported

_REPEATED_STEPS, _MOST_REPEATS = 1000, 12  # a coin is found out but for one time in 4,000


def _remainder(a: Any, b: Any) -> Any:
    return a - b * ca.floor(a / b)


def _either(a: Any, b: Any) -> Any:
    return ca.ne(ca.logic_not(a), ca.logic_not(b))


_ARITHMETIC = {
    "add": ("add", operator.add), "subtract": ("sub", operator.sub), "multiply": ("mul", operator.mul),
    "divide": ("truediv", operator.truediv), "power": ("pow", operator.pow),
    "less": ("lt", operator.lt), "less_equal": ("le", operator.le),
    "greater": ("gt", operator.gt), "greater_equal": ("ge", operator.ge),
    "equal": ("eq", operator.eq), "not_equal": ("ne", operator.ne),
    "negative": ("neg", operator.neg), "positive": ("pos", operator.pos), "absolute": ("abs", ca.fabs),
    "remainder": ("mod", _remainder), "floor_divide": ("floordiv", lambda a, b: ca.floor(a / b)),
    "bitwise_and": ("and", ca.logic_and), "bitwise_or": ("or", ca.logic_or), "bitwise_xor": ("xor", _either),
    "invert": ("invert", ca.logic_not),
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
    "logical_and": ca.logic_and,
    "logical_or": ca.logic_or,
    "logical_xor": _either,
    "logical_not": ca.logic_not,
    "radians": FUNCTIONS["deg2rad"][1],
    "degrees": FUNCTIONS["rad2deg"][1],
    "float_power": operator.pow,
    "exp2": lambda a: 2**a,
    "cbrt": lambda a: ca.sign(a) * ca.fabs(a) ** (1 / 3),
    "logaddexp": lambda a, b: ca.fmax(a, b) + ca.log1p(ca.exp(-ca.fabs(a - b))),
    "heaviside": lambda a, at_zero: (a > 0) + ca.eq(a, 0) * at_zero,
    "trunc": lambda a: ca.sign(a) * ca.floor(ca.fabs(a)),
    **{name: getattr(ca, name) for name in ("floor", "ceil", "fmod", "copysign")},
}


def _scalar(item: Any) -> Any:
    return item.symbol if isinstance(item, Symbol) else item if isinstance(item, ca.SX) else ca.SX(float(item))


def _plain(item: Any) -> Any:
    if isinstance(item, Symbol | ca.SX):
        holder = np.empty((), dtype=object)
        holder[()] = Symbol(_scalar(item))
        return holder
    return np.asarray(dense(item))


def _traced(result: Any) -> Any:
    return result.view(SymbolArray) if isinstance(result, np.ndarray) and result.dtype == object else result


def _elementwise(function: Callable[..., Any], *arguments: Any) -> Any:
    each = np.frompyfunc(lambda *items: Symbol(function(*map(_scalar, items))), len(arguments), 1)
    return _traced(each(*map(_plain, arguments)))


def _clip(a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    for limit, function in ((a_min, ca.fmax), (min, ca.fmax), (a_max, ca.fmin), (max, ca.fmin)):
        a = a if limit is None else _elementwise(function, a, limit)
    return a


def _interp(x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None, period: Any = None) -> Any:
    """A sum of ramps, so that the slope at a knot is the mean of those beside it."""
    knots = np.asarray(xp, dtype=float)
    if period is not None or len(knots) != len(fp) or not (np.diff(knots) > 0).all():
        raise TypeError("np.interp needs increasing points, one value for each, and no period")
    result = fp[0] + 0 * x
    for start, end, before, after in zip(knots, knots[1:], fp, fp[1:]):
        result = result + (after - before) / (end - start) * (_clip(x, start, end) - start)
    for beyond, value in ((x < knots[0], left), (x > knots[-1], right)):
        result = result if value is None else _elementwise(ca.if_else, beyond, value, result)
    return result


def linear_table(x: Any, knots: Array, values: Sequence[Any]) -> Any:
    """`np.interp` of CasADi scalars."""
    return _scalar(_interp(Symbol(x), knots, list(map(Symbol, values))))


def _is_symbolic(x: Any) -> bool:
    return isinstance(x, Symbol | ca.SX) or np.asarray(x).dtype == object


def _spline(spline: Any, x: Any, *arguments: Any, **options: Any) -> Any:
    points = _plain(x)
    if points.ndim and spline.axis:
        raise TypeError("a spline along another axis than the first takes one state at a time")
    entries = [spline_entries(spline, _scalar(point), *arguments, **options) for point in points.flat]
    symbols = np.array([Symbol(entry) for each in entries for entry in each.flat], dtype=object)
    return _traced(symbols.reshape(points.shape + entries[0].shape)[()])


def _select(condlist: Any, choicelist: Any, default: Any = 0) -> Any:
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        default = _elementwise(ca.if_else, condition, choice, default)
    return default


def _linear_algebra(name: str, *arrays: Any) -> Any:
    if any(np.ndim(array) > 2 for array in arrays):
        raise TypeError(f"np.linalg.{name} takes one matrix of states at a time")
    result = ca.densify(getattr(ca, name)(*(ca.sparsify(to_matrix(array)) for array in arrays)))
    entries = [Symbol(entry) for entry in ca.vertsplit(ca.vec(result.T))]
    return entries[0] if name == "det" else _traced(np.array(entries, dtype=object).reshape(np.shape(arrays[-1])))


def _sparse_product(matrix: Any, other: Any) -> Any:
    if isinstance(other, Symbol):
        return other * matrix
    sparse = ca.sparsify(ca.DM(np.atleast_2d(matrix.toarray()).astype(float)))
    if isinstance(other, ca.SX):
        return sparse @ other
    entries = ca.vertsplit(ca.vec(ca.densify(sparse @ to_matrix(other)).T))
    shape = matrix.shape[:-1] + np.shape(other)[1:]
    return _traced(np.array(list(map(Symbol, entries)), dtype=object).reshape(shape)[()])


def _reduce(function: Callable[..., Any], array: Any, axis: Any = 0, **options: Any) -> Any:
    if options.get("keepdims") or options.get("where", True) is not True or "initial" in options:
        raise TypeError("min, max, any and all of states take no option but axis")
    each = np.frompyfunc(lambda a, b: Symbol(function(_scalar(a), _scalar(b))), 2, 1)
    array = _plain(array)
    return _traced(each.reduce(array.ravel() if axis is None else array, axis=axis or 0))


def _cross(a: Any, b: Any, **options: Any) -> Any:
    """Some versions of NumPy take the type of their workspace from one product, so every entry must be a symbol."""
    first, second = (np.asarray(_elementwise(operator.pos, each)) for each in (a, b))
    return _traced(np.cross(first, second, **options))


_ARRAY_FUNCTIONS: dict[Any, Callable[..., Any]] = {
    np.where: functools.partial(_elementwise, ca.if_else),
    np.clip: _clip,
    np.cross: _cross,
    np.interp: _interp,
    np.select: _select,
    **{getattr(np.linalg, name): functools.partial(_linear_algebra, name) for name in ("solve", "inv", "det")},
}
_REDUCIBLE = ("minimum", "maximum", "logical_and", "logical_or")  # NumPy's own loops would ask which is true


class _Dispatch:
    """Sends NumPy's functions to CasADi."""

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, out: Any = None, **options: Any) -> Any:
        if method == "__call__" and ufunc.__name__ in _UFUNCS:
            result = _elementwise(_UFUNCS[ufunc.__name__], *inputs)
        elif method == "reduce" and ufunc.__name__ in _REDUCIBLE:
            result = _reduce(_UFUNCS[ufunc.__name__], *inputs, **options)
        else:
            result = _traced(getattr(ufunc, method)(*map(_plain, inputs), **options))
        if out is None:
            return result
        out[0][...] = result
        return out[0]

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        if function in _ARRAY_FUNCTIONS:
            return _ARRAY_FUNCTIONS[function](*arguments, **options)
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
            "a list or np.zeros_like(x) in place of np.zeros, and np.interp or CubicSpline for a table"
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
    if isinstance(result := dense(result), np.ndarray):
        result = result.tolist()
    if isinstance(result, list | tuple):
        return ca.vertcat(*(row.T if isinstance(item, list | tuple | np.ndarray) else row
                            for item in result for row in [to_matrix(item)]))  # fmt: skip
    return _scalar(result)


def expanded(function: Any) -> Any:
    """A CasADi function in scalar operations."""
    if not function.is_a("MXFunction"):
        return function
    try:
        return function.expand()
    except RuntimeError as error:
        steps = range(function.n_instructions())
        for op in (ca.OP_SOLVE, ca.OP_INVERSE, ca.OP_DETERMINANT, ca.OP_CALL):
            for k in steps:
                if function.instruction_id(k) == op:
                    raise unsupported(function, k) from None
        raise InputError(f"the function cannot be traced: {str(error).strip().splitlines()[-1]}") from None


def trace(function: Callable[..., Any], *vectors: Any) -> Any:
    """The CasADi expression of `function(*vectors)`, whether it is written for NumPy or for CasADi."""
    if isinstance(function, ca.Function):
        if any(min(function.size_in(place)) > 1 for place in range(function.n_in())):
            raise InputError("the CasADi function takes a matrix. Let it take vectors, and ca.reshape them inside.")
        function, attempts = expanded(function), [vectors]
    else:
        arrays = [np.array([Symbol(entry) for entry in ca.vertsplit(vector)], dtype=object) for vector in vectors]
        attempts = [tuple(map(_traced, arrays)), vectors]
    failure: BaseException | None = None
    for arguments in attempts:
        try:
            expression = _result(function, arguments)
        except InputError:
            raise
        except Exception as error:
            failure = failure or error.__cause__ or error
            continue
        if failure is None or not _holds_nan(expression):
            if not isinstance(function, ca.Function):
                _check_repeatable(expression, functools.partial(_result, function, arguments))
            return expression
    reason = str(failure).strip().splitlines()[-1:] or [""]
    raise InputError(f"the function cannot be traced: {type(failure).__name__}: {reason[0]}.") from failure


def _result(function: Callable[..., Any], arguments: Sequence[Any]) -> Any:
    """The function gets copies, which it may change."""
    with (
        np.errstate(all="ignore"),
        symbolic_routines(_linear_algebra),
        symbolic_splines(_is_symbolic, _spline),
        symbolic_products(_is_symbolic, _sparse_product),
    ):
        return to_matrix(function(*(ca.SX(each) if isinstance(each, ca.SX) else each.copy() for each in arguments)))


def _check_repeatable(expression: Any, again: Callable[[], Any]) -> None:
    """One draw of a random number would become a constant of the model. A small model is tried more often."""
    first = ca.Function("f", ca.symvar(expression), [expression])
    for _ in range(int(np.clip(_REPEATED_STEPS // (first.n_instructions() + 1), 1, _MOST_REPEATS))):
        if ca.Function("f", ca.symvar(other := again()), [other]).serialize() != first.serialize():
            raise InputError(
                "the function gives another result each time, as it does if it draws random numbers. The plant must be "
                "deterministic: leave the noise out, or draw constants once, outside the function."
            )


def _holds_nan(expression: Any) -> bool:
    function = ca.Function("f", ca.symvar(expression), [expression])
    steps = range(function.n_instructions())
    return any(function.instruction_id(k) == ca.OP_CONST and np.isnan(function.instruction_constant(k)) for k in steps)
