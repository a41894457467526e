"""What a controller measures: y = h(x, p) + noise."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import casadi as ca
import numpy as np

from ttgc.errors import InputError, located, unknown
from ttgc.model.arguments import takes_control
from ttgc.model.cost import TURN
from ttgc.model.loop import Loop, needs_sample_time, one_number
from ttgc.model.statement import Statement
from ttgc.runtime.arrays import Array, frozen
from ttgc.symbolic.tape import Tape
from ttgc.work.sampling import describe_point


@dataclass(frozen=True, eq=False)
class Sensors:
    names: tuple[str, ...]
    tape: Tape  # [x | p] -> (y, 1)
    noise: Array  # standard deviations
    turns: Array  # by how much each changes when an angle turns once, and so its period; 0 if it has none
    is_stated: bool  # or else they are the states

    @staticmethod
    def exact(states: tuple[str, ...], is_angle: np.ndarray) -> Sensors:
        x = ca.SX.sym("x", len(states))
        return Sensors(states, Tape.record(x, x), frozen(np.zeros(len(states))), frozen(is_angle * TURN), False)

    def with_noise(self, given: Any, loop: Loop) -> Sensors:
        """`given` is one number, one for each measurement, or a dict by name. Those not named keep theirs."""
        if not isinstance(given, Mapping):
            listed = given if isinstance(given, list | tuple) or np.ndim(given) else [given] * len(self.names)
            if len(listed) != len(self.names):
                raise InputError(
                    f"[noise]: expected one number, or one for each of the {len(self.names)} measurements."
                )
            given = dict(zip(self.names, listed))
        noise = self.noise.copy()
        for name, deviation in given.items():
            if name not in self.names:
                kind, where = ("measurement", "in [measurements]") if self.is_stated else ("state", "of the states")
                raise InputError(f"[noise]: {unknown(kind, str(name), self.names)} Noise goes by the names {where}.")
            if not loop.sample_time:
                raise needs_sample_time(f"[noise] {name}")
            noise[self.names.index(name)] = one_number(deviation, f"[noise] {name}", may_be_zero=True)
        return replace(self, noise=frozen(noise))

    def digest(self) -> str:
        return f"{self.tape.digest()} {self.noise.tolist()}" if self.is_stated or self.noise.any() else ""

    def to_record(self) -> dict[str, Any]:
        arrays = {"noise": self.noise, "turns": self.turns}
        return {"names": list(self.names), "tape": self.tape.to_record(), "is_stated": self.is_stated} | arrays

    @staticmethod
    def from_record(record: Mapping[str, Any], inputs: int) -> Sensors:
        names, tape = tuple(record["names"]), Tape.from_record(record["tape"], inputs)
        noise, turns = (frozen(np.array(record[key], dtype=float).reshape(len(names))) for key in ("noise", "turns"))
        if tape.shape != (len(names), 1):
            raise ValueError("the measurements do not match the problem")
        return Sensors(names, tape, noise, turns, bool(record["is_stated"]))


def stated_sensors(
    statement: Statement, given: Any, names: Sequence[str], is_angle: np.ndarray, probes: Array, loop: Loop
) -> Sensors:
    """`names` and the rows of `probes` are those of [x | p]."""
    if isinstance(given, list | tuple) and all(isinstance(name, str) for name in given):
        given = dict(zip(given, given))
    if not (isinstance(given, Mapping) and given and all(isinstance(name, str) and name for name in given)):
        raise InputError(
            "[measurements]: expected names, each with what it measures. To measure every state, leave it out."
        )
    if not loop.sample_time:
        raise needs_sample_time("[measurements]")
    point, rows = ca.vertcat(statement.x, statement.p), []
    for name, measured in given.items():
        with located(f"[measurements] {name}"):
            rows.append(_measurement(statement, measured, dict(zip(names, ca.vertsplit(point)))))
    tape = Tape.record(point, ca.densify(ca.vertcat(*rows)))
    values = tape(probes)[:, :, 0]
    for row, column in np.argwhere(~np.isfinite(values)):
        raise InputError(
            f"[measurements] {list(given)[column]}: it is NaN or infinite at {describe_point(probes[row], names)}. "
            "Correct it, or narrow [domain]."
        )
    turns = np.zeros(len(rows))
    for place in np.flatnonzero(is_angle):
        changes = tape(probes + TURN * np.eye(len(names))[place])[:, :, 0] - values
        turn = np.abs(changes[0])
        is_period = (np.ptp(changes, axis=0) <= 1e-9 * turn) & (turn > 1e-9 * np.abs(values).max(axis=0))
        turns = np.where(is_period & (turns == 0), turn, turns)
    return Sensors(tuple(given), tape, frozen(np.zeros(len(rows))), frozen(turns), True)


def _measurement(statement: Statement, given: Any, symbols: Mapping[str, Any]) -> Any:
    """From a name, or a function of (x), (x, parameters), (x, u) or (x, u, parameters)."""
    if isinstance(given, str):
        if given not in symbols:
            raise InputError(f"{unknown('state or varying parameter', given, symbols)} For more, give a function of x.")
        return symbols[given]
    value = statement.expression(given, 2 if takes_control(given) else 1)
    if value.numel() != 1:
        raise InputError(f"expected one number, not {value.numel()}. Give each measurement a name of its own.")
    if ca.depends_on(value, statement.u):
        raise InputError(
            "it depends on a control, which is chosen after the measurement. Subtract that part outside the "
            "controller, or add a state for the actuator."
        )
    if not ca.depends_on(value, ca.vertcat(statement.x, statement.p)):
        raise InputError("it depends on no state and no disturbance, so it tells nothing. Correct it, or leave it out.")
    return value
