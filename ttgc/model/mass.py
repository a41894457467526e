"""A mass matrix: M(x) times the rates of some states equals their equations."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import casadi as ca
import numpy as np

from ttgc.errors import InputError, located, unknown
from ttgc.model import fields
from ttgc.model.statement import Statement
from ttgc.runtime.arrays import Array, as_numbers
from ttgc.symbolic.tape import Tape

_SINGULAR = 1e-9  # of the matrix's typical determinant
_SEARCHES = 3  # from the points with the smallest determinants


def with_mass(
    rates: Any, mass: Any, statement: Statement, states: Sequence[str], probes: Array, describe: Callable[[Array], str]
) -> Any:
    """The true rates. `mass` has `states` and `matrix`, or is the matrix of all states. `probes` are rows [x | p]."""
    table = mass if isinstance(mass, Mapping) else {"states": states, "matrix": mass}
    names, given = fields.by_name(table, ["states", "matrix"], "[mass]")
    with located("[mass]", " "):
        names = fields.names_of(names, "states", "w")
    with located("[mass] states"):
        for name in names:
            if name not in states:
                raise unknown("state", name, states)
        if len(set(names)) < len(names):
            raise InputError("a state is listed twice.")
    rows = [states.index(name) for name in names]
    with located("[mass] matrix"):
        symbolic = callable(given) or isinstance(given, ca.SX | ca.MX)
        matrix = statement.expression(given, 1) if symbolic else ca.SX(np.atleast_2d(as_numbers(given, "its entries")))
        if matrix.shape != (len(rows), len(rows)):
            raise InputError(
                f"expected {len(rows)} x {len(rows)} entries, one row and column for each of its states, "
                f"not {matrix.shape[0]} x {matrix.shape[1]}."
            )
        if (point := _singular_point(Tape.record(ca.vertcat(statement.x, statement.p), matrix), probes)) is not None:
            raise InputError(
                f"it is singular or not finite at {describe(point)}, so the rates are not defined there. "
                "Check its entries, or shrink [domain]."
            )
    rates = ca.densify(rates)
    rates[rows] = ca.solve(ca.sparsify(matrix), rates[rows])
    return rates


def _singular_point(tape: Tape, probes: Array) -> Array | None:
    """A determinant can change sign between the probes, or only touch zero."""
    from scipy.optimize import brentq, minimize

    matrices = tape(probes)
    signs, logs = np.linalg.slogdet(np.nan_to_num(matrices))
    if (bad := ~np.isfinite(matrices).all(axis=(1, 2)) | (signs == 0)).any():
        return np.asarray(probes[np.argmax(bad)])
    sizes = np.sqrt(np.abs(matrices[0]).max(axis=1, keepdims=True) * np.abs(matrices[0]).max(axis=0))
    if np.linalg.cond(matrices[0] / sizes) > 1e14:
        return np.asarray(probes[0])
    lower, upper, typical = probes.min(axis=0), probes.max(axis=0), np.median(logs)

    def determinant(point: Array) -> float:
        sign, log = np.linalg.slogdet(np.nan_to_num(tape(point[None])[0]))
        return float(sign * signs[0] * np.exp(min(log - typical, 100)))

    suspects = [probes[k] for k in np.flatnonzero(signs != signs[0])[:1]]
    for k in np.argsort(logs)[: 0 if suspects or tape.is_constant else _SEARCHES]:
        found = minimize(
            lambda shares: determinant(lower + (upper - lower) * shares), (probes[k] - lower) / (upper - lower),
            bounds=[(0, 1)] * len(lower), method="L-BFGS-B", options={"ftol": 1e-14, "gtol": 1e-9, "maxfun": 3000},
        )  # fmt: skip
        suspects.append(lower + (upper - lower) * found.x)
    for point in suspects:
        if (least := determinant(point)) < 0:
            way = point - probes[0]
            return np.asarray(
                probes[0] + way * brentq(lambda share, way=way: determinant(probes[0] + share * way), 0, 1)
            )
        if least < _SINGULAR:
            return np.asarray(point)
    return None
