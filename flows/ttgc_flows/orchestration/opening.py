"""Choose the runner of a command. Prefect is slow to import, so that waits until it is needed."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

from ttgc_flows.orchestration.runner import Runner
from ttgc_flows.orchestration.server import starting_server


@contextmanager
def starting_runner(direct: bool) -> Iterator[Callable[[], Runner]]:
    """Yields a function that waits for the runner. Until that is called, a server of our own starts beside the caller.

    When the block ends, Prefect has the whole record, and that server is gone.
    """
    if direct:
        yield Runner
        return
    with starting_server(lasting=False) as connect, ExitStack() as stack:

        def runner() -> Runner:
            from ttgc_flows.orchestration.prefect_runner import prefect_runner

            stack.enter_context(connect())
            return stack.enter_context(prefect_runner())

        yield runner


@contextmanager
def open_runner(direct: bool) -> Iterator[Runner]:
    with starting_runner(direct) as runner:
        yield runner()
