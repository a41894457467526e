"""The command that refits on a schedule."""

import os
from pathlib import Path
from typing import Annotated

from typer import Option

from ttgc.errors import InputError
from ttgc_flows.cli import common as flag
from ttgc_flows.cli.options import count_option, output_option


def serve(
    source: flag.Source,
    out: Annotated[
        Path | None, output_option(metavar="DIR", help="For dated results and `latest`. Default: runs/NAME.")
    ] = None,
    cron: Annotated[str | None, Option(help="Such as '0 3 * * *'.")] = None,
    interval: Annotated[float | None, Option(metavar="SECONDS", help="The time between runs.")] = None,
    timezone: Annotated[str | None, Option(help="Of the schedule. Default: UTC.")] = None,
    name: Annotated[str | None, Option(help="Of the deployment. Default: the problem's.")] = None,
    port: Annotated[int, count_option(help="For the Prefect server that starts if none is configured.")] = 4200,
    min_stabilised: Annotated[float, Option(help="The share of starts that must settle for `latest` to move.")] = 1.0,
    keep: Annotated[int | None, count_option(1, help="Keep the N newest results and `latest`. Default: all.")] = None,
    parameters: flag.Parameters = None,
    gap: flag.Gap = None,
    starts: flag.OwnStarts = None,
    sample_time: flag.SampleTime = None,
    delay: flag.Delay = None,
    tol: flag.Tol = None,
    further: flag.Further = None,
    store: flag.StoreAt = None,
    read_from: flag.ReadFrom = None,
    workers: flag.Workers = None,
    scheduler: flag.Scheduler = None,
    cluster: flag.ClusterClass = None,
    solve_timeout: flag.SolveTimeout = None,
) -> None:
    """Refit on a schedule, as a Prefect deployment."""
    from ttgc.reading.loading import anchored
    from ttgc_flows.fitting.job import FitJob
    from ttgc_flows.fitting.services import open_stores
    from ttgc_flows.orchestration.runner import slug
    from ttgc_flows.schedules import serving
    from ttgc_flows.solving.cluster import ClusterSettings

    if not 0 <= min_stabilised <= 1:
        raise InputError(f"--min-stabilised: expected a share from 0 to 1, not {min_stabilised:g}.")
    settings = flag.fit_settings(further, tol=tol, gap=gap, sample_time=sample_time, delay=delay)
    given = {"parameters": flag.assignments(parameters, "-p"), "settings": settings}
    if own_starts := starts or given["settings"].get("starts"):
        given["settings"]["starts"] = str(Path(str(own_starts)).expanduser().absolute())
    problem = FitJob.prepare(source, given["parameters"], given["settings"]).problem
    name = slug(name or problem.name)
    ClusterSettings.parse(where := flag.cluster_flags(workers, scheduler, cluster, solve_timeout))
    schedule, out = serving.make_schedule(cron, interval, timezone), out or Path("runs", name)
    own, *others = (
        each.location if "://" in each.location else os.path.abspath(each.location)
        for each in open_stores(out, store, read_from or ())
    )
    places = {"problem": anchored(source, Path.cwd()), "out": str(out.absolute()), "store": own, "read_from": others}
    from ttgc_flows.scheduled import scheduled_fit

    checks = {"min_stabilised": min_stabilised, "keep": keep}
    serving.serve(scheduled_fit, name, schedule, places | given | where | checks, port)
