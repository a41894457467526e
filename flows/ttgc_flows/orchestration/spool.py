"""The folder through which commands hand their flows to the recorder.

A command appends its events to NAME.events, one JSON list a line, and holds that file's lock while it lives. The
recorder appends its news to NAME.news, and deletes both once Prefect has it all. This module must be quick to import.
"""

import fcntl
import hashlib
import json
import os
import socket
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from ttgc_flows.orchestration.database import local_folder

EVENTS = ".events"
NEWS = ".news"
_RECORDER_LOCK = "recorder.lock"


def prefect_home() -> Path:
    return Path(os.environ.get("PREFECT_HOME") or "~/.prefect").expanduser().absolute()


def spool_folder() -> Path:
    """Commands share a recorder only on one machine, and under the same settings."""
    prefect_home().mkdir(parents=True, exist_ok=True)
    settings = sorted(item for item in os.environ.items() if item[0].startswith("PREFECT_"))
    name = hashlib.sha256(repr([socket.gethostname(), settings]).encode()).hexdigest()[:16]
    folder = local_folder(prefect_home()) / "ttgc-records" / name
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    return folder


def append(file: IO[bytes], *event: Any) -> None:
    file.write(json.dumps(event, default=str).encode() + b"\n")
    file.flush()


def new_lines(file: IO[bytes]) -> list[list[Any]]:
    """A line that is not yet whole is left for the next call."""
    whole, end, rest = file.read().rpartition(b"\n")
    file.seek(-len(rest), os.SEEK_CUR)
    return [json.loads(line) for line in whole.split(b"\n")] if end else []


def take_lock(file: IO[bytes]) -> bool:
    """It lasts until the file is closed."""
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


@contextmanager
def recorder_lock(folder: Path) -> Iterator[bool]:
    """Yields whether it was free."""
    with (folder / _RECORDER_LOCK).open("ab") as file:
        yield take_lock(file)
