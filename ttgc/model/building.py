"""From the keywords of `Problem` to its numbers and tapes."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import casadi as ca
import numpy as np

from ttgc.errors import InputError, located
from ttgc.model import fields
from ttgc.model.building_limits import bounds_of, build_limits, change_of, margin_of, rates_of
from ttgc.model.equilibrium import Balance, Search, probes_between
from ttgc.model.family import Family, Rest, with_values
from ttgc.model.limits import Limits, limit_keys
from ttgc.model.loop import IDEAL, Loop, loop_of, needs_sample_time
from ttgc.model.mass import with_mass
from ttgc.model.moving_equilibrium import rest_in
from ttgc.model.resting import Resting, resting
from ttgc.model.sensors import Sensors, stated_sensors
from ttgc.model.signals import Signals, previews_of, ranges_of, rate_name
from ttgc.model.statement import Statement
from ttgc.model.steady_states import SteadyStates
from ttgc.runtime.arrays import Array, frozen, uniform
from ttgc.symbolic.tape import Tape
from ttgc.work.sampling import describe_point


@dataclass(frozen=True, kw_only=True)
class Parts:
    """With varying parameters, all but `family` is for their defaults."""

    states: tuple[str, ...]
    controls: tuple[str, ...]
    angles: tuple[str, ...]
    lower: Array
    upper: Array
    Q: Array
    R: Array
    equilibrium: Array
    holding: Array
    control_bounds: Array  # (m, 2)
    dynamics: Tape  # [x | u] -> f; for a map, the next state less x
    input: Tape  # x -> B, the Jacobian of f in u at the holding control
    not_affine: str | None  # the first state whose equation is not affine in u
    extra: Tape | None  # [x | u] -> the further running cost
    semilinear: Tape | None = None
    family: Family | None = None
    loop: Loop = IDEAL  # with the whole delay
    constraints: Limits | None = None  # for a sampled loop, or one with constraints
    signals: Signals = field(default_factory=Signals)
    sensors: Sensors | None = None  # unless every state is measured exactly
    moved: Tape | None = None  # p -> 0, or 1 + the limit that moved the target


def build(dynamics: Any, parameters: Mapping[str, Any], **written: Any) -> Parts:
    states = fields.names_of(written["states"], "states", "x")
    controls = fields.names_of(written["controls"], "controls", "u")
    fields.check_distinct([*states, *controls, *parameters])
    signals, ranges = ranges_of(written["varying"], written["disturbances"], parameters)
    d, m, names, varying = len(states), len(controls), states + controls, signals.names
    statement = Statement((d, m), [written["states"], written["controls"]], parameters, varying)
    Q = fields.weight_matrix(statement.at_defaults(written["Q"]), d, "Q", definite=False)
    loop = loop_of(written["sample_time"], written["delay"], written["discrete"])
    R = _control_weight(statement.at_defaults(written["R"]), change_of(statement, written["change"], m, loop))
    control_rates, signal_rates = rates_of(statement, written["rates"], controls, loop)
    signals = _timed(replace(signals, rates=signal_rates), written["preview"], statement, loop)
    finish_limits = build_limits(statement, written, states, controls, loop, control_rates)
    written["bounds"] = bounds_of(written["bounds"], controls, states)
    lower, upper = fields.box_of(written["domain"], states)
    given = fields.rest_numbers(statement.at_defaults(written["equilibrium"]), names)
    limits = fields.limits_of(statement.at_defaults(written["bounds"]), controls)
    angles = fields.angles_of(written["angles"], states)

    symbols = ca.vertcat(statement.x, statement.u, statement.p)
    with located("[dynamics]"):
        rates = ca.vec(statement.expression(dynamics, 2))
        if rates.numel() != d:
            raise InputError(f"expected {d} equations, one per state, not {rates.numel()}.")
    if loop.discrete:
        if written["mass"] is not None:
            raise InputError("[mass]: it belongs to rates in continuous time. Solve the map for the next state.")
        rates = rates - statement.x
    low, high = np.r_[lower, ranges[1]], np.r_[upper, ranges[2]]
    if written["mass"] is not None:
        probes = np.vstack([(low + high) / 2, probes_between(low, high)])
        rates = with_mass(
            rates, written["mass"], statement, states, probes, lambda at: describe_point(at, states + varying)
        )
    with located("[dynamics]"):
        tape = Tape.record(symbols, rates)
    extra, rate_cost = _extra(statement, written["extra"], symbols, signals.columns)
    signals, is_angle = replace(signals, rate_cost=rate_cost), np.isin(states, angles)
    sensors = None
    if written["measurements"] is not None:
        probes = probes_between(low, high)
        sensors = stated_sensors(statement, written["measurements"], states + varying, is_angle, probes, loop)
    if written["noise"] is not None:
        sensors = (sensors or Sensors.exact(states, is_angle)).with_noise(statement.at_defaults(written["noise"]), loop)
    hull = hull_of(lower, upper, given[:d]) if finish_limits else (lower, upper)
    balance = Balance(tape, names, *hull, probes_between(lower, upper), len(varying))
    stated = _Stated(statement, written, names, Q, R, given, limits)
    found = _resting(
        stated, signals, balance, ranges, np.array([lower, upper]), extra,
        lambda rest: finish_limits(tape, rest[:d], is_angle) if finish_limits else None,
    )  # fmt: skip

    if varying:
        family = _family(stated, varying, ranges, tape, extra, found)
        parts = replace(parts_at(family, ranges[0], states, controls, angles, lower, upper), family=family)
    else:
        rest = ca.DM(found.rest).full().ravel()
        B, not_affine = _input(rates, statement.x, statement.u, rest[d:], tape, balance.probes)
        parts = Parts(
            states=states, controls=controls, angles=angles, lower=lower, upper=upper, Q=Q, R=R, equilibrium=rest[:d],
            holding=rest[d:], control_bounds=limits, dynamics=tape, input=B, extra=extra,
            not_affine=None if not_affine is None else states[not_affine],
            semilinear=_semilinear(statement, written["semilinear"]),
        )  # fmt: skip
    parts = replace(
        parts, loop=loop, constraints=found.constraints, signals=signals, sensors=sensors, moved=found.moved
    )
    _check_used(parts)
    return parts


def _timed(signals: Signals, preview: Any, statement: Statement, loop: Loop) -> Signals:
    if signals.disturbances and not loop.sample_time:
        raise needs_sample_time("[disturbances]")
    times = previews_of(statement.at_defaults(preview), signals, statement.parameters, loop)
    return replace(signals, previewed=tuple(times), previews=tuple(times.values()), sample_time=loop.sample_time)


def hull_of(lower: Array, upper: Array, equilibrium: Array) -> tuple[Array, Array]:
    """The domain, widened to hold the equilibrium. The starts of a sampled or constrained loop may lie beside it."""
    return np.fmin(lower, equilibrium), np.fmax(upper, equilibrium)


def _control_weight(given: Any, change: Array) -> Array:
    R = fields.weight_matrix(given, len(change), "R", definite=not change.any())
    fields.weight_matrix(R + change, len(change), "R + change", definite=True)
    return R


def parts_at(
    family: Family,
    p: Array,
    states: tuple[str, ...],
    controls: tuple[str, ...],
    angles: tuple[str, ...],
    lower: Array,
    upper: Array,
) -> Parts:
    d, m = len(states), len(controls)
    weights, rest = family.weights(p[None])[0], Rest.of(family.rest(p[None])[0, :, 0], d, m)
    x, u, dynamics = ca.SX.sym("x", d), ca.SX.sym("u", m), with_values(family.dynamics, d + m, p)
    B, not_affine = _input(
        dynamics.expression(ca.vertcat(x, u)), x, u, rest.holding, dynamics, probes_between(lower, upper)
    )
    return Parts(
        states=states, controls=controls, angles=angles, lower=lower, upper=upper,
        Q=fields.weight_matrix(weights[:d, :d], d, "Q", definite=False),
        R=fields.weight_matrix(weights[d:, d:], m, "R", definite=False),
        equilibrium=rest.equilibrium, holding=rest.holding, control_bounds=np.column_stack([rest.low, rest.high]),
        dynamics=dynamics, input=B, not_affine=None if not_affine is None else states[not_affine],
        extra=family.extra and with_values(family.extra, d + m, p),
    )  # fmt: skip


def _input(rates: Any, x: Any, u: Any, holding: Array, tape: Tape, probes: Array) -> tuple[Tape, int | None]:
    """B(x), and the first equation that is not affine in u. A step in u has no derivative, so numbers are tried too."""
    B = ca.jacobian(rates, u)
    if ca.depends_on(B, u):
        first = next(i for i in range(B.shape[0]) if ca.depends_on(B[i, :], u))
        return Tape.record(x, ca.substitute(B, u, ca.SX(holding))), first
    inputs, change = Tape.record(x, B), 4 * uniform((len(probes), len(holding)), 13) - 2
    drift, actual = (tape(np.hstack([probes, holding + share * change]))[:, :, 0] for share in (0, 1))
    with np.errstate(invalid="ignore"):
        pushes = inputs(probes)
        misfit = np.abs(actual - drift - np.einsum("nij,nj->ni", pushes, change))
        curved = (misfit > 1e-9 * (np.abs(drift) + np.abs(pushes).sum(axis=2)).max(axis=0)).any(axis=0)
    return inputs, int(np.argmax(curved)) if curved.any() else None


def _extra(statement: Statement, given: Any, symbols: Any, previewed: Sequence[str]) -> tuple[Tape | None, Tape | None]:
    """With the previewed parameters at rest, and what their rates add to that."""
    if given is None:
        return None, None
    rates = ca.SX.sym("rates", len(previewed))
    takes_only_p = isinstance(given, ca.Function) and given.n_in() == 3 and given.numel_in(2) == statement.p.numel()
    if previewed and not takes_only_p:
        statement = statement.with_further(list(map(rate_name, previewed)), rates)
    with located("[cost] extra"):
        if (extra := statement.expression(given, 2)).numel() != 1:
            raise InputError(f"expected one number, not {extra.numel()}.")
        rate_cost = None
        if previewed and ca.depends_on(extra, rates):
            moving, extra = extra, ca.substitute(extra, rates, ca.SX.zeros(len(previewed)))
            rate_cost = Tape.record(ca.vertcat(symbols, rates), moving - extra)
        return None if extra.is_zero() else Tape.record(symbols, extra), rate_cost


def _semilinear(statement: Statement, given: Any) -> Tape | None:
    if given is None:
        return None
    with located("[semilinear] A"):
        A, d = statement.expression(given, 1), statement.x.numel()
        if A.shape != (d, d):
            raise InputError(f"expected a {d} x {d} matrix, not {A.shape[0]} x {A.shape[1]}.")
        return Tape.record(statement.x, A)


@dataclass(frozen=True, eq=False)
class _Stated:
    """The set-point, the weights and the controls' bounds: numbers at the defaults, and expressions in p."""

    statement: Statement
    written: Mapping[str, Any]
    names: tuple[str, ...]
    Q: Array
    R: Array
    given: Array  # NaN where it is free
    bounds: Array

    @cached_property
    def set_point(self) -> Any:
        def listed(table: Any) -> list[Any]:
            values = fields.rest_of(table, self.names)
            return [0.0 if is_free else value for is_free, value in zip(np.isnan(self.given), values)]

        return self.statement.entries(self.written["equilibrium"], "[equilibrium]", listed, np.nan_to_num(self.given))

    @cached_property
    def ends(self) -> Any:
        arrange = partial(fields.per_control, controls=self.names[len(self.Q) :])
        return self.statement.entries(self.written["bounds"], "[bounds]", arrange, self.bounds)

    def weights(self) -> Any:
        blocks = [
            self.statement.entries(self.written[key], f"[cost] {key}", partial(fields.square, size=len(matrix)), matrix)
            for key, matrix in (("Q", self.Q), ("R", self.R))
        ]
        weights = ca.sparsify(ca.diagcat(*blocks))
        return (weights + weights.T) / 2


