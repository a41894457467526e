"""Have one process compile a kernel while the others wait for its cache, and say that this takes a while."""

import functools
import logging
from contextlib import suppress
from pathlib import Path
from typing import Any

from numba.core import event
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target

from ttgc.runtime.kernel_cache import KernelCache
from ttgc.runtime.locks import in_turn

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


@functools.cache
def _announce_wait() -> None:
    _log.warning("Waiting for another process, which is compiling ttgc's numerical kernels. That can take a minute.")


def compiled_once(dispatcher: Any) -> Any:
    """Give a Numba dispatcher its cache and its lock."""
    if hasattr(dispatcher, "compile"):  # unless NUMBA_DISABLE_JIT is set
        share_compilation(dispatcher, dispatcher)
    return dispatcher


def share_compilation(compiler: Any, kernel: Any, options: object = None) -> None:
    """Make a dispatcher or a C callback use the cache of `kernel`, and compile only while no other process does.

    Each kernel has a lock of its own. Callers take theirs before their callees, so there is no deadlock.
    Loading takes none, since a file of the cache appears whole.
    """
    load_or_compile = compiler.compile
    lock = None
    with suppress(RuntimeError):  # there is nowhere to write, so each process compiles for itself
        compiler._cache = KernelCache(kernel, options)
        lock = Path(f"{compiler._cache.stem}.lock")

    def compile_in_turn(*signature: Any) -> Any:
        with global_compiler_lock, event.install_listener("numba:compile", _Announcer()):
            context = cpu_target.target_context
            context.refresh()  # this takes a while at first, and need not keep others waiting
            if lock is None or compiler._cache.holds(signature[0] if signature else compiler._sig, context):
                return load_or_compile(*signature)
            with in_turn(lock, _LONGEST_COMPILATION, _announce_wait):
                return load_or_compile(*signature)

    compiler.compile = compile_in_turn
