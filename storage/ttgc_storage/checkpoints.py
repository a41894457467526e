"""The states of a closed-loop fit after its latest steps.

A checkpoint is one file: the SHA-256 of the rest, a line of JSON, and the bytes of the arrays. Of a large array, only
the end is there. Its whole blocks lie beside the checkpoints, named by their own SHA-256. The training data only grow,
so a step writes little more than what it has added.
"""

from __future__ import annotations

import hashlib
import io
import json
import logging
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from ttgc.model.problem import Problem
from ttgc.synthesis.loop.state import FitState, Phase
from ttgc_storage.errors import Damaged
from ttgc_storage.folders import LocalFolder, reporting
from ttgc_storage.plain import NUMERIC, flatten, rebuild
from ttgc_storage.stored_types import VERSION

FORMAT = "ttgc-checkpoint"
CHECKPOINTS = "checkpoints"
BLOCK = 2**21  # bytes
_STEP = re.compile(r"step-(\d+)")
_DIGEST = re.compile(r"[0-9a-f]{64}")
_log = logging.getLogger("ttgc")


class Checkpoints:
    """Those of the fit with this `identity`, under `run`. The one before the latest is kept in case of damage."""

    def __init__(self, run: Path, identity: str, problem: Problem) -> None:
        self._folder = LocalFolder(run / CHECKPOINTS / identity)
        self._problem = problem
        self._number = max(self._numbers(), default=0)
        self._latest: set[str] = set()  # the files of the latest checkpoint that this process read or wrote

    def load(self) -> FitState | None:
        """The latest sound one."""
        for number in sorted(self._numbers(), reverse=True):
            try:
                return self._read(name := f"step-{number}")
            except Damaged as fault:
                _log.warning("The checkpoint %s is passed over: %s.", self._folder.root / name, fault)
        return None

    def save(self, state: FitState) -> None:
        tree, arrays = flatten(state, self._problem)
        self._number += 1
        name = f"step-{self._number}"
        files = {name}
        entries = []
        ends = []
        for array in arrays:
            is_fortran = array.flags.f_contiguous and not array.flags.c_contiguous  # rounding can depend on the order
            data = np.ascontiguousarray(array.T if is_fortran else array).reshape(-1).view(np.uint8).data
            whole = len(data) - len(data) % BLOCK
            blocks = [self._keep_block(data[at : at + BLOCK], files) for at in range(0, whole, BLOCK)]
            entries.append({"dtype": array.dtype.str, "shape": array.shape, "fortran": is_fortran, "blocks": blocks})
            ends.append(data[whole:])
        label = {"format": FORMAT, "version": VERSION, "state": tree, "arrays": entries}
        body = b"".join([json.dumps(label).encode(), b"\n", *ends])
        self._folder.write(name, b"\n".join([_digest(body).encode(), body]))
        self._keep_only(files if state.phase == Phase.DONE else files | self._latest)
        self._latest = files

    def drop_others(self) -> None:
        """Those of other fits into the same folder."""
        everything = LocalFolder(self._folder.root.parent)
        for identity in everything.children(""):
            if identity != self._folder.root.name and re.fullmatch(r"[0-9a-f]{16}", identity):
                everything.remove(identity)

    def _names(self) -> list[str]:
        with reporting("read", self._folder.root), suppress(FileNotFoundError):
            return [path.name for path in self._folder.root.iterdir()]
        return []

    def _numbers(self) -> list[int]:
        return [int(match[1]) for name in self._names() if (match := _STEP.fullmatch(name))]

    def _keep_block(self, data: memoryview, files: set[str]) -> str:
        name = _digest(data)
        if name not in self._latest and name not in files:
            self._folder.write(name, bytes(data))
        files.add(name)
        return name

    def _keep_only(self, files: set[str]) -> None:
        for name in self._names():
            if name not in files and (_STEP.fullmatch(name) or _DIGEST.fullmatch(name)):
                with suppress(OSError):
                    (self._folder.root / name).unlink()
        self._folder.tidy(".")

    def _read(self, name: str) -> FitState:
        checksum, _, body = (self._folder.read(name) or b"").partition(b"\n")
        if checksum != _digest(body).encode():
            raise Damaged("it is damaged, and fails its checksum")
        stream = io.BytesIO(body)
        try:
            label = json.loads(stream.readline())
            if label["format"] != FORMAT or label["version"] not in range(1, VERSION + 1):
                raise Damaged(f"it has format version {label['version']}, and this ttgc reads up to {VERSION}")
            arrays = [self._array(entry, stream) for entry in label["arrays"]]
            state = rebuild(label["state"], arrays, self._problem, label["version"])
        except (ValueError, TypeError, LookupError, AttributeError, ImportError) as error:
            raise Damaged(f"this ttgc cannot go on from it ({error})") from error
        if not isinstance(state, FitState):
            raise Damaged("it is not the state of a fit")
        self._latest = {name, *(block for entry in label["arrays"] for block in entry["blocks"])}
        return state

    def _array(self, entry: dict[str, Any], ends: io.BytesIO) -> np.ndarray:
        if (dtype := np.dtype(entry["dtype"])).kind not in NUMERIC:
            raise ValueError(f"it holds an array of {dtype}")
        parts = [self._block(name) for name in entry["blocks"]]
        parts.append(ends.read(int(np.prod(entry["shape"])) * dtype.itemsize - sum(map(len, parts))))
        flat = np.frombuffer(b"".join(parts), dtype).astype(dtype.newbyteorder("="))
        return flat.reshape(entry["shape"], order="F" if entry["fortran"] else "C")

    def _block(self, name: str) -> bytes:
        data = self._folder.read(name) if _DIGEST.fullmatch(name) else None
        if data is None or _digest(data) != name:
            raise Damaged(f"its block {name[:12]} is {'missing' if data is None else 'damaged'}")
        return data


def _digest(data: bytes | memoryview) -> str:
    return hashlib.sha256(data).hexdigest()
