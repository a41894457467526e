"""The closed-loop fit: rounds of optimal paths where the controller does worst, and of training on all paths so far."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ttgc.arrays import Array
from ttgc.control.controller import Controller, law_of
from ttgc.control.loop_law import LoopLaw
from ttgc.evaluation.path_source import PathSource
from ttgc.evaluation.runs import gaps_of, quantile, run_from, time_allowed, trace_states
from ttgc.evaluation.starts import Starts, Use
from ttgc.evaluation.verdict import stepping_for
from ttgc.fit.search import Monitor, Step, StopReason
from ttgc.kernels.integration import Stepping
from ttgc.samplers.paths.records import Paths
from ttgc.synthesis.loop.local_stability import sluggish_starts
from ttgc.synthesis.loop.trainer import Pupil
from ttgc.synthesis.options import SynthesisOptions

# Paths in the first round, and as many held out. A large plant gets the work divided by its states cubed.
_FIRST_PATHS, _FEWEST_PATHS, _PATH_WORK = 300, 100, 1e8
_GROWTH, _MOST_NEW = 1.35, 3000  # of the paths in each later round
_FAR = 3.0  # times the gap; one round rarely gains this much
_STEPS_PER_PATH, _FEWEST_STEPS = 4, 1500
_VALUE_STEPS, _LAST_VALUE_STEPS = 150, 1500  # each round, and at the end
# The fit stops with room to spare, because the verdict and the user's own starts are other samples.
_SHARE, _ROOM = 0.95, 0.6  # this share of the held-out starts must be within this part of the gap
# Up to so many more rounds go to the worst starts, while more than this share has over so many times the gap.
_POLISHING, _TAIL, _TAIL_GAPS = 2, 0.01, 10
_SCREENED, _MOST_SUSPECTS = 3000, 48  # further runs that look for starts that do not settle, and how many get a path
_SCREENING_WORK = 1e6  # runs times states squared
_LEAST_GAIN, _PATIENCE = 0.05, 5  # the fit has stalled after this many rounds without this gain
_BEATS_LQR = 2e-4  # a smaller gain over LQR is within the error of the costs
_WORST = 0.1  # gaps count up to this, in the choice of runs to learn from and of the best round
_ROUGH, _TRACE = Stepping(1e-3), 400
_AFTER_LOSS, _BEFORE_REST = (
    1.5,
    0.98,
)  # states are taken from a run until it has spent this of the optimum, or of its own cost


@dataclass(frozen=True)
class Round(Step):
    """`samples` counts paths. `error` is the gap that nine in ten of the held-out starts that settle stay within."""

    settled: float


class Score(NamedTuple):
    """On the held-out starts that are reachable. `lost` is the share that does not settle."""

    lost: float
    gaps: Array

    def within(self, share: float) -> float:
        return quantile(self.gaps, share)

    @property
    def badness(self) -> float:
        """A start in a hundred that is lost is as bad as doubling the typical gap, or as adding a hundredth to it."""
        typical = min(self.within(0.9), 1e3) + float(np.minimum(self.gaps, _WORST).mean())
        return typical * (1 + 100 * self.lost) + self.lost

    def meets(self, gap: float) -> bool:
        return self.lost == 0 and self.within(_SHARE) <= _ROOM * gap

    def has_tail(self, gap: float) -> bool:
        return self.within(1 - _TAIL) > _TAIL_GAPS * gap

    def is_better(self, other: Score, gap: float) -> bool:
        return (not self.meets(gap), self.badness) < (not other.meets(gap), other.badness)

    def beats(self, lqr: Score) -> bool:
        return self.lost <= lqr.lost + 1 / len(self.gaps) and self.within(0.9) <= lqr.within(0.9) - _BEATS_LQR


class Trial(NamedTuple):
    """A controller, its costs from the held-out starts, and the share of the screened starts that it lost."""

    controller: Controller
    costs: Array
    screened: float = 0.0


class Patience:
    """Counts the rounds since the last real gain."""

    def __init__(self) -> None:
        self._mark, self._idle = np.inf, 0

    def record(self, badness: float) -> None:
        gained = badness < (1 - _LEAST_GAIN) * self._mark
        self._mark, self._idle = (badness, 0) if gained else (self._mark, self._idle + 1)

    @property
    def is_over(self) -> bool:
        return self._idle >= _PATIENCE


def held_out_starts(starts: Starts, options: SynthesisOptions, most: int) -> Array:
    """For choosing between controllers."""
    return starts(Use.HELD_OUT, min(most, options.path_limit // 4), options.seed)


class LoopFit:
    """`run` goes on until the fit stops. `best` is then the controller, and after each round the best so far."""

    def __init__(self, teacher: PathSource, starts: Starts, options: SynthesisOptions, monitor: Monitor) -> None:
        self.problem, self.teacher, self._monitor = teacher.problem, teacher, monitor
        self._starts, self._options = starts, options
        self._random, self._patience = np.random.default_rng([options.seed, 2]), Patience()
        self.paths = self.unsolved = 0
        self.rounds: list[Round] = []
        self._pupil: Pupil | None = None
        self._early: Callable[[], Paths] | None = None  # the next round's fresh paths, if they are under way
        count = int(np.clip(_PATH_WORK / self.problem.dimension**3, _FEWEST_PATHS, _FIRST_PATHS))
        self._held_out = self._begin(held_out_starts(starts, options, count))
        self._new = min(count, self._left)
        self._first = self._begin(self._fresh(self._new))

    @cached_property
    def held_out(self) -> Paths:
        return self._monitor.run("held-out paths", self._held_out)

    @property
    def best(self) -> Controller:
        return self._best.controller

    def run(self, after_round: Callable[[], None]) -> StopReason:
        first, options = self._monitor.run("paths 1", self._first), self._options
        if (first.solved & (first.costs > 0)).any():
            self._pupil = Pupil(self.problem, first, options.seed, options.max_rank, self._starts.trials)
            self._monitor.run("training 1", partial(self._train, self._pupil))
        self._optimal, self._suspects = self.held_out.costs.copy(), self.held_out.take(slice(0))
        self._lqr = self._best = self._try(Controller(LoopLaw.lqr(self.problem)))
        if self._pupil is None or not self.held_out.solved.any():
            return StopReason.NO_PATHS
        return self._go_on(self._pupil, after_round)

    def resume(self, worst: Array, after_round: Callable[[], None]) -> StopReason:
        """Go on, with more starts from which the controller does badly."""
        if self._pupil is None or self._left < len(worst) + 2:
            return StopReason.MAX_PATHS
        self._suspects, self._best = self._solve(worst), self._best._replace(screened=1 / len(self.held_out))
        self._next_round(self._pupil, self.best, is_far=False)
        return self._go_on(self._pupil, after_round)

    def _go_on(self, pupil: Pupil, after_round: Callable[[], None]) -> StopReason:
        gap, polished = self._options.gap, 0
        while True:
            trial = self._monitor.run(f"screening {len(self.rounds) + 1}", partial(self._screen, pupil))
            score = self._score(trial)
            if (self._best is self._lqr or score.is_better(self._score(self._best), gap)) and score.beats(
                self._score(self._lqr)
            ):
                self._best = trial
            self._record(score, pupil)
            after_round()
            best = score if self._best is self._lqr else self._score(self._best)
            if best.meets(gap) and (polished == _POLISHING or not best.has_tail(gap)):
                break
            if self._patience.is_over or (self._left < 2 and self._early is None):
                break
            if best.meets(gap):
                polished += 1
            self._next_round(pupil, trial.controller, is_far=score.within(_SHARE) > _FAR * gap)
        self._monitor.run("value function", partial(self._finish, pupil))
        if best.meets(gap):
            return StopReason.CONVERGED
        return StopReason.GAP_STALLED if self._patience.is_over else StopReason.MAX_PATHS

    def _next_round(self, pupil: Pupil, controller: Controller, *, is_far: bool) -> None:
        """While the gap `is_far`, a further round will be needed, so its fresh paths are solved meanwhile."""
        number = len(self.rounds) + 1
        pupil.grow_if_underfit(self.held_out)
        self._new = min(int(_GROWTH * self._new), _MOST_NEW, max(self._left, 2))
        self._monitor.run(f"paths {number}", partial(self._add_paths, pupil, controller))
        if is_far and self._left > 2 * self._new:
            self._early = self._begin(self._fresh(min(int(_GROWTH * self._new), _MOST_NEW) // 2, ahead=1), controller)
        self._monitor.run(f"training {number}", partial(self._train, pupil))

    @property
    def _left(self) -> int:
        return self._options.path_limit - self.paths

    def _begin(self, starts: Array, guide: Controller | None = None) -> Callable[[], Paths]:
        solving = self._monitor.ahead(self.teacher.prepare(starts, guide))
        self.paths += len(starts)
        return lambda: self._counted(solving())

    def _solve(self, starts: Array, guide: Controller | None = None) -> Paths:
        self.paths += len(starts)
        return self._counted(self.teacher(starts, guide))

    def _counted(self, paths: Paths) -> Paths:
        self.unsolved += int((~paths.solved).sum())
        return paths

    def _fresh(self, count: int, use: Use = Use.FITTED, ahead: int = 0) -> Array:
        return self._starts(use, count, self._options.seed, len(self.rounds) + ahead)

    def _try(self, controller: Controller) -> Trial:
        stepping, held_out = stepping_for(self._options.gap), self.held_out
        costs = run_from(self.problem, controller, held_out.starts, time_allowed(held_out), stepping).costs
        self._optimal = np.minimum(self._optimal, costs)
        return Trial(controller, costs)

    def _score(self, trial: Trial) -> Score:
        reachable = np.isfinite(self._optimal)
        gaps = gaps_of(trial.costs[reachable], self._optimal[reachable])
        return Score(max(float(np.isinf(gaps).mean()), trial.screened), gaps)

    def _record(self, score: Score, pupil: Pupil) -> None:
        gap = min(quantile(score.gaps[np.isfinite(score.gaps)], 0.9), 1e300)
        self.rounds.append(Round(f"round {len(self.rounds) + 1}", self.paths, pupil.train.rank, gap, 1 - score.lost))
        self._monitor.record(self.rounds[-1])
        self._patience.record(score.badness)

    def _train(self, pupil: Pupil) -> None:
        report = partial(self._monitor.advance, rank=pupil.train.rank)
        pupil.learn(max(_FEWEST_STEPS, _STEPS_PER_PATH * self._new), report)
        pupil.learn_value(_VALUE_STEPS, lambda _: None)

    def _screen(self, pupil: Pupil) -> Trial:
        """Find the share of many more starts that is reachable and lost. Their paths go into the next round."""
        trial = self._try(Controller(pupil.law()))
        score, self._suspects = self._score(trial), self.held_out.take(slice(0))
        if score.lost * len(score.gaps) > _MOST_SUSPECTS / 10:  # the fresh starts will show enough of them
            return trial
        starts = self._fresh(min(_SCREENED, int(_SCREENING_WORK / self.problem.dimension**2)), Use.SCREENED)
        runs = run_from(self.problem, trial.controller, starts, 2 * time_allowed(self.held_out).max(), _ROUGH)
        lost, (sluggish, share) = starts[np.isinf(runs.costs)], sluggish_starts(trial.controller, self._options.seed)
        self._suspects = self._solve(lost[: min(_MOST_SUSPECTS, self._left)])
        reachable = self._suspects.solved.mean() if len(self._suspects) else 0.0
        self._suspects = self._suspects.plus(self._solve(sluggish[: self._left]))
        return trial._replace(screened=max(float(reachable * len(lost) / max(len(starts), 1)), share))

    def _add_paths(self, pupil: Pupil, controller: Controller) -> None:
        """Half from fresh starts, and half from states on the controller's runs."""

        fresh = self._early() if self._early else self._solve(self._fresh(self._new // 2), controller)
        self._early = None
        paths = fresh.plus(self._suspects)
        paths = paths.take(paths.solved)
        starts, whole_costs = self._on_runs(controller, paths, min(self._new - self._new // 2, self._left))
        pupil.add(paths, self._solve(starts, controller), whole_costs)

    def _on_runs(self, controller: Controller, paths: Paths, count: int) -> tuple[Array, Array]:
        """States on the runs from the paths' starts, the more the worse a run is; and the costs of those paths."""
        runs = run_from(self.problem, controller, paths.starts, time_allowed(paths), _ROUGH, _TRACE)
        need = np.clip(gaps_of(runs.costs, paths.costs), 1e-9, _WORST)
        chosen = self._random.choice(len(need), count, p=need / need.sum()) if len(need) else need.astype(int)
        starts = paths.starts[chosen]
        for start, run in zip(starts, chosen):
            trace = runs.traces[run, : runs.lengths[run]]
            last = np.searchsorted(trace[:, -1], min(_AFTER_LOSS * paths.costs[run], _BEFORE_REST * runs.costs[run]))
            step = min(self._random.integers(1, max(last, 2) + 1), len(trace) - 1)
            start[: self.problem.dimension] = trace_states(self.problem, start, trace[step])
        starts, first = np.unique(starts, axis=0, return_index=True)
        return starts, paths.costs[chosen[first]]

    def _finish(self, pupil: Pupil) -> None:
        pupil.refine_value()
        pupil.learn_value(_LAST_VALUE_STEPS, partial(self._monitor.advance, rank=max(self.best.ranks)))
        if self._early:  # or a rerun would find only some of them in the store
            self._suspects, self._early = self._early(), None
        law = law_of(self.best)
        assert isinstance(law, LoopLaw)
        self._best = self._best._replace(controller=Controller(replace(pupil.law(), control=law.control)))
