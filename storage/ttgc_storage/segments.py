"""A segment: one immutable Zarr array of rows [point | value | gradient], in one checksummed chunk.

Its attributes hold a 64-bit key per row, so that a reader can index a store without reading the samples. In a
segment of paths the last part is wider than a gradient, and the attribute `coordinates` gives the width of the first.
"""

from __future__ import annotations

import base64
import hashlib
import json
import time
import uuid
from typing import Any, NamedTuple

import google_crc32c
import numpy as np
from numpy.typing import NDArray

from ttgc.runtime.arrays import Array
from ttgc.work.sampling import Samples, coordinate_hashes
from ttgc_storage.errors import Damaged
from ttgc_storage.folders import METADATA
from ttgc_storage.zarr_arrays import one_chunk

CHUNK = "c.0.0"
Keys = NDArray[np.uint64]
_MOST_BYTES = 8 * 2**20


def point_keys(points: Array) -> Keys:
    return np.asarray(coordinate_hashes(points).sum(axis=1, dtype=np.uint64))


class Shape(NamedTuple):
    """The widths of a row's first and last parts."""

    dimension: int
    width: int

    @staticmethod
    def of(samples: Samples) -> Shape:
        return Shape(samples.points.shape[1], samples.gradients.shape[1])

    @property
    def holds_paths(self) -> bool:
        return self.width != self.dimension

    @property
    def row_bytes(self) -> int:
        return 8 * (self.dimension + 1 + self.width)

    @property
    def most_rows(self) -> int:
        return max(1, _MOST_BYTES // self.row_bytes)


def new_name() -> str:
    """Names sort by age."""
    return f"{time.time_ns():016x}-{uuid.uuid4().hex[:16]}"


def encode(samples: Samples, fingerprint: str) -> dict[str, bytes]:
    """The segment's files."""
    metadata, chunks = one_chunk(np.column_stack(samples).astype(float, copy=False), ".", fill_value=np.nan)
    metadata["attributes"] = {"keys": base64.b64encode(point_keys(samples.points).astype("<u8").tobytes()).decode()}
    if (shape := Shape.of(samples)).holds_paths:
        metadata["attributes"]["coordinates"] = shape.dimension
    metadata["attributes"]["checksum"] = _checksum(metadata, fingerprint)
    return chunks | {METADATA: json.dumps(metadata).encode()}


def _checksum(metadata: Any, fingerprint: str) -> str:
    """Covers the fingerprint too, so a segment copied to another problem's folder is refused."""
    own = metadata["attributes"]
    covered = metadata | {"attributes": [own["keys"], own["coordinates"]] if "coordinates" in own else own["keys"]}
    return hashlib.sha256(json.dumps([fingerprint, covered], sort_keys=True).encode()).hexdigest()


def decode_keys(document: bytes | None, fingerprint: str) -> tuple[Keys, Shape]:
    if document is None:
        raise Damaged(f"{METADATA} is missing")
    try:
        metadata = json.loads(document)
        if metadata["attributes"]["checksum"] == _checksum(metadata, fingerprint):
            keys, columns = base64.b64decode(metadata["attributes"]["keys"]), metadata["shape"][1]
            dimension = metadata["attributes"].get("coordinates", columns // 2)
            return np.frombuffer(keys, "<u8"), Shape(dimension, columns - dimension - 1)
    except (ValueError, KeyError, TypeError):
        pass
    raise Damaged(f"{METADATA} fails its checksum")


def decode_rows(chunk: bytes | None, keys: Keys, shape: Shape) -> Samples:
    """Zarr itself would read a missing chunk as the fill value, so the bytes are checked here."""
    if chunk is None:
        raise Damaged("the chunk is missing")
    if len(chunk) != len(keys) * shape.row_bytes + 4:
        raise Damaged("the chunk has the wrong size")
    if google_crc32c.value(chunk) != 0x48674BC7:  # the CRC-32C of any bytes followed by their own CRC-32C
        raise Damaged("the chunk fails its checksum")
    rows, dimension = np.frombuffer(chunk, "<f8", count=len(chunk) // 8).reshape(len(keys), -1), shape.dimension
    if point_keys(rows[:1, :dimension])[0] != keys[0]:
        raise Damaged("the chunk belongs to another segment")
    return Samples(rows[:, :dimension], rows[:, dimension], rows[:, dimension + 1 :])
