"""Records as the rows [key | value | rest] of a collection."""

from typing import Any

import numpy as np

from ttgc.runtime.arrays import Array
from ttgc.samplers.paths.records import POINTS, Layout, Paths
from ttgc.work.sampling import Samples

_NO_PATH = -1.0  # in the place of the cost


class SampleRows:
    """A sample is stored as it is."""

    def keys(self, points: Array) -> Array:
        return points

    def width(self, points: Array) -> int:
        return int(points.shape[1])

    def encode(self, records: Any) -> Samples:
        return Samples(*records)

    def decode(self, rows: Samples) -> Any:
        return rows


class PathRows(SampleRows):
    """A path is stored as [start | its guide's key | cost | table]."""

    def __init__(self, layout: Layout, guide_key: int = 0) -> None:
        self._layout = layout
        self._guide_key = guide_key

    def keys(self, points: Array) -> Array:
        return np.column_stack([points, np.full(len(points), float(self._guide_key))])

    def width(self, points: Array) -> int:
        return POINTS * self._layout.width

    def encode(self, records: Paths) -> Samples:
        costs = np.where(records.solved, records.costs, _NO_PATH)
        return Samples(self.keys(records.starts), costs, records.table.reshape(len(costs), self.width(records.starts)))

    def decode(self, rows: Samples) -> Paths:
        costs = np.where(rows.values == _NO_PATH, np.inf, rows.values)
        return Paths(self._layout, rows.points[:, :-1], costs, rows.gradients.reshape(-1, POINTS, self._layout.width))
