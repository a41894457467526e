"""Controllers as Zarr groups. A saved controller holds its problem, so it needs no other file."""

from __future__ import annotations

import hashlib
import json
import os
import shutil
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from ttgc.control.box_law import BoxLaw
from ttgc.control.controller import Controller, law_of
from ttgc.control.loop_law import LoopLaw
from ttgc.errors import InputError
from ttgc.runtime.locks import in_turn
from ttgc_storage.errors import Damaged
from ttgc_storage.folders import METADATA, LocalFolder, local_path, reporting, sync_folder
from ttgc_storage.zarr_arrays import one_chunk

FORMAT = "ttgc-controller"
CONTROLLER = "controller.zarr"
_PREVIOUS, _NEXT = ".previous.zarr", ".next.zarr"
_REPLACED = "replaced.zarr"
LAWS: dict[int, type[BoxLaw | LoopLaw]] = {1: BoxLaw, 2: LoopLaw, 3: LoopLaw, 4: LoopLaw}  # by format version
_LONGEST_SAVE = 60.0  # seconds; a lock that is held for longer was left behind


def save_controller(
    controller: Controller, run: str | os.PathLike[str], summary: Mapping[str, Any] | None = None
) -> None:
    """Write `run/controller.zarr`. An earlier one stays readable until the new one is complete."""
    (version, record), folder = law_of(controller).to_record(), local_path(run)
    files = _encode(version, record | {"summary": dict(summary or {})})
    with reporting("write to", folder):
        folder.mkdir(parents=True, exist_ok=True)
        with in_turn(folder / ".controller.lock", _LONGEST_SAVE):
            shutil.rmtree(folder / _NEXT, ignore_errors=True)
            LocalFolder(folder).commit(_NEXT, files)
            if (folder / CONTROLLER).exists():
                shutil.rmtree(folder / _PREVIOUS, ignore_errors=True)
                (folder / CONTROLLER).rename(folder / _PREVIOUS)
            (folder / _NEXT).rename(folder / CONTROLLER)
            sync_folder(folder)
            shutil.rmtree(folder / _PREVIOUS, ignore_errors=True)


def keep_replaced(run: Path) -> Path | None:
    """Copy the run's controller aside, if it has one. The copy opens as a run does."""
    if not (run / CONTROLLER).is_dir():
        return None
    drop_replaced(run)
    with reporting("write to", run):
        files = {
            str(path.relative_to(run / CONTROLLER)): path.read_bytes()
            for path in (run / CONTROLLER).rglob("*")
            if path.is_file()
        }
    LocalFolder(run).commit(_REPLACED, files)
    return run / _REPLACED


def drop_replaced(run: Path) -> None:
    LocalFolder(run).remove(_REPLACED)


def load_controller(run: str | os.PathLike[str]) -> Controller:
    """`run` is the folder that `ttgc fit --out` or `save_controller` wrote."""
    return load_run(run)[0]


def load_run(run: str | os.PathLike[str]) -> tuple[Controller, dict[str, Any]]:
    """The controller and the summary of its fit."""
    version, record = _read(local_path(run))
    try:
        return Controller(LAWS[version].from_record(record)), record["summary"]
    except (KeyError, ValueError, TypeError, IndexError, AttributeError) as error:
        raise InputError(f"The controller in {run} is not valid: {error}.") from None


def _read(folder: Path) -> tuple[int, dict[str, Any]]:
    fault = None
    for _ in range(3):  # a fit may be replacing the controller at this moment
        places = [folder / CONTROLLER, folder / _PREVIOUS, *[folder] * (folder.suffix == ".zarr")]
        if (path := next(filter(os.path.isdir, places), None)) is not None:
            try:
                return _decode(path)
            except Damaged as error:
                fault = error
        time.sleep(0.05)
    if fault is None:
        raise InputError(f"There is no controller in {folder}. Make one with: ttgc fit PROBLEM --out {folder}")
    raise InputError(f"The controller in {folder} is damaged: {fault}. Run its fit again; the store has the samples.")


def _checksum(tree: Any, arrays: Mapping[str, np.ndarray]) -> str:
    digest = hashlib.sha256(json.dumps(tree, sort_keys=True).encode())
    for name in sorted(arrays):
        digest.update(f"{name} {arrays[name].shape} {arrays[name].dtype.name}".encode())
        digest.update(arrays[name].astype(arrays[name].dtype.newbyteorder("<")).tobytes())
    return digest.hexdigest()


def _encode(version: int, record: Mapping[str, Any]) -> dict[str, bytes]:
    """Arrays become Zarr arrays, named by their path in the record. The rest becomes attributes."""
    arrays: dict[str, np.ndarray] = {}

    def without_arrays(branch: Mapping[str, Any], path: str) -> dict[str, Any]:
        arrays.update({path + key: item for key, item in branch.items() if isinstance(item, np.ndarray)})
        return {
            key: without_arrays(item, f"{path}{key}.") if isinstance(item, Mapping) else item
            for key, item in branch.items()
            if not isinstance(item, np.ndarray)
        }

    tree = json.loads(json.dumps(without_arrays(record, "")))
    group: dict[str, Any] = {}
    label = {"format": FORMAT, "version": version, "arrays": sorted(arrays), "checksum": _checksum(tree, arrays)}
    zarr.create_group(group, zarr_format=3, attributes=label | {"record": tree})
    files = {key: data.to_bytes() for key, data in group.items()}
    for name, array in arrays.items():
        metadata, chunks = one_chunk(array, "/")
        files[f"{name}/{METADATA}"] = json.dumps(metadata).encode()
        files |= {f"{name}/{key}": data for key, data in chunks.items()}
    return files


def _decode(path: Path) -> tuple[int, dict[str, Any]]:
    try:
        label = json.loads((path / METADATA).read_bytes())["attributes"]
        if label["format"] != FORMAT:
            raise InputError(f"{path} is not a controller.")
        if label["version"] not in tuple(LAWS):
            raise InputError(
                f"{path} has format version {label['version']}; this ttgc reads up to {max(LAWS)}. Upgrade ttgc."
            )
        group = zarr.open_group(path, mode="r", zarr_format=3)
        arrays = {name: np.asarray(group[name]) for name in label["arrays"]}
        record: dict[str, Any] = label["record"]
        sound = _checksum(record, arrays) == label["checksum"]
    except InputError:
        raise
    except Exception as error:  # Zarr's errors for bad metadata and bad chunks have no common base
        raise Damaged(f"part of it cannot be read ({type(error).__name__})") from error
    if not sound:
        raise Damaged("it fails its checksum")
    for name, array in arrays.items():
        *branches, leaf = name.split(".")
        branch = record
        for key in branches:
            branch = branch[key]
        branch[leaf] = array
    return label["version"], record
