"""Find rows by key, in a set that grows by many small additions."""

import numpy as np

from ttgc.runtime.arrays import Indices
from ttgc_storage.segments import Keys


class Index:
    """Sorted runs, each over twice as long as the next, so that adding N keys costs O(N log N) in all."""

    def __init__(self) -> None:
        self._runs: list[tuple[Keys, Indices]] = []

    def add(self, keys: Keys, segment: int) -> None:
        places: Indices = (segment << 32) + np.arange(len(keys), dtype=np.int64)
        while self._runs and len(self._runs[-1][0]) <= 2 * len(keys):
            older = self._runs.pop()
            keys, places = np.concatenate([older[0], keys]), np.concatenate([older[1], places])
        order = keys.argsort(kind="stable")
        self._runs.append((keys[order], places[order]))

    def find(self, keys: Keys) -> tuple[Indices, Indices]:
        """The segment and row at which each key was first added; the segment is -1 for an unknown key."""
        found = np.full(len(keys), -1, dtype=np.int64)
        for known, places in reversed(self._runs):
            at = np.minimum(known.searchsorted(keys), len(known) - 1)
            found = np.where(known[at] == keys, places[at], found)
        return found >> 32, found & 0xFFFFFFFF
