"""The problems for all values of the parameters that a controller takes at run time."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ttgc.runtime.arrays import Array, frozen
from ttgc.symbolic.tape import Tape

_ARRAYS = ("defaults", "lower", "upper")


class Rest(NamedTuple):
    """The equilibrium, the holding control and the controls' limits. Each has a row for each value of p, or is one."""

    equilibrium: Array
    holding: Array
    low: Array
    high: Array

    @staticmethod
    def of(rows: Any, d: int, m: int) -> Rest:
        return Rest(
            *(rows[..., start:end] for start, end in zip((0, d, d + m, d + 2 * m), (d, d + m, d + 2 * m, None)))
        )


@dataclass(frozen=True, eq=False)
class Family:
    """p lies between `lower` and `upper`."""

    names: tuple[str, ...]
    defaults: Array
    lower: Array
    upper: Array
    dynamics: Tape  # [x | u | p] -> f
    extra: Tape | None  # [x | u | p] -> the further running cost, as it was written
    weights: Tape  # p -> [[Q, 0], [0, R]]
    rest: Tape  # p -> [equilibrium | holding | low | high]
    stated_rest: str  # a hash of that as it was written; the tape's solved numbers depend on the machine's rounding

    def scaled(self, p: Array) -> Array:
        """Zero at the defaults, and in half-widths of the ranges."""
        return np.asarray((p - self.defaults) / ((self.upper - self.lower) / 2))

    def digest(self) -> str:
        tapes = (self.dynamics, self.extra, self.weights)
        return " ".join(
            [self.stated_rest, *(tape.digest() for tape in tapes if tape), *map(float.hex, self.defaults.tolist())]
        )

    def to_record(self) -> dict[str, Any]:
        tapes = {
            key: (tape := getattr(self, key)) and tape.to_record() for key in ("dynamics", "extra", "weights", "rest")
        }
        return {
            "names": list(self.names),
            "stated_rest": self.stated_rest,
            **{key: getattr(self, key) for key in _ARRAYS},
            **tapes,
        }

    @staticmethod
    def from_record(record: Mapping[str, Any], d: int, m: int) -> Family:
        q = len(record["names"])
        defaults, lower, upper = (frozen(np.array(record[key], dtype=float).reshape(q)) for key in _ARRAYS)
        dynamics, extra = (record[key] and Tape.from_record(record[key], d + m + q) for key in ("dynamics", "extra"))
        weights, rest = (Tape.from_record(record[key], q) for key in ("weights", "rest"))
        if (dynamics.shape, weights.shape, rest.shape) != ((d, 1), (d + m, d + m), (d + 3 * m, 1)):
            raise ValueError("the varying parameters do not match the problem")
        return Family(
            tuple(record["names"]), defaults, lower, upper, dynamics, extra, weights, rest, record["stated_rest"]
        )


def with_values(tape: Tape, size: int, p: Array) -> Tape:
    """The tape of the first `size` inputs, with the others fixed at p."""
    w = ca.SX.sym("w", size)
    return Tape.record(w, tape.expression(ca.vertcat(w, ca.DM(p)), guarded=False))
