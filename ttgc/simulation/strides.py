"""Keep SciPy's integrators from stepping over a narrow feature of the cost or the dynamics.

Their error estimates see only their own stages. Where the loop is smooth, one step can cross the whole domain.
"""

import logging
from collections.abc import Callable
from typing import Any

import numpy as np

from ttgc.kernels.integration import NARROWEST
from ttgc.model.cost import wrapped
from ttgc.model.problem import Problem

_SLACK = 1.5  # a step that goes this much further than it aimed for is taken again
_MOST_SHORTENED = 20_000
_log = logging.getLogger("ttgc")


class Strides:
    """Steps of y = [offset from the equilibrium | cost] that move each state by about `NARROWEST` of its range.

    Stages are at most half a step apart, so one falls into any feature that wide. Far outside the domain, strides grow
    with the distance. `natural` counts the steps whose length was set by the integrator's own error.
    """

    def __init__(self, problem: Problem, *, limited: bool = True) -> None:
        self._ranges = problem.upper - problem.lower
        self._is_angle = problem.is_angle
        self._left = _MOST_SHORTENED if limited else 0
        self.natural = 0

    def step(self, solver: Any, restart: Callable[..., Any]) -> Any:
        """The solver after one step. `restart(t, y, first_step=...)` makes another like it."""
        if not self._left:
            self.natural += 1
            solver.max_step = np.inf
            solver.step()
            return solver
        t, y = solver.t, solver.y
        distance = np.abs(wrapped(y[:-1], self._is_angle) / self._ranges).max()
        stride = NARROWEST * self._ranges * max(1.0, distance)
        longest = 1 / np.abs(solver.f[:-1] / stride).max()
        while True:
            solver.max_step = longest
            solver.step()
            if solver.status == "failed":
                return solver
            # The speed at the end shows a step that went out and came back.
            moved = np.abs(np.array([solver.y - y, solver.step_size * solver.f])[:, :-1] / stride).max()
            if not _SLACK < moved < np.inf:
                break
            longest = solver.step_size / min(moved, 10)
            solver = restart(t, y, first_step=longest)
        if solver.step_size > 0.99 * longest:
            self._left -= 1
        else:
            self.natural += 1
        if not self._left:
            _log.warning("The run is so long that from t = %.4g it may step over narrow features of the model.", t)
        return solver
