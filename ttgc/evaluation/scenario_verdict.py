"""The verdict on the whole line: scenarios beside LQR with the same preview and estimator, and beside foresight."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from ttgc.control.controller import Controller, law_of
from ttgc.control.estimator.estimator import Estimator
from ttgc.control.loop_law import LoopLaw
from ttgc.evaluation.path_source import PathSource
from ttgc.evaluation.runs import PASSED
from ttgc.evaluation.scenarios import at_range_ends, lengthened, with_share
from ttgc.evaluation.wording import percent
from ttgc.model.loop import MOST_SAMPLES_AHEAD
from ttgc.model.problem import Problem
from ttgc.runtime.arrays import Array
from ttgc.simulation.conditions import Conditions
from ttgc.simulation.scenarios import ScenarioRuns, Scenarios, run_scenarios

OFFSET = 0.02  # in half-widths; a run without noise must end within this
SWING = 0.05  # and no state may swing further from the equilibrium by then
_FINAL = "costs", "peaks", "offsets", "swings"
_MOST_ROWS = 10_000  # of signals; no path is solved for more
_SHARES = (0.9, 0.8, 0.7, 0.6, 0.5, 0.4, 0.3, 0.2, 0.1, 0.05, 0.0)
_EXAMINED = 4  # scenarios, in the search for a preview


def scenario_count(problem: Problem) -> int:
    return int(np.clip(20_000 // problem.dimension**2, 10, 50))


def baseline_of(controller: Controller) -> Controller:
    """LQR with the same preview and estimator."""
    return Controller(replace(LoopLaw.lqr(controller.problem), estimator=_estimator_of(controller)))


def _estimator_of(controller: Controller) -> Estimator | None:
    return law.estimator if isinstance(law := law_of(controller), LoopLaw) else None


class Tried(NamedTuple):
    """One feedback's runs, and the same without noise. Of those, one that has not come to rest gets more time."""

    feedback: Any
    runs: ScenarioRuns
    quiet: ScenarioRuns

    @staticmethod
    def of(conditions: Conditions, feedback: Any, scenarios: Scenarios, remembered: int = 0) -> Tried:
        run = partial(run_scenarios, conditions.problem, feedback, dynamics=conditions.dynamics)
        loop = conditions.runnable
        runs = run(scenarios, loop=loop, remembered=remembered)
        calm = loop._replace(noise=0.0)
        is_noisy = loop.noise or (conditions.problem.sensors.noise.any() and scenarios.seeds is not None)
        scenarios = scenarios.without_noise()
        quiet = run(scenarios, loop=calm) if is_noisy else runs
        if (slow := Tried(feedback, runs, quiet).stays_away).any():
            longer = run(lengthened(scenarios.take(slow)), loop=calm)
            quiet = quiet._replace(**{name: getattr(quiet, name).copy() for name in _FINAL})
            for name in _FINAL:
                getattr(quiet, name)[slow] = getattr(longer, name)
        return Tried(feedback, runs, quiet)

    @property
    def peaks(self) -> Array:
        return np.asarray(np.maximum(self.runs.peaks, self.quiet.peaks))

    @property
    def diverges(self) -> np.ndarray:
        return np.asarray(np.isinf(self.runs.costs + self.quiet.costs))

    @property
    def passes(self) -> np.ndarray:
        return np.asarray((self.peaks > PASSED).any(axis=1))

    @property
    def stays_away(self) -> np.ndarray:
        return np.asarray(~self.diverges & ((self.quiet.offsets > OFFSET) | (self.quiet.swings > SWING)))

    def fails(self, is_keepable: np.ndarray) -> np.ndarray:
        return np.asarray(self.diverges | self.stays_away | (self.passes & is_keepable))


