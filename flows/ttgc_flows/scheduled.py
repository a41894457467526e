"""The flow that a schedule runs: a dated fit, which becomes `latest` if it passes its checks."""

from ttgc_flows.orchestration.server import analytics_off

analytics_off()

import json
import os
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout
from prefect import flow
from prefect.states import Cancelled, Failed

from ttgc_flows.fitting import FitJob
from ttgc_flows.orchestration.prefect_runner import PrefectRunner
from ttgc_flows.services import Services, open_stores
from ttgc_flows.solving.cluster import Cluster, ClusterSettings
from ttgc_storage.folders import reporting, temporary_beside
from ttgc_storage.tables import save_text


@flow(name="ttgc-scheduled-fit", persist_result=False)
def scheduled_fit(
    problem: str,
    out: str,
    parameters: dict[str, Any] | None = None,
    settings: dict[str, Any] | None = None,
    store: str | None = None,
    read_from: list[str] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    cluster: str | None = None,
    solve_timeout: float | None = None,
    min_stabilised: float = 1.0,
) -> Any:
    """Fit a controller into a dated folder, and point `latest` at it if it passes its checks.

    Args:
        problem: A built-in name, a TOML file or file.py:name. It is read anew for each run.
        out: The folder of the dated results.
        parameters: The problem's parameters, by name.
        settings: The settings of the fit, such as tol.
        store: The sample store; by default inside `out`.
        read_from: Further stores, which are only read.
        workers: The number of Dask workers to start.
        scheduler: The address of a running Dask scheduler.
        cluster: A batch system or a Dask cluster class.
        solve_timeout: Seconds after which a solve counts as hung.
        min_stabilised: The share of random starts that the controller must stabilise.
    """
    folder = Path(out).expanduser()
    job = FitJob.prepare(problem, parameters or {}, settings or {})
    where = ClusterSettings.parse(
        {"workers": workers, "scheduler": scheduler, "cluster": cluster, "solve_timeout": solve_timeout}
    )
    stores = open_stores(folder, store, read_from or ())
    try:
        # The system frees this lock when its holder dies. A concurrency slot in Prefect would outlive a crash.
        with FileLock(folder / ".schedule.lock", timeout=0), Cluster(where) as solving:
            run = folder / datetime.now(UTC).strftime("%Y-%m-%dT%H-%M-%S.%fZ")
            summary = job.run(run, Services(stores, solving, PrefectRunner()))
            summary["passed"] = summary["converged"] and summary["stabilised"] >= min_stabilised
            save_text(run / "summary.json", json.dumps(summary, indent=1))
            if summary["passed"]:
                _point(folder / "latest", run)
                return summary
    except Timeout:
        return Cancelled(name="Skipped", message=f"Another run is at work in {folder}.")
    fault = f"It stabilised {summary['stabilised']:.0%} of the starts." if summary["converged"] else summary["advice"]
    return Failed(message=f"The controller in {run} failed its checks, so `latest` stays. {fault}")


def _point(link: Path, run: Path) -> None:
    """A relative link, replaced in one step."""
    with reporting("write", link):
        os.symlink(run.name, temporary := temporary_beside(link))
        temporary.replace(link)
