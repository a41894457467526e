"""The closed-loop fit: rounds of optimal paths where the controller does worst, and of training on all paths so far."""

from __future__ import annotations

import logging
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np

from ttgc.arrays import Array
from ttgc.control.controller import Controller, guide_key, law_of
from ttgc.control.loop_law import LoopLaw
from ttgc.evaluation.examiner import Examiner
from ttgc.evaluation.path_source import PathSource
from ttgc.evaluation.runs import quantile, run_from, time_allowed
from ttgc.evaluation.starts import Starts, Use
from ttgc.evaluation.verdict import stepping_for
from ttgc.fit.search import StopReason
from ttgc.samplers.paths.records import Paths
from ttgc.sampling import row_keys
from ttgc.synthesis.loop.local_stability import sluggish_starts
from ttgc.synthesis.loop.scores import Score, Trial
from ttgc.synthesis.loop.state import FitState, Order, Phase, Round, generator
from ttgc.synthesis.loop.trainer import Trainer
from ttgc.synthesis.loop.visits import ROUGH, states_on_runs
from ttgc.synthesis.options import SynthesisOptions

_FIRST_PATHS = 300  # in the first round, and as many held out
_FEWEST_PATHS = 100
_PATH_WORK = 1e8  # a large plant gets this divided by its states cubed
_GROWTH = 1.35  # of the new paths from round to round
_MOST_NEW = 3000
_POLISHING = 2  # rounds that may go to the worst starts once the gap is met
_SCREENED = 3000  # further runs that look for starts that do not settle
_SCREENING_WORK = 1e6  # runs times states squared
_MOST_SUSPECTS = 48  # of those starts get a path
_LEAST_GAIN = 0.05
_PATIENCE = 5  # the fit has stalled after this many rounds without that gain
_VERDICTS = 3  # a fit learns from the starts of a verdict that it missed, and gets one on new starts
_log = logging.getLogger("ttgc")


