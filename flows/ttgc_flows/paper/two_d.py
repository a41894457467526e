"""The 2D problem under noise: Table 1."""

from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

import ttgc
from ttgc.evaluation.baselines import direct_feedback, lqr_feedback, random_starts
from ttgc.runtime.arrays import Array
from ttgc.samplers.noise import point_noise
from ttgc.samplers.sdre.sampler import SDRESampler
from ttgc.simulation.native import Feedback
from ttgc.simulation.simulate import Simulation
from ttgc.work.sampling import fingerprint_of
from ttgc_flows.fitting.job import FitJob
from ttgc_flows.paper.page import Page, Study, series_name
from ttgc_flows.reporting.plots import panels
from ttgc_flows.sweeps.experiment import Case
from ttgc_flows.sweeps.sweep import Row, Work, fit_work


@dataclass(frozen=True)
class NoisyRiccati:
    """SDRE samples after sigma times U[0, 1] is added to each entry of P and of its derivatives."""

    sampler: SDRESampler
    sigma: float
    seed: int

    @property
    def fingerprint(self) -> str:
        return fingerprint_of(f"{self.sampler.fingerprint} noise in P {self.sigma} {self.seed}")

    def __call__(self, points: Array) -> tuple[Array, Array]:
        (values, gradients), d = self.sampler(points), points.shape[1]
        noise = self.sigma * point_noise(points, (d + 1) * d * d, self.seed).reshape(-1, d + 1, d, d)
        forms = np.einsum("ni,nkij,nj->nk", points, noise, points)
        linear = np.einsum("nij,nj->ni", noise[:, 0] + noise[:, 0].transpose(0, 2, 1), points)
        return values + forms[:, 0], gradients + linear + forms[:, 1:]


def prepare(study: Study, case: Case) -> Work:
    job = FitJob.of_paper(case.problem, {}, case.settings | {"noise": 0})
    noisy = NoisyRiccati(SDRESampler(job.problem), case.settings["noise"], job.options.seed)
    return fit_work(replace(job, sampler=noisy), case.label, partial(_errors, study))


def _run(feedback: Feedback, start: Array, t_final: float) -> Simulation:
    return ttgc.simulate(_problem(), feedback, start, t_final, times=np.linspace(0, t_final, 251))


@cache
def _problem() -> ttgc.Problem:
    return ttgc.problems.two_d()


@cache
def _references(count: int, t_final: float) -> list[Simulation]:
    exact = direct_feedback(_problem(), SDRESampler(_problem()))
    return [_run(exact, start, t_final) for start in random_starts(_problem(), count)]


def _errors(study: Study, feedback: Feedback) -> Row:
    errors = []
    for exact in _references(study["starts"], study["t_final"]):
        run = _run(feedback, exact.states[0], study["t_final"])
        squares = np.inf if run.diverged else np.trapezoid((run.controls - exact.controls)[:, 0] ** 2, exact.times)
        errors.append([abs(run.cost - exact.cost), float(np.sqrt(squares))])
    return dict(zip(("err_J", "err_u"), np.mean(errors, axis=0).tolist()))


def present(page: Page) -> None:
    paper, lqr = page.paper, _errors(page.study, lqr_feedback(_problem()))
    for key, what in (("err_J", "cost"), ("err_u", "control")):
        header, table = ["σ"], []
        for weight in paper["weights"]:
            header += [f"λ = {weight:g}", "paper"]
        for noise in page.values("noise"):
            table.append([noise])
            for weight, printed in zip(paper["weights"], paper[key][paper["noise"].index(noise)]):
                table[-1] += [np.mean([row[key] for row in page.rows(noise=noise, gradient_weight=weight)]), printed]
            table[-1].append(np.mean([row[key] for row in page.rows(noise=noise, variant="default")]))
        caption = (
            f"Table 1: the mean {what} error over {page.study['starts']} starts and {len(page.values('seed'))} seed(s)."
        )
        said = f"has {lqr[key]:.1e}" if np.isfinite(lqr[key]) else "diverges from some of them"
        page.table(key, f"{caption} Plain LQR {said}.", [*header, "default method"], table)
    figure, axes = panels(3)
    start, end = np.array([1.0, -1.0]), page.study["t_final"]
    exact = _run(direct_feedback(_problem(), SDRESampler(_problem())), start, end)
    for panel, noise in zip(axes, (0, 1e-2)):
        panel.plot(exact.times, exact.controls, "k", linewidth=4, alpha=0.25, label="SDRE")
        for row in page.rows(noise=noise, seed=0):
            run = _run(page.controller(row), start, end)
            panel.plot(run.times, run.controls, linewidth=1, label=series_name(row))
            if noise:
                axes[2].plot(run.times, run.controls - exact.controls[: len(run.times)], linewidth=1)
        panel.set(xlabel="time", title=f"Control, σ = {noise:g}")
    axes[2].set(xlabel="time", title="Control minus SDRE's, σ = 0.01")
    axes[0].legend(frameon=False)
    page.figure("controls", "The control from (1, -1).", figure)
