"""Where a limit on the controls will stop one that goes too far, so that the train need not find the exact place."""

from typing import NamedTuple

import casadi as ca
import numpy as np

from ttgc.control.filter.safety import limits_of, symbols_of
from ttgc.model.problem import Problem
from ttgc.runtime.arrays import Array
from ttgc.samplers.paths.records import Paths
from ttgc.symbolic.tape import Tape

_AT_BOUND = 2e-3  # of a control's range
_ON_HARD_LIMIT = 2e-3  # in rooms
_ON_MARGIN = 2.5  # in margins; a control that comes this near a limit loses little by going on to it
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
    direct = limits_of(problem).direct
    if not direct or not len(controls):
        return Labels(demands, np.zeros_like(demands), np.zeros_like(demands))
    found = _direct_rows(problem)(np.hstack([states[:, : problem.dimension], controls, p]))
    excesses = found[:, :, 0]
    gradients = np.where(at_bound[:, None], 0.0, np.nan_to_num(found[:, :, 1:], posinf=0.0, neginf=0.0))
    is_hard = np.arange(direct) < limits_of(problem).hard
    is_active = excesses > -np.where(is_hard, _ON_HARD_LIMIT, _ON_MARGIN * numbers.margin[:, None])
    sizes = np.linalg.norm(gradients * ranges, axis=2) * is_active
    chosen = np.arange(len(excesses)), sizes.argmax(axis=1)
    return Labels(demands, gradients[chosen] * (sizes[chosen] > 0)[:, None], pulls * ~at_bound)


def _direct_rows(problem: Problem) -> Tape:
    """[x | u | p] -> a row [excess | its gradient in u] for each constraint that reads a control."""
    x, u, p = symbols_of(problem)
    point = ca.vertcat(x, u, p)
    excesses = problem.excess_tape.expression(point)[: limits_of(problem).direct]
    return Tape.record(point, ca.horzcat(excesses, ca.jacobian(excesses, u)))
