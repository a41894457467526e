import json

import numpy as np
import pytest
import zarr
from zarr.codecs import BytesCodec, Crc32cCodec

from ttgc_storage.zarr_arrays import one_chunk


@pytest.mark.parametrize("separator", [".", "/"])
@pytest.mark.parametrize("dtype", ["<f8", ">f8", "<f4", "<u4", "<i8", "?"])
@pytest.mark.parametrize("shape", [(), (0, 3), (5,), (2, 3, 4)])
def test_the_files_are_those_that_zarr_writes(separator, dtype, shape):
    array = np.random.default_rng(0).uniform(0, 9, shape).astype(dtype, order="F") if shape else np.array(3, dtype)
    files = {}
    theirs = zarr.create_array(
        files,
        shape=shape,
        chunks=tuple(max(size, 1) for size in shape),
        dtype=array.dtype.name,
        chunk_key_encoding={"name": "default", "separator": separator},
        serializer=BytesCodec(endian="little"),
        compressors=Crc32cCodec(),
    )
    theirs[...] = array
    metadata, chunks = one_chunk(array, separator)
    assert metadata == json.loads(files.pop("zarr.json").to_bytes())
    assert chunks == {key: data.to_bytes() for key, data in files.items()}
