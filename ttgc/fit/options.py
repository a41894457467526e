"""The settings of a fit."""

import os
from collections.abc import Mapping
from typing import Annotated, Any, Literal, TypeVar, get_args

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from ttgc.errors import InputError, unknown
from ttgc.scalars import whole_number, yes_or_no

MAX_NODES = 128
Count = Annotated[int, Field(ge=1)]
Nodes = Annotated[int, Field(ge=2, le=MAX_NODES)]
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


class FitOptions(Settings):
    """What is None is chosen by the fit. docs/reference.md explains each."""

    method: Literal["auto", "cross", "sketch"] = "auto"
    tol: float = Field(1e-3, gt=0, lt=1)
    nodes: Nodes | tuple[Nodes, ...] | None = None
    basis: Literal["legendre", "lagrange"] = "legendre"
    gradient_weight: Annotated[float, Field(ge=0, le=1e100)] | Literal["auto"] | None = None
    rank: Count | None = None
    max_rank: Count = 60
    max_samples: Annotated[int, Field(ge=16)] = 1_000_000
    max_sweeps: Count = 20
    truncation: float | None = Field(None, gt=0, lt=1)
    seed: int = Field(0, ge=0, lt=2**63)

    @model_validator(mode="after")
    def _consistent(self) -> "FitOptions":
        if self.method != "cross" and (self.rank or self.truncation):
            raise ValueError("rank and truncation belong to method 'cross'; max_rank and tol steer the other methods.")
        if self.rank and "max_rank" in self.model_fields_set and self.rank > self.max_rank:
            raise ValueError(f"rank {self.rank} is above max_rank {self.max_rank}.")
        return self

    def node_counts(self, dimension: int) -> list[int] | None:
        if isinstance(self.nodes, tuple) and len(self.nodes) != dimension:
            raise InputError(f"nodes: expected one count, or one for each of the {dimension} variables.")
        return None if self.nodes is None else np.broadcast_to(self.nodes, dimension).tolist()