def _resting(
    stated: _Stated,
    signals: Signals,
    balance: Balance,
    ranges: Array,
    domain: Array,
    extra: Tape | None,
    constraints_about: Callable[[Array], Limits | None],
) -> Resting:
    statement, free = stated.statement, np.isnan(stated.given)
    w, u, p = ca.vertcat(statement.x, statement.u), statement.u, statement.p
    nominal, constraints = (
        Search(balance, stated.given, stated.bounds, ranges[0]),
        constraints_about(np.nan_to_num(stated.given)),
    )

    def describe(at: Array) -> str:
        return f"{signals.tables} at {describe_point(at, signals.names)}"

    def at_set_point() -> Any:
        if signals.names:
            return rest_in(p, stated.set_point, stated.ends, free, balance, ranges, describe)
        return ca.SX(nominal.solve())

    rows = constraints.tape.expression(ca.vertcat(w, p)) if constraints else ca.SX(0, 1)
    steady = SteadyStates(
        w=w, p=p, balance=balance, nominal=nominal, defaults=ranges[0], free=free, set_point=stated.set_point,
        weights=stated.weights, extra=extra.expression(ca.vertcat(w, p)) if extra else 0,
        limits=ca.vertcat(rows, ca.vec(ca.horzcat(stated.ends[:, 0] - u, u - stated.ends[:, 1]).T)),
        margin=margin_of(statement, stated.written["margin"]), domain=domain,
    )  # fmt: skip
    keys = limit_keys(constraints, stated.names[len(stated.Q) :])
    return resting(steady, ranges, at_set_point, constraints_about, keys, describe)


