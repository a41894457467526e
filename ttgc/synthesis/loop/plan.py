"""The closed-loop fit: the parts that each of its phases is made of, and its first state."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ttgc.control.controller import Controller, law_of
from ttgc.control.loop_law import LoopLaw
from ttgc.errors import InputError
from ttgc.evaluation.evaluator import Evaluator
from ttgc.evaluation.path_source import PathSource
from ttgc.evaluation.starts import Use
from ttgc.fit.search import StopReason
from ttgc.model.problem import Problem
from ttgc.runtime.arrays import Array
from ttgc.synthesis.loop import acquisition, growth, stopping
from ttgc.synthesis.loop.context import Context, counted
from ttgc.synthesis.loop.held_out import first_count, held_out_starts
from ttgc.synthesis.loop.rounds import Judging, Rounds, Stopping
from ttgc.synthesis.loop.scores import Trial
from ttgc.synthesis.loop.screening import LimitSearch, NoSearch, Screening, Search
from ttgc.synthesis.loop.shrinking import nearly_optimal, shrunk, stand_in
from ttgc.synthesis.loop.state import FitState, Order, Phase
from ttgc.synthesis.loop.stock import Stock, share_out
from ttgc.synthesis.options import SynthesisOptions

MOST_CONTROLS = 64
MOST_VARYING = 8
_VERDICTS = 3
_LARGER_ROUNDS = 2  # between limits on states, where a round's screening takes far longer than its paths

Step = Callable[[Context, FitState], FitState]


@dataclass(frozen=True)
class Plan:
    steps: dict[Phase, Step]
    first_batch: int  # paths


def choose_plan(context: Context) -> Plan:
    starts = context.evaluator.starts
    has_margin = context.source.problem.has_margin
    shrink = context.options.shrink
    search = Search()
    acquire = acquisition.where_worst_and_ahead
    rule: Stopping = stopping.after_new_paths
    first_batch = first_count(starts)
    trusts_lqr = True
    verdicts = _VERDICTS if starts.trials is None else 1  # the user's own starts suffice for one
    when_spent = StopReason.MAX_PATHS
    if has_margin:
        search = LimitSearch()
        acquire = acquisition.where_worst  # the screening picks much of the next batch
        rule = partial(stopping.after_new_paths, heeds_tail=False)  # the edge of what is reachable always keeps one
        first_batch *= _LARGER_ROUNDS
        trusts_lqr = False  # it is neither screened nor filtered
    if not context.path_limit:
        search = NoSearch()
        verdicts = 1
        when_spent = StopReason.STORE_EXHAUSTED
    screening = Screening(search, search.is_due)
    rounds = Rounds(
        acquire,
        growth.while_underfitted,
        screening,
        rule,
        trusts_lqr,
        stand_in=stand_in if shrink and has_margin else None,
    )
    first_round = replace(rounds, acquisition=acquisition.first_paths, growth=growth.from_lqr)
    ending: Step = Judging(verdicts, trusts_lqr)
    if shrink:
        first_round = replace(first_round, shortcut=nearly_optimal)
    if shrink and not has_margin:
        ending = partial(_in_turn, partial(shrunk, search), ending)
    steps: dict[Phase, Step] = {
        Phase.FIRST_ROUND: first_round,
        Phase.STORED_ROUND: replace(
            rounds,
            acquisition=acquisition.counterexamples_alone,
            screening=Screening(search, lambda score: score.meets(context.options.gap), stopping.top_up),
            stopping=stopping.AfterStoredPaths(first_count(starts), when_spent),
        ),
        Phase.ROUND: rounds,
        Phase.VERDICT: ending,
    }
    return Plan(steps, first_batch)


def _in_turn(first: Step, second: Step, context: Context, state: FitState) -> FitState:
    return second(context, first(context, state))


class LoopFit:
    """`init`, and then `step` until the phase is DONE. All that changes is in the state.

    With a `stock` the fit begins on its paths, and solves others only once those have nothing more to teach.
    """

    def __init__(
        self, source: PathSource, evaluator: Evaluator, options: SynthesisOptions, stock: Stock | None = None
    ) -> None:
        check_size(source.problem)
        self._context = Context(source, evaluator, options, 0 if stock and stock.only else options.path_limit)
        self._plan = choose_plan(self._context)
        self._stock = stock

    def init(self, draw: int) -> FitState:
        """Order the first paths, and try LQR on the held-out ones."""
        context = self._context
        evaluator = context.evaluator
        starts = held_out_starts(evaluator.starts, context.options, first_count(evaluator.starts))
        if self._stock and self._stock.paths and (state := _from_stored(context, self._stock, starts, draw)):
            return state
        if not context.path_limit:
            raise InputError(
                "the store holds too few optimal paths of this problem to train on some and hold out others. "
                "Use --reuse, which solves what is missing."
            )
        batch = min(self._plan.first_batch, context.path_limit - len(starts))
        first = evaluator.starts(Use.FITTED, batch, context.options.seed, 0)
        for each in (starts, first):
            context.source.prefetch(evaluator.monitor, each)
        return context.order(replace(_first_state(context, starts, draw), batch=batch), Order(first))

    def step(self, state: FitState) -> FitState:
        return self._plan.steps[state.phase](self._context, state)

    def with_rival(self, state: FitState, rival: Controller) -> FitState | None:
        """With `rival` as the best controller. None unless it does better on the held-out starts."""
        tried = self._context.tried(state, rival)
        own = Trial(state.best.controller, state.best.costs, state.best.passed)
        if not tried.latest.score(tried.optimal).is_better(own.score(tried.optimal), self._context.options.gap):
            return None
        return replace(state, best=tried.latest, optimal=tried.optimal, draw=max(state.draw, law_of(rival).region.draw))


def _first_state(context: Context, starts: Array, draw: int) -> FitState:
    context.evaluator.prefetch(draw)
    held_out = context.evaluator.monitor.run("held-out paths", partial(context.source, starts))
    lqr, optimal = context.trial(Controller(LoopLaw.lqr(context.source.problem)), held_out)
    state = FitState(
        phase=Phase.FIRST_ROUND,
        draw=draw,
        held_out=held_out,
        optimal=optimal,
        lqr=lqr,
        best=lqr,
        latest=lqr,
        counterexamples=held_out.take(slice(0)),
        near=starts[:0],
        trainer=None,
        random=dict(np.random.default_rng([context.options.seed, 2]).bit_generator.state),
        unsolved=int((~held_out.solved).sum()),
    )
    return counted(state, Order(starts))


def _from_stored(context: Context, stock: Stock, starts: Array, draw: int) -> FitState | None:
    """None if the store has nothing to train on."""
    evaluator = context.evaluator
    stored = evaluator.monitor.run("read the store", stock.read)
    # A fit that missed a verdict has stored paths from that verdict's starts.
    draws = range(draw, draw + _VERDICTS + 1)
    unseen = np.vstack([evaluator.starts(Use.VERDICT, evaluator.count, each) for each in draws])
    shares = share_out(stored, evaluator.starts, starts, unseen, only=stock.only)
    if not (len(shares.typical) and len(shares.held_out)):
        return None
    state = _first_state(context, shares.held_out, draw)
    if not state.held_out.inside.any():
        return None
    trainer = growth.new_trainer(context, shares.typical)()
    return replace(
        state,
        phase=Phase.STORED_ROUND,
        trainer=trainer.with_paths(shares.typical.take(slice(0)), shares.others, shares.whole_costs),
        held_out_draw=shares.held_out_draw,
        stored=len(shares.typical) + len(shares.others),
        paths=min(state.paths, len(starts)),
        used_starts=shares.used_starts,
    )


def check_size(problem: Problem) -> None:
    if len(problem.controls) > MOST_CONTROLS:
        raise InputError(
            f"controls: the closed-loop fit takes up to {MOST_CONTROLS}, and there are {len(problem.controls)}. "
            "Drive several actuators from one control, or use a box fit (--method auto)."
        )
    if len(problem.varying) > MOST_VARYING:
        raise InputError(
            f"[varying]: a fit takes up to {MOST_VARYING} parameters, and there are {len(problem.varying)}. "
            "Fix those that matter least, or make several depend on one."
        )
