"""One self-contained HTML page on a run."""

import base64
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
from matplotlib.figure import Figure

from ttgc.control.controller import Controller, law_of
from ttgc.evaluation.margins import longest_sample_time
from ttgc.evaluation.verdict import Verdict, default_size, percent
from ttgc.model.problem import Problem
from ttgc.threads import one_thread
from ttgc_flows.judging import Judge, sample_time_in_words
from ttgc_flows.orchestration.runner import Runner
from ttgc_flows.reporting import figures
from ttgc_flows.reporting.equations import MOST_LINES, cost_of, equations_of
from ttgc_flows.reporting.evidence import NAMES, Evidence, Run, claims
from ttgc_flows.reporting.plots import rendered
from ttgc_flows.summary import facts
from ttgc_flows.waiting import telling
from ttgc_storage.tables import save_text

_MORE_STARTS = 2.5  # times those of a fit's verdict, so that a small plant gets enough for the claim of 99%
_AS_GOOD = 1e-3  # LQR is as good if its gap is at most this much larger
_PEAKS = 6  # controls with a row each


def write_report(judge: Judge, path: Path, starts: int | None, runner: Runner) -> list[str]:
    """Returns the sentences at its top. A controller saved from Python has no summary of a fit, and goes without."""
    controller, problem = judge.controller, judge.controller.problem
    summary = judge.summary if "history" in judge.summary else {}
    verdict = runner.task("verdict", partial(judge.verdict, starts or int(_MORE_STARTS * default_size(problem))))
    with telling("Tracing runs, and looking for the longest sample time"), one_thread():
        evidence = runner.task("runs", partial(Evidence.gather, controller, verdict))
        longest = runner.task("sample time", partial(longest_sample_time, verdict, controller, judge.gap))
    said, plane = _opening(verdict, judge.gap, summary), figures.Plane.telling(controller, verdict)
    is_loop = summary.get("sampler") == "paths"
    steps = summary.get("history", [])
    fit = [fact for fact in facts(summary) if fact[0] not in ("verdict", "closed loop")] if summary else []
    template = files(__package__).joinpath("report.html.j2").read_text("utf-8")
    page = jinja2.Template(template, autoescape=True, trim_blocks=True).render(
        problem=problem,
        opening=said,
        equations=equations_of(problem),
        cost=cost_of(problem),
        variables=_variables(controller),
        own_starts=law_of(controller).region.trials is not None,
        verdict=verdict,
        names=NAMES,
        comparison=_comparison(evidence),
        traced=len(evidence.runs["controller"]),
        worst=verdict.describe_worst(-1)[:1],
        plane=plane.note,
        worst_figures=_embedded(figures.worst_start(evidence)),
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
    return sentences


def _opening(verdict: Verdict, gap: float, summary: Mapping[str, Any]) -> list[tuple[str, str]]:
    """Sentences, each with its tone: good, note or bad."""
    said = [
        (
            "good" if verdict.meets(gap) else "bad",
            f"The controller {verdict}" if verdict.reachable.any() else str(verdict).capitalize(),
        )
    ]
    if lost := int(np.isinf(verdict.gaps).sum()):
        said.append(("bad", f"It failed to stabilise {lost} of the starts."))
    elif not verdict.meets(gap):
        said.append(("bad", f"It misses the target of {percent(gap)}."))
    if not summary.get("converged", True):
        said.append(("bad", f"The fit stopped short. {summary['advice']}"))
    if verdict.is_worse_than_lqr:
        said.append(("bad", "Clipped LQR is better here. Fit with --sampler paths."))
    elif verdict.lqr_settled == 1 and verdict.lqr_gap_p90 <= verdict.gap_p90 + _AS_GOOD:
        said.append(("note", f"LQR is as good here: its gap is within {_AS_GOOD:.1%} of the controller's."))
    return said


def _variables(controller: Controller) -> list[list[str]]:
    """Rows of name, kind, value at rest and range."""
    problem, rows = controller.problem, []

    def span(low: float, high: float) -> str:
        return f"{low:.6g} to {high:.6g}" if np.isfinite([low, high]).any() else "no limit"

    for name, rest, low, high in list(zip(problem.states, problem.equilibrium, problem.lower, problem.upper))[
        :MOST_LINES
    ]:
        rows.append([name, "angle" if name in problem.angles else "state", f"{rest:.8g}", span(low, high)])
    if problem.dimension > MOST_LINES:
        rows.append(["…", f"{problem.dimension - MOST_LINES} more states", "", ""])
    for name, rest, limits in list(zip(problem.controls, problem.holding, problem.limits))[:MOST_LINES]:
        rows.append([name, "control", f"{rest:.8g}", span(*limits)])
    if family := problem.family:
        rows += [
            [name, "varying", f"{default:.8g}", span(*ends)]
            for name, default, *ends in zip(family.names, family.defaults, family.lower, family.upper)
        ]
    return rows


def _comparison(evidence: Evidence) -> list[list[str]]:
    verdict, problem, count = evidence.verdict, evidence.verdict.problem, len(evidence.verdict.gaps)

    def gaps(share: float) -> list[str]:
        each = [
            np.quantile(own, share, method="inverted_cdf") if count else np.inf
            for own in (verdict.gaps, verdict.lqr_gaps)
        ]
        return [percent(gap) if np.isfinite(gap) else "does not settle" for gap in each] + ["0"]

    def over_runs(measure: Callable[[Run, Problem], Any], column: int = 0) -> list[str]:
        values = (
            [np.atleast_1d(measure(run, problem))[column] for run in runs if run.settled]
            for runs in evidence.runs.values()
        )
        return [f"{np.median(each):.3g} ({max(each):.3g})" if each else "–" for each in values]

    settled = [np.isfinite(verdict.gaps).sum(), np.isfinite(verdict.lqr_gaps).sum(), (~verdict.unproven).sum()]
    rows = [["Starts that settle", *(f"{each:,} of {count:,}" for each in settled)]]
    rows += [
        [f"Cost gap, {name}", *gaps(share)] for name, share in (("median", 0.5), ("nine in ten", 0.9), ("worst", 1.0))
    ]
    rows.append(["Settling time", *over_runs(Run.settling_time)])
    rows += [[f"Peak of {name}", *over_runs(Run.peaks, j)] for j, name in enumerate(problem.controls[:_PEAKS])]
    return rows + [["Time at the limits", *over_runs(Run.time_at_limits)]] * problem.is_bounded


def _step(step: Mapping[str, Any], *, is_loop: bool) -> list[str]:
    error = "–" if step["error"] >= 1e300 else percent(step["error"]) if is_loop else f"{step['error']:.1e}"
    return [step["phase"], f"{step['samples']:,}", error, *([f"{step['settled']:.1%}"] if is_loop else [])]


def _embedded(drawn: Iterable[Figure]) -> list[str]:
    return ["data:image/png;base64," + base64.b64encode(rendered(figure, dpi=150)).decode() for figure in drawn]
