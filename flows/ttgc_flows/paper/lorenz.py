"""The Lorenz system: how smooth the closed loop is, by the steps that an ODE solver needs."""

from functools import partial

import numpy as np
from scipy.integrate import solve_ivp

import ttgc
from ttgc.evaluation.baselines import direct_feedback, lqr_feedback
from ttgc.simulation.native import Feedback
from ttgc_flows.fitting.job import FitJob
from ttgc_flows.paper.page import Page, Study, series_name
from ttgc_flows.reporting.plots import draw_curves, draw_spread, panels
from ttgc_flows.sweeps.experiment import Case
from ttgc_flows.sweeps.results import series_of
from ttgc_flows.sweeps.sweep import Row, Work, fit_work


def _measure(study: Study, problem: ttgc.Problem, feedback: Feedback) -> Row:
    """RK45 with its default tolerances is MATLAB's ode45 with its own."""
    path = solve_ivp(
        lambda _, x: problem.dynamics(x[None], np.asarray(feedback(x)))[0], (0, study["t_final"]), study["x0"]
    )
    return {"steps": len(path.t) - 1, "J": ttgc.simulate(problem, feedback, study["x0"], study["t_final"]).cost}


def prepare(study: Study, case: Case) -> Work:
    job = FitJob.of_paper(case.problem, case.parameters, case.settings)
    return fit_work(job, case.label, partial(_measure, study, job.problem))


def present(page: Page) -> None:
    study, rows = page.study, [row | {"law": series_name(row)} for row in page.rows()]
    for gamma in page.values("gamma"):
        problem = ttgc.problems.lorenz(gamma)
        for law, feedback in (
            ("LQR", lqr_feedback(problem)),
            ("SDRE", direct_feedback(problem, ttgc.SDRESampler(problem))),
        ):
            rows.append({"gamma": gamma, "law": law} | _measure(study, problem, feedback))
    steps, costs = (series_of(rows, "gamma", y, lambda row: row["law"]) for y in ("steps", "J"))
    gap = abs(costs["λ = 0"][0.001][0] - costs["λ = 1"][0.001][0])
    page.table(
        "steps",
        f"RK45 steps, with the cost in brackets. At γ = 0.001 the costs of the two weights differ by {gap:.1e} "
        f"(paper: {page.paper['cost_difference']:.1e}), and the paper has a thousand times the steps with λ = 0.",
        ["γ", *steps],
        [
            [gamma, *(f"{steps[law][gamma][0]} ({costs[law][gamma][0]:.6f})" for law in steps)]
            for gamma in page.values("gamma")
        ],
    )
    controller = page.controller(page.rows(gamma=0.001, gradient_weight=1)[0])
    run = ttgc.simulate(controller.problem, controller, study["x0"], study["t_final"])
    figure, axes = panels(3)
    draw_curves(axes[0], run.times, run.states, controller.problem.states, "States, γ = 0.001, λ = 1")
    draw_curves(axes[1], run.times, run.controls, controller.problem.controls, "Control")
    draw_spread(axes[2], steps)
    axes[2].set(xlabel="γ", title="RK45 steps")
    axes[2].legend(frameon=False)
    page.figure("runs", "The run from (-1, -1, -1), and the step counts.", figure)
