"""A problem's parts as arrays and JSON values, as saved controllers hold them."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ttgc.model.building import Parts
from ttgc.model.family import Family
from ttgc.model.limits import Limits
from ttgc.model.loop import Loop
from ttgc.model.sensors import Sensors
from ttgc.model.signals import Signals
from ttgc.symbolic.tape import Tape

_ARRAYS = ("Q", "R", "lower", "upper", "equilibrium", "holding")


def record_of(parts: Parts, *, is_plain: bool) -> dict[str, Any]:
    """A plain problem, which the box fit can express, has only the keys of format version 1."""
    record = {
        "states": list(parts.states),
        "controls": list(parts.controls),
        "bounds": np.abs(parts.control_bounds).max(axis=1),
    }
    record |= {key: getattr(parts, key) for key in _ARRAYS}
    nested = ("dynamics", "input", "semilinear") + (() if is_plain else ("extra", "family"))
    record |= {key: (part := getattr(parts, key)) and part.to_record() for key in nested}
    if parts.moved:
        record["moved"] = parts.moved.to_record()
    if is_plain:
        return record
    if parts.constraints:
        record |= {"loop": list(parts.loop[:3]), "further": parts.constraints.to_record()}
    if not parts.signals.are_plain:
        record["moving"] = parts.signals.to_record()
    if parts.sensors:
        record["sensors"] = parts.sensors.to_record()
    return record | {"limits": parts.control_bounds, "angles": list(parts.angles), "not_affine": parts.not_affine}


def parts_from(record: Mapping[str, Any]) -> Parts:
    d, m, bounds = len(record["states"]), len(record["controls"]), np.array(record["bounds"], dtype=float)
    named: dict[str, Any] = {key: np.array(record[key], dtype=float) for key in _ARRAYS}
    for key, inputs in (("dynamics", d + m), ("input", d), ("semilinear", d), ("extra", d + m)):
        named[key] = record.get(key) and Tape.from_record(record[key], inputs)
    family = Family.from_record(record["family"], d, m) if record.get("family") else None
    varying = family.names if family else ()
    if "further" in record:
        named["loop"] = Loop(*record["loop"])
        named["constraints"] = Limits.from_record(record["further"], d, m, len(varying))
    if "moved" in record:
        named["moved"] = Tape.from_record(record["moved"], len(varying))
    if "sensors" in record:
        named["sensors"] = Sensors.from_record(record["sensors"], d + len(varying))
    named["signals"] = Signals.stepping(varying)
    if "moving" in record:
        named["signals"] = Signals.from_record(record["moving"], varying, d + m, named["loop"].sample_time)
    return Parts(
        states=tuple(record["states"]),
        controls=tuple(record["controls"]),
        angles=tuple(record.get("angles", ())),
        control_bounds=np.array(record.get("limits", np.column_stack([-bounds, bounds])), dtype=float).reshape(m, 2),
        not_affine=record.get("not_affine"),
        family=family,
        **named,
    )


def as_json(value: Any) -> Any:
    """A parameter's value as JSON. It only describes the problem: the tapes already hold it."""
    if isinstance(value, np.generic):
        value = value.item()
    return (
        value
        if isinstance(value, int | str | None) or (isinstance(value, float) and np.isfinite(value))
        else str(value)
    )
