"""What a report rests on: runs of the controller, of LQR and of the optimum, and what they allow one to claim."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicHermiteSpline, PchipInterpolator

from ttgc.control.controller import Controller
from ttgc.evaluation.runs import time_allowed
from ttgc.evaluation.verdict import Verdict
from ttgc.evaluation.wording import CONFIDENCE, least_percent, least_share, percent
from ttgc.kernels.integration import SETTLED, Stepping
from ttgc.model.problem import Problem
from ttgc.runtime.arrays import Array
from ttgc.samplers.paths.records import Paths
from ttgc.simulation.runs import run_from, trace_states

CLAIMED_RUNS = math.ceil(math.log(1 - CONFIDENCE) / math.log(0.99))  # without a failure, for "at least 99% settle"
NAMES = "controller", "clipped LQR", "optimum"
_TRACED, _ROWS, _STEPPING = 100, 1500, Stepping(1e-5)
_BETWEEN = 8  # interpolated points between two of an optimal path
_AT_LIMIT = 0.995  # of the way from the equilibrium input


class Run(NamedTuple):
    """In a sampled loop the controls are the commands at the samples."""

    times: Array
    states: Array
    controls: Array
    p: Array  # (q,)
    settled: bool

    def distances(self, problem: Problem) -> Array:
        """From the equilibrium, in half-widths of the domain."""
        offsets = problem.offsets(self.states, problem.rest_at(self.p[None]).equilibrium)
        return np.asarray(np.abs(2 * offsets / (problem.upper - problem.lower)).max(axis=1))

    def settling_time(self, problem: Problem) -> float:
        distances = np.log(self.distances(problem) + 1e-300)
        if not len(outside := np.flatnonzero(distances > np.log(SETTLED))):
            return 0.0
        last = slice(outside[-1], outside[-1] + 2)
        return float(np.interp(-np.log(SETTLED), -distances[last], self.times[last]))

    def peaks(self, problem: Problem) -> Array:
        return np.asarray(np.abs(self.controls - problem.rest_at(self.p[None]).holding).max(axis=0))

    def time_at_limits(self, problem: Problem) -> float:
        rest = problem.rest_at(self.p[None])
        shares = np.maximum(*((self.controls - rest.holding) / (end - rest.holding) for end in (rest.low, rest.high)))
        at_limits = (shares >= _AT_LIMIT).any(axis=1).astype(float)
        if problem.sample_time:
            return float(at_limits[:-1] @ np.diff(self.times))
        return float(np.trapezoid(at_limits, self.times))


@dataclass(frozen=True)
class Evidence:
    """`runs` has those of each of `NAMES` from the same reachable starts. The first is the controller's worst."""

    verdict: Verdict
    runs: dict[str, list[Run]]

    @staticmethod
    def gather(controller: Controller, verdict: Verdict) -> Evidence:
        paths, problem = verdict.paths.take(verdict.reachable), verdict.problem
        worst = np.argsort(-verdict.gaps, kind="stable")[:1]
        paths = paths.take(np.r_[worst, np.setdiff1d(np.arange(len(paths)), worst)][:_TRACED].astype(int))
        closed = [_closed_loop(problem, each, paths.starts, time_allowed(paths)) for each in (controller, None)]
        return Evidence(verdict, dict(zip(NAMES, [*closed, _optimal(problem, paths)])))


def _closed_loop(problem: Problem, controller: Controller | None, starts: Array, ends: Array) -> list[Run]:
    traced = run_from(problem, controller, starts, ends, _STEPPING, _ROWS)
    runs = []
    for start, cost, trace, length in zip(starts, traced.costs, traced.traces, traced.lengths):
        rows = trace[:length]
        p = start[problem.order :]
        states = trace_states(problem, start, rows)[:, : problem.dimension]
        controls = problem.rest_at(p[None]).holding + rows[:, problem.order + 1 : -1]
        runs.append(Run(rows[:, 0], states, controls, p, bool(np.isfinite(cost))))
    return runs


def _optimal(problem: Problem, paths: Paths) -> list[Run]:
    """A stored path has few points and stops near the equilibrium. Splines fill in, and LQR goes on from there."""
    at_rest = np.r_[problem.equilibrium, problem.holding][: problem.order]
    lasts = np.hstack([np.where(paths.solved[:, None], paths.states[:, -1], at_rest), paths.parameters])
    runs, dynamics = [], problem.family.dynamics if problem.family else problem.dynamics_tape
    for row, tail in enumerate(_closed_loop(problem, None, lasts, np.zeros(len(paths)))):
        times, kept = np.unique(paths.times[row], return_index=True)
        if not paths.inside[row] or len(times) < 2:
            runs.append(tail._replace(settled=False))
            continue
        states, controls = paths.states[row, kept, : problem.dimension], paths.controls[row, kept]
        rates = dynamics(np.hstack([states, controls, np.tile(tail.p, (len(times), 1))]))[:, :, 0]
        # A held control makes the rates jump at the points, so they would mislead a spline.
        spline = PchipInterpolator(times, states) if problem.sample_time else CubicHermiteSpline(times, states, rates)
        fine = np.interp(np.arange(_BETWEEN * (len(times) - 1)) / _BETWEEN, np.arange(len(times)), times)
        turns = paths.starts[row, : problem.dimension] - states[0]
        runs.append(
            tail._replace(
                times=np.r_[fine, times[-1] + tail.times],
                states=np.vstack([spline(fine), tail.states]) + turns,
                controls=np.vstack(
                    [np.column_stack([np.interp(fine, times, each) for each in controls.T]), tail.controls]
                ),
            )
        )
    return runs


def claims(verdict: Verdict, gap: float) -> list[str]:
    count = len(verdict.gaps)
    settled = round(verdict.settled * count)
    within = int(((verdict.gaps <= gap) & ~verdict.unproven).sum())

    def claim(good: int, what: str) -> str:
        share = least_percent(good, count)
        seen = f"{good:,} of {count:,} runs"
        return f"At least {share} of the reachable starts {what}, with {CONFIDENCE:.0%} confidence ({seen})."

    said = [claim(settled, "are stabilised")]
    if verdict.problem.is_constrained:
        said.append(claim(round(verdict.kept * count), "keep every constraint"))
    said.append(claim(within, f"cost at most {percent(gap)} above the optimum"))
    if least_share(settled, count) < 0.99:
        more = " Use --starts for more." * (settled == count)
        said.append(f"To claim that at least 99% are stabilised takes {CLAIMED_RUNS} runs without a failure.{more}")
    return said
