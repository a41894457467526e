"""Commands that judge a saved controller and hand it on: assess, report and export."""

import logging
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Exit, Option

from ttgc.errors import InputError
from ttgc.work.scalars import whole_number
from ttgc_flows.cli import common as flag
from ttgc_flows.cli import loops
from ttgc_flows.cli.options import count_option, output_option
from ttgc_flows.orchestration.waiting import telling

_log = logging.getLogger("ttgc")


def assess(
    run: flag.Run,
    starts: Annotated[
        str | None, Option(metavar="N|FILE", help="A count, or a file of states. Default: as in the fit.")
    ] = None,
    signals: loops.Signals = None,
    sample_time: loops.SampleTime = None,
    delay: loops.Delay = None,
    lag: loops.Lag = None,
    noise: loops.Noise = None,
    plant: loops.Plant = None,
    parameters: loops.Parameters = None,
    store: Annotated[
        str | None, Option(metavar="PATH_OR_URL", help="Look for optimal paths here too, and keep new ones.")
    ] = None,
    workers: flag.Workers = None,
    scheduler: flag.Scheduler = None,
    cluster: flag.ClusterClass = None,
    solve_timeout: flag.SolveTimeout = None,
    as_json: flag.Json = False,
) -> None:
    """Compare the controller's cost, and clipped LQR's, with the optimal cost: in its own loop, or in another.

    The exit status is 3 if a scenario fails.
    """
    from ttgc.evaluation.scenarios import own_scenarios
    from ttgc.evaluation.wording import percent, scenario_lines, verdict_facts
    from ttgc.reading.points import read_points_and_parameters
    from ttgc.simulation.conditions import Conditions
    from ttgc_flows.judging.judge import Judge
    from ttgc_storage.controllers import load_run

    controller, summary = load_run(run)
    problem = controller.problem
    varying, other = loops.parameters_and_plant(problem, parameters, plant)
    conditions = Conditions.of(problem, sample_time, delay, lag, noise, other)
    p = dict[str, Any](varying)
    given: Any = None if starts is None else whole_number(starts)
    if starts is not None and given is None:
        given, columns = read_points_and_parameters(
            Path(starts).expanduser(), problem.states, () if signals else problem.varying
        )
        flag.check_given_once(p, columns, Path(starts))
        p |= columns
    judge = Judge(controller, summary, run, flag.cluster_flags(workers, scheduler, cluster, solve_timeout), store)
    facts = [] if conditions.are_own else [("loop", str(conditions))]
    if signals:
        timetable = loops.timetable_of(problem, signals, varying)
        judged = judge.scenario_verdict(own_scenarios(problem, timetable, given), conditions)
        figures = {"scenarios": judged.summary()}
        facts.append(("signals", timetable.resampling(problem)))
        facts += [("" if number else "verdict", line) for number, line in enumerate(scenario_lines(figures))]
        success = "The whole loop holds" + ", but for limits that no path keeps" * (not judged.is_keepable.all())
        flag.show(figures, as_json, [*facts, ("result", judged.message or f"{success}.")])
        raise Exit(0 if judged.holds else 3)
    verdict = judge.verdict(given, p, conditions)
    rows = verdict.paths.starts[:, : problem.order + len(problem.varying)]
    if outside := int((~controller.contains(rows[:, : problem.dimension], rows[:, problem.order :])).sum()):
        where = "the fitted box" + " or the parameters' ranges" * bool(problem.varying)
        _log.warning("%d of %d starts are outside %s, where the controller extrapolates.", outside, len(rows), where)
    facts += verdict_facts(verdict.summary())
    is_met = verdict.meets(judge.gap)
    facts.append(("gap", f"the target of {percent(judge.gap)} is {'met' if is_met else 'MISSED'}"))
    if not is_met:
        facts += [("worst start", each) for each in verdict.describe_worst(judge.gap)]
        facts.append(("next", _advice(conditions, summary)))
    failure = verdict.scenarios.message if verdict.scenarios else ""
    flag.show(verdict.summary(), as_json, facts + [("result", failure)] * bool(failure))
    raise Exit(3 if failure else 0)


def _advice(conditions: Any, summary: Mapping[str, Any]) -> str:
    if conditions.leave_offset:
        return (
            "The cost includes the remaining offset, over the whole run. Judge by the starts stabilised and the offset."
        )
    if conditions.loop.lag:
        return "Add the actuator's lag to the problem as a state, and fit again."
    if not conditions.are_own:
        return "Fit for this loop, with --sample-time and --delay."
    if summary.get("sampler") != "paths":
        return "Fit with --sampler paths."
    return "Fit with a smaller --gap, or from such --starts."


