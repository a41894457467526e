"""The verdict in a loop other than the controller's own."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ttgc.evaluation.offsets import run_under
from ttgc.evaluation.runs import quantile, time_allowed
from ttgc.evaluation.verdict import Verdict
from ttgc.kernels.integration import Runs, Stepping
from ttgc.runtime.arrays import Array
from ttgc.simulation.conditions import Conditions
from ttgc.simulation.native import Feedback

_PARTS = 10  # after each of which progress is told


@dataclass(frozen=True, eq=False, repr=False)
class VerdictElsewhere(Verdict):
    """The optimal costs, and so the reachable starts, are those of the verdict in the controller's `own` loop.

    Offsets are those of the runs that settle, in half-widths of the domain.
    """

    own: Verdict
    conditions: Conditions

    @cached_property
    def optimal(self) -> Array:
        return self.own.optimal

    @cached_property
    def unproven(self) -> np.ndarray:
        return self.own.unproven

    def _offset(self, runs: Runs, share: float) -> float:
        return quantile(runs.offsets[self.reachable & np.isfinite(runs.costs)], share)

    @property
    def offset_median(self) -> float:
        return self._offset(self.runs, 0.5)

    @property
    def offset_max(self) -> float:
        return self._offset(self.runs, 1.0)

    @property
    def lqr_offset_median(self) -> float:
        return self._offset(self.lqr_runs, 0.5)

    @property
    def lqr_offset_max(self) -> float:
        return self._offset(self.lqr_runs, 1.0)

    def summary(self) -> dict[str, Any]:
        figures = super().summary() | {"loop": self.conditions.summary()}
        if self.conditions.leave_offset:
            for key in ("offset_median", "offset_max", "lqr_offset_median", "lqr_offset_max"):
                figures[key] = offset if np.isfinite(offset := getattr(self, key)) else None
        return figures


def judge_elsewhere(
    own: Verdict, feedback: Feedback, conditions: Conditions, stepping: Stepping, tick: Callable[[float], None]
) -> VerdictElsewhere:
    """LQR keeps the gain of the controller's own problem, and runs under the same conditions."""
    starts = own.paths.starts
    ends = time_allowed(own.paths)
    # A known state is one past the dead time.
    loop = conditions.loop
    dead_time = own.problem.dead_samples * own.problem.loop.sample_time
    known = replace(conditions, loop=loop._replace(delay=max(loop.delay - dead_time, 0.0)))
    runs = []
    lqr_runs = []
    for rows in np.array_split(np.arange(len(starts)), min(len(starts), _PARTS)):
        runs.append(run_under(known, feedback, starts[rows], ends[rows], stepping))
        lqr_runs.append(run_under(known, None, starts[rows], ends[rows], stepping))
        tick((rows[-1] + 1) / len(starts))
    both = Runs.join(runs), Runs.join(lqr_runs)
    return VerdictElsewhere(
        own.problem, own.paths, *both, own, conditions, searched=own.searched, improved=own.improved, beaten=own.beaten
    )
