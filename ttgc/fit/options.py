"""The settings of a fit."""

from typing import Annotated, Literal

import numpy as np
from pydantic import Field, model_validator

from ttgc.errors import InputError
from ttgc.work.settings import Settings

MAX_NODES = 128
Count = Annotated[int, Field(ge=1)]
Nodes = Annotated[int, Field(ge=2, le=MAX_NODES)]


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
        self._check_together()
        return self

    def _check_together(self) -> None:
        if self.method != "cross" and (self.rank or self.truncation):
            raise ValueError("rank and truncation belong to method 'cross'; max_rank and tol steer the other methods.")
        if self.rank and "max_rank" in self.model_fields_set and self.rank > self.max_rank:
            raise ValueError(f"rank {self.rank} is above max_rank {self.max_rank}.")

    def node_counts(self, dimension: int) -> list[int] | None:
        if isinstance(self.nodes, tuple) and len(self.nodes) != dimension:
            raise InputError(f"nodes: expected one count, or one for each of the {dimension} variables.")
        return None if self.nodes is None else np.broadcast_to(self.nodes, dimension).tolist()
