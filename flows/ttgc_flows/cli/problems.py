"""Commands on problems: problems, check and sample."""

import inspect
import logging
import sys
from typing import Annotated, Any

import typer

from ttgc_flows.cli import common as flag


def problems(as_json: flag.Json = False) -> None:
    """List the built-in problems and their parameters."""
    from ttgc.reading.loading import BUILT_IN

    listing, facts = {}, []
    for name, builder in BUILT_IN.items():
        defaults = {key: parameter.default for key, parameter in inspect.signature(builder).parameters.items()}
        listing[name] = {"description": builder.__doc__, "parameters": defaults}
        facts += [(name, builder.__doc__), ("", " ".join(f"-p {key}={value:g}" for key, value in defaults.items()))]
    flag.show(listing, as_json, facts)


def check(
    source: flag.Source,
    parameters: flag.Parameters = None,
    sampler: flag.SamplerKind = None,
    horizon: flag.Horizon = None,
    starts: flag.OwnStarts = None,
    sample_time: flag.SampleTime = None,
    delay: flag.Delay = None,
    as_json: flag.Json = False,
) -> None:
    """Say whether a problem is sound, how far LQR is from the optimum, and what a sample costs."""
    from ttgc_flows.fitting.job import FitJob
    from ttgc_flows.judging.checking import check_facts, check_problem

    settings: dict[str, Any] = {"sampler": sampler, "horizon": horizon, "starts": starts and str(starts)}
    settings |= {"sample_time": sample_time, "delay": delay}
    job = FitJob.prepare(source, flag.assignments(parameters, "-p"), settings)
    result = check_problem(job)
    flag.show(result, as_json, check_facts(job.problem, result, job.options.gap))
    raise typer.Exit(0 if result["sound"] else 1)


def sample(
    source: flag.Source,
    points: flag.Points,
    parameters: flag.Parameters = None,
    store: Annotated[str, typer.Option(metavar="PATH_OR_URL", help="The sample store, or a run.")] = "samples.zarr",
    read_from: flag.ReadFrom = None,
    sampler: flag.SamplerKind = None,
    horizon: flag.Horizon = None,
    workers: flag.Workers = None,
    scheduler: flag.Scheduler = None,
    cluster: flag.ClusterClass = None,
    solve_timeout: flag.SolveTimeout = None,
) -> None:
    """Print V and its gradient at the given states as CSV, solving only what the store lacks.

    Named columns may give varying parameters and last controls, which are then printed last.
    """
    import numpy as np

    from ttgc.errors import located
    from ttgc.reading.last_controls import read_columns
    from ttgc_flows.fitting.job import FitJob
    from ttgc_flows.solving.cluster import Cluster, ClusterSettings
    from ttgc_flows.solving.varying_samples import path_cache, starts_of, values_and_gradients
    from ttgc_storage.cache import CachedSampler
    from ttgc_storage.tables import sample_columns, write_csv

    given = flag.assignments(parameters, "-p")
    job = FitJob.prepare(source, given, {"sampler": sampler, "horizon": horizon})
    problem = job.problem
    states, columns = read_columns(points, problem)
    flag.check_given_once(given, columns, points)
    with located(points):
        starts = starts_of(problem, states, columns) if columns else states
    if workers is None and not (scheduler or cluster) and len(states) <= 20:
        workers = 0  # starting workers would take longer than the solves
    with Cluster(ClusterSettings.parse(flag.cluster_flags(workers, scheduler, cluster, solve_timeout))) as solving:
        if columns:
            cache = path_cache(problem, solving, store, read_from or ())
            values, gradients = values_and_gradients(problem, starts, cache)
        else:
            cache = CachedSampler(solving.sampler(job.sampler), store, read_from=read_from or ())
            values, gradients = cache(starts)
    table = np.column_stack([states, values, gradients, *columns.values()])
    names = [f"last_{name}" if name in problem.controls else name for name in columns]
    write_csv(sys.stdout, [*sample_columns(problem.states), *names], (row.tolist() for row in table))
    logging.getLogger("ttgc").info("%d solved, %d from the store %s.", cache.solved, cache.cached, store)
