"""The verdict: a feedback's closed-loop cost against the optimal one from fresh starts, with clipped LQR beside it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ttgc.control.controller import Controller
from ttgc.evaluation.optima import Optima
from ttgc.evaluation.path_source import PathSource, Purpose
from ttgc.evaluation.runs import (
    PASSED,
    gaps_of,
    inside_costs,
    kept_costs,
    optimal_costs,
    quantile,
    soft_excesses,
    time_allowed,
)
from ttgc.evaluation.scenario_verdict import ScenarioVerdict
from ttgc.evaluation.wording import percent, sentence, verdict_lines
from ttgc.kernels.integration import Runs, Stepping
from ttgc.model.loop import Loop
from ttgc.model.problem import Problem
from ttgc.runtime.arrays import Array
from ttgc.samplers.paths.records import TOUCHING, Paths
from ttgc.simulation.native import Feedback
from ttgc.simulation.runs import run_from
from ttgc.work.sampling import describe_point

GAP = 0.01  # the default target
MEAN_GAPS = 2.0  # the mean gap may be so many times the target
KEYS = (
    "starts", "unreachable", "settled", "gap_median", "gap_p90", "gap_max",
    "lqr_settled", "lqr_gap_median", "lqr_gap_p90", "lqr_gap_max",
    "kept", "excess_max", "lqr_kept", "lqr_excess_max", "without_path", "searched", "improved",
    "gap_mean", "lqr_gap_mean", "beaten",
)  # fmt: skip
_STARTS = 200
_FEWEST_STARTS = 30
_WORK = 300_000  # a large plant gets the work divided by its states squared
_CHEAPER = 1e-3  # a run that beats the path by this share is of a better kind, so the path is solved again from it
_CLEARLY = 5e-3  # no error of the path or of the run explains so much
_NOISE = 5e-4  # gaps that differ by less are equal
_LISTED = 3
_AT_REST = 1e-5  # in half-widths; a run that has come this near has no need to go on


def default_size(problem: Problem) -> int:
    return int(np.clip(_WORK // problem.dimension**2, _FEWEST_STARTS, _STARTS))


def stepping_for(gap: float) -> Stepping:
    """The error of a run's cost is then a small part of `gap`."""
    return Stepping(float(np.clip(gap / 300, 1e-6, 1e-4)), rest=_AT_REST)


class Failures(NamedTuple):
    """Shares of the reachable starts. As tuples they rank controllers: by limits first, and then by settling."""

    passed: float = 0.0  # a limit
    lost: float = 0.0  # those, and the starts that do not settle

    @staticmethod
    def of(passed: np.ndarray, gaps: Array) -> Failures:
        return Failures(_share(passed), _share(np.isinf(gaps)))


