"""Newton's method stalls at a kink. So a path is solved with the kinks spread out, and they are then narrowed."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import casadi as ca
import numpy as np

from ttgc.kernels.plant import CompiledProblem, compiled
from ttgc.model.problem import Problem
from ttgc.runtime.arrays import Array, box_points
from ttgc.symbolic.smoothing import softened
from ttgc.symbolic.tape import Tape

WIDEST = 0.1  # a kink's width, as a share of the size of what switches it
_NARROWEST = 1e-9
# From one width to the next. Beyond sqrt(3), Newton's first step throws a point that rides a kink to its other side.
_NARROWINGS = 1.5, 1.25, 1.15
_LEAP = 4.0  # for a path that rides none
_SETTLED, _NEARLY_SETTLED = 2e-4, 1e-3  # the share of the cost that is still owed to the width
_NARROW = 2e-3  # a wider kink may hide a better path, however little the cost has changed


class SoftenedProblem(CompiledProblem):
    """The kinks' width is the last entry of a context. The equilibrium stays where it is."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        rest = np.r_[problem.equilibrium, problem.holding]
        box = np.hstack([[problem.lower, problem.upper], problem.control_box])
        offsets = (box_points(box[0], box[1], 64, 19) - rest) / np.r_[problem.scales, np.ones(len(problem.controls))]
        context = super().contexts(np.tile(problem.defaults, (len(offsets), 1)))[:, : self._context.numel()]
        self._probes, self._symbols = np.hstack([offsets, context]), ca.vertcat(self._y, self._context)
        self._width = ca.SX.sym("width")
        self._context = ca.vertcat(self._context, self._width)

        f, extra = self._softened(self._f), self._softened(self._extra)
        errors = [f - self._f, extra - self._extra, ca.gradient(extra - self._extra, self._y)]
        drift, level, slope = ca.substitute(errors, [self._y], [ca.SX.zeros(self._y.numel())])
        self._f, self._extra = f - drift, extra - level - ca.dot(slope, self._y)
        self._rates = self._keep(ca.densify(ca.vertcat(self._f, self._quadratic + self._extra)))

    def contexts(self, p: Array, rates: Array | None = None) -> Array:
        return np.column_stack([super().contexts(p, rates)[:, : self._context.numel() - 1], np.full(len(p), WIDEST)])

    def _excesses_of(self, constraints: Tape) -> Any:
        return self._softened(super()._excesses_of(constraints))

    def _softened(self, expression: Any) -> Any:
        return softened(ca.densify(expression), self._symbols, slice(0, self._y.numel()), self._probes, self._width)


def compiled_softly(problem: Problem) -> SoftenedProblem:
    return _softened_code(compiled(problem))


@lru_cache(16)
def _softened_code(code: CompiledProblem) -> SoftenedProblem:
    return SoftenedProblem(code._problem)


def sharpen(solve: Callable[[float, bool], float]) -> bool:
    """Narrow the kinks until the cost settles. After a failure, begin again more slowly. False if it never does.

    `solve(width, resumes)` gives the cost, which is infinite if it failed. It either resumes from where the last solve
    ended, or begins anew along the last good path.
    """
    for usual in _NARROWINGS:
        width, narrowing = WIDEST, usual
        cost, error = solve(width, False), np.inf
        while cost < np.inf and width > _NARROWEST and not (error < _SETTLED and width < _NARROW):
            width /= narrowing
            before, cost = cost, solve(width, True)
            error = abs(before / cost - 1) / (narrowing - 1) if cost < np.inf else error
            narrowing = _LEAP if error < _SETTLED else usual
        if error < _NEARLY_SETTLED:
            return True
    return False
