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


def make_latest(run: Path) -> None:
    """A relative link, replaced in one step."""
    with reporting("write", link := run.with_name(LATEST)):
        os.symlink(run.name, temporary := temporary_beside(link))
        temporary.replace(link)


def prune(folder: Path, keep: int) -> None:
    """Delete the results but for the newest `keep` and the one that is `latest`."""
    local, latest = LocalFolder(folder), (folder / LATEST).resolve().name
    for name in [name for name in local.children("") if _DATED.fullmatch(name)][:-keep]:
        if name != latest:
            local.remove(name)
