"""How far the loop may differ from the controller's own: in sample time, delay, lag, gain and noise."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ttgc.evaluation.offsets import FURTHEST, run_under
from ttgc.evaluation.runs import PASSED, gaps_of, kept_costs, quantile, soft_excesses, time_allowed
from ttgc.evaluation.scenario_verdict import SWING, ScenarioVerdict
from ttgc.evaluation.scenarios import lengthened
from ttgc.evaluation.verdict import Verdict, stepping_for
from ttgc.kernels.integration import Runs, Stepping
from ttgc.model.loop import Loop
from ttgc.runtime.arrays import Array, Indices
from ttgc.runtime.threads import one_thread
from ttgc.simulation.conditions import Conditions
from ttgc.simulation.native import Feedback
from ttgc.simulation.runs import run_from
from ttgc.simulation.scenarios import run_scenarios

MOST_SAMPLES = 1e5  # in LQR's slowest time constant
NOISE = 0.01  # whose cost is given
_SLACK = 1.1  # a controller that misses the gap may get this much worse when it is sampled
_FINEST = 2.0**-10  # of the search, in time constants
_RESOLUTION = 1.1  # as a ratio of times
_ROUGH = Stepping(3e-4, rest=1e-3)
_QUICK_HARD = 8  # starts of a quick search that must settle
_QUICK_TYPICAL = 12  # and whose gaps count
_QUICK_SAMPLES = 20_000  # in a time constant, over the runs of one group; a very short sample time gets fewer runs
_QUICK_REST = 5e-3  # in half-widths
_LARGE = 30  # states; a larger plant gets fewer starts
_WORK = 3e6  # of a margin: starts, times samples in a time constant, times the work of a sample
_SAMPLE_WORK = 100  # beside the square of the number of states
_FEWEST_STARTS = 6
_MOST_STARTS = 100
_MOST_SCENARIOS = 16
_NOISY_SHARE = 4  # a run under noise takes so many times as long
_LOWER_GAINS = (0.98, 0.95, 0.9, 0.85, 0.8, 0.75, 0.7, 0.65, 0.6, 0.55, 0.5, 0.45, 0.4, 0.35, 0.3, 0.25)
_HIGHER_GAINS = (1.02, 1.05, 1.1, 1.15, 1.2, 1.3, 1.4, 1.5, 1.6, 1.8, 2.0, 2.2, 2.5, 2.8, 3.2, 3.6, 4.0)

_Trials = tuple[Callable[[Loop, Indices], Runs], Array]  # runs some of them in a loop; their optimal costs


def longest_sample_time(verdict: Verdict, feedback: Feedback, gap: float, *, quick: bool = False) -> float | None:
    """To 10%, with two digits; None if there is none, or if a run fails even in continuous time.

    The verdict holds while no run from a reachable start fails, and the 90th percentile stays within `gap`.
    A `quick` search makes rough runs from a few starts: the hardest, and a cross-section for the percentile.
    """
    if not np.isfinite(verdict.gap_max):
        return None
    problem = verdict.problem
    paths = verdict.paths.take(verdict.reachable)
    optimal = verdict.optimal[verdict.reachable]
    allowed = max(gap, _SLACK * verdict.gap_p90)
    ends = time_allowed(paths)
    counted = np.argsort(-verdict.gaps)
    stepping = stepping_for(gap)
    groups: list[Indices] = np.array_split(counted, min(len(paths), 10))
    if quick:
        counted = counted[verdict.gaps[counted] <= allowed]
        thinning = 1 + problem.dimension // _LARGE
        typical = max(_QUICK_TYPICAL // thinning, 3)
        counted = counted[np.unique(((np.arange(typical) + 0.5) * len(counted) / typical).astype(int))]
        stepping = Stepping(3 * stepping.tol, _QUICK_REST if problem.dimension > 1 else stepping.rest)
        hard = np.setdiff1d(_hardest_first(verdict, verdict.runs)[: _QUICK_HARD // thinning], counted)
        groups = [rows for rows in (counted[:2], counted[2:], hard) if len(rows)]

    def holds(hold: float) -> bool:
        gaps = np.zeros(len(paths))
        loop = problem.loop._replace(sample_time=hold)
        most = max(int(_QUICK_SAMPLES * hold / problem.time_constant), 2) if quick else None
        for rows in (group[:most] for group in groups):
            costs = kept_costs(run_from(problem, feedback, paths.starts[rows], ends[rows], stepping, loop=loop))
            gaps[rows] = gaps_of(costs, optimal[rows])
            if np.isinf(costs).any() or quantile(gaps[counted], 0.9) > allowed:
                return False
        return True

    good = bad = 2 * problem.time_constant
    with one_thread():
        while not holds(good := _two_digits(good / 2)):
            bad = good
            if bad < _shortest_time(verdict):
                return None
        while bad > _RESOLUTION * good and (middle := _two_digits(np.sqrt(good * bad))) > good:
            if holds(middle):
                good = middle
            else:
                bad = middle
    return good


@dataclass(frozen=True)
class Margin:
    """The furthest value at which no run fails. `beyond` is the next one tried, or None if the search ended there."""

    value: float
    beyond: float | None


@dataclass(frozen=True)
class Margins:
    """Each holds for one change alone, from the hardest `starts` of those whose runs succeed in the own loop.

    Where the verdict has scenarios, they take the place of its starts.
    """

    starts: int
    delay: Margin  # beyond the problem's own
    stable_delay: Margin | None  # the same if limits may be passed; None without constraints
    lag: Margin | None  # a plant in discrete time has none
    gains: list[tuple[Margin, Margin]]  # the least and the most for each actuator
    noisy_starts: int
    noisy_failures: int
    noisy_gap: float  # the median under `NOISE`, of the runs that settle
    noisy_offset: float


def margins_of(verdict: Verdict, feedback: Feedback | None, actuators: int) -> Margins | None:
    """For the first so many actuators. None stands for LQR, and is returned if no run succeeds in the own loop."""
    problem = verdict.problem
    own = problem.whole_loop
    run, optimal = _on_scenarios(verdict.scenarios, feedback) if verdict.scenarios else _from_starts(verdict, feedback)
    if not (count := len(optimal)):
        return None

    def fails(runs: Runs) -> np.ndarray:
        """Constraints on controls alone are on what is commanded, which an actuator's gain does not change."""
        return np.asarray(np.isinf(runs.costs) | (soft_excesses(problem, runs) > PASSED))

    def is_lost(runs: Runs) -> np.ndarray:
        return np.isinf(runs.costs)

    def margin(
        values: Sequence[float],
        none: float,
        loop_at: Callable[[float], Loop],
        test: Callable[[Runs], np.ndarray] = fails,
    ) -> Margin:
        last = _last_good(len(values), count, lambda step, rows: test(run(loop_at(values[step]), rows)))
        return Margin(values[last] if last >= 0 else none, values[last + 1] if last + 1 < len(values) else None)

    def delayed(time: float) -> Loop:
        return own._replace(delay=own.delay + time)

    def gain_range(j: int) -> tuple[Margin, Margin]:
        def loop_at(gain: float) -> Loop:
            return own._replace(actuator=j, gain=gain)

        return margin(_LOWER_GAINS, 1.0, loop_at), margin(_HIGHER_GAINS, 1.0, loop_at)

    times = _times_to_try(verdict)
    some = np.arange(0, count, _NOISY_SHARE)
    with one_thread():
        noisy = run(own._replace(noise=NOISE), some)
        settled = np.isfinite(noisy.costs)
        return Margins(
            starts=count,
            delay=margin(times, 0.0, delayed),
            stable_delay=margin(times, 0.0, delayed, is_lost) if problem.is_constrained else None,
            lag=None if own.discrete else margin(times, 0.0, lambda time: own._replace(lag=time)),
            gains=[gain_range(j) for j in range(min(actuators, len(problem.controls)))],
            noisy_starts=len(some),
            noisy_failures=int(fails(noisy).sum()),
            noisy_gap=quantile(gaps_of(noisy.costs, optimal[some])[settled & np.isfinite(optimal[some])], 0.5),
            noisy_offset=quantile(noisy.offsets[settled], 0.5),
        )


