"""Cucker-Smale: the train against a neural network, each with and without Two Boxes."""

import warnings
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from ttgc.errors import InputError
from ttgc.evaluation.baselines import lqr_feedback, relative_error
from ttgc.fit.approximand import held_out_points
from ttgc.model.problem import Problem
from ttgc.runtime.arrays import Array, box_points
from ttgc.simulation.native import Feedback
from ttgc.synthesis.box.fit import inner_radius
from ttgc_flows.fitting.services import Services
from ttgc_flows.paper.flocking import TITLES, errors, flock, job_of, run_from, starts
from ttgc_flows.paper.page import Page, Study
from ttgc_flows.reporting.plots import draw_curves, draw_spread, legend_below, panels
from ttgc_flows.sweeps.experiment import Case
from ttgc_flows.sweeps.results import series_of
from ttgc_flows.sweeps.sweep import Row, Work, fit_work
from ttgc_storage.tables import output_file

_BATCH = 256
_WEIGHTS = "network.npz"


def prepare(study: Study, case: Case) -> Work:
    if find_spec("sklearn") is None:
        raise InputError("The experiment 'network' needs scikit-learn. Install ttgc with its `network` extra.")
    job = job_of(study, case)
    problem, fit = job.problem, fit_work(job, case.label)

    def run(folder: Path, services: Services) -> Row:
        row = fit.run(folder, services)
        if case.axes["variant"] == "default":
            return row
        cache, check = services.cached(job.sampler), held_out_points(problem.lower, problem.upper)
        points = box_points(problem.lower, problem.upper, row["samples"], 27)
        layers = _train(points, problem.affine.steer(points, cache(points)[1]), study["steps"])
        with output_file(folder / _WEIGHTS) as file:
            np.savez(file, *layers)
        return row | {
            "network_error": relative_error(_forward(layers, check), problem.affine.steer(check, cache(check)[1]))
        }

    return Work(f"{fit.identity}-{study['steps']}", run)


def _train(states: Array, controls: Array, steps: int) -> list[Array]:
    """Two tanh layers, by Adam with a falling rate, on data of unit size. Returns weights and biases in turn."""
    from sklearn.neural_network import MLPRegressor

    width, inputs, outputs = max(128, 2 * states.shape[1]), 3 * states.std(), controls.std()
    model = MLPRegressor(
        hidden_layer_sizes=(width, width), activation="tanh", alpha=0, batch_size=_BATCH, warm_start=True,
        n_iter_no_change=steps, random_state=0,
    )  # fmt: skip
    warnings.filterwarnings("ignore", module="sklearn")  # each stage ends at its epoch limit, by design
    for rate, share in ((3e-3, 0.4), (1e-3, 0.25), (3e-4, 0.15), (1e-4, 0.1), (2e-5, 0.1)):
        model.set_params(learning_rate_init=rate, max_iter=max(1, round(share * steps * _BATCH / len(states))))
        model.fit((states / inputs).astype(np.float32), (controls / outputs).astype(np.float32))
    layers = [array.astype(float) for pair in zip(model.coefs_, model.intercepts_) for array in pair]
    return [layers[0] / inputs, *layers[1:4], layers[4] * outputs, layers[5] * outputs]


def _forward(layers: list[Array], x: Array) -> Array:
    return np.asarray(np.tanh(np.tanh(x @ layers[0] + layers[1]) @ layers[2] + layers[3]) @ layers[4] + layers[5])


def _with_two_boxes(problem: Problem, feedback: Feedback) -> Feedback:
    lqr, reach = lqr_feedback(problem), inner_radius(problem, feedback) * problem.upper
    return lambda x: lqr(x) if (np.abs(x) <= reach).all() else feedback(x)


def _laws(page: Page, row: Row) -> dict[str, Feedback]:
    with np.load(page.sweep.out / row["run"] / _WEIGHTS) as file:
        laws: dict[str, Feedback] = {"TT": page.controller(row), "network": partial(_forward, list(file.values()))}
    problem = flock(row["agents"])
    laws |= {f"{name}, Two Boxes": _with_two_boxes(problem, law) for name, law in laws.items()}
    default = page.controller(page.rows(variant="default", agents=row["agents"])[0])
    return laws | {"default method": default, "LQR": lqr_feedback(problem)}


def present(page: Page) -> None:
    fits = sorted(page.rows(variant="cross"), key=lambda row: row["agents"])
    rows, table = list[Row](), list[list[Any]]()
    for fit in fits:
        default = page.rows(variant="default", agents=fit["agents"])[0]
        held_out = {"TT": fit["control_error"], "network": fit["network_error"], "LQR": fit["lqr_control_error"]}
        for name, law in _laws(page, fit).items():
            row = errors(fit["agents"], law) | {"law": name, "control_error": held_out.get(name.partition(",")[0])}
            row |= {key: default[key] for key in ("control_error", "samples") if name == "default method"}
            rows.append({"samples": None if name == "LQR" else fit["samples"]} | row)
    for row in rows:
        if row["d"] >= 2 * fits[-2]["agents"]:
            cost, final = page.paper.get(str(row["d"]), {}).get(row["law"], (None, None))
            ours = [row[key] for key in ("d", "law", "samples", "control_error", "err_J_random", "err_J")]
            table.append([*ours, cost, row["y_max"], final])
    header = [
        "d",
        "law",
        "samples",
        "control error",
        "cost error, random starts",
        "cost error",
        "paper",
        "final state",
        "paper",
    ]
    page.table("errors", "The last four columns are from the paper's start, at T = 10.", header, table)

    figure, axes = panels(3)
    for panel, y in zip(axes, ("control_error", "err_J", "y_max")):
        draw_spread(
            panel, series_of([row for row in rows if "," not in row["law"]], "d", y, lambda row: row["law"]), log=True
        )
        panel.set(xlabel="d", title=TITLES[y])
    legend_below(figure)
    page.figure("dimensions", "The laws by dimension, without Two Boxes.", figure)

    (figure, axes), agents, laws = panels(6), fits[-2]["agents"], _laws(page, fits[-2])
    start = starts(agents)[0]
    shown = [
        (name + boxes, x0)
        for name in ("TT", "network")
        for boxes, x0 in (("", start), ("", 0 * start), (", Two Boxes", start))
    ]
    for panel, (name, x0) in zip(axes, shown):
        run = run_from(x0, laws[name])
        draw_curves(
            panel, run.times, run.states, flock(agents).states, name + ("" if x0.any() else ", from the origin")
        )
    page.figure("runs", f"States at d = {2 * agents}.", figure)
