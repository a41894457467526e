"""Samples from files. Each source gets a collection of its own, which no sampler has the fingerprint of."""

import logging
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ttgc.errors import InputError, located
from ttgc.fit.scattered import checked_samples
from ttgc.model.problem import Problem
from ttgc.reading.columns import listed
from ttgc.reading.points import read_points_and_parameters
from ttgc.work.sampling import Samples, describe_point, fingerprint_of
from ttgc_storage.cache import label_of
from ttgc_storage.collection import Distinct
from ttgc_storage.data_sets import VARIABLES, load_data_set
from ttgc_storage.exports import format_of
from ttgc_storage.store import FORMAT, Store
from ttgc_storage.tables import sample_columns, unused_name

_HOLDS_PATHS = "it holds whole paths, and only single samples can be imported. `ttgc store merge` copies paths."
_log = logging.getLogger("ttgc")


def read_samples(path: Path, problem: Problem) -> Samples:
    """From a CSV, NPZ or Zarr file as `export` writes them. The columns come in the order of the problem's states."""
    if problem.affine.obstacle:
        raise InputError(
            f"{problem.affine.obstacle}, so this problem needs whole paths, and cannot use single samples."
        )
    suffix = format_of(path)
    if not path.exists():
        raise InputError(f"{path}: there is no such file.")
    if suffix == ".csv":
        return _read_csv(path, problem.states)
    with located(path):
        if suffix == ".npz":
            return _from_arrays(_load_npz(path), Samples._fields, problem.states)
        arrays, label = load_data_set(path)
        if label.get("format") == FORMAT:
            raise InputError("it is a sample store. `ttgc store merge` copies from those.")
        samples = _from_arrays(arrays, [VARIABLES[key][0] for key in Samples._fields], problem.states)
    _compare_parameters(path, label.get("parameters"), problem.to_record()["parameters"])
    return samples


def _read_csv(path: Path, states: Sequence[str]) -> Samples:
    columns, d = sample_columns(states), len(states)
    table, paths = read_points_and_parameters(path, columns, [unused_name("path", columns)])
    if paths:
        raise InputError(f"{path}: {_HOLDS_PATHS}")
    return Samples(table[:, :d], table[:, d], table[:, d + 1 :])


def _load_npz(path: Path) -> dict[str, np.ndarray]:
    try:
        with path.open("rb") as file:
            return dict(np.load(file, allow_pickle=False).items())
    except Exception as error:  # a damaged file can raise anything
        raise InputError("it is not an NPZ file of plain arrays, or it is damaged.") from error


def _from_arrays(arrays: Mapping[str, np.ndarray], names: Sequence[str], states: Sequence[str]) -> Samples:
    """`names` are those that the file has for the points, the values and the gradients."""
    if "paths" in arrays:
        raise InputError(_HOLDS_PATHS)
    for key, name in zip(Samples._fields, names):
        if key not in arrays:
            raise InputError(f"it has no array {name!r}. It needs {listed(names)}.")
    samples = checked_samples(arrays["points"], arrays["values"], arrays["gradients"])
    if (d := samples.points.shape[1]) != len(states):
        raise InputError(f"its points have {d} coordinates, and the problem has the states {listed(states)}.")
    theirs = [str(name) for name in np.ravel(arrays.get("states", states))]
    if sorted(theirs) != sorted(states):
        raise InputError(f"its states are {listed(theirs)}, and the problem's are {listed(states)}. Rename them.")
    order = [theirs.index(name) for name in states]
    return Samples(samples.points[:, order], samples.values, samples.gradients[:, order])


def _compare_parameters(path: Path, theirs: Any, own: Mapping[str, Any]) -> None:
    """Only a warning, since a parameter may do no more than set the box."""
    for name, value in theirs.items() if isinstance(theirs, dict) else ():
        if own.get(name, value) != value:
            _log.warning("%s is labelled %s=%s, but the problem has %s. -p sets it.", path, name, value, own[name])


def add_samples(store: Store, problem: Problem, source: str, samples: Samples) -> int:
    """Returns how many were new. Of a point that comes twice, the first counts."""
    collection = store.collection(fingerprint_of(f"imported {problem.digest} {source!r}"))
    samples = Distinct()(samples)
    found, values, gradients = collection.lookup(samples.points)
    if (differs := found & ((values != samples.values) | (gradients != samples.gradients).any(axis=1))).any():
        raise InputError(
            f"an earlier import of {source} has other values at "
            f"{describe_point(samples.points[differs.argmax()], problem.states)}. To replace it, delete "
            f"{store.location}/{collection.fingerprint}. To keep both, rename the file."
        )
    origin = {"sampler": {"sampler": "imported", "source": source}, "digest": problem.digest}
    store.describe(collection.fingerprint, label_of(problem) | origin)
    collection.add(samples.take(~found))
    return int((~found).sum())
