"""What the look-ahead sees from many states, for the filter's design."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ttgc.control.filter.look_ahead import LookAhead, foresee
from ttgc.control.layout import saturate
from ttgc.model.problem import Problem
from ttgc.runtime.arrays import Array, Indices
from ttgc.runtime.frames import Blocks, invoke, opener, tail
from ttgc.runtime.jit import kernel

_line = opener(LookAhead)


def survey(
    problem: Problem, fields: Mapping[str, Any], states: Array, p: Array, controls: Array | None = None
) -> tuple[Array, Array]:
    """The excesses (N, c) of the constraints that read a state: now, and at their peaks within the look-ahead.

    `states` are the loop's. The first control is the policy's, unless `controls` has it.
    """
    d, m = problem.dimension, len(problem.controls)
    aimed = fields["aim"].tape(p)[:, :, 0] if problem.varying else np.tile(fields["usual"].double, (len(p), 1))
    targets = np.hstack([aimed, p, np.zeros((len(p), fields["features"]))])
    lasts = states[:, d:] if problem.needs_last else targets[:, d : d + m]
    points = np.hstack([states[:, :d], lasts, np.full((len(p), m), np.nan) if controls is None else controls])
    points = np.ascontiguousarray(points)
    peaks = np.empty((len(p), fields["constraints"]))
    blocks = Blocks(LookAhead, fields)
    _survey(blocks.block, np.ascontiguousarray(targets), points, peaks)
    now = problem.excesses(points[:, :d], points[:, d + m :], p)
    hard = fields.get("hard", 0)
    return now[:, hard:], peaks[:, hard:]


@kernel(lean=True, exact=True)
def _survey(block: Indices, targets: Array, points: Array, peaks: Array) -> None:
    """For rows [x | last | u]."""
    line = _line(block)
    for k in range(len(points)):
        at = tail(targets[k], 0)
        x = tail(points[k], 0)
        last = tail(x, line.states)
        u = tail(last, line.controls)
        if np.isnan(u[0]):
            invoke(line.policy, at, x, last, u)
            saturate(line, at, last, u)
        foresee(line, at, x, last, u)
        for row in range(line.constraints):
            peaks[k, row] = -np.inf
            for stage in range(line.stages):
                peaks[k, row] = max(peaks[k, row], line.values[stage * line.width + row])