@dataclass(frozen=True, eq=False)
class ScenarioVerdict:
    """`optimal` is the cost of the path that knows everything in advance; infinite if none keeps the limits.

    If scenarios fail, `share` is that of the disturbances' ranges for which none would, and `preview` the time from
    which on a path keeps the limits that they pass. Each is None if none was found.
    """

    problem: Problem
    scenarios: Scenarios
    own: Tried
    lqr: Tried
    optimal: Array
    is_keepable: np.ndarray  # unless a search found no path that keeps the limits
    share: float | None = None
    preview: float | None = None

    @cached_property
    def failed(self) -> np.ndarray:
        return self.own.fails(self.is_keepable)

    @property
    def holds(self) -> bool:
        return not self.failed.any()

    @property
    def worst(self) -> int:
        """The scenario that fails by most, or else the one that costs most above its path."""
        if self.failed.any():
            harm = np.maximum(self.own.peaks.max(axis=1, initial=0.0), self.own.quiet.swings)
            return int(np.where(self.failed, harm, -np.inf).argmax())
        return int(np.nan_to_num(self.own.runs.costs - np.where(np.isinf(self.optimal), np.nan, self.optimal)).argmax())

    @property
    def message(self) -> str:
        """What failed, and what would hold."""
        own, count = self.own, len(self.scenarios)
        faults = []
        if (passing := own.passes & self.is_keepable & ~own.diverges).any():
            assert self.problem.constraints
            peaks = own.peaks[passing].max(axis=0)
            key = self.problem.constraints.keys[peaks.argmax()]
            faults.append(f"{passing.sum()} of {count} pass a limit, {key} by up to {percent(peaks.max())} of its room")
        if own.diverges.any():
            faults.append(f"{own.diverges.sum()} of {count} diverge")
        if own.stays_away.any():
            away = percent(own.quiet.swings[own.stays_away].max())
            faults.append(f"{own.stays_away.sum()} of {count} end up to {away} of a half-width away, without noise")
        return f"Scenarios fail: {'; '.join(faults)}. {self._way_out}" if faults else ""

    @property
    def _way_out(self) -> str:
        signals = self.problem.signals
        if self.share:
            return (
                f"All would hold for {self.share:.0%} of the disturbances' ranges. Narrow [disturbances], give them "
                "[rates], or measure more."
            )
        if self.share == 0:
            return "All would hold without the disturbances. Give them [rates], measure more, or loosen the limits."
        if self.preview:
            return (
                f"From a preview of {self.preview:.3g} on, a path keeps the limits. Lengthen [preview], or give the "
                "parameters [rates]."
            )
        even = "They fail even without the disturbances. " * bool(signals.disturbances)
        if not self.own._replace(runs=self.own.quiet).fails(self.is_keepable).any():
            return f"{even}All would hold without [noise]. Raise the margin, or use better sensors."
        return f"{even}Narrow the signals' ranges or [rates], raise the margin, or try another seed."

    def summary(self) -> dict[str, Any]:
        """As JSON. The means are over the scenarios that have a path, if any has."""
        has_path = np.isfinite(self.optimal)
        counted = has_path if has_path.any() else ~has_path
        names = np.array(self.problem.constraints.names if self.problem.constraints else ())
        figures: dict[str, Any] = {
            "count": len(self.scenarios),
            "duration": self.scenarios.samples * self.problem.loop.sample_time,
            "holds": self.holds,
            "failed": int(self.failed.sum()),
            "unkeepable": int((~self.is_keepable).sum()),
            "without_path": int((~has_path).sum()),
            "optimal_cost_mean": _number(self.optimal[counted].mean()),
            "share": self.share,
            "preview": self.preview,
            "message": self.message,
            "constraints": {str(name): {} for name in names},
        }
        if estimator := _estimator_of(self.own.feedback):
            figures["estimator"] = estimator.summary(self.problem)
        for side, tried in (("", self.own), ("lqr_", self.lqr)):
            figures[f"{side}cost_mean"] = _number(tried.runs.costs[counted].mean())
            figures[f"{side}diverged"] = int(tried.diverges.sum())
            figures[f"{side}kept"] = int((~tried.passes & ~tried.diverges).sum())
            figures[f"{side}offset_max"] = _number(tried.quiet.offsets.max())
            for name, each in figures["constraints"].items():
                each[f"{side}excess_max"] = _number(tried.peaks[:, names == name].max())
        return figures


def _number(value: float) -> float | None:
    return float(value) if np.isfinite(value) else None


