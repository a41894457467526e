"""The paths that earlier fits left in a store, shared out between training and holding out."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ttgc.evaluation.starts import Starts, Use
from ttgc.runtime.arrays import Array
from ttgc.samplers.paths.records import Paths
from ttgc.synthesis.loop.held_out import MOST_HELD_OUT, first_count
from ttgc.work.sampling import coordinate_hashes

_EARLIER_DRAWS = 2000  # that are searched; earlier releases drew the held-out starts with the fit's seed
_HELD_OUT_SHARE = 5  # one stored path in so many stands in for held-out starts that cannot be solved
_FEWEST_TYPICAL = 16
_LOW_COST = 0.25  # a quantile of the typical costs


class StoredPaths(NamedTuple):
    """Unguided paths mostly begin at random starts. Half of the guided ones begin on a controller's run."""

    unguided: Paths
    guided: Paths


class Stock(NamedTuple):
    """What a store holds for a problem, where the user asks to reuse it. With `only`, no more may be solved."""

    paths: int
    samples: int
    only: bool
    read: Callable[[], StoredPaths]


class Shares(NamedTuple):
    """`typical` paths set the units and the region. The `others` serve starts with the `whole_costs`."""

    held_out: Array  # starts
    held_out_draw: int
    typical: Paths
    others: Paths
    whole_costs: Array
    used_starts: int  # of the user's own


def share_out(stored: StoredPaths, starts: Starts, held_out: Array, unseen: Array, *, only: bool) -> Shares:
    """`held_out` are the starts that a fit from nothing would hold out. No path from an `unseen` state is shared."""
    d = starts.problem.dimension
    unguided = _without(_cheapest(stored.unguided), unseen, d)
    draw, found = _stored_held_out(unguided, starts)
    stand_ins = unguided.starts[: min(len(unguided) // _HELD_OUT_SHARE, first_count(starts))]
    if only:
        held_out = found if len(found) >= len(stand_ins) else stand_ins
    elif len(found) >= len(held_out):
        held_out = found
    else:
        draw = 0
    unseen = np.vstack([unseen, held_out, starts(Use.HELD_OUT, MOST_HELD_OUT, draw)])
    paths = _without(_cheapest(Paths.join(stored)), unseen, d)
    pool = starts(Use.FITTED, len(paths) + 1, 0)
    used_starts = _leading(_is_among(pool[:, :d], paths.starts[:, :d]))
    paths = paths.take(paths.solved & (paths.costs > 0))
    is_typical = _is_among(paths.starts, unguided.starts) & _is_like(paths.starts, held_out)
    if is_typical.sum() < _FEWEST_TYPICAL:
        is_typical[:] = True
    typical = paths.take(is_typical)
    others = paths.take(~is_typical)
    # The store does not say which run a path began on. A small cost is taken for the remainder of a usual one.
    low_cost = np.quantile(typical.costs, _LOW_COST) if len(typical) else 0.0
    return Shares(held_out, draw, typical, others, np.maximum(others.costs, low_cost), used_starts)


def _stored_held_out(unguided: Paths, starts: Starts) -> tuple[int, Array]:
    """A draw of held-out starts for this domain, and as many of them as have their paths in the store."""
    known = set(_keys(unguided.starts).tolist())
    firsts = ((draw, starts(Use.HELD_OUT, 1, draw)) for draw in range(_EARLIER_DRAWS))
    draw = next((draw for draw, first in firsts if int(_keys(first)[0]) in known), 0)
    drawn = starts(Use.HELD_OUT, MOST_HELD_OUT, draw)
    return draw, drawn[: _leading(_is_among(drawn, unguided.starts))]


def _cheapest(paths: Paths) -> Paths:
    """One for each start, in an order that does not depend on the store's."""
    keys = _keys(paths.starts)
    order = np.lexsort([paths.costs, keys])
    return paths.take(order[np.unique(keys[order], return_index=True)[1]])


def _without(paths: Paths, starts: Array, d: int) -> Paths:
    return paths.take(~_is_among(paths.starts[:, :d], starts[:, :d]))


def _is_like(rows: Array, sample: Array) -> np.ndarray:
    """Not far outside the sample's box, as the starts of a fit on a larger domain may be."""
    if not len(sample):
        return np.ones(len(rows), dtype=bool)
    room = np.ptp(sample, axis=0) / 10
    return np.asarray(((rows >= sample.min(axis=0) - room) & (rows <= sample.max(axis=0) + room)).all(axis=1))


def _keys(rows: Array) -> np.ndarray:
    return np.asarray(coordinate_hashes(rows).sum(axis=1, dtype=np.uint64))


def _is_among(rows: Array, others: Array) -> np.ndarray:
    return np.isin(_keys(rows), _keys(others))


def _leading(flags: np.ndarray) -> int:
    return int(np.cumprod(flags).sum())
