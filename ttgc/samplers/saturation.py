"""Control bounds by the tanh penalty.

The unsaturated control s = -1/2 R^-1 B' grad V is applied as u = b tanh(shift + slope s), where `shift` makes
s = 0 give the holding control and `slope` makes du/ds = 1 there. The cost of u is 2 R times the integral of s du.
With no holding control these are the paper's formulas.
"""

from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from ttgc.model.problem import Problem
from ttgc.runtime.arrays import Array
from ttgc.symbolic.tape import Tape


@dataclass(frozen=True, eq=False)
class Saturation:
    """`bounds` is infinite for a free control. R has no off-diagonal entry for a bounded one."""

    bounds: Array
    holding: Array
    R: Array

    @staticmethod
    def of(problem: Problem) -> "Saturation":
        return Saturation(problem.bounds, problem.holding, problem.R)

    @property
    def shift(self) -> Array:
        return np.arctanh(self.holding / self.bounds)

    @property
    def slope(self) -> Array:
        return np.asarray(1 / (self.bounds * (1 - (self.holding / self.bounds) ** 2)))

    def apply(self, s: Array) -> Array:
        """The applied controls (..., m) for unsaturated ones."""
        bounded = np.isfinite(self.bounds)
        limits = np.where(bounded, self.bounds, 0.0)
        return np.where(bounded, limits * np.tanh(self.shift + self.slope * s), self.holding + s)

    def symbolic(self, s: Any) -> tuple[Any, Any]:
        """The control minus the holding control, and its cost, as CasADi expressions of s."""
        controls, free, cost = ca.SX(s), ca.SX(s), 0
        for j in np.flatnonzero(np.isfinite(self.bounds)).tolist():
            b, shift, slope = float(self.bounds[j]), float(self.shift[j]), float(self.slope[j])
            angle = shift + slope * s[j]
            controls[j], free[j] = b * (ca.tanh(angle) - np.tanh(shift)), 0
            area = s[j] * ca.tanh(angle) - (_log_cosh(angle) - _log_cosh(shift)) / slope
            cost += 2 * float(self.R[j, j]) * b * area
        return controls, cost + ca.bilin(ca.sparsify(ca.DM(self.R)), free, free)


def penalty_tape(problem: Problem) -> Tape | None:
    """[x | u] -> what the tanh penalty adds to the stated cost, if the problem has a box fit and bounded controls."""
    if problem.affine.obstacle or not problem.is_bounded:
        return None
    saturation = Saturation.of(problem)
    point = ca.SX.sym("point", problem.dimension + len(problem.controls))
    added = ca.SX(1, 1)
    for j in np.flatnonzero(np.isfinite(problem.bounds)).tolist():
        b, held, u = float(problem.bounds[j]), float(problem.holding[j]), point[problem.dimension + j]
        shares = (b + held, (u - held) / (b + held)), (b - held, (held - u) / (b - held))
        divergence = sum(ca.if_else(share > -1, room * (1 + share) * ca.log1p(share), 0) for room, share in shares)
        added += float(problem.R[j, j]) * (divergence / float(saturation.slope[j]) - (u - held) ** 2)
    return Tape.record(point, added)


def _log_cosh(x: Any) -> Any:
    """Accurate near zero, and free of overflow."""
    size = ca.fabs(x)
    return ca.if_else(size < 20, ca.log1p(2 * ca.sinh(ca.fmin(size, 20) / 2) ** 2), size - np.log(2))
