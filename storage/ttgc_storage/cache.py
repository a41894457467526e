"""A sampler that looks in the store first."""

from __future__ import annotations

import math
import os
import threading
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import TYPE_CHECKING, Any

from ttgc.errors import InputError, SampleError
from ttgc.model.problem import Problem
from ttgc.runtime.arrays import Array
from ttgc.samplers.wrapped import problem_of
from ttgc.work.sampling import Sampler, Samples, Solver, fingerprint_of, row_keys
from ttgc.work.streaming import Chunked, Streaming
from ttgc_storage.claims import claimed
from ttgc_storage.collection import Collection, Distinct
from ttgc_storage.rows import PathRows, SampleRows
from ttgc_storage.segments import Shape, point_keys
from ttgc_storage.store import Store

if TYPE_CHECKING:
    from ttgc.evaluation.path_source import PathRequest

Location = str | os.PathLike[str]


def label_of(problem: Problem) -> dict[str, Any]:
    record = problem.to_record()
    return {"problem": problem.name, "states": record["states"], "parameters": record["parameters"]}


def description_of(sampler: Any) -> dict[str, Any]:
    if (problem := problem_of(sampler)) is None:
        return {}
    label, settings = label_of(problem), getattr(sampler, "settings", {})
    if "use" in settings:
        label |= {"controls": list(problem.controls), "varying": list(problem.varying)}
    return label | {"sampler": settings}


class CachedSampler(Streaming):
    """Solves only the points that no store holds, and stores them as they arrive.

    Args:
        store: a folder or an s3:// URL.
        read_from: other stores to look in. Nothing is written to them.
        name: what identifies a sampler of your own. Change it whenever the function changes.

    `solved` and `cached` count the points that were computed and that were read.
    """

    def __init__(
        self,
        sampler: Sampler | Solver,
        store: Location | Store,
        *,
        read_from: Sequence[Location | Store] = (),
        name: str = "",
    ) -> None:
        fingerprint = fingerprint_of(name) if name else getattr(sampler, "fingerprint", None)
        if fingerprint is None:
            raise InputError("a store needs a `name` for this sampler, to tell its samples from those of others.")
        others = [other if isinstance(other, Store) else Store(other) for other in read_from]
        self._store = store if isinstance(store, Store) else Store(store, create=True)
        self._stores = [self._store, *others]
        self._collections = [each.collection(fingerprint) for each in self._stores]
        self.sampler: Streaming = sampler if isinstance(sampler, Streaming) else Chunked(sampler)
        self._description: dict[str, Any] | None = description_of(sampler) or {"problem": name}
        self.rows = SampleRows()  # how the sampler's records are stored
        self.solved = self.cached = 0
        self._point_seconds = math.inf  # in the latest batch, without the time of storing it
        self._counting = threading.Lock()  # a fit may have two batches under way
        self.on_progress: Callable[[int], None] = lambda pending: None

    def stream(self, points: Array) -> Iterator[Any]:
        missing = yield from self._look_up(
            points[list({key: row for row, key in enumerate(row_keys(points))}.values())]
        )
        if not len(missing):
            self.on_progress(0)
            return
        with self._claim(points, len(missing)):
            self._collections[0].catch_up(self._point_seconds * len(missing))
            missing = yield from self._look_up(missing)
            yield from self._solve(missing)

    def _look_up(self, missing: Array) -> Generator[Any, None, Array]:
        """Returns the points that are still missing."""
        for collection in self._collections:
            keys = self.rows.keys(missing)
            if (stored := collection.shape.dimension) not in (0, keys.shape[1]):
                raise InputError(f"the stored points have {stored} coordinates, not {keys.shape[1]}.")
            found, values, gradients = collection.lookup(keys, self.rows.width(missing))
            with self._counting:
                self.cached += int(found.sum())
            yield self.rows.decode(Samples(keys, values, gradients).take(found))
            missing = missing[~found]
        return missing

    def _claim(self, points: Array, pending: int) -> AbstractContextManager[None]:
        def has_news() -> bool:
            self.on_progress(pending)
            return self._collections[0].catch_up()

        keys = point_keys(self.rows.keys(points))
        return claimed(self._store.folder, self._collections[0].fingerprint, keys, has_news)

    def _solve(self, missing: Array) -> Iterator[Any]:
        self.on_progress(pending := len(missing))
        seconds, began = 0.0, time.monotonic()
        try:
            for part in self.sampler.stream(missing) if pending else ():
                seconds += time.monotonic() - began
                self._keep(self.rows.encode(part))
                self.on_progress(pending := pending - len(part.points))
                self._point_seconds = seconds / max(len(missing) - pending, 1)
                yield part
                began = time.monotonic()
        except SampleError as error:
            if error.solved is not None:
                self._keep(error.solved)
            raise SampleError(f"{error} {self._collections[0].count():,} samples were kept in the store.") from None

    def count(self) -> int:
        """How many points the stores hold for a fit that reuses them, at least."""
        return max(collection.count() for collection in (*self._collections, *self._imported()))

    def scan(self) -> Iterator[Samples]:
        """Each of those points once, in parts. The sampler's own samples go before imported ones."""
        distinct = Distinct()
        return (distinct(part) for collection in (*self._collections, *self._imported()) for part in collection.scan())

    def _imported(self) -> list[Collection]:
        problem = problem_of(self.sampler)
        if problem is None or isinstance(self.rows, PathRows):
            return []
        return [collection for store in self._stores for collection in store.imported(problem.digest)]

    def everything(self, dimension: int) -> Samples:
        """All of `scan`, in an order that compaction does not change."""
        samples = Samples.join([Samples.empty(dimension), *self.scan()])
        self.cached = len(samples.values)
        return samples.take(point_keys(samples.points).argsort())

    def _keep(self, samples: Samples) -> None:
        if self._description is not None:
            if Shape.of(samples).holds_paths:
                self._store.admit_paths()
            self._store.describe(self._collections[0].fingerprint, self._description)
            self._description = None
        self._collections[0].add(samples)
        self._count(samples)

    def _count(self, samples: Samples) -> None:
        with self._counting:
            self.solved += len(samples.values)


class ReadingSampler(CachedSampler):
    """Looks in the stores, and writes to none."""

    def _claim(self, points: Array, pending: int) -> AbstractContextManager[None]:
        return nullcontext()

    def _keep(self, samples: Samples) -> None:
        self._count(samples)


def of_paths(cache: CachedSampler, request: PathRequest) -> CachedSampler:
    """The same cache, set to keep the paths of `request`."""
    cache.rows = PathRows(request.sampler.layout, request.guide_key)
    return cache
