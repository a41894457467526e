"""The verdict: a feedback's closed-loop cost against the optimal one from fresh starts, with clipped LQR beside it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ttgc.arrays import Array
from ttgc.control.controller import Controller
from ttgc.control.simulation import Feedback
from ttgc.evaluation.path_source import PathSource, Purpose
from ttgc.evaluation.runs import gaps_of, quantile, run_from, time_allowed
from ttgc.kernels.integration import Stepping
from ttgc.model.problem import Problem
from ttgc.samplers.paths.records import Paths
from ttgc.sampling import describe_point

GAP = 0.01  # the default target
KEYS = (
    "starts", "unreachable", "settled", "gap_median", "gap_p90", "gap_max",
    "lqr_settled", "lqr_gap_median", "lqr_gap_p90",
)  # fmt: skip
_STARTS = 200
_FEWEST_STARTS = 30
_WORK = 300_000  # a large plant gets the work divided by its states squared
_CHEAPER = 1e-3  # a run that beats the path by this share is of a better kind, so the path is solved again from it
_NOISE = 5e-4  # gaps that differ by less are equal
_LISTED = 3


def default_size(problem: Problem) -> int:
    return int(np.clip(_WORK // problem.dimension**2, _FEWEST_STARTS, _STARTS))


def stepping_for(gap: float, sample_time: float = 0.0) -> Stepping:
    """The error of a run's cost is then a small part of `gap`."""
    return Stepping(float(np.clip(gap / 300, 1e-6, 1e-4)), float(sample_time))


@dataclass(frozen=True, eq=False)
class Verdict:
    """The gap of a start is its closed-loop cost over the optimal cost, less one; infinite if the loop does not settle.

    `unreachable` is the share of the `starts` from which nothing brought the state back. The other figures are for the
    rest: the share that `settled`, and their gaps.
    """

    problem: Problem
    paths: Paths
    costs: Array
    lqr_costs: Array

    @cached_property
    def optimal(self) -> Array:
        return np.asarray(np.minimum(self.paths.costs, np.minimum(self.costs, self.lqr_costs)))

    @cached_property
    def reachable(self) -> np.ndarray:
        return np.isfinite(self.optimal)

    def _gaps(self, costs: Array) -> Array:
        return gaps_of(costs[self.reachable], self.optimal[self.reachable])

    @cached_property
    def gaps(self) -> Array:
        return self._gaps(self.costs)

    @cached_property
    def lqr_gaps(self) -> Array:
        return self._gaps(self.lqr_costs)

    @property
    def starts(self) -> int:
        return len(self.costs)

    @property
    def unreachable(self) -> float:
        return float((~self.reachable).mean())

    @property
    def settled(self) -> float:
        return _share(np.isfinite(self.gaps))

    @property
    def gap_median(self) -> float:
        return quantile(self.gaps, 0.5)

    @property
    def gap_p90(self) -> float:
        return quantile(self.gaps, 0.9)

    @property
    def gap_max(self) -> float:
        return quantile(self.gaps, 1.0)

    @property
    def lqr_settled(self) -> float:
        return _share(np.isfinite(self.lqr_gaps))

    @property
    def lqr_gap_median(self) -> float:
        return quantile(self.lqr_gaps, 0.5)

    @property
    def lqr_gap_p90(self) -> float:
        return quantile(self.lqr_gaps, 0.9)

    @cached_property
    def unproven(self) -> np.ndarray:
        """Of the reachable starts: those without a path, whose true gap may be any."""
        return np.asarray((~self.paths.solved & (self.costs > 0))[self.reachable])

    def meets(self, gap: float) -> bool:
        return self.settled == 1 and quantile(np.where(self.unproven, np.inf, self.gaps), 0.9) <= gap

    @property
    def is_worse_than_lqr(self) -> bool:
        return self.settled < self.lqr_settled or self.gap_p90 > self.lqr_gap_p90 + _NOISE

    def worst(self, gap: float) -> Array:
        """The rows [x | p] of the starts that miss `gap`, the worst first."""
        order = np.argsort(-self.gaps, kind="stable")
        return np.asarray(self.paths.starts[self.reachable][order[self.gaps[order] > gap]])

    def summary(self) -> dict[str, Any]:
        """As JSON, in which an infinite gap is null."""
        figures = {key: value if np.isfinite(value := getattr(self, key)) else None for key in KEYS}
        return figures | {"without_path": int(self.unproven.sum())}

    def __str__(self) -> str:
        return sentence(self.summary())

    def __repr__(self) -> str:
        return f"<Verdict: {self}>"

    def describe_worst(self, gap: float) -> list[str]:
        names = self.problem.states + self.problem.varying
        gaps = np.sort(self.gaps)[::-1]
        return [
            f"{describe_point(start, names)} ({'does not settle' if np.isinf(own) else percent(own)})"
            for start, own in zip(self.worst(gap)[:_LISTED], gaps)
        ]


def _share(flags: np.ndarray) -> float:
    return float(flags.mean()) if len(flags) else 0.0


def percent(gap: float) -> str:
    """Two digits, rounded up, so that 'within' stays true."""
    shown = max(100 * gap, 0.01)
    unit = 10.0 ** (np.floor(np.log10(shown)) - 1)
    return f"{np.ceil(shown / unit - 1e-9) * unit:,.10g}%"


def sentence(summary: Any) -> str:
    """The verdict in words, from its summary."""
    unreachable = round(summary["unreachable"] * summary["starts"])
    count = summary["starts"] - unreachable
    if not count:
        return f"no control was found that brings the state back from any of {unreachable} starts."
    own, lqr = summary["gap_p90"], summary["lqr_gap_p90"]
    text = f"settles from {round(summary['settled'] * count)} of {count} {'reachable ' * bool(unreachable)}starts"
    text += "" if own is None else f", within {percent(own)} of the optimal cost from nine in ten"
    text += f"; LQR: {round(summary['lqr_settled'] * count)}" + ("." if lqr is None else f", {percent(lqr)}.")
    if doubtful := summary.get("without_path"):
        text += f" From {doubtful} no optimal path was found, so their gaps may be larger."
    return text + f" From {unreachable} more no control was found that brings the state back." * bool(unreachable)


def judge(
    source: PathSource, feedback: Feedback | None, paths: Paths, stepping: Stepping, tick: Callable[[float], None]
) -> Verdict:
    """From the starts of `paths`. None stands for LQR. `tick` gets the share of the runs that is done."""
    problem = source.problem
    starts = paths.starts
    ends = time_allowed(paths)
    costs = np.empty((2, len(starts)))
    for rows in np.array_split(np.arange(len(starts)), min(len(starts), 10)):
        costs[:, rows] = run_from(problem, None, starts[rows], ends[rows], stepping).costs
        if feedback is not None:
            costs[0, rows] = run_from(problem, feedback, starts[rows], ends[rows], stepping).costs
        tick((rows[-1] + 1) / len(starts))
    if len(again := np.flatnonzero(costs[0] < (1 - _CHEAPER) * paths.costs)):
        guided = (source if isinstance(feedback, Controller) else PathSource(problem, Purpose.VERDICT))(
            starts[again], feedback
        )
        better = guided.costs < paths.costs[again]
        paths = replace(paths, costs=paths.costs.copy(), table=paths.table.copy())
        paths.costs[again[better]] = guided.costs[better]
        paths.table[again[better]] = guided.table[better]
    return Verdict(problem, paths, costs[0], costs[1])