@dataclass(frozen=True, eq=False)
class Verdict:
    """The gap of a start is its closed-loop cost over the optimal cost, less one; infinite if its run fails.

    `unreachable` is the share of the `starts` from which nothing brought the state back within the margin. The other
    figures are for the rest: the shares that `settled` and that `kept` every constraint, and their gaps.
    A wide search for cheaper paths was given `searched` starts, and `improved` the optimum of so many.
    From `beaten` starts a run, or the path solved from it, did clearly better than the solver alone.
    A problem with preview, sensors or a dead time also has the verdict on its `scenarios`.
    """

    problem: Problem
    paths: Paths
    runs: Runs
    lqr_runs: Runs
    searched: int = field(default=0, kw_only=True)
    improved: int = field(default=0, kw_only=True)
    beaten: int = field(default=0, kw_only=True)
    scenarios: ScenarioVerdict | None = field(default=None, kw_only=True)

    @property
    def costs(self) -> Array:
        return self.runs.costs

    @property
    def lqr_costs(self) -> Array:
        return self.lqr_runs.costs

    @cached_property
    def optimal(self) -> Array:
        return optimal_costs(self.problem, self.paths, self.runs, self.lqr_runs)

    @cached_property
    def reachable(self) -> np.ndarray:
        return np.isfinite(self.optimal)

    def _gaps(self, runs: Runs) -> Array:
        return gaps_of(kept_costs(runs)[self.reachable], self.optimal[self.reachable])

    @cached_property
    def gaps(self) -> Array:
        return self._gaps(self.runs)

    @cached_property
    def lqr_gaps(self) -> Array:
        return self._gaps(self.lqr_runs)

    @property
    def starts(self) -> int:
        return len(self.costs)

    @property
    def unreachable(self) -> float:
        return float((~self.reachable).mean())

    @property
    def settled(self) -> float:
        return _share(np.isfinite(self.costs[self.reachable]))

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
    def gap_mean(self) -> float:
        return float(self.gaps.mean()) if len(self.gaps) else np.inf

    @property
    def lqr_gap_mean(self) -> float:
        return float(self.lqr_gaps.mean()) if len(self.gaps) else np.inf

    @property
    def lqr_settled(self) -> float:
        return _share(np.isfinite(self.lqr_costs[self.reachable]))

    @property
    def lqr_gap_median(self) -> float:
        return quantile(self.lqr_gaps, 0.5)

    @property
    def lqr_gap_p90(self) -> float:
        return quantile(self.lqr_gaps, 0.9)

    @property
    def lqr_gap_max(self) -> float:
        return quantile(self.lqr_gaps, 1.0)

    @property
    def kept(self) -> float:
        return _share(self.runs.excesses[self.reachable] <= PASSED)

    @property
    def lqr_kept(self) -> float:
        return _share(self.lqr_runs.excesses[self.reachable] <= PASSED)

    @property
    def excess_max(self) -> float:
        return self._excess_max(self.runs)

    @property
    def lqr_excess_max(self) -> float:
        return self._excess_max(self.lqr_runs)

    def _excess_max(self, runs: Runs) -> float:
        """A constraint on controls alone may be ridden exactly, so it counts only if it is passed."""
        peaks = runs.peaks[self.reachable].max(axis=0, initial=-1.0)
        is_hard = np.arange(len(peaks)) < (self.problem.constraints.hard if self.problem.constraints else 0)
        return float(peaks[~is_hard | (peaks > PASSED)].max(initial=-1.0))

    @property
    def constraints(self) -> dict[str, dict[str, Any]]:
        """For each by name: how many reachable runs keep it, and their closest approach, as an excess."""
        names = np.array(self.problem.constraints.names if self.problem.constraints else ())
        table: dict[str, dict[str, Any]] = {str(name): {} for name in names}
        for name, figures in table.items():
            for prefix, runs in (("", self.runs), ("lqr_", self.lqr_runs)):
                peaks = runs.peaks[self.reachable][:, names == name].max(axis=1)
                worst = float(peaks.max(initial=-1.0))
                figures[f"{prefix}kept"] = int((peaks <= PASSED).sum())
                figures[f"{prefix}excess_max"] = worst if worst < np.inf else None
        return table

    @property
    def without_path(self) -> int:
        return int(self.unproven.sum())

    @cached_property
    def unproven(self) -> np.ndarray:
        """Of the reachable starts: those without a path, or whose path is still beaten. Their true gap may be any."""
        is_beaten = _beaten(self.problem, self.paths, self.runs, self.lqr_runs)
        return np.asarray(((~self.paths.inside & (self.costs > 0)) | is_beaten)[self.reachable])

    def meets(self, gap: float) -> bool:
        is_sound = self.settled == self.kept == 1 and self.gap_mean <= MEAN_GAPS * gap
        return is_sound and quantile(np.where(self.unproven, np.inf, self.gaps), 0.9) <= gap

    @property
    def failures(self) -> Failures:
        return Failures.of(self.runs.excesses[self.reachable] > PASSED, self.gaps)

    @property
    def is_worse_than_lqr(self) -> bool:
        """By limits first, then by settling, then by cost."""
        lqr_failures = Failures.of(self.lqr_runs.excesses[self.reachable] > PASSED, self.lqr_gaps)
        return (self.failures, self.gap_p90) > (lqr_failures, self.lqr_gap_p90 + _NOISE)

    def worst(self, gap: float) -> Array:
        """The starts that miss `gap`, the worst first."""
        return self.worst_paths(gap).starts

    def worst_paths(self, gap: float) -> Paths:
        order = np.argsort(-self.gaps, kind="stable")
        return self.paths.take(self.reachable).take(order[self.gaps[order] > gap])

    def summary(self) -> dict[str, Any]:
        """As JSON, in which an infinite gap is null."""
        figures = {key: value if np.isfinite(value := getattr(self, key)) else None for key in KEYS}
        figures |= {"scenarios": self.scenarios.summary()} if self.scenarios else {}
        return figures | ({"constraints": self.constraints} if self.problem.is_constrained else {})

    def __str__(self) -> str:
        return "\n".join(verdict_lines(self.summary()))

    def __repr__(self) -> str:
        return f"<Verdict: {sentence(self.summary())}>"

    def describe_worst(self, gap: float) -> list[str]:
        problem = self.problem
        lines = []
        for row in np.argsort(-self.gaps, kind="stable")[:_LISTED]:
            start = self.paths.starts[self.reachable][row]
            peaks = self.runs.peaks[self.reachable][row]
            if self.gaps[row] <= gap:
                break
            if np.isfinite(self.gaps[row]):
                fault = f"{percent(self.gaps[row])} above optimal"
            elif np.isinf(self.costs[self.reachable][row]):
                fault = "not stabilised"
            elif problem.constraints and peaks.max(initial=-1) > PASSED:
                fault = f"passes {problem.constraints.keys[peaks.argmax()]} by {percent(peaks.max())} of its room"
            else:
                fault = "the optimal cost is zero"
            point = np.r_[start[: problem.dimension], start[problem.order :][: len(problem.varying)]]
            lines.append(f"{describe_point(point, problem.states + problem.varying)} ({fault})")
        return lines


