"""Build a problem from the tables of a TOML file."""

import graphlib
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from typing import Any

import casadi as ca

from ttgc.errors import InputError, located, unknown
from ttgc.model import fields
from ttgc.model.loop import Loop, check_same_map, loop_of
from ttgc.model.problem import Problem
from ttgc.model.signals import previews_of, ranges_of, rate_name
from ttgc.reading.expressions import NAME, RATE_USE, evaluate, names_in, parse, reads_rate
from ttgc.reading.inequalities import inequality_rows
from ttgc.reading.matrices import evaluate_array
from ttgc.reading.names import declared, joined, with_declared_keys
from ttgc.symbolic.tracing import to_matrix

_TABLES = (
    "parameters", "definitions", "mass", "dynamics", "cost", "domain", "bounds", "equilibrium", "varying",
    "fit", "semilinear", "next", "rates", "constraints", "preview", "disturbances", "measurements", "noise",
)  # fmt: skip
_REQUIRED = ("states", "controls", "cost", "domain")
_LOOP_KEYS = ("sample_time", "delay", "margin")
_COST_KEYS = ("Q", "R", "extra", "change")
_SAMPLE_TIMES = ("dt", "ts", "t_s", "h", "tsample", "t_sample", "sampling_time", "period", "timestep", "time_step")
# What an unused parameter of these names was meant to be. `h` and `period` may well be something else.
_MEANT = {
    **{joined(name): "sample_time" for name in {*_SAMPLE_TIMES, "sample_time", "sample_period"} - {"h", "period"}},
    **dict.fromkeys(("delay", "deadtime", "timedelay", "inputdelay", "latency"), "delay"),
    **{key: key for key in ("margin", "rates", "change", "preview", "noise")},
}
_PLACES = {"change": "in [cost]", **{key: f"in [{key}], by name" for key in ("rates", "preview", "noise")}}


def problem_from_tables(
    tables: Mapping[str, Any], overrides: Mapping[str, Any], default_name: str, **timing: float | None
) -> Problem:
    """`timing` goes before the file's own sample_time and delay, unless it is None."""
    check_keys(tables)
    try:
        return _problem(
            tables, overrides, default_name, {key: time for key, time in timing.items() if time is not None}
        )
    except InputError as error:
        if "next" not in tables:
            raise
        raise InputError(str(error).replace("[dynamics]", "[next]")) from None


def _problem(
    tables: Mapping[str, Any], overrides: Mapping[str, Any], default_name: str, timing: Mapping[str, float]
) -> Problem:
    file = ProblemFile(tables, overrides)
    _check_misplaced(tables)
    if "next" in tables and "sample_time" in tables and "sample_time" in timing:
        check_same_map(loop_of(file.time("sample_time"), None, True), timing["sample_time"])
    cost = dict(tables["cost"])
    with located("[cost]"):
        for key in cost.keys() - set(_COST_KEYS):
            raise fields.unknown_key("name", key, _COST_KEYS)
    extra = cost.pop("extra", None)
    change = cost.pop("change", None)
    weights = dict(zip("QR", fields.by_name(cost, ["Q", "R"], "[cost]")))
    return Problem(
        file.dynamics(),
        states=file.states,
        controls=file.controls,
        domain=file.numbers("domain", file.constants),
        Q=file.following(partial(file.array, "[cost] Q", weights["Q"])),
        R=file.following(partial(file.array, "[cost] R", weights["R"])),
        extra=None if extra is None else file.extra(extra),
        bounds=file.following(partial(file.numbers, "bounds")),
        equilibrium=file.following(partial(file.numbers, "equilibrium")),
        mass=file.mass() if "mass" in tables else None,
        angles=file.named(tables.get("angles", [])),
        varying=file.ranges["varying"],
        disturbances=file.ranges["disturbances"],
        preview=file.preview,
        measurements=file.measurements() if "measurements" in tables else None,
        noise=file.fixed("noise", tables.get("measurements", file.states)) or None,
        semilinear=file.semilinear() if "semilinear" in tables else None,
        parameters=file.parameters,
        fit=tables.get("fit"),
        name=tables.get("name", default_name),
        sample_time=timing["sample_time"] if "sample_time" in timing else file.time("sample_time"),
        delay=timing["delay"] if "delay" in timing else file.time("delay"),
        discrete="next" in tables,
        change=None if change is None else file.following(partial(file.array, "[cost] change", change)),
        rates=file.following(partial(file.numbers, "rates")),
        constraints=file.constraints(),
        margin=file.following(partial(file.array, "margin", tables["margin"])) if "margin" in tables else None,
    )


