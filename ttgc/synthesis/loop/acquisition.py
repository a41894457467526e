"""Where a round's new paths come from."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from ttgc.control.controller import Controller
from ttgc.evaluation.starts import Use
from ttgc.runtime.arrays import Array
from ttgc.samplers.paths.records import Paths
from ttgc.synthesis.loop.context import Context
from ttgc.synthesis.loop.held_out import first_count
from ttgc.synthesis.loop.state import FitState, Order, generator
from ttgc.synthesis.loop.visits import states_on_runs

MOST_COUNTEREXAMPLES = 48  # that get a path in one screening
_GROWTH = 1.35  # of the new paths from round to round
_RETRAINED = 3  # a round on stored paths trains as long as if one in so many of them were new


class Batch(NamedTuple):
    """Paths from fresh starts, and from states `beside` the paths, which serve starts with the `whole_costs`."""

    fresh: Paths
    beside: Paths
    whole_costs: Array
    effort: int  # the training is as long as for so many new paths


def first_paths(context: Context, state: FitState) -> tuple[FitState, Batch | None]:
    """None if they leave nothing to learn from, or nothing to judge by."""
    state, paths = context.evaluator.monitor.run("paths 1", partial(context.collect, state))
    is_useful = (paths.solved & (paths.costs > 0)).any() and state.held_out.inside.any()
    return state, Batch(paths, paths.take(slice(0)), paths.costs[:0], state.batch) if is_useful else None


def counterexamples_alone(_: Context, state: FitState) -> tuple[FitState, Batch]:
    """The trainer has had the stored paths from the beginning."""
    paths = state.counterexamples
    return state, Batch(paths.take(slice(0)), paths, paths.costs, state.stored // _RETRAINED)


def where_worst(context: Context, state: FitState) -> tuple[FitState, Batch]:
    """Half from fresh starts and those that the screening picked, and half from states on the controller's runs."""
    # Only a path shows that a lost start is reachable, so the screening after this round needs some.
    spare = max(context.left(state) - MOST_COUNTEREXAMPLES, context.left(state) // 2, 2)
    state = replace(state, batch=min(next_size(context, state), spare))
    return context.evaluator.monitor.run(f"paths {len(state.rounds) + 1}", partial(_solve_batch, context, state))


def where_worst_and_ahead(context: Context, state: FitState) -> tuple[FitState, Batch]:
    """If this round is unlikely to be the last, workers solve the next one's fresh starts during the training."""
    state, batch = where_worst(context, state)
    if state.latest.score(state.optimal).is_far(context.options.gap) and context.left(state) > 2 * state.batch:
        state = _order_fresh(context, state, next_size(context, state) // 2, len(state.rounds) + 1)
    return state, batch


def is_cheap_already(context: Context, state: FitState) -> bool:
    """Then only rare starts keep the fit going, and those need neither larger batches nor a larger train."""
    return state.latest.score(state.optimal).is_cheap(context.options.gap / 2)


def next_size(context: Context, state: FitState) -> int:
    """Batches that top up stored paths begin small, and double."""
    if is_cheap_already(context, state) and not state.stored:
        return state.batch
    is_top_up = state.stored and state.batch < first_count(context.evaluator.starts)
    return int((2 if is_top_up else _GROWTH) * state.batch)


def _solve_batch(context: Context, state: FitState) -> tuple[FitState, Batch]:
    guide = state.latest.controller
    half = state.batch // 2
    if not state.ordered:
        state = _order_fresh(context, state, max(half - len(state.near), state.batch // 6), len(state.rounds))
    state, fresh = context.collect(state)
    state, near = context.solve(state, Order(state.near[: min(half, context.left(state) // 2)], guide))
    paths = Paths.join([fresh, state.counterexamples, near])
    paths = paths.take(paths.solved)
    count = min(state.batch - half, context.left(state))
    starts, whole_costs, random = context.evaluator.labour.do(partial(_visits, guide, paths, count, state.random))
    state, visited = context.solve(replace(state, random=random), Order(starts, guide))
    return state, Batch(paths, visited, whole_costs, state.batch)


def _order_fresh(context: Context, state: FitState, count: int, number: int) -> FitState:
    """For the round after round `number`."""
    stream = state.stored + number  # an earlier fit with this seed has used the first ones
    starts = context.evaluator.starts(Use.FITTED, count, context.options.seed, stream, used=state.used_starts)
    return context.order(state, Order(starts, state.latest.controller))


def _visits(guide: Controller, paths: Paths, count: int, before: dict[str, Any]) -> tuple[Array, Array, dict[str, Any]]:
    """Also returns the state of the generator afterwards."""
    random = generator(before)
    return *states_on_runs(guide, paths, count, random), dict(random.bit_generator.state)
