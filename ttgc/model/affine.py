"""A problem as the box fit and its samplers see it: dx/dt = f(x) + B(x) v, with the cost z'Qz + v'Rv."""

from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from ttgc.errors import InputError
from ttgc.model.building import Parts
from ttgc.model.lqr import inverse_factor
from ttgc.runtime.arrays import Array
from ttgc.symbolic.tape import Tape


class AffineForm:
    def __init__(self, parts: Parts) -> None:
        self._parts = parts

    @cached_property
    def obstacle(self) -> str | None:
        """The key and the cause, if the problem does not have this form."""
        parts = self._parts
        if parts.loop.sample_time:
            return "sample_time: the loop is sampled"
        if parts.constraints:
            return f"{parts.constraints.keys[0]}: it is a constraint"
        for name, (low, high), row in zip(parts.controls, parts.control_bounds, parts.R):
            if low != -high:
                return f"[bounds] {name}: the range is not symmetric"
            if np.isfinite(high) and np.count_nonzero(row) > 1:
                return f"[cost] R: the row of the bounded control {name!r} is not zero off the diagonal"
        causes = {
            f"[dynamics] {parts.not_affine}: the equation is not affine in the controls": parts.not_affine,
            "[cost] extra: the cost is not quadratic": parts.extra,
            "angles: a state lies on a circle": parts.angles,
            "[varying]: parameters change at run time": parts.family,
        }
        return next((cause for cause, present in causes.items() if present), None)

    def require(self) -> None:
        if self.obstacle:
            raise InputError(
                f"{self.obstacle}, so the sampler `paths` is needed. "
                "Leave out the settings of the box fit, such as tol, or use --sampler paths."
            )

    def expressions(self) -> tuple[Any, Any, Any]:
        """CasADi symbols x, f(x), which is exactly zero at the equilibrium, and B(x).

        They come from the tapes, as on a worker, so that samples round alike wherever they are solved.
        """
        parts = self._parts
        x, u = ca.SX.sym("x", len(parts.states)), ca.SX.sym("u", len(parts.controls))
        drift = ca.substitute(parts.dynamics.expression(ca.vertcat(x, u)), u, ca.SX(parts.holding))
        residual = parts.dynamics(np.r_[parts.equilibrium, parts.holding][None])[0, :, 0]
        return x, drift - residual, parts.input.expression(x)

    def steer(self, states: Array, gradients: Array) -> Array:
        """The unsaturated controls -1/2 R^-1 B(x)' grad V, of shape (N, m)."""
        B = self._parts.input
        pushed = gradients @ B(states[:1])[0] if B.is_constant else np.einsum("ni,nij->nj", gradients, B(states))
        return np.asarray(-0.5 * np.linalg.solve(self._parts.R, pushed.T).T)

    @cached_property
    def steering_tape(self) -> Tape:
        """x -> -1/2 R^-1 B(x)'."""
        parts, x = self._parts, ca.SX.sym("x", len(self._parts.states))
        return Tape.record(x, ca.sparsify(ca.DM(-0.5 * np.linalg.inv(parts.R))) @ parts.input.expression(x).T)

    @property
    def control_factor(self) -> Array:
        """F with F F' = R^-1."""
        return inverse_factor(self._parts.R)
