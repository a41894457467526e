"""Have one process compile a kernel while the others wait for its cache, and say that this takes a while."""

import functools
import logging
from pathlib import Path
from typing import Any

from numba.core import event
from numba.core.compiler_lock import global_compiler_lock

from ttgc.locks import in_turn

_LONGEST_COMPILATION = 300.0  # seconds; a process that holds the lock for longer has been suspended
_log = logging.getLogger("ttgc")


class _Announcer(event.Listener):  # type: ignore[misc]
    """Numba sends this event only when its cache lacks the code."""

    def on_start(self, _: Any) -> None:
        _announce()

    def on_end(self, _: Any) -> None:
        pass


@functools.cache
def _announce() -> None:
    # A warning, since that reaches the terminal from a worker too.
    _log.warning("Compiling ttgc's numerical kernels, which can take a minute. Later runs load them from a cache.")


def compiled_once(dispatcher: Any) -> Any:
    """Numba's cache has no lock, so processes that start together would each compile, and mix up its index.

    Each kernel has a lock of its own. Callers take theirs before their callees, so there is no deadlock.
    """
    if (load_or_compile := getattr(dispatcher, "compile", None)) is None:  # NUMBA_DISABLE_JIT is set
        return dispatcher
    lock = Path(dispatcher.stats.cache_path, f"{dispatcher.__module__}.{dispatcher.__name__}.lock")

    def compile_in_turn(signature: Any) -> Any:
        with global_compiler_lock, event.install_listener("numba:compile", _Announcer()):
            dispatcher.targetctx.refresh()  # most of the time of a first load, which need not keep others waiting
            with in_turn(lock, _LONGEST_COMPILATION):
                return load_or_compile(signature)

    dispatcher.compile = compile_in_turn
    return dispatcher
