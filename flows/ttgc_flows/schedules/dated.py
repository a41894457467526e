"""The folder of a schedule: results named by their time, and the link `latest`."""

import os
import re
from datetime import UTC, datetime
from pathlib import Path

from ttgc_storage.folders import LocalFolder, reporting, temporary_beside

LATEST = "latest"
_DATED = re.compile(r"\d{4}-\d\d-\d\dT\d\d-\d\d-\d\d\.\d{6}Z")


def new_run(folder: Path) -> Path:
    return folder / datetime.now(UTC).strftime("%Y-%m-%dT%H-%M-%S.%fZ")


def latest(folder: Path) -> Path | None:
    link = folder / LATEST
    return folder / link.readlink() if link.is_symlink() and link.is_dir() else None


def newest(folder: Path) -> Path | None:
    return max((folder / name for name in _dated(folder)), default=None)


def _dated(folder: Path) -> list[str]:
    return sorted(name for name in LocalFolder(folder).children("") if _DATED.fullmatch(name))


def make_latest(run: Path) -> None:
    """A relative link, replaced in one step."""
    with reporting("write", link := run.with_name(LATEST)):
        os.symlink(run.name, temporary := temporary_beside(link))
        temporary.replace(link)


def prune(folder: Path, keep: int) -> None:
    """Delete the results but for the newest `keep` and the one that is `latest`."""
    in_place = (folder / LATEST).resolve().name
    for name in _dated(folder)[:-keep]:
        if name != in_place:
            LocalFolder(folder).remove(name)
