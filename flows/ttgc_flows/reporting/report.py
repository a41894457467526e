"""One self-contained HTML page on a run."""

import base64
from collections.abc import Mapping
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ttgc.control.controller import Controller
from ttgc_flows.fitting import facts
from ttgc_flows.orchestration.runner import Runner
from ttgc_flows.reporting.evaluation import Contender, evaluate, excess, verdicts
from ttgc_flows.reporting.plots import panels, rendered, run_figure
from ttgc_storage.tables import save_text


def write_report(
    controller: Controller, summary: Mapping[str, Any], path: Path, starts: int, runner: Runner
) -> list[str]:
    """Returns the verdicts. A controller saved from Python has no summary of a fit, and its page goes without."""
    problem, summary = controller.problem, summary if "history" in summary else {}
    contenders = runner.task("closed-loop runs", lambda: evaluate(controller, summary.get("settings", {}), starts))
    said = verdicts(contenders, summary)
    fit = [fact for fact in facts(summary) if fact[0] != "closed loop"] if summary else []
    template = files(__package__).joinpath("report.html.j2").read_text("utf-8")
    page = jinja2.Template(template, autoescape=True, trim_blocks=True).render(
        problem=problem,
        verdicts=said,
        facts=fit,
        starts=starts,
        rows=[_row(contender, contenders) for contender in contenders],
        fit_figure=_embedded(_fit_figure(controller, summary)),
        cost_figure=_embedded(_cost_figure(contenders)),
        run_figure=_embedded(_worst_run_figure(controller, contenders)),
    )
    save_text(path, page)
    sentences = [sentence for _, sentence in said]
    runner.publish(
        f"report-{problem.name}", f"Report on {problem.name}", [("verdict", " ".join(sentences)), *fit, ("page", path)]
    )
    return sentences


def _row(contender: Contender, contenders: list[Contender]) -> list[str]:
    common = np.all([each.stabilised for each in contenders if each.stabilised.any()] or [contender.stabilised], axis=0)
    more = None if contender is contenders[0] else excess(contender, contenders[0])
    return [
        contender.name,
        f"{contender.costs[common].mean():.7g}" if (common & contender.stabilised).any() else "–",
        "–" if more is None else f"{100 * more:+.2g}%" if abs(more) < 0.1 else f"{more:+.0%}",
        f"{contender.stabilised.mean():.0%}",
        "–" if contender.trials is None else f"{contender.trials.left_box:.0%}",
        "–" if contender.residual is None else f"{contender.residual:.1e}",
    ]


def _embedded(figure: Figure | None) -> str:
    return "" if figure is None else "data:image/png;base64," + base64.b64encode(rendered(figure)).decode()


def _fit_figure(controller: Controller, summary: Mapping[str, Any]) -> Figure:
    history = summary.get("history", [])
    figure, axes = panels(1 + bool(history))
    if history:
        errors = [max(step["error"], 1e-17) for step in history]
        axes[0].semilogy([step["samples"] for step in history], errors, "o-", markersize=4, label="after each phase")
        axes[0].axhline(summary["tol"], color="grey", linestyle="--", label="tolerance")
        axes[0].set(xlabel="samples", ylabel="held-out error", title="Convergence", xlim=(0, 1.05 * summary["samples"]))
        axes[0].legend(frameon=False)
    axes[-1].plot(controller.ranks, "o-", markersize=3)
    axes[-1].set(xlabel="bond of the train", title="Ranks", ylim=(0, max(controller.ranks) + 1))
    for axis in (axes[-1].xaxis, axes[-1].yaxis):
        axis.set_major_locator(MaxNLocator(integer=True))
    return figure


def _cost_figure(contenders: list[Contender]) -> Figure | None:
    own = contenders[0]
    usable = own.stabilised & (own.costs > 0)
    if not usable.any():
        return None
    figure, (panel,) = panels(1)
    figure.set_figwidth(8.8)
    for other, marker in zip(contenders[1:], "ox"):
        both = usable & other.stabilised
        panel.plot(own.costs[both], 100 * (other.costs[both] / own.costs[both] - 1), marker, label=other.name)
    panel.axhline(0, color="grey", linewidth=0.8)
    panel.set(xlabel="the controller's cost from a start", ylabel="extra cost, %", title="Cost above the controller's")
    panel.legend(frameon=False)
    return figure


def _worst_run_figure(controller: Controller, contenders: list[Contender]) -> Figure | None:
    for row in np.argsort(-contenders[0].costs, kind="stable"):
        runs = {each.name: run for each in contenders if each.trials and (run := each.trials.runs[row])}
        if "controller" in runs:
            return run_figure(controller.problem, runs.pop("controller"), runs)
    return None
