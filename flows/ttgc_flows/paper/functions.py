"""Closed-form functions in high dimensions, under noise."""

import hashlib
import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ttgc.fit.approximate import run_approximation
from ttgc.fit.options import FitOptions
from ttgc.runtime.arrays import Array, box_points
from ttgc.samplers.noise import NoisySampler
from ttgc.work.sampling import fingerprint_of
from ttgc_flows.fitting.services import Services
from ttgc_flows.paper.page import Page, Study, series_name
from ttgc_flows.reporting.plots import draw_spread, legend_below, panels
from ttgc_flows.sweeps.experiment import Case
from ttgc_flows.sweeps.results import series_of
from ttgc_flows.sweeps.sweep import Row, Work


@dataclass(frozen=True)
class Function:
    letter: str
    dimension: int

    @property
    def fingerprint(self) -> str:
        return fingerprint_of(f"paper function {self.letter} {self.dimension}")

    def __call__(self, points: Array) -> tuple[Array, Array]:
        if self.letter == "a":
            values = np.exp(-points.mean(axis=1) / 2)
            return values, np.outer(values, np.full(self.dimension, -0.5 / self.dimension))
        padded = np.pad(points, ((0, 0), (1, 1)), constant_values=1)
        others = padded.cumprod(axis=1)[:, :-2] * padded[:, ::-1].cumprod(axis=1)[:, -3::-1]
        values = np.exp(-points.prod(axis=1))
        return values, -values[:, None] * others


def prepare(_: Study, case: Case) -> Work:
    exact, settings = Function(case.problem, case.parameters["dimension"]), dict(case.settings)
    sampler, options = NoisySampler(exact, settings.pop("noise")), FitOptions.parse(settings)
    upper = np.ones(exact.dimension)

    def run(_: Path, services: Services) -> Row:
        progress = services.progress()
        cache = progress.watch(services.cached(sampler))
        points = box_points(-upper, upper, 2000, 26)
        fit = services.runner.flow(
            "fit",
            case.label,
            case.axes,
            lambda: run_approximation(cache, -upper, upper, options, progress),
            problems=[f"function {exact.letter}"],
        )
        error = float(np.abs(fit.function(points) - exact(points)[0]).mean())
        return {"function": exact.letter, "error": error, "samples": fit.samples, "solved": cache.solved}

    return Work(hashlib.sha256(json.dumps([sampler.fingerprint, settings]).encode()).hexdigest()[:16], run)


def present(page: Page) -> None:
    groups = list(dict.fromkeys((row["function"], row["dimension"]) for row in page.rows()))
    figure, axes = panels(len(groups))
    names, table = list(dict.fromkeys(map(series_name, page.rows()))), []
    for panel, (letter, dimension) in zip(axes, groups):
        series = series_of(page.rows(function=letter, dimension=dimension), "noise", "error", series_name)
        draw_spread(panel, series, log=True)
        panel.set(xlabel="noise σ", ylabel="mean error", title=f"({letter}), d = {dimension}")
        for noise in page.values("noise"):
            table.append([f"({letter}), d = {dimension}", noise, *(series[name][noise][0] for name in names)])
    legend_below(figure)
    page.figure("errors", "The mean error against the exact function, on 2,000 random points.", figure)
    page.table(
        "errors",
        "The same errors. The paper gives two, for (b) at σ = 0.1: above 1 with λ = 0, and 0.1 with its best λ.",
        ["function", "σ", *names],
        table,
    )
