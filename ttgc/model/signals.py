"""How a problem's parameters move at run time, and what the controller knows of them: p = [told | disturbances]."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ttgc.errors import InputError, located, unknown
from ttgc.model import fields
from ttgc.model.loop import MOST_SAMPLES_AHEAD, Loop, needs_sample_time, one_number
from ttgc.runtime.arrays import Array, frozen
from ttgc.symbolic.tape import Tape


@dataclass(frozen=True, eq=False)
class Signals:
    """The window has a row for each coming sample, and a column for each previewed parameter."""

    told: tuple[str, ...] = ()
    disturbances: tuple[str, ...] = ()
    rates: Array = field(default_factory=lambda: np.empty((0, 2)))  # (q, 2) down and up; infinite where it steps
    previewed: tuple[int, ...] = ()  # places in p
    previews: tuple[float, ...] = ()  # for how long each of those is known
    sample_time: float = 0.0
    rate_cost: Tape | None = None  # [x | u | p | the previewed parameters' rates] -> what those add to the running cost

    def __post_init__(self) -> None:
        for name, preview, rows in zip(self.columns, self.previews, self.ahead):
            if rows > MOST_SAMPLES_AHEAD:
                raise InputError(
                    f"[preview] {name}: {preview:g} spans {rows:,} samples, and the limit is {MOST_SAMPLES_AHEAD:,}. "
                    "Shorten it to a few of the loop's time constants, or lengthen sample_time."
                )

    @staticmethod
    def stepping(told: tuple[str, ...]) -> Signals:
        """Parameters that are told, and of which nothing else is known."""
        return Signals(told, (), frozen(np.tile([-np.inf, np.inf], (len(told), 1))))

    @property
    def names(self) -> tuple[str, ...]:
        return self.told + self.disturbances

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(self.told[place] for place in self.previewed)

    @property
    def ahead(self) -> tuple[int, ...]:
        """How many rows of each column may be read."""
        return tuple(math.ceil(preview / self.sample_time * (1 - 1e-9)) for preview in self.previews)

    @property
    def window(self) -> int:
        return max(self.ahead, default=0)

    @property
    def tables(self) -> str:
        """Where a file has their ranges."""
        return " and ".join(["[varying]"] * bool(self.told) + ["[disturbances]"] * bool(self.disturbances))

    def table_of(self, name: str) -> str:
        return "[disturbances]" if name in self.disturbances else "[varying]"

    @property
    def are_plain(self) -> bool:
        return not (self.disturbances or self.previewed or np.isfinite(self.rates).any())

    def checked_window(self, ahead: Any) -> Array:
        """`ahead` as an array (window, columns). A single column may be flat."""
        shape = self.window, len(self.previewed)
        if not self.previewed:
            raise InputError("ahead: the problem has no [preview]. Leave it out, or add [preview] and fit again.")
        expected = (
            f"ahead: expected shape {shape}, a row for each of the next {shape[0]} samples with "
            f"{', '.join(self.columns)}"
        )
        try:
            window = np.ascontiguousarray(ahead, dtype=float)
        except (TypeError, ValueError):
            raise InputError(f"{expected}, all numbers.") from None
        if window.shape != shape and (*window.shape, 1) != shape:
            raise InputError(
                f"{expected}, not {window.shape}. Leave out the present sample; repeat the last if needed."
            )
        return window.reshape(shape)

    def digest(self) -> str:
        return "" if self.are_plain else f"{len(self.told)} {self.rates.tolist()} {self.previewed} {self.ahead}"

    def to_record(self) -> dict[str, Any]:
        previews = {"previewed": list(self.previewed), "previews": list(self.previews)}
        cost = self.rate_cost and self.rate_cost.to_record()
        return {"told": len(self.told), "rates": self.rates, "rate_cost": cost} | previews

    @staticmethod
    def from_record(record: Mapping[str, Any], names: tuple[str, ...], size: int, sample_time: float) -> Signals:
        """`size` counts the states and the controls."""
        told, previewed, previews = record["told"], tuple(record["previewed"]), tuple(record["previews"])
        if len(previewed) != len(previews) or not all(0 <= place < told <= len(names) for place in previewed):
            raise ValueError("the preview does not match the problem")
        rates = frozen(np.array(record["rates"], dtype=float).reshape(len(names), 2))
        cost = record["rate_cost"] and Tape.from_record(record["rate_cost"], size + len(names) + len(previewed))
        return Signals(names[:told], names[told:], rates, previewed, previews, sample_time, cost)


def rate_name(name: str) -> str:
    """As the cost calls it."""
    return f"rate({name})"


def ranges_of(varying: Any, disturbances: Any, parameters: Mapping[str, Any]) -> tuple[Signals, Array]:
    """The names, and the rows defaults, lower and upper with a column for each."""
    ranges = [
        fields.ranges_of({} if table is None else table, parameters, key)
        for key, table in (("[varying]", varying), ("[disturbances]", disturbances))
    ]
    told, hidden = tuple(varying or ()), tuple(disturbances or ())
    for name in hidden:
        if name in told:
            raise InputError(
                f"[disturbances] {name}: it is in [varying] too, and cannot be both told and hidden. "
                "Keep it in [varying] if the controller is given its value, and here if not."
            )
    return Signals(told, hidden), np.hstack(ranges)


def previews_of(given: Any, signals: Signals, parameters: Mapping[str, Any], loop: Loop) -> dict[int, float]:
    """By place in p, in that order. A preview of 0 is none."""
    if not isinstance(given, Mapping | None):
        raise InputError(
            "[preview]: expected a dict from names of varying parameters to how long ahead they are known."
        )
    times = {}
    for name, time in (given or {}).items():
        key = f"[preview] {name}"
        if name in signals.disturbances:
            raise InputError(f"{key}: a disturbance is never told. If it is known ahead, move it to [varying].")
        if name in parameters and name not in signals.told:
            raise InputError(f"{key}: it does not vary. Give it a range in [varying], or leave it out here.")
        if name not in signals.told:
            with located("[preview]"):
                raise InputError(
                    f"{unknown('varying parameter', str(name), signals.told)} A reference is a parameter with a range "
                    "in [varying], which [equilibrium] uses."
                )
        if not loop.sample_time:
            raise needs_sample_time(key)
        times[signals.told.index(name)] = one_number(time, key, may_be_zero=True)
    return {place: time for place, time in sorted(times.items()) if time}
