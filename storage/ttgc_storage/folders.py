"""Where a store's bytes live: a local folder or a bucket. Both make a group of files appear all at once."""

from __future__ import annotations

import os
import re
import shutil
import time
import uuid
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Protocol

from ttgc.errors import InputError
from ttgc_storage.errors import StoreError

METADATA = "zarr.json"
TEMPORARY = ".tmp-"
ABANDONED_AFTER = 3600.0  # seconds; a younger unfinished write may belong to a live writer


class Folder(Protocol):
    """Keys are paths with slashes. A node is a prefix that holds `zarr.json` and its data."""

    def children(self, prefix: str) -> list[str]:
        """The names of the sub-folders, in order."""

    def nodes(self, prefix: str) -> list[str]:
        """The names of the committed nodes, in order."""

    def has_node(self, prefix: str) -> bool: ...

    def read(self, key: str) -> bytes | None: ...

    def read_many(self, keys: Iterable[str]) -> Iterator[bytes | None]:
        """In order, and no more than a few ahead of the caller."""

    def write(self, key: str, data: bytes) -> None: ...

    def commit(self, prefix: str, files: Mapping[str, bytes]) -> None:
        """Make a new node, whole or not at all."""

    def remove(self, prefix: str) -> None: ...

    def tidy(self, prefix: str) -> None:
        """Delete what writers left unfinished long ago."""


def local_path(given: str | os.PathLike[str]) -> Path:
    """Expand ~ and file://, and refuse any other URL, which would otherwise become a folder named like `s3:`."""
    text = re.sub(r"^file:(?://localhost(?=/)|//|(?=/))", "", os.fspath(given))
    if url := re.fullmatch(r"([a-z][a-z0-9+]+):[/\\]+(.*)", text, re.I | re.S):  # Path has made one slash of the two
        raise InputError(
            f"{url[1]}://{url[2]} is a URL, and this must be a local path. "
            "Only a sample store can be remote, as in --store s3://bucket/prefix."
        )
    return Path(os.path.expanduser(text))


@contextmanager
def reporting(action: str, place: object) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise StoreError(f"Cannot {action} {place}: {error.strerror or error}. What it held is intact.") from error


def temporary_beside(path: Path) -> Path:
    return path.with_name(TEMPORARY + uuid.uuid4().hex)


@contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """A file that takes the place of `path` in one step, and only once all its bytes are on the disk."""
    temporary = temporary_beside(path)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with temporary.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(path)
        sync_folder(path.parent)
    finally:
        temporary.unlink(missing_ok=True)


def _write_synced(files: Mapping[Path, bytes]) -> None:
    """All are written before any is synced, so that one commit of the file system's journal serves them all."""
    folders = {path.parent for path in files}
    for folder in folders:
        folder.mkdir(parents=True, exist_ok=True)
    for path, data in files.items():
        path.write_bytes(data)
    for path in files:
        with path.open("ab") as file:
            os.fsync(file.fileno())
    for folder in folders:
        sync_folder(folder)


def sync_folder(path: Path) -> None:
    with suppress(OSError):  # some file systems cannot sync a folder
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


class LocalFolder:
    """Commits by writing under a temporary name, syncing and renaming."""

    def __init__(self, root: Path) -> None:
        self.root = root.absolute()

    def children(self, prefix: str) -> list[str]:
        with reporting("read", self.root), suppress(FileNotFoundError), os.scandir(self.root / prefix) as entries:
            return sorted(entry.name for entry in entries if entry.is_dir() and not entry.name.startswith("."))
        return []

    nodes = children

    def has_node(self, prefix: str) -> bool:
        return (self.root / prefix).is_dir()

    def read(self, key: str) -> bytes | None:
        with reporting("read", self.root), suppress(FileNotFoundError, IsADirectoryError):
            return (self.root / key).read_bytes()
        return None

    def read_many(self, keys: Iterable[str]) -> Iterator[bytes | None]:
        return map(self.read, keys)

    def write(self, key: str, data: bytes) -> None:
        with reporting("write to", self.root), replacing(self.root / key) as file:
            file.write(data)

    def commit(self, prefix: str, files: Mapping[str, bytes]) -> None:
        path = self.root / prefix
        temporary = temporary_beside(path)
        try:
            with reporting("write to", self.root):
                _write_synced({temporary / key: data for key, data in files.items()})
                temporary.rename(path)
                sync_folder(path.parent)
        except BaseException:
            shutil.rmtree(temporary, ignore_errors=True)
            raise

    def remove(self, prefix: str) -> None:
        with reporting("write to", self.root), suppress(FileNotFoundError):
            shutil.rmtree((self.root / prefix).rename(temporary_beside(self.root / prefix)), ignore_errors=True)

    def tidy(self, prefix: str) -> None:
        for path in (self.root / prefix).glob(TEMPORARY + "*"):
            with suppress(OSError):
                if path.stat().st_mtime < time.time() - ABANDONED_AFTER:
                    self.remove(f"{prefix}/{path.name}") if path.is_dir() else path.unlink()
