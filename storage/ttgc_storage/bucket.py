"""A store on S3-compatible storage. There is no rename, so `zarr.json` is written last and deleted first."""

import re
import time
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress

from ttgc.errors import InputError
from ttgc_storage.aws import connection
from ttgc_storage.errors import StoreError
from ttgc_storage.folders import ABANDONED_AFTER, METADATA

_AT_ONCE = 16  # requests; with segments of 8 MB, at most 128 MB are on their way


class Bucket:
    """The endpoint and the credentials come from where AWS's own tools find them."""

    def __init__(self, url: str) -> None:
        try:
            from obstore.store import S3Store
        except ImportError:
            raise InputError(f"{url}: stores on S3 need the extra 's3' (the package obstore).") from None
        self._url = url
        with self._reporting("open", InputError):
            self._store = S3Store.from_url(url.rstrip("/"), **connection())

    @contextmanager
    def _reporting(self, action: str, kind: type[Exception] = StoreError) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            said = re.search(r"<Message>(.*?)</Message>", str(error))
            cause = said[1] if said else str(error).strip().split("\n")[0][:300]
            raise kind(f"Cannot {action} {self._url}: {cause.rstrip('.')}.") from error

    def _objects(self, prefix: str) -> dict[str, float]:
        """The keys below `prefix`, relative to it, with their times."""
        with self._reporting("read"):
            found = self._store.list(prefix).collect()
        return {item["path"].removeprefix(prefix + "/"): item["last_modified"].timestamp() for item in found}

    def children(self, prefix: str) -> list[str]:
        with self._reporting("read"):
            found = self._store.list_with_delimiter(prefix or None)["common_prefixes"]
        return sorted(name.rstrip("/").rpartition("/")[2] for name in found)

    def nodes(self, prefix: str) -> list[str]:
        return sorted(key.partition("/")[0] for key in self._objects(prefix) if key.partition("/")[2] == METADATA)

    def has_node(self, prefix: str) -> bool:
        return self.read(f"{prefix}/{METADATA}") is not None

    def read(self, key: str) -> bytes | None:
        with self._reporting("read"), suppress(FileNotFoundError):
            return bytes(self._store.get(key).bytes())
        return None

    def read_many(self, keys: Iterable[str]) -> Iterator[bytes | None]:
        with ThreadPoolExecutor(_AT_ONCE) as pool:
            asked = deque[Future[bytes | None]]()
            for key in keys:
                asked.append(pool.submit(self.read, key))
                if len(asked) == _AT_ONCE:
                    yield asked.popleft().result()
            while asked:
                yield asked.popleft().result()

    def write(self, key: str, data: bytes) -> None:
        with self._reporting("write to"):
            self._store.put(key, data, use_multipart=False)

    def commit(self, prefix: str, files: Mapping[str, bytes]) -> None:
        for key in sorted(files, key=lambda key: key == METADATA):
            self.write(f"{prefix}/{key}", files[key])

    def remove(self, prefix: str) -> None:
        for key in sorted(self._objects(prefix), key=lambda key: key != METADATA):
            with self._reporting("write to"), suppress(FileNotFoundError):
                self._store.delete(f"{prefix}/{key}")

    def tidy(self, prefix: str) -> None:
        objects = self._objects(prefix)
        for key, written in objects.items():
            node, slash, _ = key.partition("/")
            if slash and f"{node}/{METADATA}" not in objects and written < time.time() - ABANDONED_AFTER:
                self.remove(f"{prefix}/{node}")
