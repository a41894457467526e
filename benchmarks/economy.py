"""How many solves a controller takes: by method, by problem, and with the store of an earlier run."""

import tempfile
from pathlib import Path

import numpy as np
import teneva
from baselines import shuffled_flock
from measuring import header, inside, relative, row
from published import fit

import ttgc
from ttgc.tt.basis import Basis, gauss
from ttgc_flows.reporting.plots import legend_below, panels, save_figure


def judge(problem):
    """The control error of a gradient field, on fresh points."""
    points = inside(problem, 1000)
    exact = problem.affine.steer(points, ttgc.SDRESampler(problem)(points)[1])
    return lambda gradient: relative(problem.affine.steer(points, gradient(points)), exact)


def defaults(name, problem, tol, seeds):
    error = judge(problem)
    fits = [ttgc.synthesize(problem, tol=tol, seed=seed, verdict_starts=0) for seed in range(seeds)]
    samples, fresh, reported, rank = np.median(
        [(fit.samples, error(fit.controller.gradient), fit.control_error, max(fit.controller.ranks)) for fit in fits],
        axis=0,
    )
    row(name, problem.dimension, f"{tol:.0e}", seeds, int(samples), int(rank), f"{fresh:.1e}", f"{reported:.1e}")


def bounded():
    header("bound", "cost from (2, 2), the paper's box", "a box that holds the path", "the optimum")
    for bound in (None, 25, 20):
        costs = []
        for domain in ((-2, 2), [(-0.5, 2.2), (-4.5, 2)]):
            settings = {"states": 2, "controls": 1, "Q": 0.5, "R": 0.5, "bounds": bound, "domain": domain}
            problem = ttgc.Problem(lambda x, u: [x[1], x[0] ** 3 + u[0]], **settings)
            run = ttgc.simulate(problem, ttgc.synthesize(problem, sampler="pmp").controller, [2, 2], 10)
            costs.append(run.cost)
        assert not run.left_box
        row(bound or "none", *(f"{cost:.4f}" for cost in (*costs, ttgc.PMPSampler(problem)([2, 2])[0])))


def by_teneva(problem, rank):
    """Its cross, there and back, on values alone, with 5 nodes and the paper's order of the variables."""
    d, sampler, cache = problem.dimension, ttgc.SDRESampler(problem), {}
    order = np.arange(d).reshape(2, -1).T.ravel()
    place = np.argsort(order)
    cores = teneva.cross(
        lambda indices: sampler(0.5 * gauss(5)[0][indices][:, place])[0],
        teneva.rand([5] * d, rank, seed=0), nswp=1, dr_min=0, dr_max=0, cache=cache, info={},
    )  # fmt: skip
    train = ttgc.TensorTrain([Basis(-0.5, 0.5, 5, "lagrange")] * d, cores)
    return len(cache), lambda points: train.gradient(points[:, order])[:, place]


def plot(path):
    figure, axes = panels(2)
    for panel, agents in zip(axes, (10, 20)):
        problem = ttgc.problems.cucker_smale(agents)
        error = judge(problem)

        def ours(problem=problem, **options):
            result = ttgc.synthesize(problem, verdict_starts=0, **options)
            return result.samples, result.controller.gradient

        curves = {
            "ttgc, auto": [ours(tol=tol) for tol in (2e-2, 1e-2, 5e-3, 2e-3, 1e-3, 5e-4)],
            "ttgc, the paper's cross": [
                ours(method="cross", nodes=5, truncation=1e-5, max_sweeps=n) for n in (1, 2, 3, 4)
            ],
            "teneva's cross": [by_teneva(problem, rank) for rank in (6, 9, 12, 16, 20)],
        }
        for name, fits in curves.items():
            panel.loglog([count for count, _ in fits], [error(gradient) for _, gradient in fits], "o-", label=name)
        panel.set(xlabel="samples", ylabel="control error", title=f"Cucker-Smale, d = {2 * agents}")
        panel.set_xticks(ticks := [3000, 10_000, 30_000, 100_000], [f"{tick:,}" for tick in ticks])
        panel.tick_params(which="minor", labelbottom=False)
    legend_below(figure)
    save_figure(path, figure)
    print(f"\nThe plot is in {path}.")


def reuse():
    header("after a fit to 1e-3 at d = 40", "solves, empty store", "with its store", "with `--reuse`")
    common = ["-p", "agents=20", "--direct", "--workers", "0", "--sampler", "sdre", "--set", "verdict_starts=0"]
    with tempfile.TemporaryDirectory() as folder:
        fit("cucker-smale", Path(folder, "first"), *common)
        for number, change in enumerate(
            (["--seed", "1"], ["--gradient-weight", "0.01"], ["--tol", "3e-3"], ["--tol", "5e-4"])
        ):
            earlier = ["--read-from", str(Path(folder, "first"))]
            runs = [
                fit("cucker-smale", Path(folder, f"{number}-{len(more)}"), *common, *change, *more)
                for more in ([], earlier, [*earlier, "--reuse"])
            ]
            row(f"`{' '.join(change)}`", *(run["solved"] for run in runs))


if __name__ == "__main__":
    header("problem", "d", "tol", "seeds", "samples", "rank", "control error, fresh points", "as reported")
    defaults("Cucker-Smale", ttgc.problems.cucker_smale(10), 2e-3, 5)
    defaults("the same, states shuffled", shuffled_flock(10)[0], 2e-3, 5)
    defaults("Cucker-Smale", ttgc.problems.cucker_smale(20), 1e-3, 5)
    defaults("Cucker-Smale", ttgc.problems.cucker_smale(50), 1e-3, 1)
    defaults("Allen-Cahn", ttgc.problems.allen_cahn(30), 5e-3, 5)
    reuse()
    plot(Path("runs", "samples.png"))
    bounded()
