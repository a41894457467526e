"""Locks between processes, also on file systems that have none."""

import errno
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from filelock import FileLock, SoftFileLock

_NO_LOCKS = {errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP, errno.ENOTSUP, errno.EINVAL}
_TAKING_OVER = 0.2  # seconds; one attempt clears a dead holder's marker, and the next takes the lock
_NOTICED = 1.0  # seconds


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
def in_turn(path: Path, seconds: float, on_wait: Callable[[], None] = lambda: None) -> Iterator[None]:
    """For work that must not be lost: it waits for the lock, and goes ahead if that cannot be had.

    `on_wait` is called once the wait is long enough to be noticed.
    """
    with ExitStack() as stack:
        with suppress(OSError):
            try:
                stack.enter_context(locked(path, min(seconds, _NOTICED)))
            except TimeoutError:
                on_wait()
                stack.enter_context(locked(path, seconds - _NOTICED))
        yield
