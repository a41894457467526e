"""What a loop must keep beside the controls' bounds: rates and constraints. With them goes the cost of a change."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cache
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ttgc.model.family import with_values
from ttgc.runtime.arrays import Array
from ttgc.symbolic.tape import Tape

MARGIN = 0.02  # the default


class Reads(IntEnum):
    """What a constraint's row depends on. Rows are in this order."""

    CONTROLS = 0
    BOTH = 1
    STATES = 2


class Numbers(NamedTuple):
    """For one value of the varying parameters, or with a first axis over several."""

    falls: Array  # (m,) how fast each control may fall; infinite where there is no limit
    rises: Array
    margin: Array
    low: Array  # (d,) the states' bounds, which are rows of the constraints too
    high: Array
    change: Array  # (m, m)

    @property
    def rate_limits(self) -> Array:
        """How fast each control may move either way."""
        return np.minimum(self.falls, self.rises)

    @property
    def has_rates(self) -> bool:
        return bool(np.isfinite(self.rate_limits).any())


@dataclass(frozen=True, eq=False)
class Limits:
    """Each row of `tape` must be at most zero. A range has two rows with the same key."""

    keys: tuple[str, ...]  # as a file has them, such as "[bounds] x"
    reads: tuple[int, ...]
    tape: Tape  # [x | u | p] -> (c, 1)
    numbers: Tape  # p -> [rises | margin | low | high | change | falls, unless they equal the rises]
    rooms: tuple[float, ...] = ()  # of the rows that a set-point can reach; 0 where it is the equilibrium's distance

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(key.partition(" ")[2] for key in self.keys)

    @property
    def hard(self) -> int:
        """How many rows, at the top, are on controls alone."""
        return self.reads.count(Reads.CONTROLS)

    @property
    def direct(self) -> int:
        """How many rows, at the top, read a control."""
        return len(self.reads) - self.reads.count(Reads.STATES)

    def numbers_at(self, p: Array, d: int, m: int) -> Numbers:
        """For p of shape (q,) or (N, q)."""
        rows = self.numbers(np.atleast_2d(p))[:, :, 0].reshape(*p.shape[:-1], self.numbers.shape[0])
        rises, margin, low, high, change, falls = np.split(rows, np.cumsum([m, 1, d, d, m * m]), axis=-1)
        change = change.reshape(*p.shape[:-1], m, m)
        return Numbers(falls if falls.shape[-1] else rises, rises, margin[..., 0], low, high, change)

    def fixed(self, size: int, p: Array) -> Limits:
        """With the varying parameters at p. `size` counts the states and the controls."""
        return replace(self, tape=with_values(self.tape, size, p), numbers=with_values(self.numbers, 0, p))

    def loosened(self, slack: Array, inputs: int) -> Limits:
        point = ca.SX.sym("w", inputs)
        return replace(self, tape=Tape.record(point, ca.densify(self.tape.expression(point, guarded=False) - slack)))

    def digest(self) -> str:
        return f"{self.tape.digest()} {self.numbers.digest()}" + f" {self.rooms}" * bool(self.rooms)

    def to_record(self) -> dict[str, Any]:
        tapes = {"constraints": self.tape.to_record(), "numbers": self.numbers.to_record()}
        return (
            {"keys": list(self.keys), "reads": list(self.reads)}
            | tapes
            | ({"rooms": list(self.rooms)} if self.rooms else {})
        )

    @staticmethod
    def from_record(record: Mapping[str, Any], d: int, m: int, q: int) -> Limits:
        constraints = Tape.from_record(record["constraints"], d + m + q)
        numbers = Tape.from_record(record["numbers"], q)
        rows = len(record["keys"])
        shapes = [(count * m + 1 + 2 * d + m * m, 1) for count in (1, 2)]
        if (constraints.shape, len(record["reads"])) != ((rows, 1), rows) or numbers.shape not in shapes:
            raise ValueError("the limits do not match the problem")
        return Limits(
            tuple(record["keys"]), tuple(record["reads"]), constraints, numbers, tuple(record.get("rooms", ()))
        )


def limit_keys(constraints: Limits | None, controls: Sequence[str]) -> tuple[str, ...]:
    """Of the constraints' rows, and then of each control's lower and upper bound."""
    return *(constraints.keys if constraints else ()), *(f"[bounds] {name}" for name in controls for _ in range(2))


@cache
def no_limits(d: int, m: int) -> Limits:
    """For a loop that is only sampled."""
    nothing = ca.SX(0, 1)
    numbers = np.r_[np.full(m, np.inf), MARGIN, np.full(d, -np.inf), np.full(d, np.inf), np.zeros(m * m)]
    return Limits((), (), Tape.record(nothing, nothing), Tape.record(nothing, ca.densify(ca.SX(numbers))))