def _family(
    stated: _Stated, names: tuple[str, ...], ranges: Array, dynamics: Tape, extra: Tape | None, found: Resting
) -> Family:
    p, ends = stated.statement.p, ca.vec(stated.ends)
    written = Tape.record(p, ca.vertcat(stated.set_point, ends, ca.DM(np.isnan(stated.given) + 0.0))).digest()
    return Family(
        names, frozen(ranges[0]), frozen(ranges[1]), frozen(ranges[2]), dynamics, extra,
        Tape.record(p, stated.weights()),        Tape.record(p, ca.densify(ca.vertcat(found.rest, ends))),
        written + found.digest,
    )  # fmt: skip


def _check_used(parts: Parts) -> None:
    family, constraints, signals, d = parts.family, parts.constraints, parts.signals, len(parts.states)
    if family is None:
        return
    used = family.weights.inputs | family.rest.inputs | (constraints.numbers.inputs if constraints else set())
    tapes = (family.dynamics, family.extra, constraints and constraints.tape, signals.rate_cost)
    read = {place - d - len(parts.controls) for tape in tapes if tape for place in tape.inputs}
    used |= read | {place for column, place in enumerate(signals.previewed) if len(family.names) + column in read}
    used |= {place - d for place in parts.sensors.tape.inputs} if parts.sensors else set()
    if unused := [name for place, name in enumerate(family.names) if place not in used]:
        raise InputError(
            f"{signals.table_of(unused[0])} {unused[0]}: nothing depends on it. Use it in the dynamics, the cost, the "
            "equilibrium or the bounds, which in Python are then functions of the parameters."
        )
