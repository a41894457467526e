"""What every control law offers."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

from ttgc.control.region import Region
from ttgc.model.problem import Problem
from ttgc.runtime.arrays import Array


class Law(ABC):
    """A law is defined once, in NumPy. Its kernels and the exported C compute the same thing fast."""

    problem: Problem
    region: Region  # where it was fitted

    @property
    @abstractmethod
    def ranks(self) -> tuple[int, ...]: ...

    @property
    @abstractmethod
    def nodes(self) -> list[int]:
        """The number of basis functions for each state."""

    @abstractmethod
    def value_and_gradient(self, states: Array, p: Array) -> tuple[Array, Array]:
        """For states (N, d) and parameters (N, q)."""

    @abstractmethod
    def fields(self) -> dict[str, Any]:
        """The values of the line's frames."""

    @abstractmethod
    def numbers(self) -> Array:
        """Those that tell it from other laws of its problem. Stores key guided paths by them."""

    @abstractmethod
    def to_record(self) -> tuple[int, dict[str, Any]]:
        """The oldest format version that holds it, and nested dicts of arrays and JSON values."""
