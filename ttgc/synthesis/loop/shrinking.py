"""The smallest train of the control that is as good as the large one: small trains are tried in turn, on its data."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np

from ttgc.control.controller import Controller, law_of
from ttgc.control.loop_law import LoopLaw
from ttgc.evaluation.verdict import Failures
from ttgc.fit.search import StopReason
from ttgc.synthesis.loop.context import Context
from ttgc.synthesis.loop.filter_design import gated
from ttgc.synthesis.loop.first_form import Size
from ttgc.synthesis.loop.scores import Score, Trial
from ttgc.synthesis.loop.screening import Search, loses_no_start
from ttgc.synthesis.loop.state import FitState
from ttgc.synthesis.loop.trainer import Trainer
from ttgc.tt.gain import GainTrain

# Each grows from the one before. Vector code takes four coordinates at a time, and ranks of 2 and 4 in whole vectors.
_LADDER = Size(4, 7, 2), Size(8, 11, 2), Size(8, 11, 4), Size(12, 11, 4), Size(16, 11, 8)
# Where the states are so few that the large train has fine splines, those gain more than rank.
_FINE_LADDER = Size(4, 7, 2), Size(8, 19, 2), Size(12, 19, 2), Size(12, 35, 4), Size(16, 35, 8)
_FINE = 19  # splines
_STAND_IN_CORES, _STAND_IN_RANK = 12, 4  # a smaller one would save less time than it costs the filter
_CHANCES = 3  # rounds in which a stand-in may lose a start, before the large train has to do
_FIRST_TRIES = 2  # so many are tried before any large train
_SLACK = 0.15  # of the gap. A fifth is allowed, and the rest is for the held-out starts' being a sample
_FAR = 5.0  # times the gap that would do; the next size does not gain this much, unless its splines are far finer
_MORE_DATA = 2.0  # nor does a first try gain this much from the later paths
_HOPELESS = 20.0  # times the gap; after such a first try, not even finer splines are nearly optimal
_PERFECT = Score(Failures(), np.zeros(1))


def shrunk(search: Search, context: Context, state: FitState) -> FitState:
    """For a fit that has met its gap. After a missed verdict it keeps the large train."""
    is_large = not (state.is_lqr_best or state.best.is_small)
    has_met_gap = state.reason == StopReason.CONVERGED and state.best.score(state.optimal).meets(context.options.gap)
    if not has_met_gap or not is_large or state.misses:
        return state
    return context.evaluator.monitor.run("smaller trains", partial(_smallest, search, context, state))


def _smallest(search: Search, context: Context, state: FitState) -> FitState:
    assert state.trainer
    law = cast("LoopLaw", law_of(state.best.controller))
    sizes = _sizes_below(Size.of(law.control))
    for _, _, small in _tries(context, state, state.trainer, law, sizes, state.best.score(state.optimal)):
        if small and loses_no_start(context, state, search, small.controller):
            return replace(state, best=small)
    return state


def nearly_optimal(context: Context, state: FitState, trainer: Trainer) -> tuple[FitState, Controller | None]:
    """A small train that no large one could beat by the slack, so that none need be trained."""
    sizes = _sizes_below(Size.of(trainer.train))[:_FIRST_TRIES]
    law = context.evaluator.labour.do(trainer.law)
    for train, gap, small in _tries(context, state, trainer, law, sizes, _PERFECT):
        if small:
            return state, small.controller
        state = replace(state, first_tries=(*state.first_tries, (train, gap)))
        if gap > _HOPELESS * context.options.gap:
            break
    return state, None


def stand_in(context: Context, state: FitState, law: LoopLaw) -> Controller:
    """Between limits the screening is most of the work, so a small train takes the large one's place before it."""
    assert state.trainer
    size = Size(_STAND_IN_CORES, law.control.splines, _STAND_IN_RANK)
    lost_rounds = sum(each.settled < 1 and each.rank <= size.rank for each in state.rounds)
    if law.control.rank <= size.rank or lost_rounds >= _CHANCES:
        return Controller(law)
    tried = context.tried(state, Controller(law))
    large = tried.latest.score(tried.optimal)
    _, trial, score = _tried(context, tried, state.trainer, law, size, None)
    is_as_good = score.is_within(large, _SLACK * context.options.gap) and score.unsettled <= large.unsettled
    return trial.controller if is_as_good else tried.latest.controller


def _sizes_below(large: Size) -> list[Size]:
    ladder = _FINE_LADDER if large.splines >= _FINE else _LADDER
    sizes = (Size(size.cores, min(size.splines, large.splines), min(size.rank, large.rank)) for size in ladder)
    return [size for size in sizes if size.numbers < large.numbers]


def _tries(
    context: Context, state: FitState, trainer: Trainer, law: LoopLaw, sizes: list[Size], large: Score
) -> Iterator[tuple[GainTrain, float, Trial | None]]:
    """Each train and its gap in place of the control of `law`, and its trial if it is as good as the `large` one."""
    gap = context.options.gap
    enough = large.within(0.9) + _SLACK * gap
    hopeless = {Size.of(train): (train, own) for train, own in state.first_tries if own > _MORE_DATA * enough}
    train, own = None, 0.0
    for size in sizes:
        if train and own > _FAR * enough and size.splines < 2 * train.splines:
            own = 0.0
            continue
        if size in hopeless:
            train, own = hopeless[size]
            continue
        train, trial, score = _tried(context, state, trainer, law, size, train)
        own = score.within(0.9)
        is_as_good = score.meets(gap) and score.is_within(large, _SLACK * gap)
        yield train, own, trial._replace(is_small=True) if is_as_good else None


def _tried(
    context: Context, state: FitState, trainer: Trainer, law: LoopLaw, size: Size, smaller: GainTrain | None
) -> tuple[GainTrain, Trial, Score]:
    labour = context.evaluator.labour
    report = partial(context.evaluator.monitor.advance, rank=size.rank)
    train = labour.do_reporting(partial(trainer.small_train, size, smaller), report)
    control = replace(trainer.units.control_from(train), base=law.control.base)
    small = labour.do(partial(gated, replace(law, control=control)))
    trial, least = context.trial(Controller(small), state.held_out)
    return train, trial, trial.score(np.minimum(state.optimal, least))
