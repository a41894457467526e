"""Burgers' equation from its own starts, at several grid sizes. With 64 points it is judged against IPOPT's optima."""

import sys
import tempfile

from measuring import best_times, header, row
from optimum import closed_loop_cost, lqr
from published import EXAMPLES, fit, references, standing

from ttgc_storage import load_controller

if __name__ == "__main__":
    header(
        "states",
        "paths",
        "own verdict",
        "LQR's",
        "seconds",
        "GB",
        "µs",
        "references stabilised",
        "gap",
        "LQR stabilised",
        "LQR's gap",
    )
    for points in sys.argv[1:] or ["64", "128"]:
        with tempfile.TemporaryDirectory() as out:
            run = fit(f"{EXAMPLES}/burgers.py:burgers", out, "-p", f"points={points}", "--gap=0.001")
            controller, judged = load_controller(out), [""] * 4
        problem = controller.problem
        if points == "64":
            starts, optimal, end = references("burgers-64")
            judged = [
                cell
                for each in (controller, lqr(problem))
                for cell in standing([closed_loop_cost(problem, each, x, end) for x in starts], optimal)
            ]
        (each,) = (
            best_times(lambda own=controller, x=problem.upper / 10: [own(x) for _ in range(100)], seconds=0.1) / 100
        )
        own, plain = (f"{run[key + 'gap_p90']:.2%}" for key in ("", "lqr_"))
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