def report(
    run: Annotated[Path, Argument(metavar="RUN", help="The folder of a fit, or of a sweep.")],
    out: Annotated[Path | None, output_option(metavar="FILE", help="Default: report.html in RUN.")] = None,
    starts: Annotated[
        int | None, count_option(1, 100_000, help="Fresh starts. Default: 500, and fewer for a large plant.")
    ] = None,
    direct: flag.Direct = False,
) -> None:
    """Write an HTML page that judges the controller beside LQR and the optimum, or compares a sweep's fits."""
    from ttgc_flows.fitting.services import check_writable
    from ttgc_flows.judging.judge import Judge
    from ttgc_flows.orchestration.opening import open_runner
    from ttgc_flows.reporting.report import write_report
    from ttgc_flows.sweeps.findings import is_sweep
    from ttgc_flows.sweeps.page import write_sweep_report
    from ttgc_storage.controllers import load_run

    page = out or run / "report.html"
    if page.is_dir():
        raise InputError(f"--out: {page} is a folder; name a file.")
    if is_sweep(run):
        if starts:
            raise InputError(f"--starts: a sweep's page shows each fit's own verdict. Name a fit in {run / 'runs'}.")
        flag.show_facts([*write_sweep_report(run, page), ("page", page)])
        return
    judge = Judge(*load_run(run), run)
    check_writable(page.parent)
    with open_runner(direct) as runner:
        said = runner.flow(
            "report", judge.controller.problem.name, {"run": run}, lambda: write_report(judge, page, starts, runner)
        )
    flag.show_facts([*said, ("page", page)])


def export(
    run: flag.Run,
    folder: Annotated[Path, output_option("--c", metavar="DIR", help="Write controller.c and controller.h here.")],
    prefix: Annotated[str, Option(help="The functions are PREFIX_step and so on.")] = "ttgc",
    single: Annotated[bool, Option("--single", help="Use float in place of double.")] = False,
    max_rank: Annotated[int | None, count_option(1, help="Round to this rank first, and print the error.")] = None,
    as_json: flag.Json = False,
) -> None:
    """Export the controller as C99, and state its sample time, or the longest that it bears."""
    from ttgc.control.controller import law_of
    from ttgc.evaluation.wording import verdict_facts
    from ttgc.export.c_source import c_source
    from ttgc.export.rounding import rounded
    from ttgc_flows.fitting.services import check_writable
    from ttgc_flows.judging.judge import Judge, bearable_sample_time, sample_time_in_words
    from ttgc_storage.controllers import load_run
    from ttgc_storage.tables import save_text

    (controller, summary), change = load_run(run), 0.0
    if max_rank:
        with telling(f"Rounding to rank {max_rank}"):
            controller, change = rounded(controller, max_rank)
    source = c_source(law_of(controller), prefix=prefix, single=single)
    check_writable(folder)
    for name, text in source.files.items():
        save_text(folder / name, text)
    judge = Judge(controller, summary, run)
    verdict = judge.verdict()
    with telling("The files are written. Looking for the longest sample time"):
        longest = bearable_sample_time(verdict, controller, judge.gap)
    rank, paths = max(controller.ranks), [str(folder / name) for name in source.files]
    result = {"files": paths, "rank": rank, "rounding_error": change, "constant_bytes": source.constant_bytes}
    result |= {"stack_bytes": source.stack_bytes, "links": source.functions, "max_sample_time": longest}
    result |= {"sample_time": controller.problem.sample_time, "delay": controller.problem.delay}
    facts = [
        ("files", ", ".join(paths)),
        ("memory", f"{source.constant_bytes:,} bytes of constants, no heap"),
        ("stack", f"at most {source.stack_bytes:,} bytes with GCC at -O1, -O2 or -Os, and that of what it links to"),
        (
            "links to",
            "".join(f"{name}, " for name in source.functions)
            + "and what the compiler adds: memset, memcpy, floating-point helpers",
        ),
        ("rank", f"{rank}; rounding changed the control by {change:.1e} (relative L2)" if max_rank else rank),
        *verdict_facts(verdict.summary()),
        ("sample time", sample_time_in_words(verdict, longest, judge.gap)),
    ]
    flag.show(result | verdict.summary(), as_json, facts)
