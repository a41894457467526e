"""What the two Cucker-Smale experiments share: the paper's start, and errors against direct SDRE feedback."""

from functools import cache

import numpy as np

import ttgc
from ttgc.evaluation.baselines import direct_feedback, random_starts
from ttgc.runtime.arrays import Array
from ttgc.simulation.native import Feedback
from ttgc.simulation.simulate import Simulation
from ttgc_flows.fitting.job import FitJob
from ttgc_flows.paper.page import Study
from ttgc_flows.sweeps.experiment import Case
from ttgc_flows.sweeps.sweep import Row

TITLES = {
    "err_J": "Cost error, the paper's start",
    "err_J_random": "Cost error, random starts",
    "y_max": "Largest state at T = 10",
    "control_error": "Held-out control error",
    "rank": "Rank",
    "samples": "Samples",
}
flock = cache(ttgc.problems.cucker_smale)


def job_of(study: Study, case: Case) -> FitJob:
    papers = {} if case.axes["variant"] == "default" else study["fit"]
    return FitJob.of_paper(case.problem, case.parameters, papers | case.settings)


def starts(agents: int) -> Array:
    """The paper's start, from which plain LQR is nearly perfect, and four random ones."""
    return np.vstack([0.2 * np.arange(2 * agents) / agents, random_starts(flock(agents), 4)])


def run_from(start: Array, feedback: Feedback) -> Simulation:
    return ttgc.simulate(flock(len(start) // 2), feedback, start, 10)


@cache
def _direct_costs(agents: int) -> Array:
    exact = direct_feedback(flock(agents), ttgc.SDRESampler(flock(agents)))
    return np.array([run_from(start, exact).cost for start in starts(agents)])


def errors(agents: int, feedback: Feedback) -> Row:
    runs = [run_from(start, feedback) for start in starts(agents)]
    gaps = np.abs([run.cost for run in runs] - _direct_costs(agents))
    final = float(np.abs(runs[0].states[-1]).max())
    return {
        "d": 2 * agents,
        "J": runs[0].cost,
        "err_J": float(gaps[0]),
        "err_J_random": float(gaps[1:].mean()),
        "y_max": final,
    }
