"""Where a Prefect server of our own keeps its SQLite file. On a network file system SQLite's locks are unsafe."""

import os
import stat
import tempfile
from pathlib import Path

import psutil

from ttgc.errors import InputError

_NETWORKED = ("nfs", "cifs", "smb", "afs", "afp", "lustre", "gpfs", "beegfs", "ceph", "panfs", "weka", "fuse", "dav")


def local_folder(home: Path) -> Path:
    """Prefect's `home` if that is on a local disk, and else a private folder that is, the same one each time."""
    candidates = [home, Path(tempfile.gettempdir()), Path("/tmp"), Path("/var/tmp"), Path("/dev/shm")]
    chosen = next((each for each in candidates if os.access(each, os.W_OK) and _is_local(each)), home)
    if chosen == home:
        return home
    folder = chosen / f"ttgc-prefect-{os.getuid()}"
    folder.mkdir(mode=0o700, exist_ok=True)
    found = folder.lstat()
    if not stat.S_ISDIR(found.st_mode) or found.st_uid != os.getuid():
        raise InputError(f"{folder} is not a folder of yours. Set PREFECT_HOME to a folder on a local disk.")
    return folder


def _is_local(folder: Path) -> bool:
    mounts = {Path(mount.mountpoint): mount.fstype for mount in psutil.disk_partitions(all=True)}
    folder = folder.resolve()
    kind = next((mounts[each] for each in (folder, *folder.parents) if each in mounts), "")
    return not any(name in kind.lower() for name in _NETWORKED)
