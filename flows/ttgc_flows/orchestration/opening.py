"""Choose the runner of a command. Prefect is slow to import, so that waits until it is needed."""

import os
import re
import sys
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from ttgc.errors import InputError
from ttgc_flows.orchestration.runner import Runner
from ttgc_flows.orchestration.spool import prefect_home, spool_folder
from ttgc_flows.orchestration.spooled_runner import SpooledRunner


@contextmanager
def open_runner(direct: bool) -> Iterator[Runner]:
    if direct:
        yield Runner()
    elif _may_have_server():
        with _own_runner() as runner:
            yield runner
    else:
        with closing(_spooled_runner()) as spooled:
            yield spooled


def _may_have_server() -> bool:
    """Whether one of the places in which Prefect looks for its settings could name one."""
    if "prefect" in sys.modules or any(name.upper() == "PREFECT_API_URL" for name in os.environ):
        return True
    profiles = Path(os.environ.get("PREFECT_PROFILES_PATH") or prefect_home() / "profiles.toml").expanduser()
    signs = {
        profiles: "api_url",
        Path(".env"): "prefect_",
        Path("prefect.toml"): "",
        Path("pyproject.toml"): r"tool\.prefect",
    }
    for file, sign in signs.items():
        with suppress(OSError):
            if file.is_file() and re.search(sign, file.read_text(errors="replace"), re.IGNORECASE):
                return True
    return False


def _spooled_runner() -> SpooledRunner:
    try:
        return SpooledRunner(spool_folder())
    except OSError as error:
        home = prefect_home()
        raise InputError(f"Cannot write to Prefect's folder {home}: {error.strerror}. Set PREFECT_HOME.") from None


@contextmanager
def _own_runner() -> Iterator[Runner]:
    from ttgc_flows.orchestration.server import prefect_server

    with prefect_server(lasting=False):
        from ttgc_flows.orchestration.prefect_runner import PrefectRunner, flush

        runner = PrefectRunner()
        try:
            yield runner
        finally:
            if runner.reachable:
                flush()
