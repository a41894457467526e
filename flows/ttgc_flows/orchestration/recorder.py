"""The process that runs the flows in a spool on a temporary Prefect server, and ends when none is left.

Commands that follow each other share it, and with it the start of the server.
"""

import gc
import os
import sys
import time
from collections.abc import Iterable
from contextlib import suppress
from functools import partial
from pathlib import Path

from ttgc_flows.orchestration.spool import EVENTS, NEWS, append, prefect_home, recorder_lock, take_lock

_NICENESS = 10  # the fit comes first
_LOOK_SECONDS = 0.05


def _waiting(folder: Path) -> list[Path]:
    return sorted(folder.glob(f"*{EVENTS}"))


def _discard(paths: Iterable[Path], cause: str | None = None) -> None:
    for path in paths:
        if cause:
            with suppress(OSError), path.with_suffix(NEWS).open("ab") as news:
                append(news, "lost", cause)
        path.unlink(missing_ok=True)
        path.with_suffix(NEWS).unlink(missing_ok=True)


def _record(folder: Path) -> None:
    gc.disable()  # collections take a quarter of the time of the imports
    from ttgc.runtime.threads import in_background
    from ttgc_flows.errors import one_line
    from ttgc_flows.orchestration.server import prefect_server

    try:
        with prefect_server(lasting=False):
            from ttgc_flows.orchestration.prefect_runner import flush
            from ttgc_flows.orchestration.replay import replay

            gc.freeze()
            gc.enable()
            replays = {}
            while paths := _waiting(folder):
                for path in paths:
                    if path not in replays:
                        replays[path] = in_background(partial(replay, path))
                    elif replays[path].done():
                        error = replays.pop(path).exception()
                        _discard([path], one_line(error) if error else None)
                time.sleep(_LOOK_SECONDS)
            flush()
    except Exception as error:
        _discard(_waiting(folder), one_line(error))


def _is_at_work(events: Path) -> bool:
    """Whether the command that writes them still lives."""
    try:
        with events.open("rb") as file:
            return not take_lock(file)
    except FileNotFoundError:
        return False


def _main(events: Path, head_start: float) -> None:
    """Each command starts a recorder. One that finds another at work leaves it the command's events."""
    folder = events.parent
    os.nice(_NICENESS)
    deadline = time.monotonic() + head_start
    while time.monotonic() < deadline and _is_at_work(events):
        time.sleep(_LOOK_SECONDS)
    os.environ["PREFECT_HOME"] = str(prefect_home())
    os.chdir(folder)  # the command's own may be deleted meanwhile
    while _waiting(folder):
        with recorder_lock(folder) as is_free:
            if not is_free:
                return
            _record(folder)


if __name__ == "__main__":
    _main(Path(sys.argv[1]), float(sys.argv[2]))
    os._exit(0)  # at exit Prefect would wait for the server that has just ended
