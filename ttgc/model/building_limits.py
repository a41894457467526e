"""From the keywords `rates`, `change`, `margin`, `constraints` and the states' `bounds` to a problem's `Limits`."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from numbers import Real
from typing import Any

import casadi as ca
import numpy as np

from ttgc.errors import InputError, located
from ttgc.model import fields
from ttgc.model.cost import wrapped_symbols
from ttgc.model.limits import MARGIN, Limits, Reads
from ttgc.model.loop import Loop, needs_sample_time, one_number
from ttgc.model.statement import Statement
from ttgc.runtime.arrays import Array, frozen
from ttgc.symbolic.tape import Tape

_WIDEST_MARGIN = 0.5


def bounds_of(given: Any, names: Sequence[str], others: Sequence[str]) -> Any:
    """The part of `bounds` that is not for the `others`. States have bounds only by name."""
    if callable(given):
        return lambda parameters: bounds_of(given(parameters), names, others)
    if not isinstance(given, Mapping):
        return given
    fields.by_name(given, [*names, *others], "[bounds]", np.inf)
    return {name: bound for name, bound in given.items() if name not in others}


def change_of(statement: Statement, given: Any, m: int, loop: Loop) -> Array:
    if given is None:
        return np.zeros((m, m))
    if not loop.sample_time:
        raise needs_sample_time("[cost] change")
    return fields.weight_matrix(statement.at_defaults(given), m, "change", definite=False)


def margin_of(statement: Statement, given: Any) -> Any:
    """As an expression in p."""
    margin = MARGIN if given is None else given
    usual = one_number(statement.at_defaults(margin), "margin", may_be_zero=False)
    if usual > _WIDEST_MARGIN:
        raise InputError(
            f"margin: it is a share of each constraint's room, such as {MARGIN}, and at most {_WIDEST_MARGIN}."
        )
    return statement.entries(margin, "margin", lambda number: [number], np.array([usual]))


def build_limits(
    statement: Statement,
    written: Mapping[str, Any],
    states: Sequence[str],
    controls: Sequence[str],
    loop: Loop,
    rates: Any,
) -> Callable[[Tape, Array, np.ndarray], Limits] | None:
    """Checks the keywords. What is returned finishes the work from the dynamics, the equilibrium and the angles."""
    m = len(controls)
    change = change_of(statement, written["change"], m, loop)
    change_in_p = statement.entries(written["change"], "[cost] change", partial(fields.square, size=m), change)
    margin_in_p = margin_of(statement, written["margin"])
    ends, rows = _state_bounds(statement, written["bounds"], states, controls)
    rows += _constraints(statement, written["constraints"])
    if not (rows or loop.sample_time):
        return None
    falls, rises = ca.horzsplit(rates)
    numbers = ca.vertcat(rises, margin_in_p, ca.vec(ends), ca.vec(change_in_p + change_in_p.T) / 2)
    if Tape.record(statement.p, falls).digest() != Tape.record(statement.p, rises).digest():
        numbers = ca.vertcat(numbers, falls)

    def finish(dynamics: Tape, equilibrium: Array, is_angle: np.ndarray) -> Limits:
        x, u = statement.x, statement.u
        steered = steered_states(dynamics, m, statement.p.numel())
        for key, row in rows:
            if not ca.depends_on(row, ca.vertcat(x[steered], u)):
                raise InputError(
                    f"{key}: no control can affect it, either at once or through the dynamics. "
                    "Leave it out, and keep the starts inside it with [domain]."
                )
        ordered = sorted(rows, key=lambda each: _reads(each[1], x, u))
        column = ca.vertcat(ca.SX(0, 1), *(row for _, row in ordered))
        if is_angle.any():
            column = ca.substitute(column, x, equilibrium + wrapped_symbols(x - equilibrium, is_angle))
        return Limits(
            tuple(key for key, _ in ordered),
            tuple(int(_reads(row, x, u)) for _, row in ordered),
            Tape.record(ca.vertcat(x, u, statement.p), ca.densify(column)),
            Tape.record(statement.p, ca.densify(numbers)),
        )

    return finish


def rates_of(statement: Statement, given: Any, controls: Sequence[str], loop: Loop) -> tuple[Any, Array]:
    """The controls' rows [fall, rise], as a matrix in p; and the varying parameters' rows [-fall, rise]."""
    m, names = len(controls), [*controls, *statement.varying]

    def listed(table: Any) -> list[tuple[Any, Any]]:
        if isinstance(table, Mapping):
            for name in table.keys() & statement.parameters.keys() - set(names):
                raise InputError(f"[rates] {name}: it does not vary. Give it a range in [varying] or [disturbances].")
            return list(map(_down_and_up, fields.by_name(table, names, "[rates]", np.inf)))
        if not _is_list(table) or (m, len(table)) == (1, 2):
            table = [table] * m
        if len(table) != m:
            raise InputError(f"[rates]: expected one rate, or one for each of the {m} controls.")
        return [*map(_down_and_up, table), *[(np.inf, np.inf)] * len(statement.varying)]

    def checked(name: str, speeds: tuple[Any, Any]) -> list[float]:
        key = f"[rates] {name}"
        if speeds[0] is not speeds[1] and not all(isinstance(each, Real) and float(each) > 0 for each in speeds):
            raise InputError(f"{key}: expected one positive number, or [down, up] with down below 0 and up above.")
        numbers = [np.inf if _is_infinite(each) else one_number(each, key, may_be_zero=False) for each in speeds]
        if min(numbers) < np.inf and not loop.sample_time:
            raise needs_sample_time(key)
        return numbers

    usual = np.array(list(map(checked, names, listed(statement.at_defaults(given)))))
    speeds = statement.entries(given, "[rates]", listed, usual)
    for name, row in zip(statement.varying, ca.vertsplit(speeds[m:, :])):
        if not row.is_constant():
            raise InputError(f"[rates] {name}: a signal's rate cannot follow a varying parameter. Give its largest.")
    return speeds[:m, :], frozen(usual[m:] * [-1, 1])


def _is_list(given: Any) -> bool:
    return isinstance(given, list | tuple) or (isinstance(given, np.ndarray) and given.ndim > 0)


def _is_infinite(given: Any) -> bool:
    return isinstance(given, float) and given == np.inf


def _down_and_up(rate: Any) -> tuple[Any, Any]:
    """Both as speeds, which are positive. What cannot be read comes out as None."""
    if not _is_list(rate):
        speed = np.inf if rate is None else rate
        return speed, speed
    if len(rate) != 2 or not (rate[0] is None or hasattr(rate[0], "__neg__")):
        return None, np.inf
    return np.inf if rate[0] is None else -rate[0], np.inf if rate[1] is None else rate[1]


def _state_bounds(
    statement: Statement, given: Any, states: Sequence[str], controls: Sequence[str]
) -> tuple[Any, list[tuple[str, Any]]]:
    """Their ends (d, 2), and a row for each that is finite."""
    own = bounds_of(given, states, controls) if isinstance(statement.at_defaults(given), Mapping) else {}
    usual = fields.limits_of(statement.at_defaults(own), states)
    ends = statement.entries(own, "[bounds]", lambda table: fields.per_control(table, states), usual)
    rows = [
        (f"[bounds] {states[i]}", statement.x[i] - ends[i, 1] if side else ends[i, 0] - statement.x[i])
        for i, side in np.argwhere(np.isfinite(usual)).tolist()
    ]
    return ends, rows


def _constraints(statement: Statement, given: Any) -> list[tuple[str, Any]]:
    if not isinstance(given, Mapping | None):
        raise InputError("[constraints]: expected a dict from names to functions of (x, u) that must be at most zero.")
    rows = []
    for name, function in (given or {}).items():
        with located(key := f"[constraints] {name}"):
            for row in ca.vertsplit(ca.vec(statement.expression(function, 2))):
                if row.is_op(ca.OP_LE) or row.is_op(ca.OP_LT):
                    raise InputError("it is a comparison. Return a number that must be at most zero, such as x[0] - 1.")
                rows.append((key, row))
    return rows


def _reads(row: Any, x: Any, u: Any) -> Reads:
    if not ca.depends_on(row, u):
        return Reads.STATES
    return Reads.BOTH if ca.depends_on(row, x) else Reads.CONTROLS


def steered_states(dynamics: Tape, m: int, q: int = 0) -> list[int]:
    """The states that one of the m controls reaches through the equations. They take q varying parameters."""
    d = dynamics.shape[0]
    w, p = ca.SX.sym("w", d + m), ca.SX.sym("p", q)
    links = np.array(ca.DM(ca.jacobian_sparsity(dynamics.expression(ca.vertcat(w, p)), w), 1).full(), bool)
    steered = links[:, d:].any(axis=1)
    while not np.array_equal(further := steered | links[:, :d][:, steered].any(axis=1), steered):
        steered = further
    return list(np.flatnonzero(steered).tolist())
