"""The paths that earlier fits left in a store, shared out between training and holding out."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ttgc.evaluation.starts import Starts, Use
from ttgc.runtime.arrays import Array, Indices
from ttgc.samplers.paths.records import Paths
from ttgc.synthesis.loop.held_out import MOST_HELD_OUT, first_count
from ttgc.work.sampling import coordinate_hashes

_EARLIER_DRAWS = 2000  # that are searched; earlier releases drew the held-out starts with the fit's seed
_HELD_OUT_SHARE = 5  # one stored path in so many stands in for held-out starts that cannot be solved
_FEWEST_TYPICAL = 16
_LOW_COST = 0.25  # a quantile of the typical costs


class StoredPaths(NamedTuple):
    """Unguided paths mostly begin at random starts. Half of the guided ones begin on a controller's run."""

    paths: Paths
    is_guided: np.ndarray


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
    """`held_out` are the starts that a fit from nothing would hold out. No path from an `unseen` state is shared.

    The stored paths may fill most of the memory. So they are put in order where they lie, and the shares are views.
    """
    d, paths = starts.problem.dimension, stored.paths
    unguided = paths.starts[_cheapest(paths, ~stored.is_guided & ~_is_among(paths.starts[:, :d], unseen[:, :d]))]
    draw, found = _stored_held_out(unguided, starts)
    stand_ins = unguided[: min(len(unguided) // _HELD_OUT_SHARE, first_count(starts))]
    if only:
        held_out = found if len(found) >= len(stand_ins) else stand_ins
    elif len(found) >= len(held_out):
        held_out = found
    else:
        draw = 0
    unseen = np.vstack([unseen, held_out, starts(Use.HELD_OUT, MOST_HELD_OUT, draw)])
    rows = _cheapest(paths, ~_is_among(paths.starts[:, :d], unseen[:, :d]))
    pool = starts(Use.FITTED, len(rows) + 1, 0)
    used_starts = _leading(_is_among(pool[:, :d], paths.starts[rows, :d]))
    rows = rows[(paths.solved & (paths.costs > 0))[rows]]
    is_typical = _is_among(paths.starts[rows], unguided) & _is_like(paths.starts[rows], held_out)
    if is_typical.sum() < _FEWEST_TYPICAL:
        is_typical[:] = True
    _move_to_front(paths, np.r_[rows[is_typical], rows[~is_typical]])
    typical = paths.take(slice(is_typical.sum()))
    others = paths.take(slice(len(typical), len(rows)))
    # The store does not say which run a path began on. A small cost is taken for the remainder of a usual one.
    low_cost = np.quantile(typical.costs, _LOW_COST) if len(typical) else 0.0
    return Shares(held_out, draw, typical, others, np.maximum(others.costs, low_cost), used_starts)


def _stored_held_out(stored: Array, starts: Starts) -> tuple[int, Array]:
    """A draw of held-out starts for this domain, and as many of them as are among the stored starts."""
    known = set(_keys(stored).tolist())
    firsts = ((draw, starts(Use.HELD_OUT, 1, draw)) for draw in range(_EARLIER_DRAWS))
    draw = next((draw for draw, first in firsts if int(_keys(first)[0]) in known), 0)
    drawn = starts(Use.HELD_OUT, MOST_HELD_OUT, draw)
    return draw, drawn[: _leading(_is_among(drawn, stored))]


def _cheapest(paths: Paths, is_allowed: np.ndarray) -> Indices:
    """The row of one path for each start, in an order that does not depend on the store's."""
    keys = _keys(paths.starts)
    order = np.lexsort([paths.costs, keys])
    order = order[is_allowed[order]]
    return np.asarray(order[np.unique(keys[order], return_index=True)[1]])


def _move_to_front(paths: Paths, rows: Indices) -> None:
    for part in (paths.starts, paths.costs, *paths.table.swapaxes(0, 1)):
        part[: len(rows)] = part[rows]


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