def _share(flags: np.ndarray) -> float:
    return float(flags.mean()) if len(flags) else 0.0


def _beaten(problem: Problem, paths: Paths, *runs: Runs) -> np.ndarray:
    """Where a run that keeps the margin is clearly cheaper than the path, which is then no optimum."""
    margins = problem.numbers_at(paths.starts[:, problem.order :][:, : len(problem.varying)]).margin
    costs = [np.where(soft_excesses(problem, each) <= -margins, kept_costs(each), np.inf) for each in runs]
    return np.asarray(paths.inside & (np.min(costs, axis=0) < (1 - _CLEARLY) * paths.costs))


def judge(
    source: PathSource,
    feedback: Feedback | None,
    optima: Optima,
    stepping: Stepping,
    tick: Callable[[float], None],
    loop: Loop | None = None,
) -> Verdict:
    """From the starts of the `optima`. None stands for LQR, or the problem's own loop. `tick` gets the share done."""
    problem = source.problem
    paths = optima.paths
    starts = paths.starts
    ends = time_allowed(paths)
    own, lqr = list[Runs](), list[Runs]()
    for rows in np.array_split(np.arange(len(starts)), min(len(starts), 10)):
        lqr.append(run_from(problem, None, starts[rows], ends[rows], stepping, loop=loop))
        own.append(
            lqr[-1] if feedback is None else run_from(problem, feedback, starts[rows], ends[rows], stepping, loop=loop)
        )
        tick((rows[-1] + 1) / len(starts))
    runs = Runs.join(own)
    lqr_runs = Runs.join(lqr)
    is_beaten = _beaten(problem, paths, runs, lqr_runs)
    # A run may be cheaper by using the margin. One that is cheaper than that explains is of a better kind.
    cheaper = _CHEAPER + float(problem.numbers.margin) * (paths.excesses.max(axis=1, initial=-1) > -TOUCHING)
    if len(again := np.flatnonzero(kept_costs(runs) < (1 - cheaper) * inside_costs(paths))):
        guiding = source if isinstance(feedback, Controller) else PathSource(problem, Purpose.VERDICT)
        paths = paths.improved(again, guiding(starts[again], feedback))[0]
    is_beaten |= inside_costs(paths) < (1 - _CLEARLY) * inside_costs(optima.paths)
    beaten = int(is_beaten.sum())
    return Verdict(problem, paths, runs, lqr_runs, searched=optima.searched, improved=optima.improved, beaten=beaten)
