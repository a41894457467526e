"""LQR of a problem that is linearised at its equilibrium, for one value of the varying parameters."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ttgc.model.discrete_lqr import SampledLqr, one_sample, sampled_lqr
from ttgc.model.loop import Loop
from ttgc.model.lqr import costed_modes, gain_of, solve_lqr
from ttgc.runtime.arrays import Array, frozen


@dataclass(frozen=True, eq=False)
class Regulator:
    """The value is s'Ps and the control is v = -gain s, where s is the offset of the loop's state.

    Nothing is solved before it is asked for, since a large plant takes seconds.
    """

    A: Array
    B: Array
    weights: Array  # half the running cost's Hessian in [z | v]
    change: Array
    loop: Loop
    half_widths: Array  # of the domain
    order: int  # the size of s
    stored: Array | None = None  # P, if it is known

    @cached_property
    def _sampled(self) -> SampledLqr:
        return sampled_lqr(self.A, self.B, self.weights, self.change, self.loop, self.half_widths, self.order)

    @cached_property
    def P(self) -> Array:
        if self.stored is not None:
            return self.stored
        if self.loop.sample_time:
            return frozen(self._sampled.P)
        return frozen(solve_lqr(self.A, self.B, self.weights, self.half_widths))

    @cached_property
    def gain(self) -> Array:
        return self._sampled.gain if self.loop.sample_time else gain_of(self.B, self.weights, self.P)

    @cached_property
    def poles(self) -> np.ndarray:
        """Of the closed loop, as rates in continuous time."""
        return self._sampled.poles if self.loop.sample_time else np.linalg.eigvals(self.A - self.B @ self.gain)

    @property
    def control_weights(self) -> Array:
        """(m,): what a squared error of each control costs per unit of time."""
        return self._sampled.control_weights if self.loop.sample_time else np.diag(self.weights)[len(self.A) :]

    @cached_property
    def costed_modes(self) -> tuple[float, float]:
        """See `lqr.costed_modes`."""
        if self.loop.sample_time:
            return self._sampled.costed_modes
        return costed_modes(self.A - self.B @ self.gain, self.P, self.half_widths)

    def modes_under(self, gain: Array) -> tuple[Array, np.ndarray]:
        """The rates at which the loop grows under another gain, and its modes."""
        if not self.loop.sample_time:
            poles, modes = np.linalg.eig(self.A - self.B @ gain)
            return poles.real, modes
        flow = one_sample(self.A, self.B, self.weights, self.change, self.loop)[0][: self.order]
        factors, modes = np.linalg.eig(flow[:, : self.order] - flow[:, -len(gain) :] @ gain)
        return np.log(np.abs(factors) + 1e-300) / self.loop.sample_time, modes
