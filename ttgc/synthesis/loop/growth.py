"""How the trains take in a round's paths. Each way returns work that pickles, so that a worker can do it."""

from collections.abc import Callable
from functools import partial

from ttgc.samplers.paths.records import Paths
from ttgc.synthesis.loop.acquisition import Batch
from ttgc.synthesis.loop.context import Context
from ttgc.synthesis.loop.state import FitState
from ttgc.synthesis.loop.trainer import Trainer

_SELDOM = 0.01  # of the starts


def new_trainer(context: Context, first: Paths) -> Callable[[], Trainer]:
    options = context.options
    trials = context.evaluator.starts.trials
    return partial(Trainer.start, context.source.problem, first, options.seed, options.max_rank, trials)


def from_lqr(context: Context, _: FitState, batch: Batch) -> Callable[[], Trainer]:
    return new_trainer(context, batch.fresh)


def while_underfitted(context: Context, state: FitState, batch: Batch) -> Callable[[], Trainer]:
    """A train that has had no round yet keeps its size. So does a cheap one that seldom fails: it lacks paths."""
    assert state.trainer
    score = state.latest.score(state.optimal)
    is_large_enough = score.is_cheap(context.options.gap / 2) and score.failures.lost <= _SELDOM
    return partial(_extended, state.trainer, state.held_out if state.rounds and not is_large_enough else None, batch)


def _extended(trainer: Trainer, held_out: Paths | None, batch: Batch) -> Trainer:
    grown = trainer if held_out is None else trainer.grown(held_out)
    return grown.with_paths(batch.fresh, batch.beside, batch.whole_costs)