def judge_scenarios(
    source: PathSource,
    controller: Controller,
    scenarios: Scenarios,
    conditions: Conditions | None = None,
    *,
    are_drawn: bool = False,
) -> ScenarioVerdict:
    """The optimum stays that of the problem's own loop.

    Drawn steps seldom cross a whole range, so a share of the ranges must also hold for steps that do.
    """
    problem = source.problem
    conditions = conditions or Conditions.of(problem)
    remembered = (len(problem.controls) + problem.dimension + len(problem.varying)) * problem.needs_estimator
    own = Tried.of(conditions, controller, scenarios, remembered)
    optimal = np.full(len(scenarios), np.inf)
    is_keepable = np.ones(len(scenarios), bool)
    if is_searched := scenarios.signals.shape[1] <= _MOST_ROWS:
        states = problem.starts_at(scenarios.starts, scenarios.signals[:, 0])[:, : problem.order]
        optimal = _foreseen_costs(source, states, scenarios.signals, waits=True)
        is_keepable = np.isfinite(optimal) | ~own.passes
    lqr = Tried.of(conditions, baseline_of(controller), scenarios)
    verdict = ScenarioVerdict(problem, scenarios, own, lqr, optimal, is_keepable)
    if verdict.holds:
        return verdict
    share = None
    if problem.signals.disturbances:
        trials = [scenarios, at_range_ends(problem, scenarios)] if are_drawn else [scenarios]
        share = _share_that_holds(conditions, controller, verdict, trials)
    preview = _preview_that_holds(source, verdict) if share is None and is_searched else None
    return replace(verdict, share=share, preview=preview)


def _foreseen_costs(source: PathSource, loop_states: Array, tables: Array, *, waits: bool) -> Array:
    """Infinite where no path keeps the limits, even in the wide search."""
    costs = np.full(len(tables), np.inf)
    for wide in (False, True):
        if len(rows := np.flatnonzero(np.isinf(costs))):
            paths = source.foreseen(loop_states[rows], tables[rows], waits=waits, wide=wide)
            margins = source.problem.numbers_at(tables[rows, 0]).margin[:, None]
            costs[rows] = np.where((paths.excesses <= margins).all(axis=1), paths.costs, np.inf)
    return costs


def _share_that_holds(
    conditions: Conditions, controller: Controller, verdict: ScenarioVerdict, trials: list[Scenarios]
) -> float | None:
    """The scenarios that failed are tried first, since they most often fail again."""

    def holds(share: float, rows: np.ndarray) -> bool:
        shrunk = (with_share(verdict.problem, each.take(rows), share) for each in trials if rows.any())
        return not any(Tried.of(conditions, controller, each).fails(verdict.is_keepable[rows]).any() for each in shrunk)

    return next((share for share in _SHARES if holds(share, verdict.failed) and holds(share, ~verdict.failed)), None)


def _preview_that_holds(source: PathSource, verdict: ScenarioVerdict) -> float | None:
    """A path takes over from each failed run, so long before the told signals began the move that led to it."""
    problem, scenarios, runs = verdict.problem, verdict.scenarios, verdict.own.runs
    window, dead, hold = problem.signals.window, problem.dead_samples, problem.loop.sample_time
    signals = scenarios.at_samples()
    moves = {}
    for k in np.flatnonzero(verdict.failed & (runs.excesses > PASSED))[:_EXAMINED]:
        excesses = problem.excesses(runs.states[k, :-1], runs.controls[k], signals[k, :-1]).max(axis=1)
        failure = np.minimum(np.nan_to_num(excesses, nan=np.inf), PASSED).argmax()
        is_moving = np.asarray(np.diff(signals[k, :, : len(problem.signals.told)], axis=0).any(axis=1))
        begun = np.flatnonzero(is_moving & ~np.r_[False, is_moving[:-1]]) + 1
        if not (begun <= failure + window).any():
            return None
        moves[k] = begun[begun <= failure + window][-1]
    rows = np.array(list(moves))

    def holds(ahead: int) -> bool:
        firsts = np.maximum(np.array(list(moves.values())) - ahead, 1)
        acting = np.minimum(firsts + dead, scenarios.samples)
        states = np.hstack([runs.states[rows, acting], runs.controls[rows, firsts - 1]])[:, : problem.order]
        later = np.minimum(acting[:, None] + np.arange(scenarios.signals.shape[1]), scenarios.samples)
        tables = signals[rows[:, None], later]
        return bool(
            np.isfinite(states).all() and np.isfinite(_foreseen_costs(source, states, tables, waits=False)).all()
        )

    if not moves or holds(window) or not holds(enough := min(max(moves.values()), MOST_SAMPLES_AHEAD)):
        return None
    too_few = window
    while enough - too_few > max(1, enough // 10):
        middle = (too_few + enough) // 2
        too_few, enough = (too_few, middle) if holds(middle) else (middle, enough)
    return enough * hold
