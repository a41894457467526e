"""Let one fit at a time solve a batch that several ask for. The others wait, and then find it in the store."""

import hashlib
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress

from ttgc.runtime.locks import locked
from ttgc_storage.folders import Folder, LocalFolder
from ttgc_storage.segments import Keys

_CLAIM = ".claim-"
_LONGEST_SILENCE = 600.0  # seconds; a holder that stores nothing for longer has been suspended


@contextmanager
def claimed(folder: Folder, fingerprint: str, keys: Keys, has_news: Callable[[], bool]) -> Iterator[None]:
    """`has_news` is called while waiting, and tells whether the store has grown. It may raise.

    A claim only saves work. So where it cannot be had, as in a bucket or a read-only folder, the fit goes ahead.
    """
    with ExitStack() as stack:
        if isinstance(folder, LocalFolder):
            path = folder.root / f"{_CLAIM}{hashlib.sha256(fingerprint.encode() + keys.tobytes()).hexdigest()[:24]}"
            heard = time.monotonic()
            while time.monotonic() < heard + _LONGEST_SILENCE:
                try:
                    stack.enter_context(locked(path, 0))
                except TimeoutError:
                    heard = time.monotonic() if has_news() else heard
                    continue
                except OSError:
                    break
                stack.callback(path.unlink, missing_ok=True)
                break
        yield


def drop_stale_claims(folder: Folder) -> None:
    """Delete those that killed fits left: nobody holds their locks."""
    for file in folder.root.glob(f"{_CLAIM}*") if isinstance(folder, LocalFolder) else ():
        path = file.with_suffix("")  # without the ending of a marker that stands in for the lock
        with suppress(OSError), locked(path, 0):
            path.unlink(missing_ok=True)
