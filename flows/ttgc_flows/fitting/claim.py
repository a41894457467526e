"""One fit at a time in a run's folder."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from ttgc.errors import InputError
from ttgc.runtime.locks import locked
from ttgc_storage.folders import reporting


@contextmanager
def claimed(out: Path, identity: str) -> Iterator[None]:
    """Refuses while a fit with another identity is at work in `out`, since each would destroy the other's result.

    The same fit may join. Where a marker stands in for a lock, it can thus go on after a crash on another machine.
    """
    with ExitStack() as stack:

        def take(name: str) -> TimeoutError | None:
            with reporting("write to", out):
                try:
                    stack.enter_context(locked(out / name, 0))
                except TimeoutError as held:
                    return held
            return None

        if take(f".fit-{identity}.lock") is None and (held := take(".fit.lock")):
            raise InputError(f"Another fit is at work in {out}. Name another --out, or wait until it ends. {held}")
        yield
