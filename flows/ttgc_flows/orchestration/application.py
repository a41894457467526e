"""Prefect's server on a port of loopback. It is run as a script, with that port and the folder of its database."""

import gc
import socket
import sys
from pathlib import Path

_LONGEST_START = 300  # seconds

if __name__ == "__main__":
    gc.disable()  # collections take a third of the time of the start
    import uvicorn
    from prefect.server.api.server import create_app

    from ttgc.runtime.locks import in_turn

    class _Server(uvicorn.Server):
        async def startup(self, sockets: list[socket.socket] | None = None) -> None:
            """Two servers must not migrate one database at once."""
            with in_turn(Path(sys.argv[2], "ttgc-start.lock"), _LONGEST_START):
                await super().startup(sockets)
            gc.freeze()
            gc.enable()

    _Server(uvicorn.Config(create_app(), host="127.0.0.1", port=int(sys.argv[1]), log_level="error")).run()
