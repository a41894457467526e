"""Samples as a Zarr data set with named dimensions, as xarray reads and writes them."""

import shutil
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ttgc.errors import InputError
from ttgc_storage.folders import METADATA, LocalFolder, local_path, reporting, temporary_beside
from ttgc_storage.store import attributes_of

FORMAT = "ttgc-data-set"
# For each array of an NPZ file: its variable, and the dimension that it has beside `sample`.
VARIABLES = {
    "points": ("x", "state"), "values": ("V", None), "gradients": ("gradient", "state"), "controls": ("u", "control"),
    "paths": ("path", None), "times": ("time", None), "parameters": ("p", "parameter"), "inside": ("inside", None),
}  # fmt: skip
_CHUNK_NUMBERS = 2**17
Table = Mapping[str, np.ndarray]  # arrays by their names in an NPZ file, with one row for each sample


def save_data_set(
    path: Path, label: Mapping[str, Any], coordinates: Mapping[str, Sequence[str]], tables: Iterable[Table]
) -> None:
    """`coordinates` has the names along each dimension. A variable over a dimension without any is left out."""
    import zarr

    coordinates = {dimension: names for dimension, names in coordinates.items() if names}
    with _replacing(local_path(path).resolve()) as folder, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata")  # it is not yet in the standard, but xarray wants it
        group = zarr.create_group(folder, zarr_format=3, attributes={**label, "format": FORMAT, "version": 1})
        for axis, names in coordinates.items():
            group.create_array(axis, shape=len(names), dtype=str, dimension_names=[axis])[:] = np.array(names)
        arrays: dict[str, Any] = {}
        for table in tables:
            for key, rows in table.items():
                name, dimension = VARIABLES[key]
                if dimension is None or dimension in coordinates:
                    arrays[name] = arrays[name] if name in arrays else _growing(group, name, dimension, rows)
                    arrays[name].append(rows)
        zarr.consolidate_metadata(folder)


def _growing(group: Any, name: str, dimension: str | None, like: np.ndarray) -> Any:
    """An array without rows. A chunk that gets lost reads as NaN."""
    row = like.shape[1:]
    return group.create_array(
        name,
        shape=(0, *row),
        chunks=(max(1, _CHUNK_NUMBERS // int(np.prod(row))), *row),
        dtype=like.dtype,
        fill_value=np.nan if like.dtype.kind == "f" else 0,
        dimension_names=["sample", dimension] if dimension else ["sample"],
    )


@contextmanager
def _replacing(path: Path) -> Iterator[Path]:
    """A folder that takes the place of an earlier export once it is complete."""
    parent, temporary = LocalFolder(path.parent), temporary_beside(path)
    with reporting("write", path):
        is_free = not path.exists() or (path.is_dir() and not any(path.iterdir()))
        if not is_free and not (path.is_dir() and _is_export(parent.read(f"{path.name}/{METADATA}"))):
            raise InputError(f"{path} exists, and is not an earlier export. Choose another name.")
        try:
            yield temporary
            parent.remove(path.name)
            temporary.rename(path)
        finally:
            shutil.rmtree(temporary, ignore_errors=True)


def _is_export(document: bytes | None) -> bool:
    return (attributes_of(document) or {}).get("format") == FORMAT


def load_data_set(path: Path) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
    """The arrays by their names in an NPZ file, with `states` if they are named; and the label."""
    import zarr

    try:
        group = zarr.open_group(path, mode="r", use_consolidated=False)
        stored = dict(group.arrays())
        arrays = {key: _by_sample(stored[name]) for key, (name, _) in VARIABLES.items() if name in stored}
        return arrays | ({"states": np.asarray(stored["state"][:])} if "state" in stored else {}), dict(group.attrs)
    except Exception as error:  # a damaged file can raise anything
        raise InputError("it is not a Zarr data set, or it is damaged.") from error


def _by_sample(array: Any) -> np.ndarray:
    dimensions = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS") or [None]
    return np.asarray(array[...]).T if dimensions[0] == "state" else np.asarray(array[...])
