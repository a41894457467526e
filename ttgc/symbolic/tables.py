"""Smooth tables: SciPy's piecewise polynomials as CasADi expressions."""

import functools
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import casadi as ca
import numpy as np

from ttgc.runtime.arrays import Array


def cubic_spline(x: Any, knots: Array, values: Sequence[Any]) -> Any:
    """As `CubicSpline(knots, values)(x)`: not-a-knot, and with the end pieces continued. Values may be expressions."""
    from scipy.interpolate import CubicSpline

    column = ca.vertcat(*values)
    if column.is_constant():
        return _piecewise(x, knots, CubicSpline(knots, ca.DM(column).full().ravel()).c)
    return _piecewise(x, knots, [ca.DM(row) @ column for row in CubicSpline(knots, np.eye(len(knots))).c])


def _piecewise(x: Any, knots: Array, coefficients: Any) -> Any:
    """`coefficients` has a row for each power of the offset from a piece's left knot, from the highest down.

    The piece's numbers are picked first, so that derivatives cost no more than those of one polynomial.
    """
    reached = ca.vertcat(ca.SX(1), *(x >= knot for knot in knots[1:-1].tolist()), ca.SX(0))
    is_piece = reached[:-1] - reached[1:]
    offset = x - ca.dot(is_piece, ca.SX(knots[:-1]))
    result = ca.SX(0)
    for row in coefficients:
        result = result * offset + ca.dot(is_piece, ca.SX(row))
    return result


def spline_entries(spline: Any, x: Any, nu: int = 0, extrapolate: Any = None) -> np.ndarray:
    """`spline(x, nu, extrapolate)` of a `PPoly` or a `BSpline` at one symbol, as an array of expressions."""
    extrapolate = spline.extrapolate if extrapolate is None else extrapolate
    knots, coefficients = _pieces(spline, nu)
    first, last = float(knots[0]), float(knots[-1])
    if extrapolate == "periodic":
        x = x - (last - first) * ca.floor((x - first) / (last - first))
    undefined = 0 if extrapolate else ca.sqrt(-ca.logic_or(x < first, x > last))  # NaN outside, as in SciPy
    entries = np.empty(coefficients.shape[2:], dtype=object)
    for index in np.ndindex(entries.shape):
        entries[index] = _piecewise(x, knots, coefficients[:, :, *index]) + undefined
    return entries


def _pieces(spline: Any, nu: int) -> tuple[Array, Array]:
    """The knots, and the coefficients (powers, pieces, ...) of the derivative of order `nu`."""
    from scipy.interpolate import BSpline, PPoly
    from scipy.special import factorial

    if isinstance(spline, BSpline):
        knots = np.unique(spline.t[spline.k : len(spline.t) - spline.k])
        taylor = [np.moveaxis(spline(knots[:-1], n), spline.axis, 0) / factorial(n) for n in range(spline.k, -1, -1)]
        spline = PPoly(np.array(taylor), knots)
    if spline.x[0] > spline.x[-1]:
        raise TypeError("a spline needs increasing points")
    return spline.x, spline.derivative(nu).c


@contextmanager
def symbolic_splines(is_symbolic: Callable[[Any], bool], symbolic: Callable[..., Any]) -> Iterator[None]:
    """Inside, SciPy's splines, which would turn a symbol into a float, pass it to `symbolic(spline, x, ...)`.

    Only one thread may be inside at a time.
    """

    def wrapped(numeric: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(numeric)
        def call(spline: Any, x: Any, *arguments: Any, **options: Any) -> Any:
            return (symbolic if is_symbolic(x) else numeric)(spline, x, *arguments, **options)

        return call

    library = sys.modules.get("scipy.interpolate")  # a model that has a spline has imported it
    originals = {kind: kind.__call__ for kind in ((library.PPoly, library.BSpline) if library else ())}
    for kind, numeric in originals.items():
        kind.__call__ = wrapped(numeric)
    try:
        yield
    finally:
        for kind, numeric in originals.items():
            kind.__call__ = numeric