class ProblemFile:
    """The names of a file, and its entries in terms of them."""

    def __init__(self, tables: Mapping[str, Any], overrides: Mapping[str, Any]) -> None:
        self._tables = tables
        self.states = fields.names_of(tables["states"], "states", "x")
        self.controls = fields.names_of(tables["controls"], "controls", "u")
        own, self._definitions = tables.get("parameters", {}), tables.get("definitions", {})
        _check_names(
            {"states": self.states, "controls": self.controls, "[parameters]": own, "[definitions]": self._definitions}
        )
        self._given = _with_overrides(own, overrides)
        self._order, changing = _in_order(self._given, "[parameters]"), {*self.states, *self.controls}
        for name in _in_order(self._definitions, "[definitions]"):
            if names_in(str(self._definitions[name]), changing) or reads_rate(str(self._definitions[name])):
                changing.add(name)
            else:
                self._order.append(name)
        self.constants = self._constants({})
        self.parameters = {name: self.constants[name] for name in own}
        self.ranges = {key: self._values(key, own, self.constants) for key in ("varying", "disturbances")}
        signals = ranges_of(self.ranges["varying"], self.ranges["disturbances"], self.parameters)[0]
        self.varying = signals.names
        self._x, self._u, self._p = map(ca.SX.sym, "xup", map(len, (self.states, self.controls, self.varying)))
        self.preview = self.fixed("preview", own)
        previews = previews_of(self.preview, signals, self.parameters, Loop(sample_time=1.0))
        self._rates = ca.SX.sym("rates", len(previews))
        # Without preview a listed parameter is taken to rest, so that a sweep over the preview may start at 0.
        rates = {rate_name(name): ca.SX(0) for name in self.preview}
        rates |= {rate_name(self.varying[place]): self._rates[k] for k, place in enumerate(previews)}
        self._scope = self._with_definitions(
            self._constants({name: self._p[i] for i, name in enumerate(self.varying)})
            | dict(zip(self.states + self.controls, ca.vertsplit(ca.vertcat(self._x, self._u))))
            | rates
        )

    def _values(self, key: str, known: Collection[str], parameters: Mapping[str, Any]) -> dict[str, Any]:
        with located(f"[{key}]"):
            table = with_declared_keys(self._tables.get(key, {}), known)
        return {name: self.array(f"[{key}] {name}", given, parameters) for name, given in table.items()}

    def fixed(self, key: str, known: Collection[str]) -> dict[str, Any]:
        """A table of numbers that the fit takes as they are."""
        moving = self._constants({name: self._p[i] for i, name in enumerate(self.varying)})
        for name, value in (values := self._values(key, known, moving)).items():
            if isinstance(value, ca.SX):
                raise InputError(f"[{key}] {name}: it is fixed when the controller is fitted, so it cannot vary.")
        return values

    def _constants(self, fixed: Mapping[str, Any]) -> dict[str, Any]:
        """The parameters, and the definitions without states or controls. Those in `fixed` have these values."""
        values = dict(fixed)
        for name in self._order:
            key, table = ("parameters", self._given) if name in self._given else ("definitions", self._definitions)
            with located(f"[{key}] {name}"):
                if isinstance(table[name], list):
                    raise InputError("expected one number, not a list.")
                if name not in fixed:
                    values[name] = evaluate(table[name], values)
        return values

    def _with_definitions(self, scope: Mapping[str, Any]) -> dict[str, Any]:
        whole = dict(scope)
        for name in _in_order(self._definitions, "[definitions]"):
            with located(f"[definitions] {name}"):
                whole[name] = parse(self._definitions[name], whole)
        return whole

    def following(self, read: Callable[[Mapping[str, Any]], Any]) -> Any:
        """An entry at the parameters' values, or as a function of them if some vary."""

        def function(parameters: Mapping[str, Any]) -> Any:
            return read(self._constants({name: to_matrix(parameters[name]) for name in self.varying}))

        at_defaults = read(self.constants)
        return function if self.varying else at_defaults

    @staticmethod
    def array(key: str, given: Any, parameters: Mapping[str, Any]) -> Any:
        with located(key):
            return evaluate_array(given, parameters, infinite=key.startswith(("[bounds]", "[rates]")))

    def numbers(self, key: str, parameters: Mapping[str, Any]) -> dict[str, Any]:
        def is_free(given: Any) -> bool:
            return key == "equilibrium" and fields.is_free(given) and given not in parameters

        return {
            name: "free" if is_free(given) else self.array(f"[{key}] {name}", given, parameters)
            for name, given in self._table(key).items()
        }

    def named(self, names: Any) -> Any:
        return (
            [declared(name, self.states) if isinstance(name, str) else name for name in names]
            if isinstance(names, list)
            else names
        )

    def _table(self, key: str) -> dict[str, Any]:
        with located(f"[{key}]"):
            return with_declared_keys(
                self._tables.get(key, {}), dict.fromkeys(self.states + self.controls + self.varying)
            )

    def _without_rates(self, expression: Any) -> Any:
        if self._rates.numel() and ca.depends_on(expression, self._rates):
            raise InputError(RATE_USE)
        return expression

    def _function(self, expression: Any, *vectors: Any) -> Any:
        inputs = [*vectors, *[self._p] * bool(self.varying)]
        return ca.Function("f", inputs, [self._without_rates(expression)])

    def dynamics(self) -> Any:
        rates = []
        table = self._table("next" if "next" in self._tables else "dynamics")
        for state, equation in zip(self.states, fields.by_name(table, self.states, "[dynamics]")):
            with located(f"[dynamics] {state}"):
                rates.append(self._without_rates(parse(equation, self._scope)))
        return self._function(ca.vertcat(*rates), self._x, self._u)

    def time(self, key: str) -> Any:
        if key not in self._tables:
            return None
        given = self._tables[key]
        with located(key):
            if isinstance(given, str) and not ca.SX(parse(given, self._scope)).is_constant():
                raise InputError("it is fixed when the controller is fitted, so it cannot follow [varying] or a state.")
        return self.array(key, given, self.constants)

    def constraints(self) -> dict[str, Any]:
        functions = {}
        for name, text in self._tables.get("constraints", {}).items():
            with located(f"[constraints] {name}"):
                functions[name] = self._function(inequality_rows(text, self._scope), self._x, self._u)
        return functions

    def extra(self, given: Any) -> Any:
        with located("[cost] extra"):
            extra = parse(given, self._scope)
        return ca.Function("f", [self._x, self._u, *[ca.vertcat(self._p, self._rates)] * bool(self.varying)], [extra])

    def measurements(self) -> dict[str, Any]:
        functions = {}
        for name, text in self._tables["measurements"].items():
            with located(f"[measurements] {name}"):
                if not NAME.fullmatch(name):
                    raise InputError("that is not a name. Start with a letter; use letters, digits and _.")
                functions[name] = self._function(parse(text, self._scope), self._x, self._u)
        return functions

    def mass(self) -> dict[str, Any]:
        names, rows = fields.by_name(
            {"states": list(self.states)} | self._tables["mass"], ["states", "matrix"], "[mass]"
        )
        with located("[mass]", " "):
            size = len(fields.names_of(names, "states", "w"))
        return {"states": self.named(names), "matrix": self._matrix("[mass] matrix", rows, size)}

    def semilinear(self) -> Any:
        (rows,) = fields.by_name(self._tables["semilinear"], ["A"], "[semilinear]")
        return self._matrix("[semilinear] A", rows, len(self.states))

    def _matrix(self, key: str, rows: Any, size: int) -> Any:
        """A function of the states."""

        def is_full(items: Any) -> bool:
            return isinstance(items, list) and len(items) == size

        if not (is_full(rows) and all(map(is_full, rows))):
            raise InputError(f"{key}: expected {size} rows of {size} entries.")

        def row(number: int, entries: Sequence[Any]) -> Any:
            with located(f"{key}, row {number}"):
                if ca.depends_on(parsed := ca.horzcat(*(parse(entry, self._scope) for entry in entries)), self._u):
                    raise InputError("it must not depend on the controls.")
                return self._without_rates(parsed)

        return self._function(ca.vertcat(*(row(number, entries) for number, entries in enumerate(rows, 1))), self._x)


