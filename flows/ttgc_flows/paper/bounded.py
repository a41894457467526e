"""Bounded controls: Tables 2 and 3."""

from typing import Any

import numpy as np

import ttgc
from ttgc.control.controller import Controller
from ttgc.evaluation.baselines import lqr_feedback
from ttgc.simulation.native import Feedback
from ttgc.simulation.simulate import Simulation, penalised_run
from ttgc_flows.fitting.job import FitJob
from ttgc_flows.paper.page import Page, Study
from ttgc_flows.reporting.plots import draw_curves, panels
from ttgc_flows.sweeps.experiment import Case
from ttgc_flows.sweeps.sweep import Row, Work, fit_work


def _run(study: Study, problem: ttgc.Problem, feedback: Feedback) -> Simulation:
    return ttgc.simulate(problem, feedback, study["x0"], study["t_final"])


def _lqr_cost(study: Study, problem: ttgc.Problem) -> float:
    """With the paper's penalty, as the fits have it."""
    start = np.array(study["x0"], dtype=float)
    return penalised_run(problem, lqr_feedback(problem), start, study["t_final"]).cost


def prepare(study: Study, case: Case) -> Work:
    def measure(controller: Controller) -> Row:
        run, limit = _run(study, controller.problem, controller), case.parameters.get("bound", "none")
        return {"limit": limit, "J": run.cost, "y_max": float(np.abs(run.states[-1]).max())}

    return fit_work(FitJob.of_paper(case.problem, case.parameters, case.settings), case.label, measure)


def _cost(cost: float) -> str:
    return f"{cost:.4f}" if np.isfinite(cost) else "diverges"


def present(page: Page) -> None:
    paper, study, limits = page.paper, page.study, page.values("limit")
    table = list[list[Any]]()
    for rank in (5, 6):
        for weight in page.values("gradient_weight"):
            table.append([f"rank {rank}, λ = {weight:g}"])
            for limit in limits:
                (row,) = page.rows(limit=limit, rank=rank, gradient_weight=weight)
                printed = paper[f"rank_{rank}"][paper["weights"].index(weight)][paper["bounds"].index(limit)]
                table[-1] += [_cost(row["J"]), _cost(printed)]
    table += [["default method"], ["LQR, clipped"], ["the optimum"]]
    for limit in limits:
        (row,) = page.rows(limit=limit, variant="default")
        problem = page.controller(row).problem
        costs = (
            row["J"],
            _lqr_cost(study, problem),
            float(ttgc.PMPSampler(problem)(study["x0"])[0]),
        )
        for line, cost in zip(table[-3:], costs):
            line += [_cost(cost), None]
    header = [name for limit in limits for name in (f"bound {limit}", "paper")]
    page.table("costs", "Tables 2 and 3: the closed-loop cost from (2, 2).", ["fit", *header], table)

    def run_of(limit: Any, rank: int, weight: float) -> Simulation:
        controller = page.controller(page.rows(limit=limit, rank=rank, gradient_weight=weight)[0])
        return _run(study, controller.problem, controller)

    figure, axes = panels(4, columns=2)
    for panel, (limit, rank, weight) in zip(axes, (("none", 5, 0), (20, 5, 0), (20, 6, 1e-3))):
        run = run_of(limit, rank, weight)
        draw_curves(panel, run.times, run.states, ["x1", "x2"], f"Bound {limit}, rank {rank}, λ = {weight:g}")
    for limit in limits:
        run = run_of(limit, 6, 1e-3)
        axes[3].plot(run.times, run.controls, label=f"bound {limit}")
    axes[3].set(xlabel="time", xlim=(0, 3), title="Controls, rank 6, λ = 0.001")
    axes[3].legend(frameon=False)
    page.figure("runs", "States and controls from (2, 2).", figure)
