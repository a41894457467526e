"""Burgers' equation from its own starts, at several grid sizes. With 64 points it is judged against IPOPT's optima."""

import sys
import tempfile

from measuring import best_times, header, row
from optimum import closed_loop_cost, lqr
from published import EXAMPLES, fit, references, standing

from ttgc_storage import load_controller

if __name__ == "__main__":
    header("states", "paths", "own verdict", "LQR's", "seconds", "GB", "µs", "references: ttgc", "clipped LQR")
    for points in sys.argv[1:] or ["64", "128", "256"]:
        with tempfile.TemporaryDirectory() as out:
            run = fit(f"{EXAMPLES}/burgers.py:burgers", out, "-p", f"points={points}", "--gap=0.001")
            controller, judged = load_controller(out), ["", ""]
        problem = controller.problem
        if points == "64":
            starts, optimal, end = references("burgers-64")
            judged = [
                standing([closed_loop_cost(problem, each, x, end) for x in starts], optimal)
                for each in (controller, lqr(problem))
            ]
        (each,) = (
            best_times(lambda own=controller, x=problem.upper / 10: [own(x) for _ in range(100)], seconds=0.1) / 100
        )
        own, plain = (
            f"{round(run[key + 'settled'] * run['starts'])} of {run['starts']}, {run[key + 'gap_p90']:.2%}"
            for key in ("", "lqr_")
        )
        row(
            int(points),
            run["paths"],
            own,
            plain,
            round(run["wall"]),
            f"{run['peak'] / 1e9:.1f}",
            f"{1e6 * each:.1f}",
            *judged,
        )
