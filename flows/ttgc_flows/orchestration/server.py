"""Use the configured Prefect server, or start one on loopback."""

import logging
import os
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any
from urllib.request import getproxies_environment

from ttgc.errors import InputError
from ttgc_flows.errors import ServiceError, one_line

_DEFAULTS = {
    "DO_NOT_TRACK": "1",
    "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
    "PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY": "false",
}
# Prefect's temporary server is its usual application with these set: no UI, and only the services that record runs.
_TEMPORARY = {"PREFECT_UI_ENABLED": "0", "PREFECT__SERVER_EPHEMERAL": "1", "PREFECT_API_BLOCKS_REGISTER_ON_START": "0"}
_START_SECONDS = 300
_LOOPBACK = ("127.0.0.1", "localhost")
_log = logging.getLogger("ttgc")


def prepare_environment() -> None:
    """Analytics off, and no proxy for loopback. Call it before importing Prefect. What the user has set stays."""
    for name, value in _DEFAULTS.items():
        os.environ.setdefault(name, value)
    exempt = os.environ.get("no_proxy") or os.environ.get("NO_PROXY") or ""
    if exempt != "*" and getproxies_environment().keys() - {"no"}:
        hosts = dict.fromkeys([*filter(None, exempt.split(",")), *_LOOPBACK])
        os.environ.update(dict.fromkeys(("no_proxy", "NO_PROXY"), ",".join(hosts)))


@contextmanager
def starting_server(*, lasting: bool, port: int = 0) -> Iterator[Callable[[], AbstractContextManager[str]]]:
    """Yields a function that waits for the server. Within its context Prefect uses that server, at the yielded address.

    A `lasting` server of our own has the UI and runs schedules.
    """
    prepare_environment()
    from prefect.settings import get_current_settings

    if url := get_current_settings().api.url:  # Prefect takes an empty one as unset
        yield partial(_using, url, partial(_check_configured, url))
        return
    port = _free_port(port)
    url = f"http://127.0.0.1:{port}/api"
    with _own_server(get_current_settings(), lasting, port, url) as wait:
        yield partial(_using, url, wait)


@contextmanager
def _using(url: str, wait: Callable[[], None]) -> Iterator[str]:
    from prefect.settings import PREFECT_API_URL, temporary_settings

    wait()
    with temporary_settings({PREFECT_API_URL: url}):
        yield url


def _check_configured(url: str) -> None:
    from prefect.client.orchestration import get_client

    try:
        with get_client(sync_client=True, httpx_settings={"timeout": 15}) as client:
            fault = client.api_healthcheck()
    except Exception as error:
        fault = error
    if fault is not None:
        raise InputError(
            f"Cannot reach the Prefect server at {url} ({one_line(fault)}). "
            "Start it, unset PREFECT_API_URL, or use --direct."
        )


@contextmanager
def _own_server(settings: Any, lasting: bool, port: int, url: str) -> Iterator[Callable[[], None]]:
    """Yields a function that waits for it."""
    home = settings.home
    try:
        home.mkdir(parents=True, exist_ok=True)
        folder, database = _database(settings)
    except OSError as error:
        raise InputError(f"Cannot write to Prefect's folder {home}: {error.strerror}. Set PREFECT_HOME.") from None
    with ExitStack() as stack:
        log = stack.enter_context(tempfile.TemporaryFile())
        command = [sys.executable, "-P", str(Path(__file__).with_name("application.py")), str(port), str(folder)]
        process = subprocess.Popen(
            [sys.executable, "-P", str(Path(__file__).with_name("tether.py")), *command],
            env={**os.environ, **database, **({"PREFECT_UI_API_URL": url} if lasting else _TEMPORARY)},
            stdin=subprocess.PIPE, stdout=log, stderr=log, process_group=0,
        )  # fmt: skip
        stack.enter_context(process)

        def wait() -> None:
            _log.info(
                "Starting a %s.", "Prefect server" if lasting else "temporary Prefect server (--direct skips this)"
            )
            if not _comes_up(process, port):
                log.seek(0)
                said = log.read().decode(errors="replace").strip().rpartition("\n")[2] or "it timed out"
                raise ServiceError(f"The Prefect server did not start: {said}. --direct runs without it.")

        yield wait


def _database(settings: Any) -> tuple[Path, dict[str, str]]:
    """The folder of the database, and the settings that put it there. One that the user has named stays."""
    from ttgc_flows.orchestration.database import local_folder

    is_default = settings.server.database.connection_url.get_secret_value().endswith(f"/{settings.home}/prefect.db")
    if not is_default or (folder := local_folder(settings.home)) == settings.home:
        return settings.home, {}
    _log.info("%s is on a network file system, so this server keeps its records in %s.", settings.home, folder)
    return folder, {
        "PREFECT_SERVER_DATABASE_CONNECTION_URL": f"sqlite+aiosqlite:///{folder}/prefect.db",
        "PREFECT_SERVER_MEMO_STORE_PATH": str(folder / "memo_store.toml"),
    }


def _free_port(port: int) -> int:
    with socket.socket() as probe:
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            probe.bind(("127.0.0.1", port))
        except (OSError, OverflowError):
            raise InputError(f"Port {port} is not free. Choose another with --port, or set PREFECT_API_URL.") from None
        return int(probe.getsockname()[1])


def _comes_up(process: subprocess.Popen[bytes], port: int) -> bool:
    """The server listens only once its database is ready."""
    deadline = time.monotonic() + _START_SECONDS
    while process.poll() is None and time.monotonic() < deadline:
        with suppress(OSError), socket.create_connection(("127.0.0.1", port), 1):
            return True
        time.sleep(0.1)
    return False
