"""Where the loop comes to rest: at its set-point if the limits allow that, and else at the target that they leave."""

from __future__ import annotations

import logging
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ttgc.errors import InputError
from ttgc.model.equilibrium import describe_changes
from ttgc.model.limits import Limits
from ttgc.model.steady_states import SteadyStates
from ttgc.model.target import limits_met, nearest_approach, target_of, tested_values
from ttgc.runtime.arrays import Array
from ttgc.symbolic.tape import Tape

_LOOSER = 1e-3  # by this share of its room a limit gives way, if every steady state lies on it
_log = logging.getLogger("ttgc")


class Resting(NamedTuple):
    rest: Any  # [x | u], as an expression in p
    constraints: Limits | None
    moved: Tape | None = None  # p -> 0, or 1 + the limit that moved the target
    digest: str = ""  # of what a moved target depends on beside the set-point


def resting(
    steady: SteadyStates,
    ranges: Array,
    at_set_point: Callable[[], Any],
    constraints_about: Callable[[Array], Limits | None],
    keys: Sequence[str],
    describe: Callable[[Array], str],
) -> Resting:
    """`at_set_point` gives the equilibrium as it is stated, or refuses it. `keys` are those of the limits."""

    def at_defaults(expression: Any) -> Array:
        return Tape.record(steady.p, ca.densify(expression))(ranges[:1]).ravel()

    target = None
    try:
        rest = at_set_point()
    except InputError:
        if (target := target_of(steady, ranges)) is None:
            raise
        rest = target.rest
    met, pinned = limits_met(steady, rest, ranges)
    if target is None and (met & ~pinned).any() and (target := target_of(steady, ranges)):
        rest = target.rest
        met, pinned = limits_met(steady, rest, ranges)
    constraints = constraints_about(at_defaults(rest))
    pinned[len(constraints.keys) if constraints else 0 :] = False  # a control on its bound cannot hold the plant
    _refuse_passed(steady, rest, ranges, met & ~pinned, keys, describe)
    rooms = np.where(target.reached, steady.rooms, 0.0) if target else np.zeros(len(keys))
    if constraints and pinned.any():
        slack = np.where(pinned, _LOOSER * steady.rooms, 0.0)
        rooms = np.where(pinned, slack / (2 * at_defaults(steady.margin)), rooms)
        constraints = constraints.loosened(slack[: len(constraints.keys)], steady.w.numel() + steady.p.numel())
        for row in np.flatnonzero(pinned).tolist():
            _log.info(
                "%s: a steady state lies on this limit, so it has no margin and holds to %.2g.", keys[row], slack[row]
            )
    if constraints and rooms[: len(constraints.keys)].any():
        constraints = replace(constraints, rooms=tuple(rooms[: len(constraints.keys)].tolist()))
    if target is None:
        _tell_solved(
            np.where(steady.free, np.nan, at_defaults(steady.set_point)), at_defaults(rest), steady.balance.names
        )
        return Resting(rest, constraints)
    moved = Tape.record(steady.p, ca.densify(target.moved))
    _tell_moved(moved, at_defaults(rest), ranges, keys, steady.balance.names)
    return Resting(rest, constraints, moved, f"{rooms.tolist()} {Tape.record(steady.p, steady.margin).digest()}")


def _refuse_passed(
    steady: SteadyStates,
    rest: Any,
    ranges: Array,
    passed: np.ndarray,
    keys: Sequence[str],
    describe: Callable[[Array], str],
) -> None:
    """A limit that is passed at the defaults is left to the checks that tell why."""
    if passed.any() and not limits_met(steady, rest, ranges[[0, 0, 0]])[0].any():
        row = int(passed.argmax())
        raise InputError(
            f"{describe(nearest_approach(steady, rest, ranges)[1][row])}, {keys[row]}: the equilibrium lies on or past "
            "this limit, and no steady state was found inside it. Narrow the range, or loosen the limit."
        )


def moving_limits(moved: Tape | None, ranges: Array, keys: Sequence[str]) -> list[str]:
    """The limits that move the target for some values of the varying parameters."""
    numbers = np.unique(moved(tested_values(ranges))).astype(int) if moved else ()
    return list(dict.fromkeys(keys[number - 1] for number in numbers if number))


def _tell_moved(moved: Tape, rest: Array, ranges: Array, keys: Sequence[str], names: Sequence[str]) -> None:
    limits, where = " and ".join(moving_limits(moved, ranges, keys)), describe_changes(rest * np.nan, rest, names)
    if not limits:
        _log.info("The equilibrium has %s, to stay inside the limits.", where)
    elif ranges.size:
        _log.warning("Some set-points lie on or past %s. Their target is the best steady state inside.", limits)
    else:
        _log.warning("The set-point lies on or past %s. The target is the best steady state inside: %s.", limits, where)


def _tell_solved(given: Array, rest: Array, names: Sequence[str]) -> None:
    rounding = 1e-9 * np.abs(rest)
    if (np.abs(rest - given) > rounding).any():
        _log.warning(
            "The equilibrium is moved to the nearest true one: %s.", describe_changes(given, rest, names, rounding)
        )
    elif np.isnan(given).any():
        _log.info("The equilibrium has %s.", describe_changes(given, rest, names, rounding))
