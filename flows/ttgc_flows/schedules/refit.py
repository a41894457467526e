"""One run of a schedule: a dated fit, its checks, and its comparison with `latest`."""

import json
import logging
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import ttgc
from ttgc.errors import InputError
from ttgc_flows.fitting.job import FitJob
from ttgc_flows.fitting.services import Services
from ttgc_flows.schedules import dated
from ttgc_flows.schedules.promotion import failed_check, shortfall
from ttgc_storage.controllers import load_controller
from ttgc_storage.tables import save_text

_SUMMARY = "summary.json"
_log = logging.getLogger("ttgc")


@dataclass(frozen=True)
class Refit:
    """`fault` is why the controller in `run` is not `latest`, if it is not."""

    run: Path
    summary: dict[str, Any]
    fault: str | None
    is_unchanged: bool  # it was `latest` already


def refit(job: FitJob, folder: Path, services: Services, min_stabilised: float) -> Refit:
    """A fit that `latest` or the newest folder already holds is judged again, but gets no new folder."""
    latest = dated.latest(folder)
    for run in filter(None, (latest, dated.newest(folder))):
        if summary := _result_of(job, run):
            break
    else:
        run = dated.new_run(folder)
        summary = dict(job.run(run, services, home=folder))  # so the next run goes on where this one is killed
    fault = None
    if failed := failed_check(summary, min_stabilised):
        fault = f"failed its checks, so `latest` stays. {failed}"
    elif latest and run != latest:
        worse = services.runner.task("comparison", partial(_compare, job, run, latest, services))
        fault = worse and f"is worse than `latest`, which stays. {worse}"
    fault = fault and f"The controller in {run} {fault}"
    summary |= {"passed": fault is None, "fault": fault}
    if run != latest:
        save_text(run / _SUMMARY, json.dumps(summary, indent=1))
        if fault is None:
            dated.make_latest(run)
    return Refit(run, summary, fault, is_unchanged=run == latest)


def _result_of(job: FitJob, run: Path) -> dict[str, Any] | None:
    """The summary, if the folder holds this very fit, finished and sound."""
    with suppress(OSError, ValueError, KeyError, TypeError, InputError):
        summary = dict(json.loads((run / _SUMMARY).read_bytes()))
        wanted = {"identity": job.identity, "problem": job.problem.name, "version": ttgc.__version__}
        if all(summary[key] == value for key, value in wanted.items()):
            load_controller(run)
            return summary | {"solved": 0, "cached": summary["samples"]}
    return None


def _compare(job: FitJob, run: Path, latest: Path, services: Services) -> str | None:
    try:
        incumbent = load_controller(latest)
    except InputError as error:
        _log.warning("The new controller is not compared with `latest`. %s", error)
        return None
    return shortfall(job, load_controller(run), incumbent, services)
