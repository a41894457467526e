"""Fits as Prefect flows, with their phases as tasks. Solves go straight to Dask, which is far quicker."""

import json
import logging
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import httpx
from prefect import flow, task
from prefect.artifacts import create_markdown_artifact, create_progress_artifact, update_progress_artifact
from prefect.cache_policies import NO_CACHE

from ttgc_flows.errors import ServiceError, one_line
from ttgc_flows.orchestration.runner import ProgressBar, Result, Runner, slug

_log = logging.getLogger("ttgc")


class PrefectRunner(Runner):
    """Results stay in this process: Prefect neither inspects nor stores them."""

    def flow(self, name: str, label: str, settings: Mapping[str, Any], work: Callable[[], Result]) -> Result:
        results: list[Result] = []

        @flow(name=f"ttgc-{name}", flow_run_name=lambda: _run_name(label), persist_result=False, retries=0)
        def run(settings: dict[str, Any]) -> None:
            results.append(work())

        try:
            run(json.loads(json.dumps(settings, default=str)))
        except httpx.HTTPError as error:
            if not results:
                raise ServiceError(
                    f"The Prefect server failed ({one_line(error)}). Mend it, or use --direct."
                ) from error
            _log.warning("The work is done, but the Prefect server did not record it (%s).", one_line(error))
        if not results:
            raise ServiceError("The flow run was cancelled in Prefect.")
        return results[0]

    def task(self, label: str, work: Callable[[], Result]) -> Result:
        results: list[Result] = []

        @task(
            name=label.rstrip(" 0123456789"),
            task_run_name=label,
            cache_policy=NO_CACHE,
            persist_result=False,
            retries=0,
        )
        def run() -> None:
            results.append(work())

        run()
        return results[0]

    def progress_bar(self) -> ProgressBar:
        with _optional():
            identity: Any = create_progress_artifact(0.0, description="starting")

            def update(share: float, description: str) -> None:
                with _optional():
                    update_progress_artifact(identity, 100 * share, description=description)

            return update
        return super().progress_bar()

    def publish(self, key: str, title: str, facts: Iterable[tuple[str, object]]) -> None:
        rows = "".join(f"| {_escaped(name)} | {_escaped(value)} |\n" for name, value in facts)
        with _optional():
            create_markdown_artifact(f"## {_escaped(title)}\n\n| | |\n|---|---|\n{rows}", key=slug(key))


@contextmanager
def _optional() -> Iterator[None]:
    """Hours of solves must not be lost to an artifact."""
    try:
        yield
    except httpx.HTTPError as error:
        _log.warning("Prefect did not take an artifact (%s).", one_line(error))


def _run_name(label: str) -> str:
    return re.sub(r"[/%&<>{}]", "_", label)[:200]


def _escaped(text: object) -> str:
    return re.sub(r"[\\`*_\[\]<>|&!~#$]", lambda match: f"&#{ord(match[0])};", " ".join(str(text).split()))
