"""What the samplers of a control problem share."""

import json
from abc import ABC, abstractmethod
from typing import Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from ttgc.errors import SampleError
from ttgc.model.problem import Problem
from ttgc.runtime.arrays import Array, as_points
from ttgc.work.sampling import Samples, describe_point, fingerprint_of


class ProblemSampler(ABC):
    """Maps states (N, d) to the value function (N,) and its gradient (N, d)."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    def __call__(self, points: ArrayLike) -> tuple[Array, Array]:
        states = as_points(points, self.problem.dimension)
        values, gradients = self._solve(np.atleast_2d(states))
        return (values, gradients) if states.ndim == 2 else (values[0], gradients[0])

    @abstractmethod
    def _solve(self, points: Array) -> tuple[Array, Array]: ...

    @property
    @abstractmethod
    def settings(self) -> dict[str, Any]:
        """Everything beside the problem's digest that changes a sample."""

    @property
    def fingerprint(self) -> str:
        """The name under which a store keeps these samples."""
        return fingerprint_of(json.dumps([self.problem.digest, self.settings], sort_keys=True))

    def _fail(self, samples: Samples, row: int, what: str, why: str) -> NoReturn:
        """Stop at `row`, and hand over the rows before it."""
        where = describe_point(samples.points[row], self.problem.states)
        raise SampleError(f"{what} at {where}: {why}", samples.take(slice(row)))

    def __getstate__(self) -> dict[str, Any]:
        """Prepared solver data has a leading underscore, and is rebuilt where it is needed."""
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}