def held_out_starts(starts: Starts, options: SynthesisOptions, most: int) -> Array:
    """For choosing between controllers."""
    return starts(Use.HELD_OUT, min(most, options.path_limit // 4), options.seed)


class LoopFit:
    """`init`, and then `step` until the phase is DONE. All that changes is in the state."""

    def __init__(self, source: PathSource, examiner: Examiner, options: SynthesisOptions) -> None:
        self._problem = source.problem
        self._source = source
        self._examiner = examiner
        self._monitor = examiner.monitor
        self._options = options

    def init(self, draw: int) -> FitState:
        """Order the first paths, and try LQR on the held-out ones."""
        options = self._options
        count = int(np.clip(_PATH_WORK / self._problem.dimension**3, _FEWEST_PATHS, _FIRST_PATHS))
        starts = held_out_starts(self._examiner.starts, options, count)
        batch = min(count, options.path_limit - len(starts))
        first = self._examiner.starts(Use.FITTED, batch, options.seed, 0)
        for each in (starts, first):
            self._source.prefetch(self._monitor, each)
        self._examiner.prefetch(draw)
        held_out = self._monitor.run("held-out paths", partial(self._source, starts))
        lqr = self._try(Controller(LoopLaw.lqr(self._problem)), held_out)
        state = FitState(
            phase=Phase.FIRST_ROUND,
            draw=draw,
            held_out=held_out,
            optimal=np.minimum(held_out.costs, lqr.costs),
            lqr=lqr,
            best=lqr,
            latest=lqr,
            suspects=held_out.take(slice(0)),
            trainer=None,
            random=dict(np.random.default_rng([options.seed, 2]).bit_generator.state),
            batch=batch,
            ordered=Order(first),
            unsolved=int((~held_out.solved).sum()),
            used_starts=batch,
        )
        return _counted(_counted(state, Order(starts)), Order(first))

    def step(self, state: FitState) -> FitState:
        steps = {Phase.FIRST_ROUND: self._first_round, Phase.ROUND: self._round, Phase.VERDICT: self._verdict}
        return steps[state.phase](state)

    def _first_round(self, state: FitState) -> FitState:
        state, first = self._monitor.run("paths 1", partial(self._collect, state))
        if not ((first.solved & (first.costs > 0)).any() and state.held_out.solved.any()):
            return replace(state, phase=Phase.VERDICT, reason=StopReason.NO_PATHS)
        options = self._options
        trainer = Trainer.start(self._problem, first, options.seed, options.max_rank, self._examiner.starts.trials)
        return self._train_and_score(state, trainer)

    def _round(self, state: FitState) -> FitState:
        assert state.trainer
        trainer = state.trainer.grown(state.held_out)
        state = replace(state, batch=min(int(_GROWTH * state.batch), _MOST_NEW, max(self._left(state), 2)))
        state, trainer = self._monitor.run(f"paths {len(state.rounds) + 1}", partial(self._add_paths, state, trainer))
        if state.is_far and self._left(state) > 2 * state.batch:  # workers solve these during the training
            state = self._order(state, min(int(_GROWTH * state.batch), _MOST_NEW) // 2, len(state.rounds) + 1)
        return self._train_and_score(state, trainer)

    def _add_paths(self, state: FitState, trainer: Trainer) -> tuple[FitState, Trainer]:
        """Half from fresh starts, and half from states on the controller's runs."""
        guide = state.latest.controller
        state, fresh = self._collect(
            state if state.ordered else self._order(state, state.batch // 2, len(state.rounds))
        )
        paths = Paths.join([fresh, state.suspects])
        paths = paths.take(paths.solved)
        random = generator(state.random)
        count = min(state.batch - state.batch // 2, self._left(state))
        starts, whole_costs = states_on_runs(guide, paths, count, random)
        state, visited = self._solve(replace(state, random=dict(random.bit_generator.state)), Order(starts, guide))
        return state, trainer.with_paths(paths, visited, whole_costs)

    def _train_and_score(self, state: FitState, trainer: Trainer) -> FitState:
        gap = self._options.gap
        number = len(state.rounds) + 1
        report = partial(self._monitor.advance, rank=trainer.train.rank)
        trainer = self._monitor.run(f"training {number}", partial(trainer.trained, state.batch, report))
        state = replace(state, trainer=trainer)
        state = self._monitor.run(f"screening {number}", partial(self._screen, state, Controller(trainer.law())))
        score = state.latest.score(state.optimal)
        is_better = _has_only_lqr(state) or score.is_better(state.best.score(state.optimal), gap)
        if is_better and score.beats(state.lqr.score(state.optimal)):
            state = replace(state, best=state.latest)
        state = _recorded(state, score, trainer.train.rank)
        self._monitor.record(state.rounds[-1])
        return self._decide(replace(state, is_far=score.is_far(gap)))

    def _decide(self, state: FitState) -> FitState:
        """Another round, or the verdict."""
        gap = self._options.gap
        best = (state.latest if _has_only_lqr(state) else state.best).score(state.optimal)
        is_stalled = state.idle >= _PATIENCE
        is_spent = self._left(state) < 2 and state.ordered is None
        if best.meets(gap) and (state.polished == _POLISHING or not best.has_tail(gap) or is_stalled or is_spent):
            return replace(state, phase=Phase.VERDICT, reason=StopReason.CONVERGED)
        if is_stalled or is_spent:
            reason = StopReason.GAP_STALLED if is_stalled else StopReason.MAX_PATHS
            return replace(state, phase=Phase.VERDICT, reason=reason)
        return replace(state, phase=Phase.ROUND, polished=state.polished + best.meets(gap))

    def _screen(self, state: FitState, controller: Controller) -> FitState:
        """Find the share of many more starts that is reachable and lost. Their paths go into the next round."""
        trial = self._try(controller, state.held_out)
        optimal = np.minimum(state.optimal, trial.costs)
        state = replace(state, latest=trial, optimal=optimal, suspects=state.held_out.take(slice(0)))
        score = trial.score(optimal)
        if score.lost * len(score.gaps) > _MOST_SUSPECTS / 10:  # the fresh starts will show enough of them
            return state
        count = min(_SCREENED, int(_SCREENING_WORK / self._problem.dimension**2))
        seed = self._options.seed
        starts = self._examiner.starts(Use.SCREENED, count, seed, len(state.rounds), used=state.used_starts)
        runs = run_from(self._problem, controller, starts, 2 * time_allowed(state.held_out).max(), ROUGH)
        lost = starts[np.isinf(runs.costs)]
        state, suspects = self._solve(state, Order(lost[: min(_MOST_SUSPECTS, self._left(state))]))
        reachable = suspects.solved.mean() if len(suspects) else 0.0
        sluggish, sluggish_share = sluggish_starts(controller, seed)
        state, slow = self._solve(state, Order(sluggish[: self._left(state)]))
        screened = max(float(reachable * len(lost) / max(len(starts), 1)), sluggish_share)
        return replace(state, latest=trial._replace(screened=screened), suspects=Paths.join([suspects, slow]))

    def _verdict(self, state: FitState) -> FitState:
        gap = self._options.gap
        if state.trainer:
            state = self._monitor.run("value function", partial(self._with_value, state, state.trainer))
        law = cast("LoopLaw", law_of(state.best.controller))
        draw = state.draw
        verdict = self._examiner.verdict(state.best.controller, draw)
        has_new_starts = draw + 1 < _VERDICTS and self._examiner.starts.trials is None
        if state.reason == StopReason.CONVERGED and not verdict.meets(gap) and has_new_starts:
            _log.info("Going on, since the controller missed the gap in its verdict.")
            return self._after_miss(replace(state, draw=draw + 1), verdict.worst(gap))
        if verdict.is_worse_than_lqr and not self._problem.varying:
            _log.info("Keeping clipped LQR, since the fitted controller did worse in its verdict.")
            law = replace(law, control=LoopLaw.lqr(self._problem).control)
            draw += 1
            verdict = self._examiner.verdict(Controller(law), draw)
        missed = StopReason.VERDICT if state.reason == StopReason.CONVERGED else state.reason
        controller = Controller(replace(law, region=replace(law.region, draw=draw)))
        return replace(
            state,
            phase=Phase.DONE,
            best=state.best._replace(controller=controller),
            reason=StopReason.CONVERGED if verdict.meets(gap) else missed,
            verdict=verdict,
        )

    def _after_miss(self, state: FitState, worst: Array) -> FitState:
        if self._left(state) < len(worst) + 2:
            return replace(state, reason=StopReason.MAX_PATHS)
        state, suspects = self._solve(state, Order(worst))
        # Count one start as lost, so that the old best no longer meets the gap.
        best = state.best._replace(screened=1 / len(state.held_out))
        return replace(state, phase=Phase.ROUND, best=best, latest=best, suspects=suspects, is_far=False, polished=0)

    def _with_value(self, state: FitState, trainer: Trainer) -> FitState:
        """Finish the train of V, and put it beside the best control."""
        best = cast("LoopLaw", law_of(state.best.controller))
        trainer = trainer.with_value(partial(self._monitor.advance, rank=max(best.ranks)))
        if state.ordered:  # or a rerun would find only some of them in the store
            state, _ = self._collect(state)
        controller = Controller(replace(trainer.law(), control=best.control))
        return replace(state, trainer=trainer, best=state.best._replace(controller=controller))

    def _try(self, controller: Controller, held_out: Paths) -> Trial:
        stepping = stepping_for(self._options.gap)
        runs = run_from(self._problem, controller, held_out.starts, time_allowed(held_out), stepping)
        return Trial(controller, runs.costs)

    def _left(self, state: FitState) -> int:
        return self._options.path_limit - state.paths

    def _order(self, state: FitState, count: int, number: int) -> FitState:
        """Fresh starts for the round after round `number`."""
        starts = self._examiner.starts(Use.FITTED, count, self._options.seed, number, used=state.used_starts)
        order = Order(starts, state.latest.controller)
        self._source.prefetch(self._monitor, *order)
        return replace(_counted(state, order), ordered=order, used_starts=state.used_starts + count)

    def _collect(self, state: FitState) -> tuple[FitState, Paths]:
        assert state.ordered
        paths = self._source(*state.ordered)
        return replace(state, ordered=None, unsolved=state.unsolved + int((~paths.solved).sum())), paths

    def _solve(self, state: FitState, order: Order) -> tuple[FitState, Paths]:
        paths = self._source(*order)
        return replace(_counted(state, order), unsolved=state.unsolved + int((~paths.solved).sum())), paths


def _counted(state: FitState, order: Order) -> FitState:
    guide = guide_key(order.guide).to_bytes(8)
    asked = state.asked.union(key + guide for key in row_keys(order.starts))
    return replace(state, paths=state.paths + len(order.starts), asked=asked)


def _has_only_lqr(state: FitState) -> bool:
    return max(state.best.controller.ranks) == 1 and np.array_equal(state.best.costs, state.lqr.costs)


def _recorded(state: FitState, score: Score, rank: int) -> FitState:
    gap = min(quantile(score.gaps[np.isfinite(score.gaps)], 0.9), 1e300)
    rounds = (*state.rounds, Round(f"round {len(state.rounds) + 1}", state.paths, rank, gap, 1 - score.lost))
    if score.badness < (1 - _LEAST_GAIN) * state.mark:
        return replace(state, rounds=rounds, mark=score.badness, idle=0)
    return replace(state, rounds=rounds, idle=state.idle + 1)
