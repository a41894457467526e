"""First guesses for optimal paths, from the stored ones of the same plant with other numbers."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ttgc.evaluation.path_source import PathRequest
from ttgc.runtime.arrays import Array
from ttgc.samplers.paths.hints import hints_from
from ttgc.samplers.paths.records import Paths
from ttgc.work.sampling import Samples
from ttgc.work.streaming import Streaming
from ttgc_storage.cache import description_of
from ttgc_storage.collection import Collection
from ttgc_storage.rows import PathRows
from ttgc_storage.store import Store

_SAME = ("problem", "states", "controls", "varying", "sampler")
_FARTHEST = 0.25  # the largest relative change of a parameter at which a path is still a guide
_MOST_BYTES = 200e6  # of a neighbour's paths that are searched for the nearest starts
_log = logging.getLogger("ttgc")


class Hinted(Streaming):
    """Hands `sampler` each row with a hint behind it. That is no part of the row's key, so a rerun finds the row."""

    def __init__(self, sampler: Streaming, request: PathRequest, stores: Sequence[Store]) -> None:
        self.sampler: Streaming = sampler
        self._request = request
        self._stores = stores
        self._rows = PathRows(request.sampler.layout)

    def stream(self, points: Array) -> Iterator[Paths]:
        rows = points if self._neighbour is None else self._with_hints(self._neighbour, points)
        return self.sampler.stream(rows)

    @cached_property
    def _neighbour(self) -> Collection | None:
        own, found = description_of(self._request), list[tuple[float, Collection]]()
        for store in self._stores:
            for fingerprint in set(store.fingerprints()) - {self._request.fingerprint}:
                label = store.label(fingerprint)
                if all(label.get(key) == own[key] for key in _SAME):
                    found.append(
                        (_distance(own["parameters"], label.get("parameters") or {}), store.collection(fingerprint))
                    )
        for _, collection in sorted(
            (each for each in found if each[0] <= _FARTHEST), key=lambda each: (each[0], each[1].fingerprint)
        ):
            if collection.count():
                return collection
        return None

    def _with_hints(self, neighbour: Collection, points: Array) -> Array:
        """Fits with one seed and domain have the same starts. For any other, the nearest one stands in."""
        if neighbour.shape.width != self._rows.width(points):
            return points
        keys = self._rows.keys(points)
        found, values, tables = neighbour.lookup(keys, neighbour.shape.width)
        problem, seen = self._request.sampler.problem, 0
        widths, least = problem.upper - problem.lower, np.where(found, 0.0, np.inf)
        for part in neighbour.scan() if not found.all() else ():
            own, theirs = (rows[:, : problem.dimension] / widths for rows in (points, part.points))
            distances = (own**2).sum(axis=1)[:, None] - 2 * own @ theirs.T + (theirs**2).sum(axis=1)
            nearest, closer = distances.argmin(axis=1), distances.min(axis=1) < least
            values[closer], tables[closer] = part.values[nearest[closer]], part.gradients[nearest[closer]]
            least = np.minimum(least, distances.min(axis=1))
            if (seen := seen + part.gradients.nbytes) > _MOST_BYTES:
                break
        if np.isinf(least).any():  # its segments are damaged
            return points
        _log.debug("Taking first guesses from the paths %s.", neighbour.fingerprint[:12])
        return np.hstack([points, hints_from(self._rows.decode(Samples(keys, values, tables)))])


def _distance(own: Mapping[str, Any], theirs: Mapping[str, Any]) -> float:
    """The largest relative change of a parameter."""

    def change(a: Any, b: Any) -> float:
        if isinstance(a, int | float) and isinstance(b, int | float):
            return abs(a - b) / (max(abs(a), abs(b)) or 1)
        return 0.0 if a == b else np.inf

    return max((change(own.get(name), theirs.get(name)) for name in {*own, *theirs}), default=0.0)
