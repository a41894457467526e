"""The flow that a schedule runs: a dated fit, which becomes `latest` if it is good enough."""

from ttgc_flows.orchestration.server import prepare_environment

prepare_environment()

from contextlib import ExitStack
from functools import partial
from typing import Any

from prefect import states

from ttgc.errors import InputError
from ttgc.runtime.locks import locked
from ttgc_flows.errors import Cancelled
from ttgc_flows.fitting.job import FitJob
from ttgc_flows.fitting.services import Services, open_stores
from ttgc_flows.orchestration.deployments import superseded_state, tag_running_flow
from ttgc_flows.orchestration.prefect_runner import AbridgedFlow, prefect_runner
from ttgc_flows.schedules import dated
from ttgc_flows.schedules.refit import refit
from ttgc_flows.solving.cluster import Cluster, ClusterSettings
from ttgc_storage.folders import local_path


@partial(AbridgedFlow, name="ttgc-scheduled-fit", persist_result=False)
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
    keep: int | None = None,
) -> Any:
    """Fit a controller into a dated folder, and point `latest` at it if it passes its checks and is no worse.

    If nothing has changed, no folder is added.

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
        keep: How many of the newest results to keep, beside `latest`; by default all.
    """
    if (superseded := superseded_state()) is not None:
        return superseded
    if keep is not None and keep < 1:
        raise InputError(f"keep: expected 1 or more, not {keep}.")
    folder = local_path(out)
    job = FitJob.prepare(problem, parameters or {}, settings or {})
    tag_running_flow(job.problem.name)
    where = ClusterSettings.parse(
        {"workers": workers, "scheduler": scheduler, "cluster": cluster, "solve_timeout": solve_timeout}
    )
    stores = open_stores(folder, store, read_from or ())
    with ExitStack() as stack:
        try:  # a concurrency slot in Prefect would outlive a crash
            stack.enter_context(locked(folder / ".schedule.lock", 0))
        except TimeoutError as held:
            return states.Cancelled(name="Skipped", message=f"Another run is at work in {folder}. {held}")
        if keep is not None:
            stack.callback(dated.prune, folder, keep)
        runner = stack.enter_context(prefect_runner())
        services = Services(stores, stack.enter_context(Cluster(where)), runner)
        try:
            done = refit(job, folder, services, min_stabilised)
        except Cancelled as error:
            return states.Cancelled(message=str(error))
    if done.fault:
        return states.Failed(message=done.fault)
    if done.is_unchanged:
        return states.Completed(name="Unchanged", message=f"`latest` stays at {done.run.name}.", data=done.summary)
    return states.Completed(message=f"`latest` is now {done.run.name}.", data=done.summary)
