"""The law of a closed-loop fit. This is the definition; `ttgc.control.loop_runtime` and the exported C follow it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ttgc.arrays import Array
from ttgc.control.region import Region
from ttgc.model.problem import Problem
from ttgc.tt.gain import GainTrain


@dataclass(frozen=True, eq=False)
class LoopLaw:
    """With z = x - equilibrium, u = holding + control(z, p), clipped to the limits, and V = |root(z, p)|^2.

    The trains' linear parts are LQR's, so u is LQR's to first order and V to second. The control does not depend on V.
    With varying parameters p, the equilibrium, the holding control and the limits are those at p; LQR is that of the
    defaults. `region` holds the starts and the optimal paths from them.
    """

    problem: Problem
    control: GainTrain
    root: GainTrain
    region: Region

    def __post_init__(self) -> None:
        d, inputs = self.problem.dimension, self.problem.dimension + len(self.problem.varying)
        sizes = [
            len(part) for part in (self.root.base, self.region.lower, self.control.directions, self.root.directions)
        ]
        if self.control.base.shape != (d, len(self.problem.controls)) or sizes != [d, d, inputs, inputs]:
            raise ValueError("the train does not match the problem")

    @staticmethod
    def lqr(problem: Problem) -> LoopLaw:
        """Clipped LQR."""
        squares, axes = np.linalg.eigh(problem.lqr * np.outer(problem.scales, problem.scales))
        root, q = axes * np.sqrt(np.maximum(squares, 0)) / problem.scales[:, None], len(problem.varying)
        return LoopLaw(
            problem,
            GainTrain.linear(-problem.gain.T, q),
            GainTrain.linear(root, q),
            Region(problem.lower, problem.upper),
        )

    @property
    def ranks(self) -> tuple[int, ...]:
        return (1, *[self.control.rank] * (len(self.control.cores) + 1), 1)

    def controls(self, states: Array, p: Array) -> Array:
        """For states (N, d) and parameters (N, q)."""
        rest = self.problem.rest_at(p)
        return np.asarray(
            np.clip(rest.holding + self.control(train_inputs(self.problem, states, p)), rest.low, rest.high)
        )

    def value_and_gradient(self, states: Array, p: Array) -> tuple[Array, Array]:
        inputs = train_inputs(self.problem, states, p)
        roots = self.root(inputs)
        return (roots**2).sum(axis=1), self.root.pull_back(inputs, 2 * roots)


def train_inputs(problem: Problem, states: Array, p: Array) -> Array:
    """Rows [z | p], with p in half-widths of its ranges from the defaults."""
    z = problem.offsets(states, problem.rest_at(p).equilibrium)
    return np.hstack([z, problem.family.scaled(p)]) if problem.family else z
