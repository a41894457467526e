"""Run a command for as long as standard input stays open, which is as long as the parent lives.

It is run as a script, so that a server ends with its owner even after kill -9.
"""

import os
import signal
import subprocess
import sys
import threading
from contextlib import suppress


def _main(command: list[str]) -> None:
    child = subprocess.Popen(command, stdin=subprocess.DEVNULL, process_group=0)

    def watch() -> None:
        os.read(0, 1)
        for number in (signal.SIGTERM, signal.SIGKILL):
            with suppress(ProcessLookupError, subprocess.TimeoutExpired):
                os.killpg(child.pid, number)
                child.wait(10)

    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: child.terminate())
    threading.Thread(target=watch, daemon=True).start()
    sys.exit(child.wait())


if __name__ == "__main__":
    _main(sys.argv[1:])
