"""A round of the closed-loop fit, as four parts that are chosen once, and the verdict that ends the rounds."""

import logging
from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol, cast

import numpy as np

from ttgc.control.controller import Controller, law_of
from ttgc.control.loop_law import LoopLaw
from ttgc.evaluation.labour import Report
from ttgc.evaluation.verdict import Verdict
from ttgc.fit.search import StopReason
from ttgc.synthesis.loop.acquisition import Batch
from ttgc.synthesis.loop.context import Context
from ttgc.synthesis.loop.filter_design import gated
from ttgc.synthesis.loop.state import FitState, Order, Phase, Round
from ttgc.synthesis.loop.trainer import Trainer

_LAST_SHARE = 25  # the last of so many parts of the limit on paths is not worth a round
_log = logging.getLogger("ttgc")

Shortcut = Callable[[Context, FitState, Trainer], tuple[FitState, Controller | None]]


class Stopping(Protocol):
    def __call__(self, state: FitState, gap: float, *, is_spent: bool) -> FitState: ...


@dataclass(frozen=True)
class Rounds:
    acquisition: Callable[[Context, FitState], tuple[FitState, Batch | None]]
    growth: Callable[[Context, FitState, Batch], Callable[[], Trainer]]
    screening: Callable[[Context, FitState, Controller], FitState]
    stopping: Stopping
    trusts_lqr: bool  # whether it may stand in for a round that meets the gap
    shortcut: Shortcut | None = None  # to a controller that may spare the training
    stand_in: Callable[[Context, FitState, LoopLaw], Controller] | None = None  # for the law that was trained

    def __call__(self, context: Context, state: FitState) -> FitState:
        """One round: get paths, train on all so far, score the controller, and decide what follows."""
        gap = context.options.gap
        state, batch = self.acquisition(context, state)
        if batch is None:
            return state.stopped(StopReason.NO_PATHS)
        state = _recorded(self._ranked(self._learned(context, state, batch), gap))
        context.evaluator.monitor.record(state.rounds[-1])
        is_spent = context.left(state) < max(context.path_limit // _LAST_SHARE, 2) and state.ordered is None
        return self.stopping(state, gap, is_spent=is_spent)

    def _learned(self, context: Context, state: FitState, batch: Batch) -> FitState:
        """With the round's controller as the latest."""
        monitor, labour = context.evaluator.monitor, context.evaluator.labour
        number = len(state.rounds) + 1
        prepare = self.growth(context, state, batch)
        if self.shortcut:
            trainer = labour.do(prepare)
            prepare = partial(copy, trainer)
            state, small = monitor.run(f"training {number}", partial(self.shortcut, context, state, trainer))
            if small:
                state = monitor.run(f"screening {number}", partial(self.screening, context, state, small))
                if (score := state.latest.score(state.optimal)).meets(context.options.gap) and not score.sluggish:
                    return replace(state, trainer=trainer, latest=state.latest._replace(is_small=True))
        report = partial(monitor.advance, rank=state.trainer.train.rank if state.trainer else 0)
        training = partial(labour.do_reporting, partial(_trained, prepare, batch.effort), report)
        trainer, law = monitor.run(f"training {number}", training)
        state = replace(state, trainer=trainer)
        controller = Controller(law)
        if self.stand_in:
            controller = monitor.run(f"smaller trains {number}", partial(self.stand_in, context, state, law))
        return monitor.run(f"screening {number}", partial(self.screening, context, state, controller))

    def _ranked(self, state: FitState, gap: float) -> FitState:
        latest, best, lqr = (trial.score(state.optimal) for trial in (state.latest, state.best, state.lqr))
        displaces_lqr = latest.beats(lqr) or (latest.meets(gap) and not self.trusts_lqr)
        if displaces_lqr and (state.is_lqr_best or latest.is_better(best, gap)):
            return replace(state, best=state.latest)
        return state


def _trained(prepare: Callable[[], Trainer], effort: int, report: Report) -> tuple[Trainer, LoopLaw]:
    trainer = prepare().trained(effort, report)
    return trainer, trainer.law()


def _recorded(state: FitState) -> FitState:
    rank = max(state.latest.controller.ranks)
    score = state.latest.score(state.optimal)
    gap = min(score.typical, 1e300)
    latest = Round(f"round {len(state.rounds) + 1}", state.paths + state.stored, rank, gap, 1 - score.failures.lost)
    return replace(state, rounds=(*state.rounds, latest))


@dataclass(frozen=True)
class Judging:
    """The best controller's verdict. A fit learns from the starts of one that it missed, and gets one on new starts."""

    verdicts: int  # at most
    trusts_lqr: bool

    def __call__(self, context: Context, state: FitState) -> FitState:
        gap = context.options.gap
        if state.trainer:
            state = context.evaluator.monitor.run("value function", partial(_with_value, context, state, state.trainer))
        law = cast("LoopLaw", law_of(state.best.controller))
        draw = state.draw
        verdict = context.evaluator.verdict(state.best.controller, draw)
        has_converged = state.reason == StopReason.CONVERGED
        if has_converged and not verdict.meets(gap) and state.misses + 1 < self.verdicts:
            _log.info("Going on, since the controller missed the gap in its verdict.")
            return _after_miss(context, replace(state, draw=draw + 1, misses=state.misses + 1), verdict)
        has_met_gap = has_converged or state.misses > 0
        if verdict.is_worse_than_lqr and not law.problem.varying and (self.trusts_lqr or not has_met_gap):
            _log.info("Keeping clipped LQR, since the fitted controller did worse in its verdict.")
            law = gated(replace(law, control=LoopLaw.lqr(law.problem).control))
            draw += 1
            verdict = context.evaluator.verdict(Controller(law), draw)
        missed = StopReason.VERDICT if has_converged else state.reason
        controller = Controller(replace(law, region=replace(law.region, draw=draw)))
        return replace(
            state.without_trainer(),
            phase=Phase.DONE,
            best=state.best._replace(controller=controller),
            reason=StopReason.CONVERGED if verdict.meets(gap) else missed,
            verdict=verdict,
        )


def _after_miss(context: Context, state: FitState, verdict: Verdict) -> FitState:
    worst = verdict.worst_paths(context.options.gap)
    if context.left(state) < len(worst) + 2:
        return state.stopped(StopReason.MAX_PATHS)
    state, paths = context.solve(state, Order(worst.starts))
    # The verdict's wide search may have found a cheaper kind of path.
    paths, _ = paths.improved(np.arange(len(worst)), worst)
    best = state.best._replace(missed_verdict=True, screened=verdict.failures)
    return replace(state, phase=Phase.ROUND, best=best, latest=best, counterexamples=paths, polished=0)


def _with_value(context: Context, state: FitState, trainer: Trainer) -> FitState:
    """Finish the train of V, and put it beside the best control."""
    best = cast("LoopLaw", law_of(state.best.controller))
    report = partial(context.evaluator.monitor.advance, rank=max(best.ranks))
    trainer = context.evaluator.labour.do_reporting(trainer.with_value, report)
    if state.ordered:  # or a rerun would find only some of them in the store
        state, _ = context.collect(state)
    controller = Controller(replace(trainer.law(), control=best.control, safety=best.safety))
    return replace(state, trainer=trainer, best=state.best._replace(controller=controller))
