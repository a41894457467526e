"""The fitted gradient field, with its treatment of the origin and of states outside the box.

This is the definition, in NumPy. `ttgc.control.box_runtime` and the exported C compute the same thing fast.
"""

from __future__ import annotations

from dataclasses import dataclass
from enum import StrEnum
from functools import cached_property

import numpy as np

from ttgc.arrays import Array, Indices
from ttgc.control.region import Region
from ttgc.model.problem import Problem
from ttgc.tt.train import TensorTrain


class Origin(StrEnum):
    """How the fitted gradient is treated near the equilibrium."""

    SMOOTH = "smooth"
    NONE = "none"
    LQR_BOX = "lqr-box"
    TT_BOX = "tt-box"


@dataclass(frozen=True, eq=False)
class Law:
    """V(x) = train(x[order]), plus the LQR quadratic if `on_lqr`.

    `radius` is in half-widths of the box: where the smooth correction has faded out (root mean square over the
    states), or the half-width of the inner box. There V is the LQR quadratic, plus `inner` for "tt-box".
    """

    problem: Problem
    train: TensorTrain
    order: Indices
    on_lqr: bool
    origin: Origin = Origin.NONE
    radius: float = 0.0
    inner: TensorTrain | None = None

    @property
    def ranks(self) -> tuple[int, ...]:
        return self.train.ranks

    @property
    def region(self) -> Region:
        return Region(self.problem.lower, self.problem.upper)

    @cached_property
    def reach(self) -> tuple[Array, Array]:
        """The box, from the equilibrium, in which the polynomials are used. High degrees may leave it less far."""
        nodes = np.array(self.train.nodes)[np.argsort(self.order)]
        margin = np.minimum(0.15, np.cosh(7 / nodes) - 1) * (self.problem.upper - self.problem.lower) / 2
        return (
            self.problem.lower - margin - self.problem.equilibrium,
            self.problem.upper + margin - self.problem.equilibrium,
        )

    @cached_property
    def defect(self) -> tuple[Array, Array]:
        """The fitted gradient minus LQR's at the equilibrium, and the Jacobian of that difference."""
        place, point = np.argsort(self.order), self.problem.equilibrium[self.order]
        hessian = self.train.hessian(point)[np.ix_(place, place)]
        return self.train.gradient(point)[place], hessian - (0 if self.on_lqr else 2 * self.problem.lqr)

    def value_and_gradient(self, states: Array) -> tuple[Array, Array]:
        """For states (N, d). The smooth correction acts on the gradient alone."""
        problem, place = self.problem, np.argsort(self.order)
        z, (low, high) = states - problem.equilibrium, self.reach
        # Beyond reach, V grows quadratically along rays from the equilibrium, as LQR's does.
        gauge = np.maximum(np.maximum(z / low, z / high).max(axis=1, initial=1.0), 1.0)
        values, gradients = self.train.value_and_gradient((problem.equilibrium + z / gauge[:, None])[:, self.order])
        values, gradients = values * gauge**2, gradients[:, place] * gauge[:, None]
        relative, quadratic = z / ((problem.upper - problem.lower) / 2), np.full(len(z), self.on_lqr)
        if self.origin == Origin.SMOOTH:
            fade = np.maximum(1 - (relative**2).mean(axis=1) / self.radius**2, 0) ** 2
            gradients -= fade[:, None] * (self.defect[0] + z @ self.defect[1].T)
        elif self.origin != Origin.NONE:
            near = np.abs(relative).max(axis=1) <= self.radius
            values[near], gradients[near], quadratic[near] = 0, 0, True
            if self.inner is not None:
                values[near], inner = self.inner.value_and_gradient(states[near][:, self.order])
                gradients[near] = inner[:, place]
        linear = quadratic[:, None] * (z @ problem.lqr)
        return values + (linear * z).sum(axis=1), gradients + 2 * linear
