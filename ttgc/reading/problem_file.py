"""Build a problem from the tables of a TOML file."""

import graphlib
from collections.abc import Mapping, Sequence
from typing import Any

import casadi as ca

from ttgc.errors import InputError, located, unknown
from ttgc.model import fields
from ttgc.model.problem import Problem
from ttgc.reading.expressions import NAME, evaluate, names_in, parse
from ttgc.reading.matrices import evaluate_array
from ttgc.reading.names import with_declared_keys

_TABLES = ("parameters", "dynamics", "cost", "domain", "bounds", "fit", "semilinear", "equilibrium")
_REQUIRED = ("states", "controls", "dynamics", "cost", "domain")


def problem_from_tables(tables: Mapping[str, Any], overrides: Mapping[str, Any], default_name: str) -> Problem:
    _check_keys(tables)
    states = fields.names_of(tables["states"], "states", "x")
    controls = fields.names_of(tables["controls"], "controls", "u")
    for key, names in (("states", states), ("controls", controls), ("[parameters]", tables.get("parameters", ()))):
        for name in names:
            if not NAME.fullmatch(name):
                raise InputError(f"{key}: {name[:60]!r} is not a name. Start with a letter; use letters, digits and _.")
    fields.check_distinct([*states, *controls, *tables.get("parameters", ())])
    parameters = _parameters(tables.get("parameters", {}), overrides)

    def table(key: str) -> dict[str, Any]:
        with located(f"[{key}]"):
            return with_declared_keys(tables.get(key, {}), dict.fromkeys(states + controls))

    def numbers(key: str) -> dict[str, Any]:
        result = {}
        for name, given in (tables[key] if key == "cost" else table(key)).items():
            with located(f"[{key}] {name}"):
                result[name] = evaluate_array(given, parameters, infinite=key == "bounds")
        return result

    x, u = ca.SX.sym("x", len(states)), ca.SX.sym("u", len(controls))
    scope = parameters | dict(zip(states, ca.vertsplit(x)))
    whole, rates = scope | dict(zip(controls, ca.vertsplit(u))), []
    for state, equation in zip(states, fields.by_name(table("dynamics"), states, "[dynamics]")):
        with located(f"[dynamics] {state}"):
            rates.append(parse(equation, whole))
    semilinear = None
    if "semilinear" in tables:
        (rows,) = fields.by_name(tables["semilinear"], ["A"], "[semilinear]")
        semilinear = ca.Function("A", [x], [_matrix(rows, len(states), scope)])
    Q, R = fields.by_name(numbers("cost"), ["Q", "R"], "[cost]")
    return Problem(
        ca.Function("f", [x, u], [ca.vertcat(*rates)]),
        states=states,
        controls=controls,
        domain=numbers("domain"),
        Q=Q,
        R=R,
        bounds=numbers("bounds"),
        equilibrium=numbers("equilibrium"),
        semilinear=semilinear,
        parameters=parameters,
        fit=tables.get("fit"),
        name=tables.get("name", default_name),
    )


def _check_keys(tables: Mapping[str, Any]) -> None:
    known = ("name", "states", "controls", *_TABLES)
    for key, value in tables.items():
        if key not in known:
            raise unknown("key", key, known)
        if key in _TABLES and not isinstance(value, dict):
            raise InputError(f"{key}: expected a table that starts with the line [{key}].")
    for key in _REQUIRED:
        if key not in tables:
            raise InputError(
                f"[{key}] is missing." if key in _TABLES else f"{key} is missing; it goes above the tables."
            )
    if not isinstance(tables.get("name", ""), str):
        raise InputError("name: expected text in quotes.")


def _parameters(table: Mapping[str, Any], overrides: Mapping[str, Any]) -> dict[str, float]:
    """Parameters may be written in terms of each other, in any order."""
    overrides = with_declared_keys(overrides, table)
    for name in overrides:
        if name not in table:
            with located("[parameters]"):
                raise unknown("parameter", name, table)
    given, values = {**table, **overrides}, dict[str, float]()
    needs = {name: sorted(names_in(text, given)) if isinstance(text, str) else [] for name, text in given.items()}
    try:
        order = list(graphlib.TopologicalSorter(needs).static_order())
    except graphlib.CycleError as error:
        raise InputError(f"[parameters] {error.args[1][0]}: it is defined in terms of itself.") from None
    for name in order:
        with located(f"[parameters] {name}"):
            if isinstance(given[name], list):
                raise InputError("expected one number, not a list.")
            values[name] = evaluate(given[name], values)
    return {name: values[name] for name in table}


def _matrix(rows: Any, size: int, scope: Mapping[str, Any]) -> Any:
    def is_full(items: Any) -> bool:
        return isinstance(items, list) and len(items) == size

    if not (is_full(rows) and all(map(is_full, rows))):
        raise InputError(f"[semilinear] A: expected {size} rows of {size} entries.")

    def row(number: int, entries: Sequence[Any]) -> Any:
        with located(f"[semilinear] A, row {number}"):
            return ca.horzcat(*(parse(entry, scope) for entry in entries))

    return ca.vertcat(*(row(number, entries) for number, entries in enumerate(rows, 1)))