def _check_names(lists: Mapping[str, Any]) -> None:
    first: dict[str, str] = {}
    for key, names in lists.items():
        for name in names:
            if not NAME.fullmatch(name):
                raise InputError(f"{key}: {name[:60]!r} is not a name. Start with a letter; use letters, digits and _.")
            if name in first:
                raise InputError(f"{key}: the name {name!r} is used more than once, also in {first[name]}. Rename one.")
            first[name] = key


def check_keys(tables: Mapping[str, Any]) -> None:
    known = ("name", "states", "controls", "angles", *_LOOP_KEYS, *_TABLES)
    for key, value in tables.items():
        if key.lower() in _SAMPLE_TIMES:
            raise InputError(f"unknown key {key!r}. The time between two samples is called sample_time.")
        if key not in known:
            raise fields.unknown_key("key", key, known)
        if key in _TABLES and not isinstance(value, dict):
            raise InputError(f"{key}: expected a table that starts with the line [{key}].")
    for table in ("dynamics", "next", "cost", "domain", "bounds", "equilibrium", "rates", "fit", "preview", "noise"):
        for key in tables.get(table, {}).keys() & set(_LOOP_KEYS):
            if key not in (*_listed(tables, "states"), *_listed(tables, "controls"), *tables.get("parameters", ())):
                raise InputError(f"[{table}] {key}: it goes above the tables, beside states and controls.")
    if "next" in tables and "dynamics" in tables:
        raise InputError(
            "[next] stands beside [dynamics]. Keep [next] for a map from sample to sample, "
            "or [dynamics] with a sample_time for rates in continuous time."
        )
    for key in (*_REQUIRED, "next" if "next" in tables else "dynamics"):
        if key not in tables:
            raise InputError(
                f"[{key}] is missing." if key in _TABLES else f"{key} is missing; it goes above the tables."
            )
    if not isinstance(tables.get("name", ""), str):
        raise InputError("name: expected text in quotes.")


