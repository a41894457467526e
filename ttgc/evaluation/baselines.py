"""What a controller is compared with: LQR, and a sampler used directly."""

import numpy as np

from ttgc.model.problem import Problem
from ttgc.runtime.arrays import Array, box_points, norm
from ttgc.samplers.saturation import Saturation
from ttgc.simulation.native import Feedback
from ttgc.work.sampling import Sampler


def lqr_sampler(problem: Problem) -> Sampler:
    """The value function of the linearised problem."""

    def sampler(points: Array) -> tuple[Array, Array]:
        z = points - problem.equilibrium
        linear = z @ problem.lqr
        return (linear * z).sum(axis=1), 2 * linear

    return sampler


def lqr_feedback(problem: Problem) -> Feedback:
    """Plain LQR. A simulation holds it to the bounds and rates."""
    if not problem.needs_last:
        return lambda x: problem.holding - problem.offsets(x) @ problem.gain.T
    return lambda x, *, last: problem.holding - problem.gain @ np.r_[problem.offsets(x), last - problem.holding]


def direct_feedback(problem: Problem, sampler: Sampler) -> Feedback:
    """The control that a perfect fit would give: one solve per evaluation."""
    return lambda x: Saturation.of(problem).apply(problem.affine.steer(x[None], sampler(x[None])[1]))[0]


def relative_error(approximate: Array, exact: Array) -> float:
    return norm(approximate - exact) / (norm(exact) or 1.0)


def random_starts(problem: Problem, count: int) -> Array:
    return box_points(problem.lower, problem.upper, count, 23)
