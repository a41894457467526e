"""Commands on a saved controller: control, simulate, report and export."""

import logging
import sys
from pathlib import Path
from typing import Annotated

import typer
from typer import Option

from ttgc.errors import InputError, located
from ttgc_flows.cli import common as flag
from ttgc_flows.cli.options import count_option, output_option
from ttgc_flows.waiting import telling

_log = logging.getLogger("ttgc")


def control(run: flag.Run, points: flag.Points) -> None:
    """Print the controls for the given states as CSV."""
    from ttgc.reading.points import read_points
    from ttgc_storage.controllers import load_controller
    from ttgc_storage.tables import write_csv

    controller = load_controller(run)
    with telling(f"Reading {points}"):
        states = read_points(points, controller.problem.states)
    controls = controller(states)
    if outside := int((~controller.contains(states)).sum()):
        _log.warning(
            "%d of %d states are outside the fitted box; their controls are extrapolated.", outside, len(states)
        )
    write_csv(sys.stdout, controller.problem.controls, (row.tolist() for row in controls))


def simulate(
    run: flag.Run,
    x0: Annotated[str, Option(metavar="X,X,...", help="The start, such as 1,0 or omega=0,theta=pi/4.")],
    t_final: float = 10.0,
    plot: Annotated[Path | None, output_option(metavar="FILE", help="Draw the run, as PNG, SVG or PDF.")] = None,
    csv: Annotated[Path | None, output_option(metavar="FILE", help="Write times, states and controls.")] = None,
    as_json: flag.Json = False,
) -> None:
    """Simulate the closed loop. The exit status is 1 if it diverges."""
    import numpy as np

    import ttgc
    from ttgc.reading.matrices import parse_state
    from ttgc.sampling import describe_point
    from ttgc_storage.controllers import load_controller
    from ttgc_storage.tables import save_csv, unused_name

    controller = load_controller(run)
    problem = controller.problem
    numbers = {name: value for name, value in problem.parameters.items() if isinstance(value, int | float)}
    with located("--x0"):
        start = parse_state(x0, problem.states, numbers)
    result = ttgc.simulate(problem, controller, start, t_final)
    if plot:
        from ttgc_flows.reporting.plots import check_figure_path, run_figure, save_figure

        check_figure_path(plot)
        save_figure(plot, run_figure(problem, result))
    if csv:
        names = [*problem.states, *problem.controls]
        save_csv(
            csv,
            [unused_name("t", names), *names],
            np.column_stack([result.times, result.states, result.controls]).tolist(),
        )
    if result.left_box:
        _log.warning("The run left the fitted box, where the controller extrapolates.")
    cost, final = None if result.diverged else result.cost, result.states[-1]
    flag.show(
        {"cost": cost, "final_state": final.tolist(), "left_box": result.left_box, "diverged": result.diverged},
        as_json,
        [
            ("cost", f"none: the run DIVERGED at t = {result.times[-1]:.4g}" if cost is None else f"{cost:.8g}"),
            ("final state", describe_point(final, problem.states)),
        ],
    )
    raise typer.Exit(int(result.diverged))


def report(
    run: flag.Run,
    out: Annotated[Path | None, output_option(metavar="FILE", help="Default: report.html in RUN.")] = None,
    starts: Annotated[int, count_option(1, 100_000, help="Random starts of the closed loop.")] = 20,
    direct: flag.Direct = False,
) -> None:
    """Write an HTML page that judges the controller beside LQR and its sampler."""
    from ttgc_flows.orchestration.runner import open_runner
    from ttgc_flows.reporting.report import write_report
    from ttgc_flows.services import check_writable
    from ttgc_storage.controllers import load_run

    (controller, summary), page = load_run(run), out or run / "report.html"
    if page.is_dir():
        raise InputError(f"--out: {page} is a folder; name a file.")
    check_writable(page.parent)
    with open_runner(direct) as runner:
        verdicts = runner.flow(
            "report",
            controller.problem.name,
            {"run": run},
            lambda: write_report(controller, summary, page, starts, runner),
        )
    flag.show_facts([("verdict", " ".join(verdicts)), ("page", page)])


def export(
    run: flag.Run,
    folder: Annotated[Path, output_option("--c", metavar="DIR", help="Write controller.c and controller.h here.")],
    prefix: Annotated[str, Option(help="The function is PREFIX_control.")] = "ttgc",
    single: Annotated[bool, Option("--single", help="Use float in place of double.")] = False,
    max_rank: Annotated[int | None, count_option(1, help="Round to this rank first, and print the error.")] = None,
    as_json: flag.Json = False,
) -> None:
    """Export the controller as C99."""
    from ttgc.control.controller import law_of
    from ttgc.export.c_source import c_source
    from ttgc.export.rounding import rounded
    from ttgc_flows.services import check_writable
    from ttgc_storage.controllers import load_controller
    from ttgc_storage.tables import save_text

    controller, change = load_controller(run), 0.0
    if max_rank:
        controller, change = rounded(controller, max_rank)
    source = c_source(law_of(controller), prefix=prefix, single=single)
    check_writable(folder)
    for name, text in source.files.items():
        save_text(folder / name, text)
    rank, paths = max(controller.ranks), [str(folder / name) for name in source.files]
    sizes = {"constant_bytes": source.constant_bytes, "stack_bytes": source.stack_bytes}
    facts = [
        ("files", ", ".join(paths)),
        ("memory", f"{source.constant_bytes:,} bytes of constants, about {source.stack_bytes:,} of stack, no heap"),
        ("rank", f"{rank}; rounding changed the control by {change:.1e} (relative L2)" if max_rank else rank),
    ]
    flag.show({"files": paths, "rank": rank, "rounding_error": change} | sizes, as_json, facts)
