"""A segment: one immutable Zarr array of rows [point | value | gradient], in one checksummed chunk.

Its attributes hold a 64-bit key per row, so that a reader can index a store without reading the samples.
"""

from __future__ import annotations

import base64
import hashlib
import json
import time
import uuid
from typing import Any

import google_crc32c
import numpy as np
from numpy.typing import NDArray

from ttgc.arrays import Array
from ttgc.sampling import Samples, coordinate_hashes
from ttgc_storage.errors import Damaged
from ttgc_storage.folders import METADATA

CHUNK = "c.0.0"
Keys = NDArray[np.uint64]
_MOST_BYTES = 8 * 2**20


def point_keys(points: Array) -> Keys:
    return np.asarray(coordinate_hashes(points).sum(axis=1, dtype=np.uint64))


def most_rows(dimension: int) -> int:
    return max(1, _MOST_BYTES // (8 * (2 * dimension + 1)))


def new_name() -> str:
    """Names sort by age."""
    return f"{time.time_ns():016x}-{uuid.uuid4().hex[:16]}"


def array_format() -> dict[str, Any]:
    """Keywords for a new array, which leave nothing about its bytes to the user's Zarr configuration."""
    from zarr.codecs import BytesCodec, Crc32cCodec

    return {
        "filters": None,
        "serializer": BytesCodec(endian="little"),
        "compressors": Crc32cCodec(),
        "config": {"write_empty_chunks": True, "order": "C"},
    }


def encode(samples: Samples, fingerprint: str) -> dict[str, bytes]:
    """The segment's files."""
    import zarr  # a run that finds every point in the store is spared this import

    rows, files = np.column_stack(samples), dict[str, Any]()
    array = zarr.create_array(
        files,
        shape=rows.shape,
        chunks=rows.shape,
        dtype="<f8",
        fill_value=np.nan,
        zarr_format=3,
        chunk_key_encoding={"name": "default", "separator": "."},
        attributes={"keys": base64.b64encode(point_keys(samples.points).astype("<u8").tobytes()).decode()},
        **array_format(),
    )
    array[:] = rows
    metadata = json.loads(files[METADATA].to_bytes())
    metadata["attributes"]["checksum"] = _checksum(metadata, fingerprint)
    return {CHUNK: files[CHUNK].to_bytes(), METADATA: json.dumps(metadata).encode()}


def _checksum(metadata: Any, fingerprint: str) -> str:
    """Covers the fingerprint too, so a segment copied to another problem's folder is refused."""
    covered = metadata | {"attributes": metadata["attributes"]["keys"]}
    return hashlib.sha256(json.dumps([fingerprint, covered], sort_keys=True).encode()).hexdigest()


def decode_keys(document: bytes | None, fingerprint: str) -> tuple[Keys, int]:
    """The keys of the rows, and the dimension."""
    if document is None:
        raise Damaged(f"{METADATA} is missing")
    try:
        metadata = json.loads(document)
        if metadata["attributes"]["checksum"] == _checksum(metadata, fingerprint):
            return np.frombuffer(base64.b64decode(metadata["attributes"]["keys"]), "<u8"), metadata["shape"][1] // 2
    except (ValueError, KeyError, TypeError):
        pass
    raise Damaged(f"{METADATA} fails its checksum")


def decode_rows(chunk: bytes | None, keys: Keys, dimension: int) -> Samples:
    """Zarr itself would read a missing chunk as the fill value, so the bytes are checked here."""
    if chunk is None:
        raise Damaged("the chunk is missing")
    if len(chunk) != 8 * len(keys) * (2 * dimension + 1) + 4:
        raise Damaged("the chunk has the wrong size")
    if google_crc32c.value(chunk) != 0x48674BC7:  # the CRC-32C of any bytes followed by their own CRC-32C
        raise Damaged("the chunk fails its checksum")
    rows = np.frombuffer(chunk, "<f8", count=len(chunk) // 8).reshape(len(keys), -1)
    if point_keys(rows[:1, :dimension])[0] != keys[0]:
        raise Damaged("the chunk belongs to another segment")
    return Samples(rows[:, :dimension], rows[:, dimension], rows[:, dimension + 1 :])
