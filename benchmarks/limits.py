"""`ttgc fit` on the sampled and the constrained plants, judged by CasADi's runs against IPOPT's optima.

Arguments name plants, or are flags of the fit. `--keep=FOLDER` keeps the runs there.
"""

import numpy as np
from measuring import best_times, header, row
from published import CONSTRAINED, EXAMPLES, SAMPLED, fit, measure_each, plant, references, standing
from sampled_optimum import sample_map, sampled_run

import ttgc
from ttgc.control.loop_law import LoopLaw
from ttgc.evaluation.runs import PASSED, kept_costs
from ttgc.evaluation.starts import Starts, Use
from ttgc.kernels.integration import Stepping
from ttgc.simulation.runs import run_from
from ttgc_storage import load_controller

STEPS = 32  # of RK4 in each sample
FRESH = 10_000
DRAW = 1000  # no fit's verdict gets this far


def judged(name, problem, feedback):
    starts, optimal, samples = references(name)
    sample = sample_map(problem, STEPS)
    costs, excesses = np.array([sampled_run(problem, feedback, start, samples, sample) for start in starts]).T
    return standing(np.where(excesses > PASSED, np.inf, costs), optimal)


def on_fresh_starts(name, problem, controller):
    """A start counts as reachable if the run from it succeeds, or if it has a path that keeps the margin."""
    if not problem.is_constrained:
        return "", ""
    starts = Starts(problem)(Use.VERDICT, FRESH, DRAW)
    runs = run_from(problem, controller, starts, references(name)[2] * problem.sample_time, Stepping(3e-5))
    is_kept = np.isfinite(kept_costs(runs))
    is_reachable = is_kept.copy()
    is_reachable[~is_kept] = ttgc.PathSampler(problem).paths(starts[~is_kept]).inside
    return f"{is_kept.sum():,} of {is_reachable.sum():,}", f"{runs.excesses[is_reachable].max():+.2%}"


def measure(name, out, flags):
    run = fit(EXAMPLES / f"{name}.toml", out, *flags)
    problem = plant(name)
    controller = load_controller(out)
    starts = list(references(name)[0])
    last = problem.holding.copy()
    (each,) = best_times(lambda: [controller(x, last=last) for x in starts]) / len(starts)
    row(
        name,
        *judged(name, problem, controller),
        *judged(name, problem, ttgc.Controller(LoopLaw.lqr(problem))),
        *on_fresh_starts(name, problem, controller),
        run["stop_reason"],
        run["paths"],
        f"{run['peak'] / 1e9:.1f}",
        f"{1e6 * each:.1f}",
        round(run["wall"]),
    )


if __name__ == "__main__":
    header(
        "plant", "succeed", "gap", "LQR succeeds", "LQR's gap", "fresh starts that succeed", "their worst excess",
        "stop", "paths", "GB", "µs", "seconds",
    )  # fmt: skip
    measure_each(measure, SAMPLED + CONSTRAINED, "tanks-brim")