def _check_misplaced(tables: Mapping[str, Any]) -> None:
    """A line that is typed below [parameters] belongs to that table, so a key of the loop would be lost there."""
    stated = {**tables, **tables["cost"]}
    for table in ("parameters", "definitions"):
        for name, value in tables.get(table, {}).items():
            if (key := _MEANT.get(joined(name))) is None or _uses({**tables, "name": ""}, name):
                continue
            if key not in stated or (name == key and stated[key] != value):
                place = _PLACES.get(key, f"as {key} above the tables, beside states and controls")
                raise InputError(
                    f"[{table}] {name}: nothing uses it, so the loop lacks it. Give it {place}, or remove it."
                )


def _uses(entry: Any, name: str) -> bool:
    if isinstance(entry, str):
        return bool(names_in(entry, [name]))
    return isinstance(entry, dict | list) and any(
        _uses(inner, name) for inner in (entry.values() if isinstance(entry, dict) else entry)
    )


def _listed(tables: Mapping[str, Any], key: str) -> list[Any]:
    return tables[key] if isinstance(tables.get(key), list) else []


def _with_overrides(table: Mapping[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    overrides = with_declared_keys(overrides, table)
    for name in overrides:
        if name not in table:
            with located("[parameters]"):
                raise unknown("parameter", name, table)
    return {**table, **overrides}


def _in_order(table: Mapping[str, Any], key: str) -> list[str]:
    """Entries may be written in terms of each other, in any order."""
    needs = {name: sorted(names_in(text, table)) if isinstance(text, str) else [] for name, text in table.items()}
    try:
        return list(graphlib.TopologicalSorter(needs).static_order())
    except graphlib.CycleError as error:
        circle = error.args[1][::-1]
        raise InputError(
            f"{key} {circle[0]}: it is defined in terms of itself, in the circle {' -> '.join(circle[:12])}. "
            "Write one of them without the others."
        ) from None
