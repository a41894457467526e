"""Share compiled work among this process's cores."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from ttgc.runtime.threads import usable_cores

Part = TypeVar("Part")


def in_threads(work: Callable[[Part], None], parts: Sequence[Part], *, parallel: bool = True) -> None:
    """`work` should release the interpreter lock. After an error or Ctrl-C, no further part is begun."""
    threads = min(usable_cores(), len(parts)) if parallel else 1
    if threads <= 1:
        for part in parts:
            work(part)
        return
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(work, parts))
