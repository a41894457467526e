"""Choose the runner of a command. Prefect is slow to import, so that waits until it is needed."""

from collections.abc import Iterator
from contextlib import contextmanager

from ttgc_flows.orchestration.runner import Runner


@contextmanager
def open_runner(direct: bool) -> Iterator[Runner]:
    if direct:
        yield Runner()
        return
    from ttgc_flows.orchestration.server import flush, prefect_server

    with prefect_server(lasting=False):
        from ttgc_flows.orchestration.prefect_runner import PrefectRunner

        runner = PrefectRunner()
        try:
            yield runner
        finally:
            if runner.reachable:
                flush()
