"""Say what is going on when a step takes long."""

import logging
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

FIRST_WORD, NEXT_WORD = 4.0, 10.0  # seconds
_log = logging.getLogger("ttgc")


@contextmanager
def telling(doing: str | Callable[[], str]) -> Iterator[None]:
    """A quick step stays silent."""
    over, began = threading.Event(), time.monotonic()

    def tell() -> None:
        pause = FIRST_WORD
        while not over.wait(pause):
            _log.info("%s (%.0f s so far)", doing if isinstance(doing, str) else doing(), time.monotonic() - began)
            pause = NEXT_WORD

    threading.Thread(target=tell, daemon=True).start()
    try:
        yield
    finally:
        over.set()
