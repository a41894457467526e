"""The sample store: a Zarr group with one collection of samples per fingerprint."""

from __future__ import annotations

import json
import os
import re
import threading
from collections.abc import Mapping
from typing import Any

from ttgc.errors import InputError
from ttgc_storage.bucket import Bucket
from ttgc_storage.collection import Collection
from ttgc_storage.errors import StoreError
from ttgc_storage.folders import METADATA, Folder, LocalFolder, local_path

FORMAT = "ttgc-samples"
POINTS_VERSION, PATHS_VERSION = 1, 2  # a store keeps the first, which every release reads, until it gets a path
STORE_IN_RUN = "samples.zarr"
FINGERPRINT = re.compile(r"[0-9a-f]{32}")


def _open_folder(location: str) -> Folder:
    if location.startswith("s3://"):
        return Bucket(location)
    if "://" in location and not location.startswith("file://"):
        raise InputError(f"{location}: a store is a folder or an s3:// URL.")
    return LocalFolder(local_path(location))


def attributes_of(metadata: bytes | None) -> dict[str, Any] | None:
    try:
        return dict(json.loads(metadata or b"")["attributes"])
    except (ValueError, KeyError, TypeError):
        return None


class Store:
    """`location` is a folder or an s3:// URL; the folder of a run stands for the store inside it.

    With `create` the store is made if it is absent, and must be writable.
    """

    def __init__(self, location: str | os.PathLike[str], *, create: bool = False) -> None:
        self.location = os.fspath(location).rstrip("/") or os.fspath(location)
        self.folder = _open_folder(self.location)
        self._collections, self._lock = dict[str, Collection](), threading.Lock()
        self._labels: dict[str, dict[str, Any]] = {}
        try:
            if isinstance(self.folder, LocalFolder) and os.path.isdir(self.folder.root / STORE_IN_RUN):
                self.location += "/" + STORE_IN_RUN
                self.folder = _open_folder(self.location)
            self._version = self._check(create)
            if create:
                self._write_group("", {"format": FORMAT, "version": self._version})
        except StoreError as error:
            raise InputError(str(error).removesuffix(" What it held is intact.")) from None

    def _check(self, create: bool) -> int:
        """Returns the format version."""
        attributes, names = self.attributes(""), self.folder.children("")
        if attributes is not None and attributes.get("format") == FORMAT:
            if attributes.get("version") not in (POINTS_VERSION, PATHS_VERSION):
                raise InputError(
                    f"{self.location} has format version {attributes.get('version')}, and this ttgc reads "
                    f"up to version {PATHS_VERSION}. Upgrade ttgc."
                )
            return int(attributes["version"])
        if not any(map(FINGERPRINT.fullmatch, names)):  # with samples in it, it is a store whose label is damaged
            if names or attributes is not None or self._holds_other_files():
                raise InputError(f"{self.location} is not a sample store. For a new one, name an empty folder.")
            if not create:
                raise InputError(f"There is no sample store at {self.location}.")
        return POINTS_VERSION

    def admit_paths(self) -> None:
        """Call it before adding any. The first release would take their segments for damaged ones."""
        if self._version < PATHS_VERSION:
            self._write_group("", {"format": FORMAT, "version": PATHS_VERSION})
            self._version = PATHS_VERSION

    def _holds_other_files(self) -> bool:
        files = self.folder.root.glob("[!.]*") if isinstance(self.folder, LocalFolder) else ()
        return any(file.name != METADATA and not FINGERPRINT.fullmatch(file.name) for file in files)

    def attributes(self, group: str) -> dict[str, Any] | None:
        """None if the group's metadata is missing or unreadable."""
        return attributes_of(self.folder.read(f"{group}/{METADATA}".lstrip("/")))

    def label(self, fingerprint: str) -> dict[str, Any]:
        """That of a collection, or nothing. It never changes, so it is read once."""
        if not self._labels.get(fingerprint):
            self._labels[fingerprint] = self.attributes(fingerprint) or {}
        return self._labels[fingerprint]

    def _write_group(self, group: str, attributes: Mapping[str, Any]) -> None:
        document = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
        self.folder.write(f"{group}/{METADATA}".lstrip("/"), json.dumps(document, indent=1).encode())

    def fingerprints(self) -> list[str]:
        return [name for name in self.folder.children("") if FINGERPRINT.fullmatch(name)]

    def collection(self, fingerprint: str) -> Collection:
        with self._lock:
            return self._collections.setdefault(fingerprint, Collection(self.folder, fingerprint, self.location))

    def imported(self, digest: str) -> list[Collection]:
        """The samples that came from files, for the problem with this digest."""
        return [self.collection(name) for name in self.fingerprints() if self.label(name).get("digest") == digest]

    def describe(self, fingerprint: str, description: Mapping[str, Any]) -> None:
        """Label a collection for people, unless it has a label. Call it before adding samples."""
        if not self.attributes(fingerprint):
            self._write_group(fingerprint, description)
        if self.attributes(f"{fingerprint}/segments") is None:
            self._write_group(f"{fingerprint}/segments", {})
