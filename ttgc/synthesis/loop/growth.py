"""How the trains take in a round's paths. Each way returns work that pickles, so that a worker can do it."""

from collections.abc import Callable
from functools import partial

from ttgc.samplers.paths.records import Paths
from ttgc.synthesis.loop.acquisition import Batch, is_cheap_already
from ttgc.synthesis.loop.context import Context
from ttgc.synthesis.loop.state import FitState
from ttgc.synthesis.loop.trainer import Trainer


def new_trainer(context: Context, first: Paths) -> Callable[[], Trainer]:
    options = context.options
    trials = context.evaluator.starts.trials
    return partial(Trainer.start, context.source.problem, first, options.seed, options.max_rank, trials)


def from_lqr(context: Context, _: FitState, batch: Batch) -> Callable[[], Trainer]:
    return new_trainer(context, batch.fresh)


def while_underfitted(context: Context, state: FitState, batch: Batch) -> Callable[[], Trainer]:
    """A train that has had no round yet keeps its size."""
    assert state.trainer
    may_grow = state.rounds and not is_cheap_already(context, state)
    return partial(_extended, state.trainer, state.held_out if may_grow else None, batch)


def _extended(trainer: Trainer, held_out: Paths | None, batch: Batch) -> Trainer:
    grown = trainer if held_out is None else trainer.grown(held_out)
    return grown.with_paths(batch.fresh, batch.beside, batch.whole_costs)
