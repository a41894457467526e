"""Commands that fit: fit, sweep and reproduce."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from ttgc.errors import located
from ttgc_flows.cli import common as flag
from ttgc_flows.cli.options import count_option, output_option

Parallel = Annotated[
    int | None, count_option(1, 4096, help="Fits to run side by side. Default: enough to fill the cluster.")
]


def fit(
    source: flag.Source,
    out: Annotated[Path, output_option(metavar="RUN", help="The folder for the controller.")],
    parameters: flag.Parameters = None,
    gap: flag.Gap = None,
    max_paths: flag.MaxPaths = None,
    starts: flag.OwnStarts = None,
    sample_time: flag.SampleTime = None,
    delay: flag.Delay = None,
    sampler: flag.SamplerKind = None,
    tol: flag.Tol = None,
    horizon: flag.Horizon = None,
    method: flag.Method = None,
    nodes: flag.Nodes = None,
    gradient_weight: flag.GradientWeight = None,
    max_rank: flag.MaxRank = None,
    max_samples: flag.MaxSamples = None,
    seed: flag.Seed = None,
    origin: flag.Origin = None,
    further: flag.Further = None,
    store: flag.StoreAt = None,
    read_from: flag.ReadFrom = None,
    from_store: Annotated[
        bool, Option("--from-store", help="Fit the stored paths or samples alone, and solve none.")
    ] = False,
    reuse: Annotated[
        bool, Option("--reuse", help="Fit the stored paths or samples, and solve what they lack.")
    ] = False,
    workers: flag.Workers = None,
    scheduler: flag.Scheduler = None,
    cluster: flag.ClusterClass = None,
    solve_timeout: flag.SolveTimeout = None,
    direct: flag.Direct = False,
    as_json: flag.Json = False,
) -> None:
    """Fit a controller, and judge it in closed loop."""
    from ttgc_flows.orchestration.opening import starting_runner

    settings = flag.fit_settings(
        further, tol=tol, sampler=sampler, horizon=horizon, method=method, nodes=nodes, gradient_weight=gradient_weight,
        max_rank=max_rank, max_samples=max_samples, seed=seed, origin=origin, gap=gap, max_paths=max_paths,
        sample_time=sample_time, delay=delay,
    )  # fmt: skip
    settings |= {"starts": str(starts)} if starts else {}
    where = flag.cluster_flags(workers, scheduler, cluster, solve_timeout)
    stored = "only" if from_store else "first" * reuse
    with starting_runner(direct) as runner:
        from ttgc_flows.fitting.job import FitJob
        from ttgc_flows.fitting.services import open_services
        from ttgc_flows.fitting.summary import facts

        job = FitJob.prepare(source, flag.assignments(parameters, "-p"), settings, stored)
        with open_services(out, store, read_from, where, runner, fit=job.identity, writing=not from_store) as services:
            summary = job.run(out, services)
    flag.show(summary, as_json, [*facts(summary), ("saved", out)])
    raise typer.Exit(0 if summary["converged"] else 3)


def sweep(
    file: Annotated[Path, Argument(metavar="FILE", help="An experiment file.")],
    out: Annotated[Path | None, output_option(metavar="DIR", help="Default: runs/ and the file's name.")] = None,
    parallel: Parallel = None,
    store: flag.StoreAt = None,
    read_from: flag.ReadFrom = None,
    workers: flag.Workers = None,
    scheduler: flag.Scheduler = None,
    cluster: flag.ClusterClass = None,
    solve_timeout: flag.SolveTimeout = None,
    direct: flag.Direct = False,
    as_json: flag.Json = False,
) -> None:
    """Run a grid of fits, or those of them that are missing, and write tables and plots."""
    from ttgc_flows.orchestration.opening import starting_runner
    from ttgc_flows.orchestration.runner import Runner

    out = out or Path("runs", file.stem)
    where = flag.cluster_flags(workers, scheduler, cluster, solve_timeout)
    with starting_runner(direct) as runner:
        from ttgc.reading.text import read_toml
        from ttgc_flows.fitting.services import open_services
        from ttgc_flows.sweeps.experiment import cases_of
        from ttgc_flows.sweeps.results import save_results
        from ttgc_flows.sweeps.sweep import RESERVED, Sweep

        with located(file):
            tables = read_toml(file)
            planned = Sweep.plan(cases_of(tables, file.parent, RESERVED), out)
        count = len(planned.missing)
        with open_services(
            out, store, read_from, where, runner if count else Runner, quiet=True, eager=count > 1
        ) as services:
            planned.run(tables.get("name", file.stem), services, parallel)
    result = planned.counts | {"files": list(map(str, save_results(planned)))}
    failures = [("FAILED", f"{label}: {cause}") for label, cause in planned.failures]
    flag.show(result, as_json, [*planned.counts.items(), *failures, ("files", ", ".join(result["files"]))])
    raise typer.Exit(1 if failures else 3 if result["missed"] else 0)


def reproduce(
    name: Annotated[str, Argument(help="functions, two-d, bounded, lorenz, cucker-smale, network, or all.")],
    quick: Annotated[bool, Option("--quick", help="At reduced size.")] = False,
    out: Annotated[Path | None, output_option(metavar="DIR", help="Default: runs/paper, or runs/paper-quick.")] = None,
    parallel: Parallel = None,
    store: flag.StoreAt = None,
    workers: flag.Workers = None,
    scheduler: flag.Scheduler = None,
    cluster: flag.ClusterClass = None,
    solve_timeout: flag.SolveTimeout = None,
    direct: flag.Direct = False,
) -> None:
    """Run the paper's experiments, and write their tables and figures beside its values."""
    from ttgc_flows.orchestration.opening import starting_runner

    out = out or Path("runs", "paper-quick" if quick else "paper")
    where = flag.cluster_flags(workers, scheduler, cluster, solve_timeout)
    with starting_runner(direct) as runner:
        from ttgc_flows.fitting.services import open_services
        from ttgc_flows.paper.reproduce import plan_reproductions

        planned = plan_reproductions(name, quick, out)
        with open_services(out, store, (), where, runner, quiet=True, eager=True) as services:
            for each in planned:
                page = each.run(services, parallel)
                failures = [("FAILED", f"{label}: {cause}") for label, cause in each.page.sweep.failures]
                flag.show_facts([(each.page.name, page or "incomplete"), *failures])
    raise typer.Exit(int(any(each.page.sweep.failures for each in planned)))
