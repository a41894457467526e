"""Try a round's controller on the held-out starts, and search many more for counterexamples: starts that it loses."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import cast

import numpy as np

from ttgc.control.controller import Controller, law_of
from ttgc.control.loop_law import LoopLaw, train_inputs
from ttgc.evaluation.runs import PASSED, kept_costs, soft_excesses, time_allowed
from ttgc.evaluation.starts import Use
from ttgc.evaluation.verdict import Failures
from ttgc.kernels.integration import Runs, Stepping
from ttgc.runtime.arrays import Array
from ttgc.samplers.paths.records import Paths
from ttgc.simulation.runs import run_from
from ttgc.synthesis.loop.acquisition import MOST_COUNTEREXAMPLES, next_size
from ttgc.synthesis.loop.context import Context
from ttgc.synthesis.loop.filter_design import gated, longer
from ttgc.synthesis.loop.held_out import MOST_HELD_OUT, held_out_starts
from ttgc.synthesis.loop.local_stability import sluggish_starts
from ttgc.synthesis.loop.scores import Score
from ttgc.synthesis.loop.state import FitState, Order
from ttgc.synthesis.loop.visits import ROUGH, glancing_runs, starts_around

_SCREENED = 3000  # further runs
_LAST_BATCHES = 3  # times as many between limits, for a controller that may be the last
# Some starts at the edge of what is reachable always fail. One in so many may, if it passes no limit by over this share
# of its room: four in 12,000 show with 95% confidence that under one in a thousand does.
_RARE, _SLIGHT = 3000, 0.01
_WATCHFUL = Stepping(1e-4, rest=ROUGH.rest)  # rougher steps can misjudge a peak by a whole margin
_TELLING = 3  # failures; any change of the filter may rescue fewer by chance
_LENGTHENINGS = 2  # the look-ahead may grow after so many of a round's searches
_CLOSE = 100  # runs that came nearest to a limit, which a longer look-ahead must not lose
_SCREENING_WORK = 1e6  # runs times states squared
_DEAR = 2.0  # a run that costs so many times LQR's has failed
_BESIDE_LQR = 200  # at most so many of the further runs are compared with LQR's
_FEW = 12  # paths from lost starts, where the last ones were all out of reach
_AROUND_EACH = 40  # so many further paths start around each counterexample


class Search:
    """For starts that do not settle, or cost far more than under LQR. Their paths go into the next round."""

    def is_due(self, score: Score) -> bool:
        """Where more are lost, fresh starts will show enough of them."""
        return score.failures.lost * len(score.gaps) <= MOST_COUNTEREXAMPLES / 10

    def fails(self, context: Context, state: FitState, controller: Controller, starts: Array) -> np.ndarray:
        """LQR is run only from the starts that cost most beside its own estimate."""
        problem = controller.problem
        costs = kept_costs(_runs(context, state, partial(glancing_runs, controller), starts))
        states, p = np.split(starts[:, : problem.order + len(problem.varying)], [problem.order], axis=1)
        z = train_inputs(problem, states, p)[:, : problem.order]
        ratios = np.where(np.isfinite(costs), costs, 0) / (((z @ problem.lqr) * z).sum(axis=1) + 1e-300)
        dear = np.argsort(-ratios, kind="stable")[:_BESIDE_LQR]
        dear = dear[ratios[dear] > _DEAR]
        fails = np.isinf(costs)
        if len(dear):
            lqr = _runs(context, state, partial(run_from, problem, state.lqr.controller, stepping=ROUGH), starts[dear])
            fails[dear] = costs[dear] > _DEAR * kept_costs(lqr)
        return fails

    def __call__(self, context: Context, state: FitState, most: int) -> FitState:
        """With the paths from at `most` so many lost starts, which stand for all of them.

        After a round that lost none, one that cannot be the last gets fewer paths, and no search while it is dear.
        """
        gap = context.options.gap
        score = state.latest.score(state.optimal)
        is_sound = bool(state.rounds) and state.rounds[-1].settled == 1 and not score.failures.lost
        if is_sound and not score.may_be_last(gap):
            if not score.is_cheap(gap):
                return state
            most = min(most, _FEW)
        starts = _further_starts(context, state)
        lost = starts[self.fails(context, state, state.latest.controller, starts)]
        state, paths = context.solve(state, Order(lost[: min(most, context.left(state))]))
        reachable = paths.inside.sum() / max(len(paths), 1)
        screened = Failures(lost=float(reachable * len(lost) / max(len(starts), 1)))
        near = _around(context, state, paths.starts[paths.inside], 0)
        return replace(state, latest=state.latest._replace(screened=screened), counterexamples=paths, near=near)


class LimitSearch(Search):
    """With limits on states: for starts that pass one, or do not settle."""

    def is_due(self, score: Score) -> bool:
        """Where many fail, a longer look-ahead may be all that is missing."""
        return True

    def fails(self, context: Context, state: FitState, controller: Controller, starts: Array) -> np.ndarray:
        run = partial(run_from, controller.problem, controller, stepping=_WATCHFUL)
        return np.isinf(kept_costs(_runs(context, state, run, starts)))

    def __call__(self, context: Context, state: FitState, most: int) -> FitState:
        """It searches again if a longer look-ahead helps, and with more starts if this controller may be the last."""
        batches = 1
        for draw in itertools.count():
            state, failed, close = self._search(context, state, most, batches, draw)
            may_be_last = state.latest.score(state.optimal).may_be_last(context.options.gap)
            may_lengthen = draw < _LENGTHENINGS and len(failed) >= _TELLING
            if not len(failed) and may_be_last and batches == 1:
                batches = _LAST_BATCHES
            elif may_lengthen and (law := self._further_sighted(context, state, failed, close)):
                state = context.tried(state, Controller(law))
                batches = 1
            else:
                break
        return state

    def _search(
        self, context: Context, state: FitState, most: int, batches: int, draw: int
    ) -> tuple[FitState, Array, Array]:
        """Also returns the reachable starts that failed, and those that came nearest to it."""
        problem = context.source.problem
        running = partial(run_from, problem, state.latest.controller, stepping=_WATCHFUL)
        starts = _further_starts(context, state, batches, draw)
        runs = _runs(context, state, running, starts)
        is_lost = np.isinf(kept_costs(runs))
        # The less a run passes a limit, the more likely it is that its start is reachable.
        lost = np.flatnonzero(is_lost)[np.argsort(runs.excesses[is_lost], kind="stable")]
        state, paths = context.solve(state, Order(starts[lost[: min(most, context.left(state))]]))
        proven = lost[: len(paths)][paths.inside]
        if (runs.excesses[proven] <= _SLIGHT).all() and len(proven) <= len(starts) // _RARE:
            proven = proven[:0]
        screened = Failures(int((runs.excesses[proven] > PASSED).sum()) / len(starts), len(proven) / len(starts))
        excesses = np.where(is_lost, -np.inf, soft_excesses(problem, runs))
        state = replace(
            state,
            latest=state.latest._replace(screened=screened),
            counterexamples=paths.take(paths.inside),
            near=_around(context, state, starts[proven], draw),
        )
        return state, starts[proven], starts[np.argsort(-excesses, kind="stable")[: min(_CLOSE, (~is_lost).sum())]]

    def _further_sighted(self, context: Context, state: FitState, failed: Array, close: Array) -> LoopLaw | None:
        """A longer look-ahead costs time online, so it must halve the failures of the best shorter one."""
        best, allowed = None, len(failed) // 2
        for law in map(gated, longer(cast("LoopLaw", law_of(state.latest.controller)))):
            fails = partial(self.fails, context, state, Controller(law))
            count = int(fails(failed).sum())
            if count <= allowed and (count := count + int(fails(close).sum())) <= allowed:
                best, allowed = law, count // 2 if count >= _TELLING else -1
            if allowed < 0:
                break
        return best


class NoSearch(Search):
    """Only a path shows that a lost start is reachable, so a fit that may solve none has no use for further runs."""

    def __call__(self, context: Context, state: FitState, most: int) -> FitState:
        return state


@dataclass(frozen=True)
class Screening:
    """The `search` runs if the held-out score `is_due` for it, and gets at `most` so many paths."""

    search: Search
    is_due: Callable[[Score], bool]
    most: Callable[[FitState], int] = lambda _: MOST_COUNTEREXAMPLES

    def __call__(self, context: Context, state: FitState, controller: Controller) -> FitState:
        state = context.tried(state, controller)
        state = replace(state, counterexamples=state.held_out.take(slice(0)), near=state.near[:0])
        if not self.is_due(state.latest.score(state.optimal)):
            return state
        most = min(self.most(state), MOST_COUNTEREXAMPLES)
        state = _check_equilibrium(context, self.search(context, state, most), most)
        while state.latest.score(state.optimal).is_close(context.options.gap) and len(more := _more(context, state)):
            state = _hold_out(context, state, more)
        return state


def loses_no_start(context: Context, state: FitState, search: Search, rival: Controller) -> bool:
    """Of the further starts from which the best controller succeeds. Nor may it be slower near the equilibrium."""
    if context.source.problem.varying:
        _, sluggish = context.evaluator.labour.do(partial(sluggish_starts, rival, context.options.seed))
        if sluggish > state.best.sluggish:
            return False
    starts = _further_starts(context, state)
    lost = starts[search.fails(context, state, rival, starts)]
    return not len(lost) or bool(search.fails(context, state, state.best.controller, lost).all())


def _around(context: Context, state: FitState, failed: Array, draw: int) -> Array:
    """None where the user's own starts fill only a thin part of the domain."""
    count = min(_AROUND_EACH * len(failed), next_size(context, state) // 3) * (context.evaluator.starts.trials is None)
    random = np.random.default_rng([context.options.seed, 3, len(state.rounds), draw])
    return starts_around(context.source.problem, failed, count, random)


def _further_starts(context: Context, state: FitState, batches: int = 1, draw: int = 0) -> Array:
    count = batches * int(np.clip(_SCREENING_WORK / context.source.problem.dimension**2, 1, _SCREENED))
    seed = context.options.seed, len(state.rounds), *[draw] * bool(draw)
    return context.evaluator.starts(Use.SCREENED, count, *seed, used=state.used_starts)


def _runs(context: Context, state: FitState, run: Callable[[Array, Array], Runs], starts: Array) -> Runs:
    return context.evaluator.labour.runs(run, starts, _time_allowed(state))


def _time_allowed(state: FitState) -> float:
    return float(2 * time_allowed(state.held_out).max())


def _check_equilibrium(context: Context, state: FitState, most: int) -> FitState:
    """Only varying parameters let the train change the gain there."""
    if not context.source.problem.varying:
        return state
    starts, share = context.evaluator.labour.do(partial(sluggish_starts, state.latest.controller, context.options.seed))
    state, slow = context.solve(state, Order(starts[: min(most, context.left(state))]))
    counterexamples = Paths.join([state.counterexamples, slow])
    return replace(state, latest=state.latest._replace(sluggish=share), counterexamples=counterexamples)


def _more(context: Context, state: FitState) -> Array:
    """As many held-out starts again, unless the next round would take fewer paths."""
    count = len(state.held_out)
    more = min(count, MOST_HELD_OUT - count, context.left(state))
    if more > 2 * next_size(context, state):
        more = 0
    return held_out_starts(context.evaluator.starts, context.options, count + more, state.held_out_draw)[count:]


def _hold_out(context: Context, state: FitState, starts: Array) -> FitState:
    state, paths = context.solve(state, Order(starts))
    trials = state.lqr, state.best, state.latest
    tried = cache(partial(context.trial, paths=paths))  # LQR may be the best
    added, least = zip(*(tried(trial.controller) for trial in trials))
    lqr, best, latest = (trial.extended(more) for trial, more in zip(trials, added))
    optimal = np.r_[state.optimal, np.min(least, axis=0)]
    return replace(
        state, held_out=Paths.join([state.held_out, paths]), optimal=optimal, lqr=lqr, best=best, latest=latest
    )
