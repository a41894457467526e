"""One self-contained HTML page on a run."""

import base64
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from importlib.resources import files
from itertools import groupby
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
from matplotlib.figure import Figure

from ttgc.control.controller import Controller, law_of
from ttgc.evaluation import wording
from ttgc.evaluation.verdict import Verdict, default_size
from ttgc.evaluation.wording import percent
from ttgc.fit.search import StopReason
from ttgc.model.problem import Problem
from ttgc.runtime.threads import one_thread
from ttgc.simulation.conditions import Conditions
from ttgc_flows.fitting.summary import facts
from ttgc_flows.judging.judge import Judge, bearable_sample_time, sample_time_in_words
from ttgc_flows.orchestration.runner import Runner
from ttgc_flows.orchestration.waiting import telling
from ttgc_flows.reporting import figures
from ttgc_flows.reporting.equations import MOST_LINES, constraints_of, cost_of, equations_of
from ttgc_flows.reporting.evidence import NAMES, Evidence, Run, claims
from ttgc_flows.reporting.margin_table import margin_table
from ttgc_flows.reporting.plots import rendered
from ttgc_flows.reporting.tracking import scenario_figure
from ttgc_storage.tables import save_text

_MORE_STARTS = 2.5  # times those of a fit's verdict, so that a small plant gets enough for the claim of 99%
_AS_GOOD = 1e-3  # LQR is as good if its gap is at most this much larger
_PEAKS = 6  # controls with a row each


def write_report(judge: Judge, path: Path, starts: int | None, runner: Runner) -> list[tuple[str, str]]:
    """Returns the verdict and the remarks at its top. A controller saved from Python has no summary of a fit."""
    controller, problem = judge.controller, judge.controller.problem
    summary = judge.summary if "history" in judge.summary else {}
    verdict = runner.task("verdict", partial(judge.verdict, starts or int(_MORE_STARTS * default_size(problem))))
    with telling("Tracing runs, and looking for the margins"), one_thread():
        # With a window, a path is kept only for its first samples. The scenarios show such runs.
        evidence = (
            None if problem.signals.window else runner.task("runs", partial(Evidence.gather, controller, verdict))
        )
        longest = runner.task("sample time", partial(bearable_sample_time, verdict, controller, judge.gap))
        margins = runner.task("margins", partial(margin_table, controller, verdict))
    figures_of_verdict = verdict.summary()
    scenarios = verdict.scenarios
    said, plane = _opening(verdict, judge.gap, summary), figures.Plane.telling(controller, verdict)
    is_loop = summary.get("sampler") == "paths"
    steps = summary.get("history", [])
    fit = (
        [fact for fact in facts(summary, table=False) if fact[0] not in ("verdict", "closed loop", "sample time")]
        if summary
        else []
    )
    template = files(__package__).joinpath("report.html.j2").read_text("utf-8")
    page = jinja2.Template(template, autoescape=True, trim_blocks=True).render(
        problem=problem,
        opening=said,
        equations=equations_of(problem),
        cost=cost_of(problem),
        constraints=constraints_of(problem),
        timing=str(Conditions.of(problem)),
        verdict_table=wording.main_table(figures_of_verdict) if verdict.reachable.any() else [],
        constraint_table=wording.constraint_table(figures_of_verdict) if verdict.reachable.any() else [],
        remarks=wording.remarks(figures_of_verdict) if verdict.reachable.any() else [],
        margins=margins,
        variables=_variables(controller),
        own_starts=law_of(controller).region.trials is not None,
        verdict=verdict,
        names=NAMES,
        comparison=_comparison(evidence) if evidence else [],
        traced=len(evidence.runs["controller"]) if evidence else 0,
        scenario_table=wording.scenario_table(figures_of_verdict),
        scenario_remarks=wording.scenario_remarks(figures_of_verdict),
        scenario_figures=_embedded([scenario_figure(scenarios, scenarios.worst)] if scenarios else []),
        sensing=_sensing(controller),
        worst=verdict.describe_worst(-1)[:1],
        plane=plane.note,
        worst_figures=_embedded(figures.worst_start(evidence) if evidence else []),
        maps=_embedded(figures.start_maps(verdict, plane)),
        pictures=_embedded(figures.control_pictures(controller, verdict, plane)),
        claims=claims(verdict, judge.gap) if verdict.reachable.any() else [],
        sample_time=sample_time_in_words(verdict, longest, judge.gap),
        is_loop=is_loop,
        facts=fit,
        steps=[_step(step, is_loop=is_loop) for step in steps],
        history=_embedded(figures.history(steps, judge.gap if is_loop else summary.get("tol", 0), is_loop=is_loop)),
    )
    save_text(path, page)
    sentences = [sentence for _, sentence in said]
    runner.publish(
        f"report-{problem.name}", f"Report on {problem.name}", [("verdict", " ".join(sentences)), *fit, ("page", path)]
    )
    return wording.verdict_facts(figures_of_verdict) + [("note", sentence) for sentence in sentences[1:]]