def _from_starts(verdict: Verdict, feedback: Feedback | None) -> _Trials:
    problem = verdict.problem
    paths = verdict.paths.take(verdict.reachable)
    samples = problem.time_constant / Conditions(problem, problem.loop._replace(gain=2.0)).runnable.sample_time
    count = np.clip(_WORK / samples / (problem.dimension**2 + _SAMPLE_WORK), _FEWEST_STARTS, _MOST_STARTS)
    chosen = _hardest_first(verdict, verdict.lqr_runs if feedback is None else verdict.runs)[: int(count)]
    starts = paths.starts[chosen]
    ends = time_allowed(paths)[chosen]

    def run(loop: Loop, rows: Indices) -> Runs:
        return run_under(Conditions(problem, loop), feedback, starts[rows], ends[rows], _ROUGH)

    return run, verdict.optimal[verdict.reachable][chosen]


def _on_scenarios(verdict: ScenarioVerdict, feedback: Feedback | None) -> _Trials:
    """The whole line, without its sensors' own noise, which would hide whether it comes to rest."""
    tried = verdict.lqr if feedback is None else verdict.own
    good = np.flatnonzero(~tried.fails(np.ones(len(verdict.scenarios), bool)))
    chosen = good[_by_turns([tried.quiet.costs[good], tried.quiet.excesses[good]])][:_MOST_SCENARIOS]
    scenarios = lengthened(verdict.scenarios.take(chosen).without_noise())

    def run(loop: Loop, rows: Indices) -> Runs:
        runs = run_scenarios(verdict.problem, tried.feedback, scenarios.take(rows), _ROUGH, loop=loop)
        costs = np.where(runs.swings <= (FURTHEST if loop.noise else SWING), runs.costs, np.inf)
        return Runs.empty(len(rows), 0, 0, 0)._replace(costs=costs, peaks=runs.peaks, offsets=runs.offsets)

    return run, verdict.optimal[chosen]


