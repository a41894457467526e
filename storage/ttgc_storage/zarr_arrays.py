"""Write a Zarr array as one checksummed chunk.

Zarr takes milliseconds to create an array, and a sweep's driver writes thousands. So it is asked once for each kind.
"""

import functools
import json
from typing import Any

import google_crc32c
import numpy as np

from ttgc_storage.folders import METADATA


def one_chunk(array: np.ndarray, separator: str, fill_value: Any = None) -> tuple[dict[str, Any], dict[str, bytes]]:
    """The array's metadata, and the file of its chunk, which an empty array lacks."""
    metadata = json.loads(_metadata(array.dtype.name, separator, fill_value))
    metadata["shape"] = list(array.shape)
    metadata["chunk_grid"]["configuration"]["chunk_shape"] = [max(size, 1) for size in array.shape]
    if not array.size:
        return metadata, {}
    data = array.astype(array.dtype.newbyteorder("<"), copy=False).tobytes()
    return metadata, {"c" + f"{separator}0" * array.ndim: data + google_crc32c.value(data).to_bytes(4, "little")}


@functools.cache
def _metadata(dtype: str, separator: str, fill_value: Any) -> bytes:
    """Nothing about the chunk's bytes is left to the user's Zarr configuration."""
    import zarr  # a run that finds every point in the store is spared this import
    from zarr.codecs import BytesCodec, Crc32cCodec

    files: dict[str, Any] = {}
    zarr.create_array(
        files,
        shape=(1,),
        dtype=dtype,
        fill_value=fill_value,
        zarr_format=3,
        chunk_key_encoding={"name": "default", "separator": separator},
        filters=None,
        serializer=BytesCodec(endian="little"),
        compressors=Crc32cCodec(),
    )
    return bytes(files[METADATA].to_bytes())
