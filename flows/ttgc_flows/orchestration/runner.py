"""The same steps run with and without Prefect. Only the runner differs."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, TypeVar

Result = TypeVar("Result")
ProgressBar = Callable[[float, str], None]  # the share that is done, and a description


class Runner:
    """Runs everything in place and records nothing."""

    def flow(self, name: str, label: str, settings: Mapping[str, Any], work: Callable[[], Result]) -> Result:
        return work()

    def task(self, label: str, work: Callable[[], Result]) -> Result:
        return work()

    def progress_bar(self) -> ProgressBar:
        return lambda share, description: None

    def publish(self, key: str, title: str, facts: Iterable[tuple[str, object]]) -> None:
        """Record a summary of the running flow."""


@contextmanager
def open_runner(direct: bool) -> Iterator[Runner]:
    if direct:
        yield Runner()
        return
    from ttgc_flows.orchestration.server import prefect_server

    with prefect_server(lasting=False):
        from ttgc_flows.orchestration.prefect_runner import PrefectRunner

        yield PrefectRunner()


def slug(text: str) -> str:
    """Prefect's keys and names allow few characters."""
    return re.sub(r"[^a-z0-9]+", "-", text.lower()).strip("-")[:60] or "problem"