def _last_good(steps: int, starts: int, fails: Callable[[int, Indices], np.ndarray]) -> int:
    """The last step at which no start fails, or -1. A start that fails at one step is taken to fail at all later ones.

    Only a start that fails at the best step so far is bisected, so most starts take one run.
    """
    last = steps - 1
    for rows in np.split(np.arange(starts), [size for size in (1, 4, 16, 48) if size < starts]):
        while last >= 0 and len(rows := rows[fails(last, rows)]):
            bad = last
            last = -1
            while bad - last > 1:
                middle = (last + bad + 1) // 2
                if fails(middle, rows[:1])[0]:
                    bad = middle
                else:
                    last = middle
    return last


def _hardest_first(verdict: Verdict, runs: Runs) -> Indices:
    """The places among the reachable starts of those whose runs succeed.

    They take turns by the largest optimal cost, the largest gap and the closest approach to a limit.
    """
    optimal = verdict.optimal[verdict.reachable]
    gaps = gaps_of(kept_costs(runs)[verdict.reachable], optimal)
    measures = [optimal, gaps] + [runs.excesses[verdict.reachable]] * verdict.problem.is_constrained
    good = np.flatnonzero(np.isfinite(gaps))
    return np.asarray(good[_by_turns([measure[good] for measure in measures])])


def _by_turns(measures: Sequence[Array]) -> Indices:
    ranks = np.min([np.argsort(np.argsort(-measure)) for measure in measures], axis=0)
    return np.argsort(ranks, kind="stable")


def _shortest_time(verdict: Verdict) -> float:
    slowest = verdict.problem.time_constant
    return float(max(_FINEST * min(slowest, 30 / np.abs(verdict.problem.poles).max()), slowest / MOST_SAMPLES))


def _times_to_try(verdict: Verdict) -> list[float]:
    """Up to twice LQR's slowest time constant. A plant in discrete time takes whole samples."""
    problem = verdict.problem
    hold = problem.loop.sample_time
    shortest = hold / 20 or _shortest_time(verdict)
    longest = 2 * max(problem.time_constant, hold)
    times: Array = shortest * _RESOLUTION ** np.arange(np.log(longest / shortest) / np.log(_RESOLUTION))
    if problem.loop.discrete:
        return [float(time) for time in hold * np.unique(np.ceil(times / hold))]
    return sorted(set(map(_two_digits, times)))


def _two_digits(number: float) -> float:
    unit = 10.0 ** (np.floor(np.log10(number)) - 1)
    return float(f"{np.floor(number / unit + 1e-9) * unit:.2g}")
