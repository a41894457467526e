"""Look through the layers around a sampler, to the problem that it belongs to."""

from contextlib import suppress
from typing import Any

from ttgc.errors import SampleError
from ttgc.model.problem import Problem
from ttgc.runtime.arrays import Array
from ttgc.samplers.base import ProblemSampler
from ttgc.work.sampling import Sampler, Solver, describe_point


def _innermost(sampler: Any) -> Any:
    return _innermost(sampler.sampler) if hasattr(sampler, "sampler") else sampler


def problem_of(sampler: Sampler | Solver) -> Problem | None:
    """The problem that a sampler, or the one that it wraps, belongs to; None for a function of the user's."""
    return inner.problem if isinstance(inner := _innermost(sampler), ProblemSampler) else None


def warm_up(sampler: Sampler | Solver) -> None:
    """Let a sampler of ours compile and prepare, so that this does not count as the time of a solve."""
    if (problem := problem_of(sampler)) is not None:
        with suppress(SampleError):
            _innermost(sampler)(problem.equilibrium + 1e-3 * (problem.upper - problem.lower))


def describe_for(sampler: Sampler | Solver, point: Array) -> str:
    return describe_point(point, getattr(problem_of(sampler), "states", None))
