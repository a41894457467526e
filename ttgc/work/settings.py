"""Settings as users give them."""

import os
from collections.abc import Mapping
from typing import Any, TypeVar, get_args

import numpy as np
from pydantic import BaseModel, ConfigDict, ValidationError

from ttgc.errors import InputError, unknown
from ttgc.work.scalars import whole_number, yes_or_no

Model = TypeVar("Model", bound="Settings")


class Settings(BaseModel):
    """Immutable settings whose faults are reported as one InputError."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    @classmethod
    def parse(cls: type[Model], given: Mapping[str, Any]) -> Model:
        """None means that a setting was not given."""
        plain = {}
        for name, value in given.items():
            if name not in cls.model_fields:
                raise unknown("setting", name, cls.model_fields)
            value = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
            plain[name] = _as_meant(value, _admitted(cls.model_fields[name].annotation), name)
        try:
            return cls(**{name: value for name, value in plain.items() if value is not None})
        except ValidationError as error:
            first = error.errors()[0]
            if not first["loc"]:
                raise InputError(first["msg"].removeprefix("Value error, ")) from None
            name = str(first["loc"][0])
            if first["type"] == "missing":
                raise InputError(f"{name} is missing.") from None
            cause = first["msg"].removeprefix("Input ").removeprefix("Value error, ")
            raise InputError(f"{name}: {cause}, not {repr(plain[name])[:80]}.") from None


def _admitted(annotation: Any) -> list[Any]:
    """The types and the literal values in an annotation."""
    return [leaf for part in get_args(annotation) for leaf in _admitted(part)] or [annotation]


def _as_meant(value: Any, admitted: list[Any], name: str) -> Any:
    answer = yes_or_no(value)
    if answer is not None and bool in admitted:
        return answer
    if answer is not None and "yes" in admitted:
        return "yes" if answer else "no"
    if isinstance(value, bool):
        raise InputError(f"{name}: {value} is not a valid value.")
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if int in admitted and isinstance(value, list | tuple):
        return [_as_meant(item, admitted, name) for item in value]
    if int in admitted and (count := whole_number(value)) is not None:
        return count
    return value
