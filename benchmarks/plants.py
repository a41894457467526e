"""`ttgc fit` on each published plant, judged by SciPy's runs from the reference starts against IPOPT's optima.

Arguments name plants, or are flags of the fit, as in `plants.py acrobot --gap=0.001`. With `--released`, the first
release's default is fitted too.
"""

import sys
import tempfile
from pathlib import Path

from measuring import best_times, header, row
from optimum import closed_loop_cost, lqr
from published import AFFINE, AS_WRITTEN, EXAMPLES, fit, plant, references, standing

from ttgc_storage import load_controller

RELEASED_LIMIT = 90  # seconds


def judged(name, problem, feedback):
    starts, optimal, end = references(name)
    return standing([closed_loop_cost(problem, feedback, start, end) for start in starts], optimal)


def released(name, problem, out):
    """Its default was the box fit, by Pontryagin under bounds and else by SDRE."""
    if problem.beyond_box_fit or name in AS_WRITTEN:
        return "refused"
    run = fit(
        EXAMPLES / f"{name}.toml", out, "--method=auto", "--set=verdict_starts=0", "--direct", limit=RELEASED_LIMIT
    )
    if run["status"] in (0, 3):
        return judged(name, problem, load_controller(out))
    return "failed" if run["status"] == 1 else f"none in {RELEASED_LIMIT} s"


if __name__ == "__main__":
    flags = [word for word in sys.argv[1:] if word.startswith("-") and word != "--released"]
    beside = ["first release"] * ("--released" in sys.argv)
    header("plant", "states", "starts", "ttgc", "clipped LQR", *beside, "own verdict", "paths", "seconds", "GB", "µs")
    with tempfile.TemporaryDirectory() as folder:
        fit(EXAMPLES / "f8.toml", Path(folder, "warm-up"), "--max-paths=16", "--direct")
        for name in [word for word in sys.argv[1:] if not word.startswith("-")] or AFFINE + AS_WRITTEN:
            problem, run = plant(name), fit(EXAMPLES / f"{name}.toml", Path(folder, name), *flags)
            controller, starts = load_controller(Path(folder, name)), references(name)[0]
            (each,) = best_times(lambda own=controller, starts=starts: list(map(own, starts)), seconds=0.1) / len(
                starts
            )
            row(
                name,
                problem.dimension,
                len(starts),
                judged(name, problem, controller),
                judged(name, problem, lqr(problem)),
                *(released(name, problem, Path(folder, f"{name}-box")) for _ in beside),
                f"{run['gap_p90']:.2%}" + f" ({run['stop_reason']})" * bool(run["status"]),
                run["paths"],
                round(run["wall"]),
                f"{run['peak'] / 1e9:.1f}",
                f"{1e6 * each:.1f}",
            )
