"""`ttgc fit` on each published plant, judged by SciPy's runs from the reference starts against IPOPT's optima.

Arguments name plants, or are flags of the fit, as in `plants.py acrobot --gap=0.001`. With `--beside=FOLDER`, the same
command is also timed in that checkout of another commit.
"""

import sys
import tempfile
from pathlib import Path

from measuring import best_times, header, row
from optimum import closed_loop_cost, lqr
from published import AFFINE, AS_WRITTEN, EXAMPLES, fit, fit_flags, flag_values, plant, references, standing

from ttgc_storage import load_controller


def judged(name, problem, feedback):
    starts, optimal, end = references(name)
    return standing([closed_loop_cost(problem, feedback, start, end) for start in starts], optimal)


def measure(name, folder, flags, others):
    """Prints the plant's row, and returns its times."""
    source = EXAMPLES / f"{name}.toml"
    beside = [fit(source, folder / f"{name}-{k}", *flags, checkout=other)["wall"] for k, other in enumerate(others)]
    run = fit(source, folder / name, *flags)
    problem = plant(name)
    controller = load_controller(folder / name)
    starts = references(name)[0]
    (each,) = best_times(lambda: list(map(controller, starts)), seconds=0.1) / len(starts)
    row(
        name,
        problem.dimension,
        *judged(name, problem, controller),
        *judged(name, problem, lqr(problem)),
        f"{run['gap_p90']:.2%}" + f" ({run['stop_reason']})" * bool(run["status"]),
        run["paths"],
        f"{run['peak'] / 1e9:.1f}",
        f"{1e6 * each:.1f}",
        *map(round, [run["wall"], *beside]),
    )
    return run["wall"], *beside


if __name__ == "__main__":
    flags = fit_flags("beside")
    others = flag_values("beside")
    names = [word for word in sys.argv[1:] if not word.startswith("-")] or AFFINE + AS_WRITTEN
    header(
        "plant", "states", "stabilised", "gap", "LQR stabilised", "LQR's gap", "own verdict", "paths", "GB", "µs",
        "seconds", *["seconds beside"] * len(others),
    )  # fmt: skip
    with tempfile.TemporaryDirectory() as folder:
        for checkout in (None, *others):
            fit(
                EXAMPLES / "f8.toml",
                Path(tempfile.mkdtemp(dir=folder)),
                "--max-paths=16",
                "--direct",
                checkout=checkout,
            )
        own, *totals = map(sum, zip(*(measure(name, Path(folder), flags, others) for name in names)))
    for total in totals:
        print(f"\nIn all {own:.0f} s beside {total:.0f} s: {total / own:.1f}× as fast.")
