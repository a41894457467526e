"""End a command soon after Ctrl-C or SIGTERM, whatever it is doing.

The handler raises Stopped, so that workers and servers are closed in order. Two things can get in its way. Python runs
a handler only between calls, and one call of LAPACK may take minutes. And a library's C code may swallow the exception,
or put another in its place, as CasADi does while it tries the types of an argument.
"""

import atexit
import gc
import os
import signal
import socket
import sys
import threading
import time
import weakref
from collections.abc import Callable
from contextlib import suppress
from typing import NoReturn

from ttgc_flows.errors import Stopped

STOPPED = "Stopped. Solved samples are kept, and the same command resumes."
_SIGNALS = (signal.SIGINT, signal.SIGTERM)
_PATIENCE = 3.0  # seconds for the main thread to hear a signal, and for libraries to tidy up at exit
_LOOK_SECONDS = 0.05
_FAILED = 1


class Signals:
    """`number` is the signal that has been heard, or 0. Once the command is `over`, nothing is raised."""

    def __init__(self) -> None:
        self.number, self.over, self._repeating = 0, False, False
        self._raised: Callable[[], Stopped | None] = lambda: None
        self._status = 0

    def listen(self) -> None:
        atexit.register(self._skip_teardown)  # before the libraries' handlers, so it runs after them
        for number in _SIGNALS:
            signal.signal(number, self._stop)
        reader, self._writer = socket.socketpair()
        self._writer.setblocking(False)
        signal.set_wakeup_fd(self._writer.fileno())  # written to at once, even while the main thread is busy
        threading.Thread(target=self._watch, args=[reader], daemon=True).start()

    def leave(self, status: int) -> NoReturn:
        """At exit Prefect waits for its server, for minutes if that is gone."""
        self.over, self._status = True, status
        if "prefect" in sys.modules:
            sys.stdout.flush()
            timer = threading.Timer(_PATIENCE, os._exit, [status])
            timer.daemon = True
            timer.start()
        gc.freeze()  # or Python searches all of Numba for garbage on its way out
        sys.exit(status)

    def _skip_teardown(self) -> None:
        """A stop or a failure may leave a solve's thread inside a library, whose state Python must not free under it.

        SuperLU then raises in the wrong thread, and the exit status becomes 120.
        """
        if self._status == _FAILED or self.number:
            for stream in (sys.stdout, sys.stderr):
                with suppress(OSError, ValueError):
                    stream.flush()
            os._exit(self._status)

    def _stop(self, number: int, _: object) -> None:
        repeated, self._repeating = self._repeating, False
        if not self.over and self._raised() is None:
            self.number = number
            raise self._remembered(Stopped(number))
        if not repeated:  # a second one does not wait for the clean-up
            signal.signal(number, signal.SIG_DFL)
            signal.raise_signal(number)

    def _remembered(self, stop: Stopped) -> Stopped:
        self._raised = weakref.ref(stop)
        return stop

    def _watch(self, reader: socket.socket) -> None:
        while (number := reader.recv(1)[0]) not in _SIGNALS or signal.getsignal(number) != self._stop:
            pass  # Prefect's runner has a handler of its own
        deadline = time.monotonic() + _PATIENCE
        while not self.over:
            if self._raised() is not None:  # the exception lives for as long as the clean-up runs
                deadline = time.monotonic() + _PATIENCE
            elif time.monotonic() > deadline:
                os.write(2, f"{STOPPED}\n".encode())
                os._exit(128 + number)
            elif self.number:
                self._repeating = True
                signal.pthread_kill(threading.main_thread().ident or 0, number)
            time.sleep(_LOOK_SECONDS)
