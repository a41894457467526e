"""Deploy the scheduled fit, and run what its schedule starts."""

import asyncio
import logging
import os
import re
from collections.abc import Mapping
from datetime import timedelta
from typing import Any

from ttgc.errors import InputError
from ttgc_flows.orchestration.server import prepare_environment, starting_server

_log = logging.getLogger("ttgc")


def make_schedule(cron: str | None, interval: float | None, timezone: str | None) -> Any:
    if (cron is None) == (interval is None):
        raise InputError("give one schedule: --cron '0 3 * * *' or --interval SECONDS.")
    if interval is not None and not 1 <= interval <= 1e9:
        raise InputError(f"--interval: expected from 1 to 1e9 seconds, not {interval:g}.")
    prepare_environment()
    from prefect.client.schemas.schedules import CronSchedule, IntervalSchedule
    from pydantic import ValidationError

    try:
        if cron is not None:
            return CronSchedule(cron=cron, timezone=timezone)
        return IntervalSchedule(interval=timedelta(seconds=interval or 0), timezone=timezone)
    except ValidationError as error:
        if "timezone" in error.errors()[0]["loc"]:
            raise InputError(f"--timezone: {timezone!r} is not a name such as Europe/Rome.") from None
        raise InputError(f"--cron: {cron!r} is not a cron schedule such as '0 3 * * *'.") from None


def _deploy(runner: Any, deployment: Any) -> Any:
    try:
        return runner.add_deployment(deployment)
    except Exception as error:
        if re.search(r"parameters must be less than", str(error), re.IGNORECASE):
            way_out = "Put the large values into the problem's file, and the starts into a file of their own."
            raise InputError(f"The parameters and settings are too large for Prefect's server. {way_out}") from None
        raise


def serve(flow: Any, name: str, schedule: Any, parameters: Mapping[str, Any], port: int) -> None:
    """Runs until it is stopped, and then pauses the schedule."""
    with starting_server(lasting=True, port=port) as connect, connect() as url:
        from prefect.runner import Runner
        from prefect.types.entrypoint import EntrypointType

        from ttgc_flows.orchestration.deployments import RunLog, cancel_outdated, warn_of_namesake

        os.environ["PREFECT_API_URL"] = url  # each run is a process of its own
        deployment: Any = flow.to_deployment(
            name, schedules=[schedule], parameters=dict(parameters), entrypoint_type=EntrypointType.MODULE_PATH
        )
        warn_of_namesake(f"{flow.name}/{name}", parameters["out"])
        runner = Runner(limit=1)
        identity = _deploy(runner, deployment)
        cancel_outdated(identity, parameters)
        with RunLog(identity):
            _log.info("Serving %s/%s. Prefect is at %s. Stop with Ctrl-C.", flow.name, name, url.removesuffix("/api"))
            asyncio.run(runner.start())
