"""Locks between processes, also on file systems that have none."""

import errno
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from filelock import FileLock, SoftFileLock

_NO_LOCKS = {errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP, errno.ENOTSUP, errno.EINVAL}
_TAKING_OVER = 0.2  # seconds; one attempt clears a dead holder's marker, and the next takes the lock


@contextmanager
def locked(path: Path, seconds: float) -> Iterator[None]:
    """Raises TimeoutError, which names the file, if another process has the lock for longer.

    The system frees its own lock when the holder dies. Without one, a marker file stands in, which a later process on
    the same machine takes over if its holder is dead.
    """
    timeout = max(seconds, _TAKING_OVER)
    with ExitStack() as stack:
        try:
            stack.enter_context(FileLock(path, timeout=timeout, fallback_to_soft=False))
        except OSError as error:
            if error.errno not in _NO_LOCKS:
                raise
            stack.enter_context(SoftFileLock(f"{path}.held", timeout=timeout))
        yield


@contextmanager
def in_turn(path: Path, seconds: float) -> Iterator[None]:
    """For work that must not be lost: it waits for the lock, and goes ahead if that cannot be had."""
    with ExitStack() as stack:
        with suppress(OSError):
            stack.enter_context(locked(path, seconds))
        yield
