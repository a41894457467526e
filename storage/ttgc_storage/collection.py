"""The samples of one fingerprint. Writers need no lock: each adds segments of its own, and duplicates are harmless."""

from __future__ import annotations

import hashlib
import logging
import math
import threading
import time
from collections import OrderedDict
from collections.abc import Iterable, Iterator

import numpy as np

from ttgc.runtime.arrays import Array
from ttgc.work.sampling import Samples, row_keys
from ttgc_storage import segments
from ttgc_storage.errors import Damaged
from ttgc_storage.folders import METADATA, Folder
from ttgc_storage.index import Index
from ttgc_storage.segments import Keys, Shape

_CACHE_BYTES = 128 * 2**20
# A lookup lists the segments again after this many seconds, and spends at most this share of the time on that.
_FRESH, _LISTING_SHARE = 0.5, 0.01
_QUICK_LISTING, _SOLVE_SHARE = 0.05, 0.2  # before a solve, a listing may take these seconds and this share of it
_log = logging.getLogger("ttgc")


class Collection:
    """`keys` holds the sound segments seen so far, and `damage` the others, with what is wrong."""

    def __init__(self, folder: Folder, fingerprint: str, location: str) -> None:
        self._folder, self.fingerprint, self._location = folder, fingerprint, location
        self.prefix = f"{fingerprint}/segments"
        self.keys: dict[str, Keys] = {}
        self.damage: dict[str, str] = {}
        self.shape, self.warns = Shape(0, 0), True
        self._index, self._indexed, self._unindexed = Index(), list[str](), list[str]()
        self._index_is_stale = False
        self._cache, self._cached_bytes = OrderedDict[str, Samples](), 0
        self._lock, self._next_refresh, self._listing = threading.RLock(), 0.0, 0.0

    def refresh(self) -> None:
        """Catch up with other writers. A listing made during a compaction may miss both the old and the new."""
        with self._lock:
            for number in range(1000):
                began = time.monotonic()
                listed = self._folder.nodes(self.prefix)
                self._listing = time.monotonic() - began
                self._next_refresh = time.monotonic() + max(_FRESH, self._listing / _LISTING_SHARE)
                gone = self.keys.keys() - set(listed)
                for name in gone:
                    self._forget(name)
                new = [name for name in listed if name not in self.keys and name not in self.damage]
                opened = [self._open(name, document) for name, document in self._fetch(new, METADATA)]
                if number and not gone and all(opened):
                    break

    def catch_up(self, solve_seconds: float = math.inf) -> bool:
        """Refresh, unless the last listing is recent, and too slow for the solve that another may save.

        Returns whether there are new segments.
        """
        with self._lock:
            known = len(self.keys)
            if (
                self._listing < min(_QUICK_LISTING, _SOLVE_SHARE * solve_seconds)
                or time.monotonic() >= self._next_refresh
            ):
                self.refresh()
            return len(self.keys) > known

    def _fetch(self, names: list[str], file: str) -> Iterator[tuple[str, bytes | None]]:
        return zip(names, self._folder.read_many(f"{self.prefix}/{name}/{file}" for name in names))

    def _open(self, name: str, document: bytes | None) -> bool:
        """False if a compaction has removed the segment."""
        try:
            self._enter(name, *segments.decode_keys(document, self.fingerprint))
        except Damaged as fault:
            return self._is_damage(name, fault)
        return True

    def _enter(self, name: str, keys: Keys, shape: Shape) -> None:
        if name not in self.keys:
            self._unindexed.append(name)
        self.keys[name], self.shape = keys, shape

    def _forget(self, name: str) -> None:
        if self.keys.pop(name, None) is not None:
            self._index_is_stale = True

    def _is_damage(self, name: str, fault: Damaged) -> bool:
        self._forget(name)
        if not self._folder.has_node(f"{self.prefix}/{name}"):
            return False
        self.damage[name] = str(fault)
        if self.warns:
            _log.warning("%s/%s/%s is damaged: %s. Its samples are not used.", self._location, self.prefix, name, fault)
        return True

    def read(self, name: str) -> Samples | None:
        """None if the segment is damaged or gone."""
        return next(self.read_many([name]))[1]

    def read_many(self, names: Iterable[str]) -> Iterator[tuple[str, Samples | None]]:
        """Each segment with its samples, or None if it is damaged or gone."""
        for name, chunk in self._fetch(list(names), segments.CHUNK):
            yield name, self._decode(name, chunk)

    def _decode(self, name: str, chunk: bytes | None) -> Samples | None:
        with self._lock:
            if name not in self.keys:
                return None
            try:
                return segments.decode_rows(chunk, self.keys[name], self.shape)
            except Damaged as fault:
                self._is_damage(name, fault)
                return None

    def add(self, samples: Samples) -> None:
        """When this returns, the samples are safely stored."""
        shape = Shape.of(samples)
        for start in range(0, len(samples.values), step := shape.most_rows):
            part, name = samples.take(slice(start, start + step)), segments.new_name()
            self._folder.commit(f"{self.prefix}/{name}", segments.encode(part, self.fingerprint))
            with self._lock:
                self._enter(name, segments.point_keys(part.points), shape)

    def lookup(self, points: Array, width: int = 0) -> tuple[np.ndarray, Array, Array]:
        """Which points are stored, and their values and gradients; the other rows are NaN."""
        values, gradients = np.full(len(points), np.nan), np.full((len(points), width or points.shape[1]), np.nan)
        found, keys = np.zeros(len(points), dtype=bool), segments.point_keys(points)
        with self._lock:
            stale = time.monotonic() >= self._next_refresh
            while True:
                if stale:
                    self.refresh()
                wanted, stale = np.flatnonzero(~found), False
                numbers, rows = self._current_index().find(keys[wanted])
                needed = {self._indexed[number]: number for number in np.unique(numbers[numbers >= 0])}
                for name, samples in self._cached(needed):
                    if samples is None:
                        stale = True
                        continue
                    asked, held = wanted[numbers == needed[name]], samples.take(rows[numbers == needed[name]])
                    same = (held.points == points[asked]).all(axis=1)  # two points can share a key
                    asked = asked[same]
                    found[asked], values[asked], gradients[asked] = True, held.values[same], held.gradients[same]
                if not stale:
                    return found, values, gradients

    def _current_index(self) -> Index:
        if self._index_is_stale:
            self._index, self._indexed, self._unindexed = Index(), [], list(self.keys)
            self._index_is_stale = False
        for name in self._unindexed:
            self._index.add(self.keys[name], len(self._indexed))
            self._indexed.append(name)
        self._unindexed.clear()
        return self._index

    def _cached(self, names: Iterable[str]) -> Iterator[tuple[str, Samples | None]]:
        absent = []
        for name in names:
            if name in self._cache:
                self._cache.move_to_end(name)
                yield name, self._cache[name]
            else:
                absent.append(name)
        for name, samples in self.read_many(absent):
            if samples is not None:
                self._cache[name] = samples
                self._cached_bytes += len(samples.values) * self.shape.row_bytes
                while self._cached_bytes > _CACHE_BYTES:
                    self._cached_bytes -= len(self._cache.popitem(last=False)[1].values) * self.shape.row_bytes
            yield name, samples

    def scan(self) -> Iterator[Samples]:
        """Every sound sample once, in parts, even beside a compaction."""
        distinct, done = Distinct(), set[str]()
        while True:
            self.refresh()
            complete = True
            for name, samples in self.read_many([name for name in self.keys if name not in done]):
                done.add(name)
                if samples is None:
                    complete = False
                elif len((new := distinct(samples)).values):
                    yield new
            if complete:
                return

    def count(self) -> int:
        """The number of distinct points, from the keys alone."""
        with self._lock:
            self.refresh()
            return len(np.unique(np.concatenate([np.empty(0, np.uint64), *self.keys.values()])))

    def remove(self, name: str) -> None:
        self._folder.remove(f"{self.prefix}/{name}")


class Distinct:
    """Lets each point through once."""

    def __init__(self) -> None:
        self._seen: set[bytes] = set()

    def __call__(self, samples: Samples) -> Samples:
        rows = []
        for row, key in enumerate(row_keys(samples.points)):
            if (digest := hashlib.blake2b(key, digest_size=16).digest()) not in self._seen:
                self._seen.add(digest)
                rows.append(row)
        return samples.take(np.array(rows, dtype=int))
