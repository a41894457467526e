"""Cucker-Smale: samplers, dimensions, gradient weights and online timing."""

import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np
import scipy.linalg

import ttgc
from ttgc.control.box_law import BoxLaw, Origin
from ttgc.control.controller import Controller, law_of
from ttgc.evaluation.baselines import lqr_feedback, random_starts
from ttgc.runtime.arrays import Array
from ttgc.samplers.pontryagin.sampler import PMPSampler
from ttgc.synthesis.box.fit import inner_radius
from ttgc_flows.paper.flocking import TITLES, errors, flock, job_of, starts
from ttgc_flows.paper.page import Page, Study, series_name
from ttgc_flows.reporting.plots import draw_spread, legend_below, panels
from ttgc_flows.sweeps.experiment import Case
from ttgc_flows.sweeps.results import series_of
from ttgc_flows.sweeps.sweep import Work, fit_work


class WithoutJacobians(PMPSampler):
    _exact_jacobians = False

    @property
    def settings(self) -> dict[str, Any]:
        return super().settings | {"jacobians": "estimated"}


def prepare(study: Study, case: Case) -> Work:
    job = job_of(study, case)
    if case.axes["variant"] == "PMP":
        job = replace(job, sampler=WithoutJacobians(job.problem, horizon=job.options.horizon))
    return fit_work(job, case.label, partial(errors, case.parameters["agents"]))


def present(page: Page) -> None:
    for part in (_samplers, _dimensions, _weights, _sizes, _timing):
        part(page)


def _seconds(function: Callable[[Array], Any], arguments: Any) -> float:
    """The mean time of a call, in the quickest of three passes."""
    passes = []
    for _ in range(3):
        began = time.perf_counter()
        for argument in arguments:
            function(argument)
        passes.append((time.perf_counter() - began) / len(arguments))
    return min(passes)


def _samplers(page: Page) -> None:
    table, problem = [], flock(2)
    for name, (seconds, cost, final) in page.paper["samplers"].items():
        (row,) = page.rows(variant=name)
        kind = WithoutJacobians if name == "PMP" else PMPSampler
        sampler = ttgc.SDRESampler(problem) if name == "SDRE" else kind(problem, horizon=row["horizon"])
        cpu = _seconds(sampler, [random_starts(problem, 50)]) / 50 * row["samples"]
        table.append([name, row["samples"], cpu, seconds, f"{row['J']:.6f}", f"{cost:.6f}", row["y_max"], final])
    header = ["sampler", "samples", "CPU, s", "paper", "cost", "paper", "final state", "paper"]
    page.table("samplers", "SDRE against Pontryagin without and with Jacobians, at d = 4.", header, table)


def _dimensions(page: Page) -> None:
    sizes = page.values("agents", variant="dimensions")
    rows = page.rows(variant="dimensions") + [row for row in page.rows(variant="default") if row["agents"] in sizes]
    lqr = [errors(agents, lqr_feedback(flock(agents))) for agents in sizes]
    figure, axes = panels(len(TITLES))
    for panel, (y, title) in zip(axes, TITLES.items()):
        draw_spread(panel, series_of(rows, "d", y, series_name) | series_of(lqr, "d", y, lambda _: "LQR"))
        panel.set(xlabel="d", title=title)
    legend_below(figure)
    caption = (
        f"Mean and standard deviation over {len(page.values('seed'))} seeds. The paper's ranks lie from 11.5 to 16."
    )
    page.figure("dimensions", caption, figure)


def _weights(page: Page) -> None:
    rows = [row for row in page.rows(variant="weights") if page.rows(variant="weights", d=row["d"], gradient_weight=0)]
    figure, axes = panels(3)
    for panel, y in zip(axes, TITLES):
        draw_spread(panel, series_of(rows, "gradient_weight", y, lambda row: f"d = {row['d']}"), log=True)
        panel.set(xlabel="λ", title=TITLES[y])
    legend_below(figure)
    page.figure("weights", "The gradient weight. The paper finds λ = 1e-6 best in almost all cases.", figure)


def _sizes(page: Page) -> None:
    table = []
    for cross in page.rows(variant="weights", gradient_weight=1e-4):
        lqr = errors(cross["agents"], lqr_feedback(flock(cross["agents"]))) | {
            "control_error": cross["lqr_control_error"]
        }
        longer = [("cross, three sweeps", row) for row in page.rows(variant="three sweeps", d=cross["d"])]
        default = page.rows(variant="default", d=cross["d"])[0]
        for name, row in (("cross", cross), *longer, ("default method", default), ("LQR", lqr)):
            table.append(
                [cross["d"], name, *map(row.get, ("rank", "samples", "control_error", "err_J", "err_J_random"))]
            )
    header = [
        "d",
        "law",
        "rank",
        "samples",
        "control error",
        "cost error, the paper's start",
        "cost error, random starts",
    ]
    page.table(
        "sizes", "The cross with λ = 1e-4. At d = 100 the paper has rank 16 and a cost error of 2.8e-6.", header, table
    )


def _timing(page: Page) -> None:
    table = []
    for row in page.rows(variant="weights", gradient_weight=1e-4):
        train, problem = page.controller(row), flock(row["agents"])
        law = cast("BoxLaw", law_of(train))
        boxed = Controller(replace(law, origin=Origin.LQR_BOX, radius=inner_radius(problem, train)))
        states = list(
            ttgc.simulate(problem, train, starts(row["agents"])[0], 10, times=np.linspace(0, 10, 1000)).states
        )
        assert problem.semilinear_tape is not None
        B, matrices = problem.linearisation[1], problem.semilinear_tape(np.array(states[::100]))
        riccati = _seconds(partial(scipy.linalg.solve_continuous_are, b=B, q=problem.Q, r=problem.R), matrices)
        ours = [riccati, _seconds(train, states), _seconds(boxed, states)]
        printed = page.paper["timing"].get(str(row["d"]), [None] * 3)
        table.append([row["d"], *(item for pair in zip(ours, printed) for item in pair)])
    header = ["d", "SDRE by SciPy", "paper", "TT", "paper", "Two Boxes", "paper"]
    page.table("timing", "Seconds for one control, along the run from the paper's start.", header, table)
