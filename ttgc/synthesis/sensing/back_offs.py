"""How much further from each limit the safety filter stays behind the estimator, which learns of a jump too late."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ttgc.control.controller import Controller
from ttgc.control.loop_law import LoopLaw
from ttgc.evaluation.runs import PASSED
from ttgc.model.problem import Problem
from ttgc.runtime.arrays import Array
from ttgc.simulation.scenarios import ScenarioRuns, Scenarios, run_scenarios

_LADDER = 0.02, 0.04, 0.07, 0.1, 0.14, 0.19, 0.25, 0.32, 0.4, 0.5, 0.62, 0.75, 0.9  # in rooms
_NEAREST = 8  # scenarios for each limit, which are made harder
_AMBUSHES = 6  # from each of those
_WATCHED = 24  # scenarios for each limit, on which back-offs are tried


class Tried(NamedTuple):
    law: LoopLaw
    peaks: Array  # (N, c), infinite where a run diverged

    @property
    def failures(self) -> int:
        return int((self.peaks > PASSED).any(axis=1).sum())


def backed_off(law: LoopLaw, scenarios: Scenarios) -> Tried:
    """Each limit gets the least back-off with which the fewest of the scenarios pass any.

    The search runs the scenarios that come nearest to the limits. It is repeated if others then pass one.
    """
    tried = _tried(law, scenarios)
    watched = np.empty(0, int)
    for _ in range(3):
        if not np.setdiff1d(np.flatnonzero((tried.peaks > PASSED).any(axis=1)), watched).size:
            break
        passed = np.flatnonzero((tried.peaks > PASSED).any(axis=0))
        watched = np.union1d(watched, np.argsort(-tried.peaks[:, passed], axis=0)[:_WATCHED])
        best = Tried(tried.law, tried.peaks[watched])
        for row in passed[np.argsort(-tried.peaks[:, passed].max(axis=0))]:
            best = _raised(best, row, scenarios.take(watched))
        tried = _tried(best.law, scenarios)
    return tried


def _raised(best: Tried, row: int, scenarios: Scenarios) -> Tried:
    assert best.law.estimator
    latest, first = best, best.law.estimator.back_offs
    for share in _LADDER:
        if share > first[row] and (latest.peaks[:, row] > PASSED).any():
            latest = _tried(_with(best.law, np.where(np.arange(len(first)) == row, share, first)), scenarios)
            best = latest if latest.failures < best.failures else best
    return best


def priced(law: LoopLaw, scenarios: Scenarios) -> LoopLaw:
    """With the share of the scenarios' mean cost that each back-off adds."""
    assert law.estimator
    shares = law.estimator.back_offs
    prices = np.zeros(len(shares))
    costs = _runs(law, scenarios).costs if shares.any() else np.empty(0)
    for row in np.flatnonzero(shares):
        without = _runs(_with(law, np.where(np.arange(len(shares)) == row, 0.0, shares)), scenarios).costs
        ended = np.isfinite(costs + without)
        prices[row] = costs[ended].sum() / without[ended].sum() - 1 if ended.any() else 0.0
    return replace(law, estimator=replace(law.estimator, back_off_costs=prices))


def with_ambushes(law: LoopLaw, scenarios: Scenarios, seed: int) -> Scenarios:
    """And scenarios in which the disturbances cross their whole ranges just before a run comes nearest to a limit."""
    problem, family = law.problem, law.problem.family
    if not (family and problem.signals.disturbances):
        return scenarios
    told = len(problem.signals.told)
    random = np.random.default_rng(seed)
    signals = scenarios.at_samples()
    excesses = _excesses(problem, _runs(law, scenarios), signals)
    nearest = np.argsort(-excesses.max(axis=1), axis=0)[:_NEAREST]
    rows = np.repeat(nearest.ravel(), _AMBUSHES)
    times = np.repeat(np.take_along_axis(excesses.argmax(axis=1), nearest, axis=0).ravel(), _AMBUSHES)
    sample_time = problem.loop.sample_time
    leads = np.exp(random.uniform(0, np.log(1 + problem.time_constant / sample_time), len(rows)))
    elapsed = np.maximum(np.arange(signals.shape[1]) - np.maximum(times - leads, 1)[:, None], 0)[..., None]
    is_rising = random.random((len(rows), 1, len(problem.signals.disturbances))) < 0.5
    lower, upper = family.lower[told:], family.upper[told:]
    falls, rises = np.clip(problem.signals.rates[told:].T * sample_time, lower - upper, upper - lower)
    hidden = np.where(is_rising, lower + rises * np.ceil(elapsed), upper + falls * np.ceil(elapsed))
    ambushes = np.concatenate([signals[rows, :, :told], np.clip(hidden, lower, upper)], axis=2)
    return replace(scenarios.take(np.r_[: len(scenarios), rows]), signals=np.concatenate([signals, ambushes]))


def _excesses(problem: Problem, runs: ScenarioRuns, signals: Array) -> Array:
    """(N, samples, limits that read a state), without the first twelfth of the samples, which the start decides."""
    assert problem.constraints
    count, samples, _ = runs.controls.shape
    parts = (part[:, :samples].reshape(count * samples, -1) for part in (runs.states, runs.controls, signals))
    excesses = problem.excesses(*parts).reshape(count, samples, -1)[..., problem.constraints.hard :]
    excesses[:, : samples // 12] = -np.inf
    return np.asarray(np.nan_to_num(excesses, nan=-np.inf))


def _with(law: LoopLaw, shares: Array) -> LoopLaw:
    assert law.estimator
    return replace(law, estimator=replace(law.estimator, back_offs=shares))


def _runs(law: LoopLaw, scenarios: Scenarios) -> ScenarioRuns:
    return run_scenarios(law.problem, Controller(law), scenarios)


def _tried(law: LoopLaw, scenarios: Scenarios) -> Tried:
    runs = _runs(law, scenarios)
    return Tried(law, np.where(np.isfinite(runs.costs)[:, None], runs.peaks, np.inf))
