"""How a fit reports to whoever runs it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

Result = TypeVar("Result")


@dataclass(frozen=True)
class Step:
    """The state after one phase."""

    phase: str
    samples: int
    rank: int
    error: float


class Monitor:
    """Hooks for whoever runs a fit. This one does nothing."""

    def run(self, phase: str, work: Callable[[], Result]) -> Result:
        return work()

    def ahead(self, work: Callable[[], Result]) -> Callable[[], Result]:
        """Work that may begin at once, beside the fit. What is returned gives its result, and must be called once."""
        return work

    def advance(self, done: float, rank: int) -> None:
        """The share of the running phase that is done."""

    def record(self, step: Step) -> None:
        """A phase has produced a train."""
