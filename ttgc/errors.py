"""The errors that users see, and the helpers that word them."""

from __future__ import annotations

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any


class InputError(ValueError):
    """A problem, setting or file that cannot be used."""


class SampleError(RuntimeError):
    """A point that could not be sampled. `solved` holds the good `Samples` of the same batch, or None."""

    def __init__(self, message: str, solved: Any = None) -> None:
        super().__init__(message)
        self.solved = solved


class SimulationError(RuntimeError):
    """A closed loop that the integrator cannot follow."""


def unknown(kind: str, name: str, known: Iterable[str]) -> InputError:
    """The error for a name that is not among `known`, with the nearest one suggested."""
    folded = {choice.lower(): choice for choice in known}
    if nearest := difflib.get_close_matches(name.lower(), folded, n=1, cutoff=0.55):
        hint = f"Did you mean {folded[nearest[0]]!r}?"
    elif folded:
        hint = "Known: " + ", ".join(list(folded.values())[:12]) + (", ..." if len(folded) > 12 else ".")
    else:
        hint = "There are none."
    return InputError(f"unknown {kind} {name[:60]!r}. {hint}")


@contextmanager
def located(place: object, separator: str = ": ") -> Iterator[None]:
    """Put the file or key in front of any InputError raised inside."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}{separator}{error}") from error.__cause__
