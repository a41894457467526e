"""Where the safety filter will stop a control that goes too far, so that the train need not find the exact place."""

from typing import NamedTuple

import numpy as np

from ttgc.control.filter.safety import limits_of
from ttgc.model.problem import Problem
from ttgc.runtime.arrays import Array
from ttgc.samplers.paths.records import Paths
from ttgc.synthesis.loop.filter_design import sample_peaks

_AT_BOUND = 2e-3  # of a control's range
_ON_HARD_LIMIT = 2e-3  # in rooms
_ON_MARGIN = 2.5  # in margins; a control that comes this near a limit loses little by going on to it
_NUDGE = 1e-4  # of a control's range
_DEEP = 3.0  # ranges; a demand further out says nothing more


class Labels(NamedTuple):
    """One row for each point of the paths, in the user's units."""

    demands: Array  # (N, m): the optimal control, or beyond it where it is at a bound or a rate
    normals: Array  # (N, m): of the face of a constraint on which it lies, or zero
    pulls: Array  # (N, m): how far the control would go on through that face


def labels_of(problem: Problem, paths: Paths) -> Labels:
    states, p = paths.nodes
    m = len(problem.controls)
    controls = paths.controls.reshape(-1, m)
    rest = problem.rest_at(p)
    numbers = problem.numbers_at(p)
    ranges = np.ptp(problem.control_box, axis=0)
    low, high = rest.low, rest.high
    if problem.needs_last:
        last = states[:, problem.dimension :]
        low = np.maximum(low, last - numbers.falls * problem.loop.sample_time)
        high = np.minimum(high, last + numbers.rises * problem.loop.sample_time)
    pulls = np.clip(paths.demands.reshape(-1, m) - controls, -_DEEP * ranges, _DEEP * ranges)
    at_bound = np.where(pulls > 0, high - controls, controls - low) < _AT_BOUND * np.minimum(ranges, high - low)
    demands = controls + pulls * at_bound
    if not problem.is_constrained or not len(controls):
        return Labels(demands, np.zeros_like(demands), np.zeros_like(demands))
    excesses_under = sample_peaks(problem, states, p)
    excesses = excesses_under(controls)
    nudges = np.where(controls > rest.holding, -_NUDGE, _NUDGE) * ranges
    slopes = [
        (excesses_under(controls + nudges * axis) - excesses) / nudges[:, [j]] for j, axis in enumerate(np.eye(m))
    ]
    gradients = np.where(at_bound[:, None], 0.0, np.nan_to_num(np.stack(slopes, axis=2), posinf=0.0, neginf=0.0))
    is_hard = np.arange(excesses.shape[1]) < limits_of(problem).hard
    is_active = excesses > -np.where(is_hard, _ON_HARD_LIMIT, _ON_MARGIN * numbers.margin[:, None])
    sizes = np.linalg.norm(gradients * ranges, axis=2) * is_active
    chosen = np.arange(len(excesses)), sizes.argmax(axis=1)
    return Labels(demands, gradients[chosen] * (sizes[chosen] > 0)[:, None], pulls * ~at_bound)
