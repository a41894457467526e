"""Flags that several commands share, and their output."""

import json
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from ttgc.errors import InputError, located
from ttgc_flows.cli.options import count_option

Source = Annotated[str, Argument(metavar="PROBLEM", help="A built-in name, a TOML file, or file.py:name.")]
Run = Annotated[Path, Argument(metavar="RUN", help="The folder of a fit.")]
Parameters = Annotated[list[str] | None, Option("--parameter", "-p", metavar="NAME=VALUE", help="Set a parameter.")]
Points = Annotated[Path, Option(metavar="FILE", help="A CSV file with one state per row.")]
Json = Annotated[bool, Option("--json", help="Print one JSON object.")]
Direct = Annotated[bool, Option("--direct", help="Run without Prefect.")]

StoreAt = Annotated[str | None, Option(metavar="PATH_OR_URL", help="The sample store. Default: samples.zarr in --out.")]
ReadFrom = Annotated[list[str] | None, Option(metavar="STORE", help="Also look in this store, which is only read.")]
Workers = Annotated[
    int | None, count_option(help="Dask workers; 0 solves in this process. Default: one per core, once they pay.")
]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="Join a running Dask scheduler.")]
ClusterClass = Annotated[
    str | None, Option(metavar="NAME", help="slurm, pbs or module.Class, set up by Dask's configuration.")
]
SolveTimeout = Annotated[float | None, Option(metavar="SECONDS", help="When a solve counts as hung. Default: 600.")]

SamplerKind = Annotated[str | None, Option(metavar="auto|paths|sdre|pmp", help="Default: auto.")]
Gap = Annotated[
    float | None, Option(help="The target for the 90th percentile of the cost above optimal. Default: 0.01.")
]
MaxPaths = Annotated[int | None, count_option(help="Default: 20000, and more for a smaller gap.")]
OwnStarts = Annotated[Path | None, Option(metavar="FILE", help="Your own starts, as CSV, .npy, .npz or .mat.")]
SampleTime = Annotated[float | None, Option(metavar="T", help="Hold the control for this long between samples.")]
Delay = Annotated[float | None, Option(metavar="T", help="The time from a sample until its control acts.")]
Varying = Annotated[
    list[str] | None, Option("--parameter", "-p", metavar="NAME=VALUE", help="Set a varying parameter.")
]
Horizon = Annotated[float | None, Option(help="Fix Pontryagin's horizon, with p(T) = 0.")]
Method = Annotated[str | None, Option(metavar="auto|cross|sketch", help="Default: auto.")]
Tol = Annotated[
    float | None, Option(help="Asks for the box fit, to this relative L2 error of the gradient and the control.")
]
Nodes = Annotated[str | None, Option(metavar="N[,N...]", help="Nodes for all states, or for each. Default: chosen.")]
GradientWeight = Annotated[str | None, Option(metavar="L|auto", help="The paper's lambda.")]
MaxRank = Annotated[int | None, count_option(help="Default: 60.")]
MaxSamples = Annotated[int | None, count_option(help="Default: 1000000.")]
Seed = Annotated[int | None, count_option(help="Default: 0.")]
Origin = Annotated[
    str | None, Option(metavar="smooth|none|lqr-box|tt-box", help="Near the equilibrium. Default: smooth.")
]
Further = Annotated[list[str] | None, Option("--set", metavar="NAME=VALUE", help="Any other setting, such as rank=5.")]


def assignments(given: Iterable[str] | None, flag: str) -> dict[str, Any]:
    values = {}
    for item in given or ():
        name, equals, text = (part.strip() for part in item.partition("="))
        if not (name and equals and text):
            raise InputError(f"{flag} {item}: expected NAME=VALUE.")
        values[name] = _number_or_text(text)
    return values


def _number_or_text(text: str) -> Any:
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            pass
    return text


def fit_settings(further: Iterable[str] | None, **flags: Any) -> dict[str, Any]:
    given = {name: _number_or_text(value) if isinstance(value, str) else value for name, value in flags.items()}
    settings = assignments(further, "--set") | {name: value for name, value in given.items() if value is not None}
    if isinstance(nodes := settings.get("nodes"), str) and len(counts := re.findall(r"[^\s,;\[\]()]+", nodes)) > 1:
        settings["nodes"] = [_number_or_text(count) for count in counts]
    return settings


def varying_values(given: Iterable[str] | None, flag: str, problem: Any) -> dict[str, float]:
    from ttgc.control.told import parameter_values
    from ttgc.reading.expressions import evaluate
    from ttgc.reading.names import with_declared_keys

    typed = assignments(given, flag)
    with located(flag):
        values = {name: evaluate(text, {}) for name, text in with_declared_keys(typed, problem.varying).items()}
        parameter_values(problem, values)
    return values


def check_given_once(flags: Mapping[str, Any], columns: Mapping[str, Any], file: Path) -> None:
    for name in flags.keys() & columns.keys():
        raise InputError(f"{name} is given by -p and by a column of {file}. Leave one of them out.")


def cluster_flags(
    workers: Workers, scheduler: Scheduler, cluster: ClusterClass, timeout: SolveTimeout
) -> dict[str, Any]:
    return {"workers": workers, "scheduler": scheduler, "cluster": cluster, "solve_timeout": timeout}


def show(result: Mapping[str, Any], as_json: bool, facts: Iterable[tuple[str, object]]) -> None:
    if as_json:
        print(json.dumps(result, allow_nan=False))
    else:
        show_facts(facts)


def show_facts(facts: Iterable[tuple[str, object]]) -> None:
    lines = list(facts)
    width = max((len(name) for name, _ in lines), default=0)
    for name, value in lines:
        print("".join(letter if letter.isprintable() else " " for letter in f"{name:{width}}  {value}").rstrip())