def _opening(verdict: Verdict, gap: float, summary: Mapping[str, Any]) -> list[tuple[str, str]]:
    """Sentences, each with its tone: good, note or bad."""
    subject = "The controller " if verdict.reachable.any() else ""
    failure = verdict.scenarios.message if verdict.scenarios else ""
    said = [("good" if verdict.meets(gap) and not failure else "bad", subject + wording.sentence(verdict.summary()))]
    said += [("bad", failure)] * bool(failure)
    if np.isinf(verdict.gaps).any():
        if lost := int(np.isinf(verdict.costs[verdict.reachable]).sum()):
            said.append(("bad", f"It failed to stabilise {lost} of the starts."))
        if passed := round((1 - verdict.kept) * len(verdict.gaps)):
            said.append(("bad", f"It passed a limit from {passed} of the starts."))
    elif not verdict.meets(gap):
        said.append(("bad", f"It misses the target of {percent(gap)}."))
    if not summary.get("converged", True) and summary["stop_reason"] != StopReason.SCENARIOS:
        said.append(("bad", f"The fit stopped short. {summary['advice']}"))
    if verdict.is_worse_than_lqr:
        way_out = " Fit with --sampler paths." * (not verdict.problem.affine.obstacle)
        said.append(("bad", f"Clipped LQR is better here.{way_out}"))
    elif np.isfinite(verdict.lqr_gap_max) and verdict.lqr_gap_p90 <= verdict.gap_p90 + _AS_GOOD:
        said.append(("note", f"LQR is as good here: its gap is within {_AS_GOOD:.1%} of the controller's."))
    return said


def _variables(controller: Controller) -> list[list[str]]:
    """A table with its headings. Columns that the problem has no use for are left out."""
    problem = controller.problem
    numbers = problem.numbers

    def span(low: float, high: float) -> str:
        if np.isfinite([low, high]).all():
            return f"{low:.6g} to {high:.6g}"
        return f"at least {low:.6g}" if np.isfinite(low) else f"at most {high:.6g}" if np.isfinite(high) else ""

    def rates(down: float, up: float) -> str:
        return f"{up:.6g}" if -down == up < np.inf else span(down, up)

    rows = []
    for i, name in enumerate(problem.states):
        kind = "angle" if name in problem.angles else "state"
        domain = span(problem.lower[i], problem.upper[i])
        rows.append([name, kind, f"{problem.equilibrium[i]:.8g}", domain, span(numbers.low[i], numbers.high[i]), ""])
    if len(rows) > MOST_LINES:
        alike = [list(group) for _, group in groupby(rows, lambda row: row[1:])]
        rows = [[f"{group[0][0]} … {group[-1][0]}", *group[0][1:]] if group[1:] else group[0] for group in alike]
    if len(rows) > MOST_LINES:
        rows[MOST_LINES:] = [["…", "more states", "", "", "", ""]]
    for j, name in enumerate(problem.controls[:MOST_LINES]):
        rate = rates(-numbers.falls[j], numbers.rises[j])
        rows.append([name, "control", f"{problem.holding[j]:.8g}", "", span(*problem.control_bounds[j]), rate])
    if family := problem.family:
        signals = problem.signals
        kinds = dict.fromkeys(signals.disturbances, "disturbance")
        kinds |= {name: f"varying, seen {time:g} ahead" for name, time in zip(signals.columns, signals.previews)}
        for name, default, both, *ends in zip(family.names, family.defaults, signals.rates, family.lower, family.upper):
            rows.append([name, kinds.get(name, "varying"), f"{default:.8g}", span(*ends), "", rates(*both)])
    headings = ["Name", "Kind", "Equilibrium", "Domain", "Bounds", "Rate limit"]
    columns = [column for column in zip(headings, *rows) if any(column[1:])]
    return [list(row) for row in zip(*columns)]


def _sensing(controller: Controller) -> str:
    """Empty without an estimator."""
    sensors = controller.problem.sensors
    if not controller.problem.needs_estimator:
        return ""
    estimator = getattr(law_of(controller), "estimator", None) or "the usual one, which no fit has tuned"
    names = [name + f" (noise {noise:g})" * bool(noise) for name, noise in zip(sensors.names, sensors.noise)]
    return f"Measured: {', '.join(names)}. The estimator: {str(estimator).rstrip('.')}."


def _comparison(evidence: Evidence) -> list[list[str]]:
    problem = evidence.verdict.problem

    def over_runs(measure: Callable[[Run, Problem], Any], column: int = 0) -> list[str]:
        values = (
            [np.atleast_1d(measure(run, problem))[column] for run in runs if run.settled]
            for runs in evidence.runs.values()
        )
        return [f"{np.median(each):.3g} ({max(each):.3g})" if each else "–" for each in values]

    rows = [["Settling time", *over_runs(Run.settling_time)]]
    rows += [[f"Peak of {name}", *over_runs(Run.peaks, j)] for j, name in enumerate(problem.controls[:_PEAKS])]
    return rows + [["Time at the bounds", *over_runs(Run.time_at_limits)]] * problem.is_bounded


def _step(step: Mapping[str, Any], *, is_loop: bool) -> list[str]:
    error = "–" if step["error"] >= 1e300 else percent(step["error"]) if is_loop else f"{step['error']:.1e}"
    return [step["phase"], f"{step['samples']:,}", error, *([f"{step['settled']:.1%}"] if is_loop else [])]


def _embedded(drawn: Iterable[Figure]) -> list[str]:
    return ["data:image/png;base64," + base64.b64encode(rendered(figure, dpi=150)).decode() for figure in drawn]
